"""The one table of transitions between the modes. A test holds the diagram in docs/safety.md to it.

No row looks at a time: a mode that has run out of it raises an alarm, like any other fault.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from onboard.flight.faults import Action
from onboard.flight.modes.base import Mode
from onboard.flight.modes.blind import BlindMode
from onboard.flight.modes.formation import FormationMode
from onboard.flight.modes.ground import GroundMode
from onboard.flight.modes.hands_off import LandedMode, ObserveMode, ReleasedMode
from onboard.flight.modes.hold import HoldMode
from onboard.flight.modes.join import JoinMode
from onboard.flight.modes.land import LandMode
from onboard.flight.modes.return_home import ReturnMode
from onboard.flight.modes.take_off import TakeOffMode
from onboard.flight.situation import Situation
from onboard.flight.state import Stage


class Trigger(NamedTuple):
    label: str  # in the diagram
    holds: Callable[[Situation, Action], bool]
    ends_flight: bool = False  # for a fault, which becomes the flight's cause


class Transition(NamedTuple):
    sources: tuple[type[Mode], ...]
    trigger: Trigger
    target: type[Mode]


def _fault(action: Action) -> Trigger:
    """On the ground a fault only keeps us there."""
    return Trigger(
        f"fault: {action.name.lower()}",
        lambda now, called_for: called_for is action and now.telemetry.armed,
        ends_flight=action not in (Action.HOLD, Action.SINK),
    )


def _no_fault(stage: Stage) -> Trigger:
    return Trigger(
        f"no fault, {stage.name.lower()}",
        lambda now, called_for: called_for <= Action.RECALL and now.stage is stage,
    )


_DOWN = Trigger("disarmed", lambda now, _: now.flown and not now.telemetry.armed)
_GROUNDED = Trigger(
    "fault while disarmed",
    lambda now, called_for: called_for >= Action.RETURN and not now.telemetry.armed,
    ends_flight=True,
)
_STEPS_FLOWN = Trigger(
    "steps flown", lambda now, _: now.steps_flown and now.telemetry.armed and not now.homeward
)
_FLOWN_HOME = Trigger(
    "flown home",
    lambda now, called_for: now.steps_flown and now.telemetry.armed and called_for is not Action.SINK,
)
_OVER_HOME = Trigger("over home", lambda now, _: now.over_home)

_OUTBOUND = (TakeOffMode, JoinMode, HoldMode, FormationMode)
FLYING = (*_OUTBOUND, ReturnMode, BlindMode)

# The first row that fits is taken. A process that restarts in the air leaves GroundMode by the same rows.
TRANSITIONS = (
    Transition((LandMode, ReleasedMode, ObserveMode), _DOWN, LandedMode),
    Transition((GroundMode, *FLYING), _GROUNDED, LandedMode),
    Transition((GroundMode, *FLYING, LandMode), _fault(Action.RELEASE), ReleasedMode),
    Transition((GroundMode, *FLYING), _STEPS_FLOWN, LandMode),
    Transition((GroundMode, *FLYING), _fault(Action.LAND), LandMode),
    Transition((GroundMode, *_OUTBOUND, ReturnMode), _fault(Action.SINK), BlindMode),
    Transition((GroundMode, *_OUTBOUND, BlindMode), _FLOWN_HOME, ReturnMode),
    Transition((GroundMode, *_OUTBOUND, BlindMode), _fault(Action.RETURN), ReturnMode),
    Transition((ReturnMode,), _OVER_HOME, LandMode),
    Transition((GroundMode, TakeOffMode, JoinMode, FormationMode, BlindMode), _fault(Action.HOLD), HoldMode),
    Transition((GroundMode, HoldMode, BlindMode), _no_fault(Stage.CLIMBING), TakeOffMode),
    Transition((GroundMode, TakeOffMode, HoldMode, BlindMode), _no_fault(Stage.JOINING), JoinMode),
    Transition((HoldMode,), _no_fault(Stage.ALOFT), FormationMode),
)


class Machine:
    """Holds one of each mode for the whole flight, so that a mode's timers outlast a hold."""

    def __init__(self, modes: Iterable[Mode], first: type[Mode]) -> None:
        self._modes = {type(mode): mode for mode in modes}
        self._ways_out = {kind: [row for row in TRANSITIONS if kind in row.sources] for kind in self._modes}
        self.mode = self._modes[first]

    def advance(self, now: Situation, called_for: Action) -> Transition | None:
        """Take at most one transition, and give it."""
        for row in self._ways_out[type(self.mode)]:
            if row.trigger.holds(now, called_for):
                self.mode = self._modes[row.target]
                self.mode.enter(now)
                return row
        return None
