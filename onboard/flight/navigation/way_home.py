"""The way home, and its height. Places and heights here are counted from our take-off point."""

from itertools import pairwise

import numpy as np

from formation.fence import Fence, way_to_segment

NEAR_HOME_M = 15.0  # within this there is nothing to climb over that the take-off did not pass
_CRUMB_M = 5.0
_SHORT_CUT_M = 15.0  # between two passes of the trail
_STRAYING_M = 4.0  # from the trail, to save corners


class WayHome:
    """Straight, or round the fence. Once a shore has been met, only the ground that we came over will do."""

    def __init__(self, fence: Fence) -> None:
        self.fence = fence
        self.highest_m = 0.0  # of the way out
        self.retraces = False
        self._trail = [0j]

    def note_way_out(self, place: complex, altitude_m: float) -> None:
        self.highest_m = max(self.highest_m, altitude_m)
        self.note_passage(place)

    def note_passage(self, place: complex) -> None:
        if not self.retraces and abs(place - self._trail[-1]) > _CRUMB_M:
            self._trail.append(place)

    def route(self, start: complex, goal: complex, margin_m: float) -> list[complex]:
        """The places to fly to in turn. The way out fitted the fence, so it serves where no other does."""
        direct = None if self.retraces else self.fence.route(start, goal, margin_m)
        return direct or _corners([start, *self._trail_back(start), goal])

    def height_m(self, place: complex, altitude_m: float) -> float:
        return altitude_m if abs(place) < NEAR_HOME_M else max(altitude_m, self.highest_m)

    def _trail_back(self, start: complex) -> list[complex]:
        """With its loops cut out, and without its first place, which is home."""
        trail, back = np.array(self._trail), []
        here, before = start, len(trail)
        while before:
            gaps_m = abs(trail[:before] - here)
            near = np.flatnonzero(gaps_m < _SHORT_CUT_M)
            near = near[self.fence.room_along(here, trail[near]) > 0]
            before = int(near[0]) if len(near) else int(gaps_m.argmin())
            here = self._trail[before]
            back.append(here)
        return back[:-1]


def stretches_of(start: complex, route: list[complex]) -> list[complex]:
    return [end - begin for begin, end in pairwise([start, *route])]


def _corners(path: list[complex]) -> list[complex]:
    """The few places, after the first, whose straight lines stay near the path (Douglas and Peucker)."""
    strays_m = abs(way_to_segment(np.array(path), path[0], path[-1]))
    worst = int(strays_m.argmax())
    if strays_m[worst] < _STRAYING_M:
        return [path[-1]]
    return _corners(path[: worst + 1]) + _corners(path[worst:])
