"""Follows our patches from frame to frame, so that each image helps to search the next."""

import numpy as np

from onboard.slam.arrays import Array, bare_kernel, find
from onboard.slam.geometry.camera import View
from onboard.slam.mapping.points import Points, Sightings
from onboard.slam.tracking.flow import search, sightings_of
from onboard.slam.tracking.patch_search import Trail
from onboard.slam.tracking.pyramid import Pyramid

_PATIENCE = 3  # frames in a row without a point, after which it is looked for less often
_RETRY_PERIOD = 4
_PLENTY = 30  # with fewer in the frame before, every point is looked for


@bare_kernel
def _mark_due(misses: Array, ids: Array, scarce: bool, due: Array) -> None:
    """The ids spread the retries over the frames."""
    for i in range(len(ids)):
        due[i] = scarce or misses[i] < _PATIENCE or (misses[i] + ids[i]) % _RETRY_PERIOD == 0


class Follower:
    def __init__(self) -> None:
        self._trail: Trail | None = None
        self._ids = np.empty(0, np.int64)
        self._misses = np.empty(0, np.int64)

    def follow(self, view: View, pyramid: Pyramid, clearance: Array, points: Points) -> Sightings:
        trail = self._trail or Trail.blank(view, 0)
        scarce = len(self._misses) - int(np.count_nonzero(self._misses)) < _PLENTY
        if points.ids is not self._ids:
            trail = self._renumbered(trail, points.ids)
        misses = self._misses
        due = np.empty(len(misses), bool)
        _mark_due(misses, points.ids, scarce, due)
        found = search(view, pyramid, clearance, points, trail, due)
        self._trail = Trail(view, found.pixels, found.stretches)
        self._misses = (misses + 1) * np.isnan(found.sigmas_px)
        return sightings_of(view, points, found)

    def _renumbered(self, last: Trail, ids: Array) -> Trail:
        """With a row for each of the map's points, now that some have come and gone."""
        trail, misses = Trail.blank(last.last_view, len(ids)), np.zeros(len(ids), np.int64)
        known, rows = find(self._ids, ids)
        trail.pixels[known], trail.stretches[known] = last.pixels[rows], last.stretches[rows]
        misses[known] = self._misses[rows]
        self._ids, self._misses = ids, misses
        return trail

    def settle(self, T_WC: Array) -> None:
        """Where the camera really was for the last image, in the map as it is now."""
        if self._trail:
            (camera, _, rate_C, velocity_C), pixels, stretches = self._trail
            self._trail = Trail(View(camera, T_WC, rate_C, velocity_C), pixels, stretches)
