"""Evens out exposure and cloud shadow in the orthophoto. See docs/map.md#light.

The step in log grey between two neighbouring blocks of ground owes nothing to the exposure, and it stays
the same until a shadow's edge passes. The gain is the field that gives the blend the steps that last.
"""

from typing import NamedTuple

import cv2
import numpy as np
from scipy import sparse
from scipy.ndimage import uniform_filter
from scipy.sparse.linalg import cg

from onboard.slam.arrays import Array
from survey.dense.grid import MARGIN, ORTHO_ZOOM, SIDE, TILE, TileKey
from survey.dense.orthophoto import Layer

_BLOCK = 8  # cells along a side
_BLOCKS = TILE // _BLOCK  # along a tile
_LEAST_SHOWN = 0.5  # of a block's cells
_APART_S = 2.0  # images nearer in time than this share their shadows
_SAME_STEP = 0.005
_SUPPORT_POWER = 4  # so that the best supported images have nearly all the say
_LEAST_TRUST = 1e-4
_REACH_BLOCKS = 150.0  # beyond this the gain returns to 1, so that small errors do not add up without end


class Steps(NamedTuple):
    """From each block of a tile to the next: downwards, then to the right."""

    rise: Array  # wanted of the log gain
    trust: Array


def wanted_steps(layers: list[Layer], log_blend: Array) -> Steps:
    if not layers:
        return Steps(np.zeros((2, _BLOCKS, _BLOCKS)), np.full((2, _BLOCKS, _BLOCKS), _LEAST_TRUST))
    excess = np.array([_steps(layer.log_grey - log_blend) for layer in layers])
    shown = np.isfinite(excess)
    support = _support(excess, np.array([layer.t_s for layer in layers]))
    weights = shown * (support**_SUPPORT_POWER + 1e-12)
    weights /= weights.sum(axis=0) + np.finfo(float).tiny
    rise = np.sum(weights * np.nan_to_num(excess), axis=0)
    agreeing_share = np.sum(weights * support, axis=0) / np.maximum(shown.sum(axis=0), 1)
    trust = agreeing_share**2 + _LEAST_TRUST
    # Where the images never agree, as along a wall, the gain stays level.
    rise *= 1 - _LEAST_TRUST / trust
    inside = slice(MARGIN // _BLOCK, -MARGIN // _BLOCK)
    return Steps(*(each[:, inside, inside].astype(np.float32) for each in (rise, trust)))


def _steps(cells: Array) -> Array:
    """Between the blocks' means, downwards and then to the right."""
    shown, total = (
        cv2.resize(each, (SIDE // _BLOCK,) * 2, interpolation=cv2.INTER_AREA)
        for each in (np.isfinite(cells).astype(np.float32), np.nan_to_num(cells))
    )
    means = total / np.where(shown >= _LEAST_SHOWN, shown, np.nan)
    return np.array([np.diff(means, axis=axis, append=np.nan) for axis in (0, 1)])


def _support(steps: Array, times_s: Array) -> Array:
    """For each image and block, about how many images from other times show the same steps around it."""
    support = np.empty((len(steps), 1, *steps.shape[2:]))
    for image, t_s in enumerate(times_s):
        others = steps[np.abs(times_s - t_s) > _APART_S]
        squared = np.sum((others - steps[image]) ** 2, axis=1) / _SAME_STEP**2
        support[image] = np.nansum(1 / (1 + squared), axis=0)
    return uniform_filter(support, 3, axes=(-2, -1))


class Gains:
    """One smooth field over all tiles. It holds a number for each block, and so is small beside the map."""

    def __init__(self, steps: dict[TileKey, Steps]) -> None:
        self._numbers = {key: number for number, key in enumerate(steps)}
        links = []
        for key, (rise, trust) in steps.items():
            blocks = self._blocks_around(key)
            starts, ends = np.array([blocks[1:-1, 1:-1]] * 2), np.array([blocks[2:, 1:-1], blocks[1:-1, 2:]])
            links.append([each[ends >= 0] for each in (starts, ends, rise, trust)])
        starts, ends, rise, trust = map(np.concatenate, zip(*links, strict=True))
        self._log_gains = _integrate(starts, ends, rise, trust, len(steps) * _BLOCKS**2)

    def of(self, key: TileKey) -> Array:
        """For each pixel of a tile's orthophoto."""
        blocks = self._blocks_around(key)
        own = np.pad(blocks[1:-1, 1:-1], 1, "edge")
        zoom = _BLOCK * ORTHO_ZOOM
        log_gains = cv2.resize(self._log_gains[np.where(blocks >= 0, blocks, own)], None, fx=zoom, fy=zoom)
        return np.exp(log_gains[zoom:-zoom, zoom:-zoom])

    def _blocks_around(self, key: TileKey) -> Array:
        """The numbers of a tile's blocks and of a ring around them; negative where there is no tile."""
        within = np.arange(_BLOCKS**2).reshape(_BLOCKS, _BLOCKS)
        rows, columns = (range(centre - 1, centre + 2) for centre in key)
        nine = np.block(
            [
                [self._numbers.get((row, column), -1) * within.size + within for column in columns]
                for row in rows
            ]
        )
        ring = slice(_BLOCKS - 1, 2 * _BLOCKS + 1)
        return nine[ring, ring]


def _integrate(starts: Array, ends: Array, rises: Array, trusts: Array, count: int) -> Array:
    """The values whose differences best fit the rises, by weighted least squares."""
    identity = sparse.eye_array(count, format="csr")
    difference = identity[ends] - identity[starts]
    weighted = difference.T * trusts.astype(float)
    laplacian = weighted @ difference
    normal = laplacian + sparse.diags_array(laplacian.diagonal() / (4 * _REACH_BLOCKS**2))
    return cg(normal, weighted @ rises, M=sparse.diags_array(1 / normal.diagonal()))[0]
