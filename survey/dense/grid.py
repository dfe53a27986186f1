"""The map's cells, and the tiles in which they are worked on."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label

from onboard.slam.arrays import Array, Mat3

TILE = 256  # cells along a side
MARGIN = 32  # cells of its neighbours that a tile is worked on with, so that filters leave no seam
SIDE = TILE + 2 * MARGIN
ORTHO_ZOOM = 2  # pixels along a cell's side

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


def first_centre(key: TileKey) -> Array:
    """Of the cells in a tile with its margin, in the form of `Grid.cells`."""
    return np.array([key[1] * TILE - MARGIN + 0.5, key[0] * TILE - MARGIN + 0.5, 0.0])


def without_margin(values: Array) -> Array:
    """At any number of values to a cell."""
    margin = MARGIN * len(values) // SIDE
    return values[margin:-margin, margin:-margin]


def large_regions(mask: Array, fewest_cells: int) -> Array:
    regions = label(mask, np.ones((3, 3)))[0]
    return mask & (np.bincount(regions.ravel()) >= fewest_cells)[regions]
