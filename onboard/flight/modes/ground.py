"""On the ground: wait until nothing is wrong, and arm."""

from collections.abc import Iterator

import numpy as np

from formation.autopilot import Command
from formation.motion import Carrot
from onboard.flight.faults import Alarm, Fault
from onboard.flight.modes.base import Intent, Mode
from onboard.flight.situation import Situation
from onboard.flight.state import Phase

_LONGEST_WAIT_S = 300.0  # on top of `muster_s`
_LONGEST_ARMING_S = 20.0  # PX4 wants five seconds to settle after it is given an origin


class GroundMode(Mode):
    """Its time runs from when the script asks for the take-off."""

    phase = Phase.WAITING

    def __init__(self) -> None:
        self._waited_s = 0.0
        self._ready_s = 0.0

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        if self._waited_s > _LONGEST_WAIT_S + (now.settings.muster_s or 0.0):
            yield Alarm(Fault.WAITED_TOO_LONG)
        if self._ready_s > _LONGEST_ARMING_S:
            yield Alarm(Fault.NOT_ARMING)

    def step(self, now: Situation, carrot: Carrot) -> Intent | None:
        if not now.itinerary.tasks:
            return None
        self._waited_s += now.dt
        self._ready_s = self._ready_s + now.dt if now.all_clear else 0.0
        # An autopilot wants setpoints before it will follow them, so they go out while we wait.
        return Intent(np.zeros(3), command=Command.ARM if now.all_clear else None)

    def needs_vision(self, now: Situation) -> bool:
        return False
