"""The safety state machine: which fault calls for what. docs/safety.md has the whole table."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import Enum, IntEnum, auto
from typing import NamedTuple


class Action(IntEnum):
    """In order of precedence. LAND and RELEASE are final, except that a landing can be taken over."""

    FLY = 0
    HOLD = 1
    LAND = 2
    RELEASE = 3


class Fault(Enum):
    """Where several call for the same action, the first is given as the cause."""

    TAKEOVER = auto()
    ABORTED = auto()
    BATTERY = auto()
    FENCE = auto()
    OFF_COURSE = auto()
    BLIND = auto()
    PEER_LANDING = auto()
    TOO_CLOSE = auto()
    AUTOPILOT = auto()
    STALLED = auto()
    GPS_LOSS = auto()
    VISION = auto()
    COASTING = auto()
    RANGE_JUMP = auto()
    RANGE_MISMATCH = auto()
    LINK = auto()
    NO_RANGE = auto()
    PEER_UNFIT = auto()


class Rule(NamedTuple):
    action: Action
    confirm_s: float = 0.0  # how long the fault must last before it counts


RULES = {
    Fault.TAKEOVER: Rule(Action.RELEASE),
    Fault.ABORTED: Rule(Action.LAND),
    Fault.BATTERY: Rule(Action.LAND, confirm_s=2.0),
    Fault.FENCE: Rule(Action.LAND, confirm_s=0.1),
    Fault.OFF_COURSE: Rule(Action.LAND, confirm_s=3.0),
    Fault.BLIND: Rule(Action.LAND),
    Fault.PEER_LANDING: Rule(Action.LAND),
    Fault.TOO_CLOSE: Rule(Action.HOLD),  # and evade, even while landing
    Fault.AUTOPILOT: Rule(Action.HOLD),
    Fault.STALLED: Rule(Action.HOLD),
    Fault.GPS_LOSS: Rule(Action.HOLD),
    Fault.VISION: Rule(Action.HOLD),
    Fault.COASTING: Rule(Action.HOLD, confirm_s=0.4),
    Fault.RANGE_JUMP: Rule(Action.HOLD),
    Fault.RANGE_MISMATCH: Rule(Action.HOLD, confirm_s=1.0),
    Fault.LINK: Rule(Action.HOLD),
    Fault.NO_RANGE: Rule(Action.HOLD, confirm_s=1.0),
    Fault.PEER_UNFIT: Rule(Action.HOLD),
}

LONGEST_EVASION_S = 10.0  # by then it is the range that is wrong, and fleeing from it would be a fly-away
_PATIENCE_REGAINED = 0.5  # seconds for each second of sound flight, so a fault that comes and goes adds up


@dataclass(frozen=True, slots=True)
class Decision:
    action: Action = Action.FLY
    cause: str = ""
    evade: bool = False
    fit: bool = True  # nothing is wrong with this aircraft itself


class Safety:
    """Turns the faults seen at each instant into one action."""

    def __init__(self, hold_timeout_s: float) -> None:
        self._hold_timeout_s = hold_timeout_s
        self._lasted_s: dict[Fault, float] = {}
        self._held_s = self._evaded_s = 0.0
        self.unfit_s = 0.0  # how long this aircraft has been so, in the air
        self._final = (Action.FLY, "")

    def judge(self, seen: Mapping[Fault, str], dt: float, airborne: bool) -> Decision:
        """`seen` gives each present fault's cause in plain words. On the ground, HOLD means wait."""
        self._lasted_s = {fault: self._lasted_s.get(fault, -dt) + dt for fault in Fault if fault in seen}
        faults = [fault for fault, lasted_s in self._lasted_s.items() if lasted_s >= RULES[fault].confirm_s]
        action, cause = Action.FLY, ""
        if faults:
            worst = max(faults, key=lambda fault: RULES[fault].action)
            action, cause = RULES[worst].action, seen[worst]

        holding = action is Action.HOLD and airborne
        self._held_s = max(0.0, self._held_s + (dt if holding else -_PATIENCE_REGAINED * dt))
        if holding and self._held_s > self._hold_timeout_s:
            action, cause = Action.LAND, f"held too long: {cause}"
        evade = Fault.TOO_CLOSE in faults and airborne
        self._evaded_s = max(0.0, self._evaded_s + (dt if evade else -_PATIENCE_REGAINED * dt))
        if evade and self._evaded_s > LONGEST_EVASION_S:
            evade = False
            if action < Action.LAND:
                action, cause = Action.LAND, f"cannot get clear: {seen[Fault.TOO_CLOSE]}"

        if action >= Action.LAND and action > self._final[0]:
            self._final = (action, cause)
        if self._final[0] is not Action.FLY:
            action, cause = self._final
        fit = action <= Action.HOLD and all(fault is Fault.PEER_UNFIT for fault in faults)
        self.unfit_s = self.unfit_s + dt if airborne and not fit else 0.0
        return Decision(action, cause, evade and action is not Action.RELEASE, fit)
