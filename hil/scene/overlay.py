"""Coarse maps of the ground, read at all of an image's rays at once."""

from typing import NamedTuple

import cv2
import numpy as np

from onboard.slam.arrays import Array


class Overlay(NamedTuple):
    """Centred on the origin and mirrored beyond, with its outer nodes on the edges. South comes first."""

    values: Array  # float32, with up to four channels
    width_m: float
    length_m: float

    def at(self, hits: Array, east_m: float = 0.0, north_m: float = 0.0) -> Array:
        """The values under a grid of hits, with the overlay moved by so much."""
        rows, columns = self.values.shape[:2]
        east_per_m, north_per_m = (columns - 1) / self.width_m, (rows - 1) / self.length_m
        column = hits[..., 0] * east_per_m + ((columns - 1) / 2 - east_m * east_per_m)
        row = hits[..., 1] * north_per_m + ((rows - 1) / 2 - north_m * north_per_m)
        return cv2.remap(self.values, column, row, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REFLECT_101)


def node_places(shape: tuple[int, ...], width_m: float, length_m: float) -> tuple[Array, Array]:
    """East as a row and north as a column, for a grid that covers the ground."""
    east = np.linspace(-width_m / 2, width_m / 2, shape[1], dtype=np.float32)
    north = np.linspace(-length_m / 2, length_m / 2, shape[0], dtype=np.float32)
    return east, north[:, None]


def fitted(sides: tuple[int, ...], most_side: int) -> list[int]:
    """A grid's sides, shrunk alike until none has more than `most_side` nodes. Each keeps at least two."""
    shrink = min(most_side / max(sides), 1.0)
    return [max(round(side * shrink), 2) for side in sides]
