"""Raw GPS against vision. See docs/safety.md#a-false-gps.

The two should agree on how far we have come in the last seconds, once the compass's error and vision's
scale are allowed for. Those are one complex factor, learnt from older travel, so a walk-away cannot teach it.
"""

from collections import deque
from typing import NamedTuple

from formation.autopilot import GlobalPosition
from formation.geometry import way_between

_WINDOW_S, _SAMPLE_S, _CONFIRM_S = 12.0, 0.5, 0.3
_WANDER_M = 4.0  # of an honest receiver, within the window
_WANDER_S, _DRIFT_M_S = 60.0, 0.03  # through an outage it wanders as far again, and vision drifts
# Shares of the travel by which the two may differ: before the factor has been learnt, and after.
_UNKNOWN_SCALE, _UNKNOWN_HEADING, _LEARNT = 0.5, 0.12, 0.05
_LEARNT_AFTER_M, _MEMORY_M = 40.0, 200.0
_FAR_OFF_M, _FAR_OFF_SHARE = 60.0, 0.5  # more than a blind drift or a mistaken take-off place explains
_JUMP_M_S = 6.0


class _Sample(NamedTuple):
    t_s: float
    gps: complex
    seen: complex


class GpsCheck:
    """A GPS that has once been false is not believed again: whoever misled it is still there."""

    def __init__(self) -> None:
        self.verdict = ""  # how it was false
        self._origin: GlobalPosition | None = None
        self._samples: deque[_Sample] = deque()
        self._doubted_s: float | None = None  # since when
        self.forget_vision()

    @property
    def doubted(self) -> bool:
        return self._doubted_s is not None or bool(self.verdict)

    def forget_vision(self) -> None:
        """It has broken off, or cannot be trusted just now."""
        self._samples.clear()
        self._travel_m, self._turned_travel = 0.0, 0j

    def pardon(self, t_s: float) -> bool:
        """Vision has been shown wrong by other means. True if that undoes a verdict which it led to."""
        recent = self._doubted_s is not None and t_s - self._doubted_s < _WINDOW_S
        if not (self.verdict and recent):
            return False
        self.verdict, self._doubted_s = "", None
        self.forget_vision()
        return True

    def believes(
        self,
        t_s: float,
        fix: GlobalPosition,
        seen: complex | None,
        expected: GlobalPosition | None,
        out_m: float,
    ) -> bool:
        """`seen` is our place by vision. `expected` is our place by any means, `out_m` from home."""
        if self.verdict:
            return False
        doubt = "" if seen is None else self._compare(t_s, fix, seen)
        if expected and not doubt:
            off_m = abs(way_between(expected, fix))
            doubt = f"it is {off_m:.0f} m off" if off_m > _FAR_OFF_M + _FAR_OFF_SHARE * out_m else ""
        if not doubt:
            self._doubted_s = None
        elif self._doubted_s is None:
            self._doubted_s = t_s
        elif t_s - self._doubted_s >= _CONFIRM_S:
            self.verdict = doubt
        return not doubt

    def _compare(self, t_s: float, fix: GlobalPosition, seen: complex) -> str:
        """Through an outage the last samples are kept, so the first fix after it is checked too."""
        self._origin = self._origin or fix
        now, samples = _Sample(t_s, way_between(self._origin, fix), seen), self._samples
        while len(samples) > 1 and samples[1].t_s < t_s - _WINDOW_S:
            self._learn(samples.popleft(), samples[0])
        if samples and (error_m := self._excessive_error_m(samples[0], now)):
            newest = samples[-1]
            if t_s - newest.t_s > 4 * _SAMPLE_S:
                return f"it came back {error_m:.0f} m off"
            sudden = abs(now.gps - newest.gps - (now.seen - newest.seen)) > _JUMP_M_S * _SAMPLE_S
            return f"it jumped {error_m:.0f} m" if sudden else "it is walking away"
        if not samples or t_s - samples[-1].t_s >= _SAMPLE_S:
            samples.append(now)
        return ""

    def _excessive_error_m(self, then: _Sample, now: _Sample) -> float:
        """Zero if it is within what is allowed."""
        learnt = self._travel_m > _LEARNT_AFTER_M
        factor = self._turned_travel / self._travel_m if learnt else 1.0
        travel = factor * (now.seen - then.seen)
        error = now.gps - then.gps - travel
        along_and_across = error * abs(travel) / travel if travel else error
        shares = (_LEARNT, _LEARNT) if learnt else (_UNKNOWN_SCALE, _UNKNOWN_HEADING)
        outage_s = max(now.t_s - then.t_s - _WINDOW_S, 0.0)
        slack_m = _WANDER_M * (1 + min(outage_s / _WANDER_S, 1.0)) + _DRIFT_M_S * outage_s
        along_m, across_m = (slack_m + share * abs(travel) for share in shares)
        size = abs(complex(along_and_across.real / along_m, along_and_across.imag / across_m))
        return abs(error) if size > 1 else 0.0

    def _learn(self, earlier: _Sample, later: _Sample) -> None:
        seen = later.seen - earlier.seen
        if abs(seen) > _SAMPLE_S:  # slower than 1 m/s, it is the receiver's wander that shows
            kept = _MEMORY_M / (_MEMORY_M + abs(seen))
            self._travel_m = kept * self._travel_m + abs(seen)
            self._turned_travel = kept * self._turned_travel + (later.gps - earlier.gps) * abs(seen) / seen
