"""Where aircraft may be, and the shortest way between two places that stays there.

Level places are complex numbers: metres east + i north. As in PX4, an aircraft must be inside every
inclusion zone, and outside every exclusion zone.
"""

import cmath
import heapq
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from formation.autopilot import GlobalPosition
from formation.geometry import east_north

Places: TypeAlias = NDArray[np.complex128]
Lengths: TypeAlias = NDArray[np.float64]

_TINY_M = 1e-6
_SPARE = 1.02  # so that a way which is laid out to keep a margin is not refused by a rounding error


@dataclass(frozen=True)
class Zone:
    """A polygon on the earth, or a circle about its only corner."""

    keeps_in: bool
    corners_deg: tuple[tuple[float, float], ...]  # latitude, longitude
    radius_m: float = 0.0


class Wall(NamedTuple):
    room_m: float  # negative on the wrong side
    outwards: complex  # the direction in which the room shrinks


class Circle(NamedTuple):
    centre: complex
    radius_m: float
    keeps_in: bool

    def walls(self, place: complex) -> Iterator[Wall]:
        way = place - self.centre or _TINY_M
        side = 1 if self.keeps_in else -1
        yield Wall(side * (self.radius_m - abs(way)), side * way / abs(way))

    def room_along(self, start: complex, ends: Places) -> Lengths:
        if self.keeps_in:
            return self.radius_m - np.maximum(abs(ends - self.centre), abs(start - self.centre))
        ways = way_to_segment(self.centre, start, ends)
        return np.hypot(ways.real, ways.imag) - self.radius_m

    def detours(self, margin_m: float) -> Places:
        return np.empty(0, complex) if self.keeps_in else self.centre + _around(self.radius_m + margin_m, 16)


class Polygon:
    def __init__(self, corners: Places, keeps_in: bool) -> None:
        self._starts, self._ends, self._keeps_in = corners, np.roll(corners, -1), keeps_in

    def walls(self, place: complex) -> Iterator[Wall]:
        """The nearest three edges, which is enough for any corner. On the wrong side, only the way back."""
        ways = way_to_segment(place, self._starts, self._ends)
        nearest = [complex(way) or _TINY_M for way in ways[np.argsort(abs(ways))[:3]]]
        if self._contains(place) == self._keeps_in:
            yield from (Wall(abs(way), way / abs(way)) for way in nearest)
        else:
            yield Wall(-abs(nearest[0]), -nearest[0] / abs(nearest[0]))

    def room_along(self, start: complex, ends: Places) -> Lengths:
        if self._contains(start) != self._keeps_in:
            return np.zeros(len(ends))
        a, b, c, d = start, ends[:, None], self._starts, self._ends
        crosses = (_left_of(a, b, c) != _left_of(a, b, d)) & (_left_of(c, d, a) != _left_of(c, d, b))
        # Two segments that do not cross are nearest at an end of one of them.
        gaps = np.minimum(abs(way_to_segment(c, a, b)), abs(way_to_segment(b, c, d)))
        gaps = np.minimum(gaps, abs(way_to_segment(a, c, d)))
        return np.where(crosses, 0.0, gaps).min(axis=1)

    def detours(self, margin_m: float) -> Places:
        return np.add.outer(self._starts, _around(margin_m, 8)).ravel()

    def _contains(self, place: complex) -> bool:
        """A ray to the east crosses the edges an odd number of times."""
        starts, ends = self._starts, self._ends
        rises = ends.imag > place.imag
        straddles = rises != (starts.imag > place.imag)
        return bool(np.count_nonzero(straddles & (_left_of(starts, ends, place) == rises)) % 2)


