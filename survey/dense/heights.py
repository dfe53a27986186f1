"""A tile's heights, by the vote of the depth maps. See docs/map.md#fusion."""

import math
from collections.abc import Iterable

import numpy as np

from onboard.slam.arrays import Array, kernel
from survey.dense.grid import SIDE, Grid, TileKey, first_centre
from survey.dense.stereo import DEPTH_STEP, DepthMap

_VOTES = 12  # each cell keeps its surest heights, however long the aircraft hovered over it
_FEWEST_AGREEING = 2
_AGREEMENT_SIGMAS = 3.0
_SLACK_CELLS = 2.0  # a rough crown differs by this much from one side to another, however sure each match


def vote_heights(grid: Grid, key: TileKey, depth_maps: Iterable[DepthMap]) -> Array:
    """With the tile's margin; NaN where the depth maps do not agree."""
    heights, sigmas = np.zeros((SIDE, SIDE, _VOTES)), np.full((SIDE, SIDE, _VOTES), np.inf)
    for depths in depth_maps:
        cells = grid.cells(depths.points()) - first_centre(key)
        _vote(*_rasterise(cells, depths.depth, depths.sigma.astype(np.float32)), heights, sigmas)
    return _consensus(heights, sigmas, _SLACK_CELLS * grid.cell_m)


@kernel
def _rasterise(cells: Array, depth: Array, sigma: Array) -> tuple[Array, Array]:
    """The depth map as a mesh of triangles, seen from above: its top at each cell's centre, and the sigma."""
    height, doubt = np.full((SIDE, SIDE), -np.inf), np.full((SIDE, SIDE), np.inf)
    for i in range(depth.shape[0] - 1):
        for j in range(depth.shape[1] - 1):
            if _beside_tile(cells[i, j + 1, 0], cells[i + 1, j, 0]) or _beside_tile(
                cells[i, j + 1, 1], cells[i + 1, j, 1]
            ):
                continue
            for corner in range(2):
                p, q = i + corner, j + corner
                step = max(abs(depth[i, j + 1] - depth[p, q]), abs(depth[i + 1, j] - depth[p, q]))
                if np.isfinite(depth[i, j + 1] + depth[i + 1, j]) and step < DEPTH_STEP * depth[p, q]:
                    _triangle(cells[p, q], cells[i, j + 1], cells[i + 1, j], sigma[p, q], height, doubt)
    return height, doubt


@kernel
def _beside_tile(a: float, b: float) -> bool:
    """Whether a pixel's diagonal, from a to b, is well to one side of the tile."""
    return max(a, b) < -SIDE / 8 or min(a, b) > SIDE * 9 / 8


@kernel
def _triangle(a: Array, b: Array, c: Array, sigma: float, height: Array, doubt: Array) -> None:
    left, right = max(math.ceil(min(a[0], b[0], c[0])), 0), min(math.floor(max(a[0], b[0], c[0])), SIDE - 1)
    top, bottom = max(math.ceil(min(a[1], b[1], c[1])), 0), min(math.floor(max(a[1], b[1], c[1])), SIDE - 1)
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
    for row in range(SIDE):
        for column in range(SIDE):
            z, s, slot = heights[row, column], sigmas[row, column], _VOTES - 1
            if doubt[row, column] < s[slot]:
                while slot > 0 and doubt[row, column] < s[slot - 1]:
                    z[slot], s[slot] = z[slot - 1], s[slot - 1]
                    slot -= 1
                z[slot], s[slot] = height[row, column], doubt[row, column]


@kernel
def _consensus(heights: Array, sigmas: Array, slack_m: float) -> Array:
    """The weighted mean of each cell's largest group of agreeing heights, if that is a majority."""
    fused = np.full((SIDE, SIDE), np.nan)
    for row in range(SIDE):
        for column in range(SIDE):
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
