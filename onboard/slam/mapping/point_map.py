"""Our own points, and the ground that they show."""

import numpy as np

from onboard.slam.arrays import Array, find, median
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import rays_and_depths
from onboard.slam.mapping.keyframe import Keyframe
from onboard.slam.mapping.points import Points, Sightings, Stage
from onboard.slam.tracking.ransac import locate_camera

_GROUND_POINTS = 10


class PointMap:
    def __init__(self, descriptor_bytes: int, first_id: int, ground_W: Array) -> None:
        self._next_id = first_id
        self.points = Points.empty(descriptor_bytes)
        self.ground_W = ground_W  # the last points whose depths were measured

    def new_ids(self, count: int) -> Array:
        self._next_id += count
        return np.arange(self._next_id - count, self._next_id)

    def depth_m(self, T_WC: Array) -> float:
        """The median depth of the ground along a camera's axis."""
        return float(median(np.abs(rays_and_depths(T_WC, self.ground_W)[1])))

    def locate(self, keyframe: Keyframe) -> Array | None:
        """A keyframe's pose by our own points."""
        seen, rows = self.living(keyframe.sightings)
        measured = self.points.stage[rows] > Stage.SEED
        seen, rows = seen[measured], rows[measured]
        points = self.points
        sigmas = seen.sigmas * points.noise[rows]
        return locate_camera(keyframe.T_WC, points.position[rows], points.covariance[rows], seen.rays, sigmas)

    def after_round(self, optimised: Array, T_correction: Array) -> None:
        """Points that the window did not hold move with it."""
        points = self.points
        points.position[~optimised] = pose.apply(T_correction, points.position[~optimised])
        points.origin = pose.apply(T_correction, points.origin)
        measured = optimised & (points.stage > Stage.SEED)
        enough = np.count_nonzero(measured) >= _GROUND_POINTS
        self.ground_W = points.position[measured] if enough else pose.apply(T_correction, self.ground_W)

    def living(self, sightings: Sightings) -> tuple[Sightings, Array]:
        """The sightings of points that still exist, and those points' rows."""
        alive, rows = find(self.points.ids, sightings.ids)
        return sightings[alive], rows
