"""With neither vision nor GPS: hold our place against the wind, come down, and keep trying to see."""

from collections.abc import Iterator

import numpy as np

from formation.geometry import raised
from formation.motion import Carrot, approach
from onboard.flight.faults import Alarm, Fault
from onboard.flight.modes.base import Intent, Mode, Patience
from onboard.flight.modes.descent import descent_m_s
from onboard.flight.situation import TOUCHDOWN_M, Situation
from onboard.flight.state import Phase

_LONGEST_S = 60.0
_RETREAT_M_S, _BRAKING_M_S2 = 3.0, 1.5


class BlindMode(Mode):
    phase = Phase.HOLDING

    def __init__(self) -> None:
        self._blind = Patience()

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        if now.height_m < TOUCHDOWN_M:
            yield Alarm(Fault.BLIND_AND_LOW)
        if self._blind.spent_s > _LONGEST_S:
            yield Alarm(Fault.BLIND_TOO_LONG)

    def step(self, now: Situation, carrot: Carrot) -> Intent:
        self._blind.spend(now)
        if (refuge := now.outlook.refuge) is not None:  # we have overshot a shore, and water is below
            return Intent(approach(raised(refuge - now.outlook.place, 0.0), _RETREAT_M_S, _BRAKING_M_S2))
        return Intent(np.array([0.0, 0.0, -descent_m_s(now, carrot)]))

    def needs_vision(self, now: Situation) -> bool:
        return True
