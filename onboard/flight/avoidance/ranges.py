"""The distance to one peer by UWB alone, whatever the estimator believes."""

import itertools
import math
import statistics
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

from formation.motion import clip

STALE_NS = 1_000_000_000
_GAP_S = 0.25
_MEDIAN_OF = 5  # so two wild ranges in a row change nothing
_APART_M = 0.3  # beyond the spread of the other three, for two ranges to be wild
_FROZEN_AFTER = 20  # equal ranges in a row, over STALE_NS at least. Every real module has some noise
_STEADY_RUN, _STEADY_M = 6, 0.6  # this many ranges, each this near to their trend, on both sides of a jump
_JUMP_M, _HARMFUL_JUMP_M = 0.8, 1.2
_UNSEEN_M_S = 3.0  # by which the rate can have changed between two ranges
_FILTER_S = 0.2
_REACTION_S = 0.4  # the filter's lag and the aircraft's
_BRAKING_M_S2 = 2.0


class Separation(NamedTuple):
    """The distance to a peer, and how fast it grows."""

    range_m: float
    rate_m_s: float

    @property
    def closest_m(self) -> float:
        """How near we come if we react now."""
        closing_m_s = max(0.0, -self.rate_m_s)
        return self.range_m - closing_m_s * _REACTION_S - closing_m_s**2 / (2 * _BRAKING_M_S2)


def guard_distance(min_baseline_m: float) -> float:
    """Nearer than this is too close. It leaves room for the formation's own least baseline."""
    return min(2.5, 0.8 * min_baseline_m)


def _sound_median(ranges_m: Iterable[float]) -> float:
    """Two wild ranges on one side would make the plain median the most extreme of the three sound ones."""
    lowest, low, middle, high, highest = sorted(ranges_m)
    if middle - low > highest - middle + _APART_M:
        return high
    if high - middle > middle - lowest + _APART_M:
        return low
    return middle


class RangeFilter:
    """A running median, then a critically damped tracker of range and rate. It suits 10 Hz and 100 Hz."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=2 * _STEADY_RUN)  # interval and range
        self._newest: deque[float] = deque(maxlen=_MEDIAN_OF)
        self._t_ns = self._changed_ns = 0
        self._repeats = 0
        self._jump_m = 0.0  # the sum of the jumps so far
        self._range_m: float | None = None
        self._rate_m_s = 0.0

    @property
    def jumped(self) -> bool:
        """The ranges have stepped to another level, as no motion can, and are still off."""
        return abs(self._jump_m) > _HARMFUL_JUMP_M

    def add(self, t_ns: int, range_m: float) -> None:
        if not math.isfinite(range_m) or (self._samples and t_ns <= self._t_ns):
            return
        dt, self._t_ns = (t_ns - self._t_ns) * 1e-9, t_ns
        if self._is_frozen(t_ns, range_m):
            self._range_m = None
            return
        if dt * 1e9 > STALE_NS:
            self._start_afresh()
        elif dt > _GAP_S:  # else the median would give the range from before the gap
            self._newest.extend([each + self._rate_m_s * dt for each in self._newest])
        self._samples.append((dt, range_m))
        self._newest.append(range_m)
        if len(self._samples) >= _MEDIAN_OF:
            self._note_jump()
            self._track(_sound_median(self._newest), dt)

    def at(self, now_ns: int) -> Separation | None:
        """After a jump either level may be the true one, so this gives the shorter."""
        if self._range_m is None or now_ns - self._t_ns > STALE_NS:
            return None
        median_lag_s = _MEDIAN_OF // 2 * min(self._samples[-1][0], _GAP_S / 2)
        range_m = self._range_m + self._rate_m_s * (median_lag_s + max(now_ns - self._t_ns, 0) * 1e-9)
        return Separation(range_m - max(self._jump_m, 0.0), self._rate_m_s)

    def confirm(self, seen_m: float) -> None:
        """Vision gives this distance. No more of a jump is kept than it leaves unexplained."""
        if self._jump_m and self._range_m is not None:
            size_m = min(abs(self._jump_m), abs(self._range_m - seen_m))
            self._jump_m = math.copysign(size_m, self._jump_m) if size_m > _JUMP_M else 0.0

    def _is_frozen(self, t_ns: int, range_m: float) -> bool:
        if self._samples and range_m == self._samples[-1][1]:
            self._repeats += 1
            return self._repeats >= _FROZEN_AFTER and t_ns - self._changed_ns > STALE_NS
        if self._range_m is None and len(self._samples) >= _MEDIAN_OF:  # it has thawed
            self._start_afresh()
        self._repeats, self._changed_ns = 0, t_ns
        return False

    def _start_afresh(self) -> None:
        self._samples.clear()
        self._newest.clear()
        self._range_m = None

    def _track(self, median_m: float, dt: float) -> None:
        if self._range_m is None:
            self._range_m, self._rate_m_s = median_m, 0.0
            return
        memory = math.exp(-dt / _FILTER_S)
        predicted_m = self._range_m + self._rate_m_s * dt
        # A burst of wild ranges can pass the median; no real motion is this sudden.
        surprise_m = clip(median_m - predicted_m, 1.0)
        self._range_m = predicted_m + (1 - memory**2) * surprise_m
        self._rate_m_s += (1 - memory) ** 2 / dt * surprise_m

    def _note_jump(self) -> None:
        """Look for a step in the middle of the samples that neither their trend nor a gap explains."""
        samples = self._samples
        if len(samples) < 2 * _STEADY_RUN:
            return
        if abs(samples[_STEADY_RUN][1] - samples[_STEADY_RUN - 1][1]) < _JUMP_M:
            return
        changes = [(dt, later - earlier) for (_, earlier), (dt, later) in itertools.pairwise(samples)]
        gap_s, step_m = changes.pop(_STEADY_RUN - 1)
        intervals_s, changes_m = zip(*changes, strict=True)
        rate_m_s = statistics.fmean(changes_m) / statistics.fmean(intervals_s)
        steady = all(abs(change_m - rate_m_s * dt) < _STEADY_M for dt, change_m in changes)
        jump_m = step_m - rate_m_s * gap_s
        if steady and abs(jump_m) > _JUMP_M + _UNSEEN_M_S * gap_s:
            total_m = self._jump_m + jump_m
            self._jump_m = total_m if abs(total_m) > _JUMP_M else 0.0
            self._range_m = None  # the tracker took the jump for motion
