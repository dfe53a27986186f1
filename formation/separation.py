"""The last line of defence: keep apart on raw ranges, whatever the estimator believes."""

import itertools
import math
import statistics
from collections import deque
from dataclasses import dataclass

import numpy as np

from formation.autopilot import Vec3

STALE_NS = 1_000_000_000
_MEDIAN_OF = 5  # so two wild ranges in a row change nothing
_FROZEN_AFTER = 20  # equal ranges in a row, over STALE_NS at least. Every real module has some noise
_STEADY_RUN, _STEADY_M = 6, 0.6  # this many ranges, each this near to the last, on both sides of a jump
_JUMP_M, _HARMFUL_JUMP_M = 0.8, 1.2
_FILTER_S = 0.2
_REACTION_S = 0.4  # the filter's lag and the aircraft's
_BRAKING_M_S2 = 2.0
_CLEAR_MARGIN_M = 0.5
_RETREAT_M_S, _CLIMB_M_S, _SINK_M_S = 1.5, 1.5, 1.0
_LEVEL_M = 1.0
_LOWEST_DIVE_M = 4.0


@dataclass(frozen=True, slots=True)
class Separation:
    """The distance to a peer, and how fast it grows."""

    range_m: float
    rate_m_s: float

    @property
    def closest_m(self) -> float:
        """How near we come if we react now."""
        closing = max(0.0, -self.rate_m_s)
        return self.range_m - closing * _REACTION_S - closing**2 / (2 * _BRAKING_M_S2)

    def threatens(self, guard_m: float, evading: bool) -> bool:
        return self.closest_m < guard_m + (_CLEAR_MARGIN_M if evading else 0.0)


def guard_distance(min_baseline_m: float) -> float:
    """Nearer than this, the guard takes over. It leaves room for the formation's own least baseline."""
    return min(2.5, 0.8 * min_baseline_m)


class RangeFilter:
    """A running median, then a critically damped tracker of range and rate. It suits 10 Hz and 100 Hz."""

    def __init__(self) -> None:
        self._recent: deque[float] = deque(maxlen=2 * _STEADY_RUN)
        self._t_ns = self._changed_ns = 0
        self._repeats = 0
        self._jump_m = 0.0  # the sum of the jumps so far
        self._range_m: float | None = None
        self._rate_m_s = 0.0

    @property
    def jumped(self) -> bool:
        """The ranges have stepped to another level, as no motion can, and have not stepped back."""
        return abs(self._jump_m) > _HARMFUL_JUMP_M

    def add(self, t_ns: int, range_m: float) -> None:
        if not math.isfinite(range_m) or (self._recent and t_ns <= self._t_ns):
            return
        self._repeats = self._repeats + 1 if self._recent and range_m == self._recent[-1] else 0
        if not self._repeats:
            if self._range_m is None and len(self._recent) >= _MEDIAN_OF:  # it has thawed
                self._recent.clear()
            self._changed_ns = t_ns
        elif self._repeats >= _FROZEN_AFTER and t_ns - self._changed_ns > STALE_NS:
            self._t_ns, self._range_m = t_ns, None
            return
        if t_ns - self._t_ns > STALE_NS:
            self._recent.clear()
            self._range_m = None
        dt, self._t_ns = (t_ns - self._t_ns) * 1e-9, t_ns
        self._recent.append(range_m)
        recent = list(self._recent)
        if len(recent) < _MEDIAN_OF:
            return
        self._note_jump(recent)
        median = statistics.median(recent[-_MEDIAN_OF:])
        if self._range_m is None:
            self._range_m, self._rate_m_s = median, 0.0
            return
        memory = math.exp(-dt / _FILTER_S)
        predicted = self._range_m + self._rate_m_s * dt
        # A burst of wild ranges can pass the median; no real motion is this sudden.
        surprise = max(-1.0, min(1.0, median - predicted))
        self._range_m = predicted + (1 - memory**2) * surprise
        self._rate_m_s += (1 - memory) ** 2 / dt * surprise

    def at(self, now_ns: int) -> Separation | None:
        """After a jump either level may be the true one, so this gives the shorter."""
        if self._range_m is None or now_ns - self._t_ns > STALE_NS:
            return None
        return Separation(self._range_m - max(self._jump_m, 0.0), self._rate_m_s)

    def _note_jump(self, recent: list[float]) -> None:
        if len(recent) < 2 * _STEADY_RUN or abs(recent[_STEADY_RUN] - recent[_STEADY_RUN - 1]) < _JUMP_M:
            return
        changes = [later - earlier for earlier, later in itertools.pairwise(recent)]
        jump_m = changes.pop(_STEADY_RUN - 1)
        if max(map(abs, changes)) < _STEADY_M:
            self._jump_m = self._jump_m + jump_m if abs(self._jump_m + jump_m) > _JUMP_M else 0.0
            self._range_m = None  # the tracker took the jump for motion


def retreat_velocity(towards_peer: Vec3 | None, own_velocity: Vec3, separation: Separation) -> Vec3:
    """Level, away from the peer, and faster than it comes at us. Nothing if its bearing is unknown."""
    away = _level_away(towards_peer)
    chasing_m_s = float(own_velocity @ away) - separation.rate_m_s
    return away * (_RETREAT_M_S + (max(chasing_m_s, 0.0) if separation.rate_m_s < 0 else 0.0))


def dodge_velocity(towards_peer: Vec3 | None) -> Vec3:
    """To our right as we face the peer, out of the way of one that the wind carries. Two that do so part."""
    east, north, _ = _level_away(towards_peer).tolist()
    return np.array([-north, east, 0.0]) * _RETREAT_M_S


def _level_away(towards_peer: Vec3 | None) -> Vec3:
    across_m = 0.0 if towards_peer is None else math.hypot(towards_peer[0], towards_peer[1])
    if towards_peer is None or across_m < 0.1:
        return np.zeros(3)
    return towards_peer * (-1 / across_m, -1 / across_m, 0)


def parting_speed(peer_above_m: float, outranks_peer: bool, peer_heard: bool, height_m: float) -> float:
    """Upwards, to part from a peer whatever its bearing.

    From level flight the one that outranks climbs, so both agree without a link. The other sinks only
    if it hears the peer, for a silent one may be dead and coming down.
    """
    if outranks_peer if abs(peer_above_m) < _LEVEL_M else peer_above_m < 0:
        return _CLIMB_M_S
    return sinking_speed(height_m) if peer_heard else 0.0


def sinking_speed(height_m: float) -> float:
    """Upwards, so negative, to get under a peer. Zero near the ground."""
    return -_SINK_M_S if height_m > _LOWEST_DIVE_M else 0.0
