"""Brake and stay, until the faults have cleared and the team has gathered again."""

from collections.abc import Iterator

import numpy as np

from formation.motion import Carrot
from onboard.flight.faults import Action, Alarm, Fault
from onboard.flight.modes.base import Intent, Mode, Patience
from onboard.flight.situation import Situation
from onboard.flight.state import Phase, Stage

_RECALLED_S = 10.0  # a formation that is to go home is not waited for any longer


class HoldMode(Mode):
    phase = Phase.HOLDING

    def __init__(self) -> None:
        self._held = Patience()

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        patience_s = now.settings.safety.hold_timeout_s
        if any(fault.rule.action is Action.RECALL for fault in now.faults):
            patience_s = min(patience_s, _RECALLED_S)
        if self._held.spent_s > patience_s and Fault.PAUSED not in now.faults:
            yield Alarm(Fault.HELD_TOO_LONG)

    def step(self, now: Situation, carrot: Carrot) -> Intent:
        if Fault.PAUSED not in now.faults:  # a pause has a time-out of its own
            self._held.spend(now)
        return Intent(np.zeros(3))

    def needs_vision(self, now: Situation) -> bool:
        return now.stage is not Stage.JOINING
