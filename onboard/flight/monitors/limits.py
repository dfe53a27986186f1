"""One aircraft against its own limits: the fence, the ceiling, and keeping up with its setpoint."""

from collections.abc import Iterator

from formation.geometry import length, level_of
from onboard.flight.faults import Alarm, Fault
from onboard.flight.situation import Situation

_FENCE_MARGIN_M, _BREACH_M = 1.0, 10.0
_REACTION_S = 0.3
_OFF_COURSE_M = 8.0


def alarms(now: Situation) -> Iterator[Alarm]:
    if not now.telemetry.armed:
        return
    if now.in_control and now.lag_m > _OFF_COURSE_M:
        yield Alarm(Fault.OFF_COURSE)

    # The fence counts as reached when we could only just stop short of it.
    stopping_s = _REACTION_S + length(now.velocity) / (2 * now.settings.limits.acceleration_m_s2)
    outlook, stopping = now.outlook, now.velocity * stopping_s
    room_m = outlook.way.fence.room_m(outlook.place + level_of(stopping))
    if outlook.place_by_gps is not None:  # vision may have the wrong scale or heading
        room_m = min(room_m, outlook.way.fence.room_m(outlook.place_by_gps + level_of(stopping)))
    if room_m < _FENCE_MARGIN_M:
        yield Alarm(Fault.FENCE)
    if room_m < -_BREACH_M:
        yield Alarm(Fault.OUTSIDE)
    if now.altitude_m + stopping[2] > now.settings.safety.ceiling_m - _FENCE_MARGIN_M:
        yield Alarm(Fault.CEILING)
