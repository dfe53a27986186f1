"""Fuses depth maps into heights and an orthophoto, one tile at a time. See docs/map.md#fusion."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path

import cv2
import numpy as np

from onboard.slam.arrays import Array, Mat3, kernel
from onboard.slam.geometry.camera import View, project, to_camera
from survey.dense.stereo import DepthMap, Pinhole
from survey.shelf import Shelf

TILE = 256  # cells along a side
ORTHO_ZOOM = 2  # pixels along a cell's side

_VOTES = 8  # each cell keeps its surest heights, however long the aircraft hovered over it
_FEWEST_AGREEING = 2
_AGREEMENT_SIGMAS = 3.0
_DEPTH_STEP = 0.025  # between neighbouring pixels; more is an edge, with unseen ground behind it
_SIDE = TILE + 2  # with a border, so that the orthophoto is seamless

TileKey = tuple[int, int]  # row, column


@dataclass(frozen=True)
class Grid:
    """Square cells in the level frame M, which is W turned about z. Rows count towards -y, as in an image."""

    cell_m: float
    R_MW: Mat3

    def cells(self, points_W: Array) -> Array:
        """Column, row and height. A cell's centre is at whole numbers plus a half."""
        return points_W @ (self.R_MW.T * [1 / self.cell_m, -1 / self.cell_m, 1])

    def points(self, cells: Array) -> Array:
        return cells * [self.cell_m, -self.cell_m, 1] @ self.R_MW


@dataclass(frozen=True)
class Tile:
    key: TileKey
    height: Array  # NaN where unseen
    grey: Array  # 0 where unseen


class Fusion:
    """Depth maps wait on disk, so memory holds one of them and one tile."""

    def __init__(self, grid: Grid, scratch: Path) -> None:
        self.grid = grid
        self.depth_maps: Shelf[tuple[DepthMap, View, Array]] = Shelf(scratch)
        self._touching: defaultdict[TileKey, list[int]] = defaultdict(list)

    @property
    def keys(self) -> list[TileKey]:
        return sorted(self._touching)

    def add(self, depths: DepthMap, view: View, image: Array) -> None:
        """A depth map, with the reference's view and image."""
        cells = self.grid.cells(depths.points()[np.isfinite(depths.depth)])
        if not len(cells):
            return
        for tile in np.unique(np.floor(cells[:, 1] / TILE) + 1j * np.floor(cells[:, 0] / TILE)):
            self._touching[int(tile.real), int(tile.imag)].append(len(self.depth_maps))
        self.depth_maps.append((replace(depths, sigma=depths.sigma.astype(np.float16)), view, image))

    def tile(self, key: TileKey) -> Tile:
        first = np.array([key[1] * TILE - 0.5, key[0] * TILE - 0.5, 0.0])  # the border's first centre
        heights, sigmas = np.zeros((_SIDE, _SIDE, _VOTES)), np.full((_SIDE, _SIDE, _VOTES), np.inf)
        for number in self._touching[key]:
            depths = self.depth_maps[number][0]
            cells = self.grid.cells(depths.points()) - first
            _vote(*_rasterise(cells, depths.depth, depths.sigma.astype(np.float32)), heights, sigmas)
        height = _consensus(heights, sigmas, self.grid.cell_m / 4)
        grey = self._orthophoto(key, height, first)
        # Both rasters are to have the same holes.
        pictured = grey.reshape(TILE, ORTHO_ZOOM, TILE, ORTHO_ZOOM).all(axis=(1, 3))
        grey *= pictured.repeat(ORTHO_ZOOM, 0).repeat(ORTHO_ZOOM, 1)
        return Tile(key, np.where(pictured, height[1:-1, 1:-1], np.nan).astype(np.float32), grey)

    def _orthophoto(self, key: TileKey, height: Array, first: Array) -> Array:
        def finer(values: Array, interpolation: int = cv2.INTER_LINEAR) -> Array:
            zoomed = cv2.resize(values, None, fx=ORTHO_ZOOM, fy=ORTHO_ZOOM, interpolation=interpolation)
            return zoomed[ORTHO_ZOOM:-ORTHO_ZOOM, ORTHO_ZOOM:-ORTHO_ZOOM]

        known = np.isfinite(height).astype(float)
        rows, columns = np.nonzero(finer(known, cv2.INTER_NEAREST))
        z = finer(np.nan_to_num(height))[rows, columns] / finer(known)[rows, columns]
        cells = np.column_stack([(columns + 0.5) / ORTHO_ZOOM + 0.5, (rows + 0.5) / ORTHO_ZOOM + 0.5, z])
        points_W, sums = self.grid.points(cells + first), np.zeros((len(cells), 2))
        for number in self._touching[key] if len(cells) else ():
            depths, view, image = self.depth_maps[number]
            _paint(view, image, depths.pinhole, depths.depth, points_W, sums)
        grey, lit = np.zeros((TILE * ORTHO_ZOOM,) * 2, np.uint8), sums[:, 1] > 0
        grey[rows[lit], columns[lit]] = np.clip(np.rint(sums[lit, 0] / sums[lit, 1]), 1, 255)
        return grey


