"""Whether there is an estimate to fly on."""

from collections.abc import Iterator

from onboard.flight.faults import Alarm, Fault
from onboard.flight.situation import Situation
from onboard.flight.state import Stage
from onboard.slam.estimate import State

_SINK_AFTER_S = 2.0  # until then vision may well return
_FIRST_SIGHT_S = 8.0  # and it takes longer to begin


def alarms(now: Situation) -> Iterator[Alarm]:
    if now.stage is Stage.ALOFT:
        if now.objection:
            yield Alarm(Fault.VISION, detail=now.objection)
        elif now.vision.state is State.COASTING:  # stop while the IMU is still good for it
            yield Alarm(Fault.COASTING, detail=now.vision.cause)
    telemetry = now.telemetry
    if telemetry.stale or not telemetry.in_air:
        return
    falters = not (telemetry.navigates_by_gps or (now.aided and now.vision.state is State.TRACKING))
    # Vision comes and goes at the water's edge, so a retreat that has begun is seen through.
    overshot = now.outlook.refuge is not None and (falters or Fault.BLIND in now.faults)
    if overshot or now.unaided_s > (_SINK_AFTER_S if now.plan else _FIRST_SIGHT_S):
        yield Alarm(Fault.BLIND)
