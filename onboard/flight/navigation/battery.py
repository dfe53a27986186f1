"""What the way home will take from the battery. See docs/safety.md#the-battery."""

from formation.settings import Limits

_USUAL_PCT_S, _USUAL_WEIGHT_S = 100 / 900, 60.0  # a quarter of an hour, until this flight shows otherwise
_LARGEST_STEP_PCT = 3.0  # a larger one is the autopilot changing its mind, and no drain
_DOUBLE_POWER_M_S = 16.0  # the airspeed at which a multirotor needs about twice its hover power
_CLIMB_POWER = 1.3
_TURNING_AND_TOUCHDOWN_S = 20.0


class BatteryGauge:
    """Counts in seconds of hover, so that what one wind has shown holds in another."""

    def __init__(self) -> None:
        self._last_pct: float | None = None
        self._used_pct, self._hover_s = _USUAL_PCT_S * _USUAL_WEIGHT_S, _USUAL_WEIGHT_S

    def add(self, dt: float, battery_pct: float, airspeed_m_s: float) -> None:
        """Call at each tick in the air."""
        if self._last_pct is not None and abs(self._last_pct - battery_pct) <= _LARGEST_STEP_PCT:
            self._used_pct += self._last_pct - battery_pct
        self._last_pct = battery_pct
        self._hover_s += dt * _power(airspeed_m_s)

    def cost_pct(
        self,
        legs: list[complex],
        speed_m_s: float,
        wind: complex,
        climb_m: float,
        descent_m: float,
        limits: Limits,
    ) -> float:
        """Of a climb, these level legs at this speed over the ground, and a landing."""
        hover_s = _CLIMB_POWER * climb_m / limits.climb_m_s
        for leg in filter(None, legs):
            hover_s += abs(leg) / speed_m_s * _power(abs(leg / abs(leg) * speed_m_s - wind))
        hover_s += (descent_m / limits.descent_m_s + _TURNING_AND_TOUCHDOWN_S) * _power(abs(wind))
        return hover_s * max(self._used_pct, 0.0) / self._hover_s


def _power(airspeed_m_s: float) -> float:
    """Over that of a hover in still air."""
    return 1 + (airspeed_m_s / _DOUBLE_POWER_M_S) ** 2