class Fence:
    def __init__(self, shapes: Iterable[Circle | Polygon]) -> None:
        self._shapes = tuple(shapes)

    @classmethod
    def around(
        cls, origin: GlobalPosition | None, zones: Iterable[Zone], radius_m: float, to_earth: complex = 1
    ) -> Self:
        """A circle about the origin and, if we know where on earth that is, the zones.

        `to_earth` turns and scales the fence's places to east and north.
        """
        placed = [_placed(zone, origin, to_earth) for zone in zones] if origin else []
        return cls([Circle(0j, radius_m, keeps_in=True), *placed])

    def walls(self, place: complex) -> list[Wall]:
        return [wall for shape in self._shapes for wall in shape.walls(place)]

    def room_m(self, place: complex) -> float:
        return min(wall.room_m for wall in self.walls(place))

    def room_along(self, start: complex, ends: Places) -> Lengths:
        """The least on the straight way to each end. It is not positive where that way is barred."""
        return np.min([shape.room_along(start, ends) for shape in self._shapes], axis=0)

    def route(self, start: complex, goal: complex, margin_m: float) -> list[complex] | None:
        """The places to fly to in turn, if there is a way. Only its two ends may be within the margin."""
        ends_room_m = min(margin_m, self.room_m(start), self.room_m(goal))
        if ends_room_m > 0 and self.room_along(start, np.array([goal]))[0] * _SPARE >= ends_room_m:
            return [goal]
        first, last = self._cleared(start, margin_m), self._cleared(goal, margin_m)
        between = self._search(first, last, margin_m)
        if between is None:
            return None
        return [place for place in dict.fromkeys([first, *between, goal]) if place != start]

    def _cleared(self, place: complex, margin_m: float) -> complex:
        """A place nearby that keeps the margin."""
        for _ in range(8):
            wall = min(self.walls(place), key=lambda each: each.room_m)
            if wall.room_m >= margin_m:
                break
            place -= wall.outwards * (margin_m * _SPARE - wall.room_m)
        return place

    def _search(self, start: complex, goal: complex, margin_m: float) -> list[complex] | None:
        """A* over the places from which the shapes can be rounded."""
        detours = np.concatenate([shape.detours(margin_m * _SPARE) for shape in self._shapes]).tolist()
        places = np.array([goal, *(place for place in detours if self.room_m(place) >= margin_m)])
        unreached = np.ones(len(places), bool)
        frontier: list[tuple[float, float, list[int]]] = [(0.0, 0.0, [])]
        while frontier:
            _, flown_m, path = heapq.heappop(frontier)
            if path and path[-1] == 0:
                return places[path].tolist()
            if path and not unreached[path[-1]]:
                continue
            unreached[path] = False
            here = places[path[-1]] if path else start
            rows = np.flatnonzero(unreached)
            for row in rows[self.room_along(here, places[rows]) >= margin_m].tolist():
                there_m = flown_m + abs(places[row] - here)
                heapq.heappush(frontier, (there_m + abs(goal - places[row]), there_m, [*path, row]))
        return None


def way_to_segment(place: complex | Places, start: complex | Places, end: complex | Places) -> Places:
    """From a place to the nearest point of a segment. The arguments broadcast."""
    along = np.subtract(end, start)
    share = (np.subtract(place, start) * along.conj()).real / np.maximum(abs(along) ** 2, _TINY_M)
    return start + np.clip(share, 0, 1) * along - place


def _left_of(start: complex | Places, end: complex | Places, place: complex | Places) -> NDArray[np.bool_]:
    return (np.subtract(place, start) * np.conj(end - start)).imag > 0


def _around(radius_m: float, sides: int) -> Places:
    """The corners of a regular polygon whose sides touch this circle."""
    corner_m = radius_m / math.cos(math.pi / sides)
    return np.array([cmath.rect(corner_m, math.tau * k / sides) for k in range(sides)])


def _placed(zone: Zone, origin: GlobalPosition, to_earth: complex) -> Circle | Polygon:
    corners = [complex(*east_north(origin, *corner)) / to_earth for corner in zone.corners_deg]
    if zone.radius_m:
        return Circle(corners[0], zone.radius_m / abs(to_earth), zone.keeps_in)
    return Polygon(np.array(corners), zone.keeps_in)