@kernel
def _rasterise(cells: Array, depth: Array, sigma: Array) -> tuple[Array, Array]:
    """The depth map as a mesh of triangles, seen from above: its top at each cell's centre, and the sigma."""
    height, doubt = np.full((_SIDE, _SIDE), -np.inf), np.full((_SIDE, _SIDE), np.inf)
    for i in range(depth.shape[0] - 1):
        for j in range(depth.shape[1] - 1):
            if _beside_tile(cells[i, j + 1, 0], cells[i + 1, j, 0]) or _beside_tile(
                cells[i, j + 1, 1], cells[i + 1, j, 1]
            ):
                continue
            for corner in range(2):
                p, q = i + corner, j + corner
                step = max(abs(depth[i, j + 1] - depth[p, q]), abs(depth[i + 1, j] - depth[p, q]))
                if np.isfinite(depth[i, j + 1] + depth[i + 1, j]) and step < _DEPTH_STEP * depth[p, q]:
                    _triangle(cells[p, q], cells[i, j + 1], cells[i + 1, j], sigma[p, q], height, doubt)
    return height, doubt


@kernel
def _beside_tile(a: float, b: float) -> bool:
    """Whether a pixel's diagonal, from a to b, is well to one side of the tile."""
    return max(a, b) < -_SIDE / 8 or min(a, b) > _SIDE * 9 / 8


@kernel
def _triangle(a: Array, b: Array, c: Array, sigma: float, height: Array, doubt: Array) -> None:
    left, right = max(math.ceil(min(a[0], b[0], c[0])), 0), min(math.floor(max(a[0], b[0], c[0])), _SIDE - 1)
    top, bottom = max(math.ceil(min(a[1], b[1], c[1])), 0), min(math.floor(max(a[1], b[1], c[1])), _SIDE - 1)
    bx, by, cx, cy = b[0] - a[0], b[1] - a[1], c[0] - a[0], c[1] - a[1]
    for row in range(top, bottom + 1):
        for column in range(left, right + 1):
            x, y, area = column - a[0], row - a[1], bx * cy - by * cx
            to_b, to_c = (x * cy - y * cx) / area, (y * bx - x * by) / area
            z = a[2] + to_b * (b[2] - a[2]) + to_c * (c[2] - a[2])
            if min(to_b, to_c, 1 - to_b - to_c) > -1e-9 and z > height[row, column]:
                height[row, column], doubt[row, column] = z, sigma


@kernel
def _vote(height: Array, doubt: Array, heights: Array, sigmas: Array) -> None:
    """Put a layer's heights among each cell's surest, which are in order of sigma."""
    for row in range(_SIDE):
        for column in range(_SIDE):
            z, s, slot = heights[row, column], sigmas[row, column], _VOTES - 1
            if doubt[row, column] < s[slot]:
                while slot > 0 and doubt[row, column] < s[slot - 1]:
                    z[slot], s[slot] = z[slot - 1], s[slot - 1]
                    slot -= 1
                z[slot], s[slot] = height[row, column], doubt[row, column]


@kernel
def _consensus(heights: Array, sigmas: Array, slack_m: float) -> Array:
    """The weighted mean of each cell's largest group of agreeing heights, if that is a majority."""
    fused = np.full((_SIDE, _SIDE), np.nan)
    for row in range(_SIDE):
        for column in range(_SIDE):
            z, s, votes = heights[row, column], sigmas[row, column], 0
            while votes < _VOTES and s[votes] < np.inf:
                votes += 1
            needed = max(_FEWEST_AGREEING, votes // 2 + 1)
            for a in range(votes):
                agreeing, total, weight = 0, 0.0, 0.0
                for b in range(votes):
                    if (z[a] - z[b]) ** 2 < _AGREEMENT_SIGMAS**2 * (s[a] ** 2 + s[b] ** 2) + slack_m**2:
                        agreeing, total, weight = agreeing + 1, total + z[b] / s[b] ** 2, weight + s[b] ** -2
                if agreeing >= needed:
                    needed, fused[row, column] = agreeing + 1, total / weight
    return fused


@kernel
def _paint(view: View, image: Array, pinhole: Pinhole, depth: Array, points_W: Array, sums: Array) -> None:
    """Add an image's weighted grey, and the weight, for each point that nothing hides from it.

    Near and steep views weigh far the most. Weights fade towards an image's edges, which hides the seams.
    """
    T, (rows, columns) = pinhole.T_WV, image.shape
    for i in range(len(points_W)):
        dx, dy, dz = points_W[i, 0] - T[0, 3], points_W[i, 1] - T[1, 3], points_W[i, 2] - T[2, 3]
        x, y, z = to_camera(T, dx, dy, dz)
        at_u, at_v = pinhole.cx + 0.5 + pinhole.focal_px * x / z, pinhole.cy + 0.5 + pinhole.focal_px * y / z
        if not (z > 0 and 0 <= at_u < depth.shape[1] and 0 <= at_v < depth.shape[0]):
            continue
        if depth[int(at_v), int(at_u)] < (1 - _DEPTH_STEP) * z:
            continue
        u, v = project(view, points_W[i, 0], points_W[i, 1], points_W[i, 2])
        if not (0 < u < columns - 1 and 0 < v < rows - 1):
            continue
        column, row = int(u), int(v)
        right, down = u - column, v - row
        upper = image[row, column] * (1 - right) + image[row, column + 1] * right
        lower = image[row + 1, column] * (1 - right) + image[row + 1, column + 1] * right
        fade = u * (columns - 1 - u) * v * (rows - 1 - v) / (columns * rows) ** 2
        weight = fade**2 * (view.camera.fx * dz / (dx * dx + dy * dy + dz * dz)) ** 6
        sums[i, 0] += weight * (upper + down * (lower - upper))
        sums[i, 1] += weight
