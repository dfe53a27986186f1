"""Where to cut new patches: the best corners of the emptiest cells. See docs/estimator.md#new-points."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from onboard.slam.arrays import Array, Table, kernel, subroutine
from onboard.slam.tracking.patches import AREA, CLEARANCE_STEP, HALF
from onboard.slam.tracking.pyramid import LEVELS, Pyramid, noise_of

_GRID = np.array([14, 9])
_MARGIN = HALF + 3  # pixels of the patch's own level
_SPACING_PX = 10
_REACH = 4  # of the block over which gradients are summed
# The RMS gradient that white noise of one grey level leaves in each level, along one axis.
_NOISE_GRADIENTS = np.array([0.22, 0.14, 0.07])
_FAINTEST_GRADIENT = 0.6  # grey levels for each pixel; under this, rounding and shading rule
_CLEAR_CORNER, _FAINT_CORNER = 3.5, 2.2  # the weaker direction's gradient, over that of the noise
_BIRTH_SIGMA_PX = 0.1


@dataclass
class Corners(Table):
    pixels: Array  # in the image, on a whole pixel of their level
    levels: Array
    sigmas_px: Array

    def patches(self, pyramid: Pyramid) -> Array:
        places = self.pixels >> self.levels[:, None]
        patches = [
            pyramid.levels[level][v - HALF : v + HALF + 1, u - HALF : u + HALF + 1]
            for level, (u, v) in zip(self.levels.tolist(), places.tolist(), strict=True)
        ]
        return np.array(patches, np.uint8).reshape(-1, AREA)


def find_corners(
    pyramid: Pyramid, clearance: Array, taken: Array, count: int, random: np.random.Generator
) -> Corners:
    """Up to one corner in each cell, away from the `taken` pixels. Only the cells needed are looked at."""
    cell_size = np.array(pyramid.raw.shape[::-1]) / _GRID
    cells = np.clip(taken // cell_size, 0, _GRID - 1).astype(int)
    crowding = np.bincount(cells @ [1, _GRID[0]], minlength=_GRID.prod()).reshape(_GRID[::-1]).astype(float)
    crowding += cv2.blur(crowding, (3, 3)) + 0.2 * random.random(crowding.shape)
    order = np.argsort(crowding.ravel())
    starts = np.column_stack([order % _GRID[0], order // _GRID[0]]) * cell_size
    boxes = np.column_stack([starts, starts + cell_size]).astype(np.int64)
    floors = np.maximum(noise_of(pyramid.raw) * _NOISE_GRADIENTS, _FAINTEST_GRADIENT / _FAINT_CORNER)
    found = _pick(pyramid.levels, clearance.copy(), np.ascontiguousarray(taken, float), boxes, floors, count)
    return Corners(found[:, :2].copy(), found[:, 2].copy(), _BIRTH_SIGMA_PX * 2.0 ** found[:, 2])


@kernel
def _pick(
    levels: tuple[Array, ...], clearance: Array, taken: Array, boxes: Array, floors: Array, count: int
) -> Array:
    """Rows of (u, v, level). The finest level with a clear corner wins; else the clearest of faint ones."""
    for i in range(len(taken)):
        _occupy(clearance, taken[i, 0], taken[i, 1])
    corners, found = np.empty((len(boxes), 3), np.int64), 0
    for box in boxes:
        if found >= count:
            break
        clearest = _FAINT_CORNER
        for level in range(LEVELS):
            u, v, gradient = _best_corner(levels[level], level, clearance, box)
            if gradient / floors[level] > clearest:
                clearest = gradient / floors[level]
                corners[found, 0], corners[found, 1], corners[found, 2] = u << level, v << level, level
            if clearest > _CLEAR_CORNER:
                break
        if clearest > _FAINT_CORNER:
            _occupy(clearance, float(corners[found, 0]), float(corners[found, 1]))
            found += 1
    return corners[:found]


@subroutine
def _occupy(clearance: Array, u: float, v: float) -> None:
    if not (abs(u) < 1e5 and abs(v) < 1e5):
        return
    top, left = int(v - _SPACING_PX) // CLEARANCE_STEP, int(u - _SPACING_PX) // CLEARANCE_STEP
    side = 2 * _SPACING_PX // CLEARANCE_STEP + 1
    for row in range(max(top, 0), min(top + side, clearance.shape[0])):
        for column in range(max(left, 0), min(left + side, clearance.shape[1])):
            clearance[row, column] = 0


@kernel
def _best_corner(image: Array, level: int, clearance: Array, box: Array) -> tuple[int, int, float]:
    """Shi and Tomasi's corner in a box of the image: its pixel in this level, and its weaker RMS gradient."""
    left, top = max(box[0] >> level, _MARGIN), max(box[1] >> level, _MARGIN)
    width = min(box[2] >> level, image.shape[1] - _MARGIN) - left
    height = min(box[3] >> level, image.shape[0] - _MARGIN) - top
    if width <= 0 or height <= 0:
        return 0, 0, 0.0
    block = 2 * _REACH + 1
    sums = np.zeros((height + block, width + block, 3), np.int64)  # integral images of the products
    for row in range(1, height + block):
        v = top + row - 1 - _REACH
        uu = uv = vv = np.int64(0)
        for column in range(1, width + block):
            u = left + column - 1 - _REACH
            du = np.int64(image[v, u + 1]) - np.int64(image[v, u - 1])
            dv = np.int64(image[v + 1, u]) - np.int64(image[v - 1, u])
            uu, uv, vv = uu + du * du, uv + du * dv, vv + dv * dv
            sums[row, column, 0] = sums[row - 1, column, 0] + uu
            sums[row, column, 1] = sums[row - 1, column, 1] + uv
            sums[row, column, 2] = sums[row - 1, column, 2] + vv
    best_u, best_v, best, stride = 0, 0, 0.0, 1 if level else 2
    for row in range(0, height, stride):
        for column in range(0, width, stride):
            u, v = left + column, top + row
            if clearance[(v << level) // CLEARANCE_STEP, (u << level) // CLEARANCE_STEP] <= HALF << level:
                continue
            a = _block_sum(sums, row, column, 0)
            b = _block_sum(sums, row, column, 1)
            c = _block_sum(sums, row, column, 2)
            weaker = (a + c - math.sqrt((a - c) ** 2 + 4 * b * b)) / 2
            if weaker > best:
                best_u, best_v, best = u, v, weaker
    return best_u, best_v, math.sqrt(best) / (2 * block)


@subroutine
def _block_sum(sums: Array, row: int, column: int, k: int) -> int:
    below, right = row + 2 * _REACH + 1, column + 2 * _REACH + 1
    return sums[below, right, k] - sums[below, column, k] - sums[row, right, k] + sums[row, column, k]
