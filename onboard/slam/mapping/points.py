"""The tables that tracking, mapping and the window share."""

import math
from dataclasses import dataclass

import numpy as np

from onboard.slam.arrays import Array, Table, kernel
from onboard.slam.geometry.triples import apply, dot, matrix, minus, vector


class Stage:
    """Plain integers, since comparing an array with an enum's member takes five times as long."""

    DOUBTED = -1  # born where the ground may be moving; it is watched, and not used
    SEED = 0  # seen from one place; its depth is a guess
    TRIANGULATED = 1
    OPTIMISED = 2  # the window owns its position, and has seen it stand still


@dataclass
class Points(Table):
    """Map points, in ascending order of id."""

    ids: Array
    position: Array
    covariance: Array
    stage: Array
    origin: Array  # where the camera was when it first saw the point
    axes: Array  # (2, 3): one patch pixel across and down, in the world, for each metre from the origin
    descriptor: Array  # a patch, or BRISK's bits
    noise: Array  # its sightings' real errors, as a multiple of their sigmas

    @classmethod
    def empty(cls, descriptor_bytes: int) -> "Points":
        return cls(
            np.empty(0, np.int64),
            np.empty((0, 3)),
            np.empty((0, 3, 3)),
            np.empty(0, np.int8),
            np.empty((0, 3)),
            np.empty((0, 2, 3)),
            np.empty((0, descriptor_bytes), np.uint8),
            np.empty(0),
        )

    def depth_doubts(self) -> Array:
        """The standard deviation of each one's distance from where it was born, over that distance."""
        return _depth_doubts(self.position, self.origin, self.covariance)


@kernel
def _depth_doubts(positions: Array, origins: Array, covariances: Array) -> Array:
    doubts = np.empty(len(positions))
    for i in range(len(positions)):
        sight = minus(vector(positions[i], 0), vector(origins[i], 0))
        variance = dot(sight, apply(matrix(covariances[i], 0, 0), sight))
        doubts[i] = math.sqrt(abs(variance)) / dot(sight, sight)
    return doubts


@dataclass
class Sightings(Table):
    """Points as one image shows them. Sigmas are in the rays' units."""

    ids: Array
    rays: Array
    sigmas: Array

    @classmethod
    def empty(cls) -> "Sightings":
        return cls(np.empty(0, np.int64), np.empty((0, 2)), np.empty(0))


@dataclass
class Features(Table):
    """BRISK keypoints of one image."""

    rays: Array
    sigmas: Array
    descriptors: Array

    def split(self, ids: Array) -> tuple[Sightings, "Features"]:
        """Those that show a point (id >= 0), and the rest."""
        return Sightings(ids, self.rays, self.sigmas)[ids >= 0], self[ids < 0]
