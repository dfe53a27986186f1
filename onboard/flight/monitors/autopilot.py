"""Who is flying the aircraft, and whether the autopilot can follow us."""

import math
from collections.abc import Iterator

from formation.autopilot import Control
from formation.geometry import length
from onboard.flight.faults import Alarm, Fault
from onboard.flight.situation import Situation
from onboard.flight.state import Stage


def alarms(now: Situation) -> Iterator[Alarm]:
    telemetry = now.telemetry
    if now.stalled:
        yield Alarm(Fault.STALLED)
    if telemetry.control is Control.PERSON:
        yield Alarm(Fault.TAKEOVER)
    if now.flown and not telemetry.armed:
        yield Alarm(Fault.DISARMED)
    if telemetry.stale:
        yield Alarm(Fault.NO_TELEMETRY)
        return
    if not (telemetry.aided or now.stage is Stage.CLIMBING):  # the way up leads to vision
        yield Alarm(Fault.UNAIDED)
    if telemetry.control is Control.FAILSAFE:
        yield Alarm(Fault.FAILSAFE)
    if telemetry.transmitter_lost:
        yield Alarm(Fault.TRANSMITTER)
    # Once stopped for it we stay so, for the formation cannot fly that slowly.
    allowed_m_s = telemetry.speed_limit_m_s
    if length(telemetry.v_L) > allowed_m_s or (Fault.TOO_FAST in now.faults and allowed_m_s < math.inf):
        yield Alarm(Fault.TOO_FAST)
