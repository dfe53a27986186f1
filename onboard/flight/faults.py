"""Every fault as a row, and the board that turns the alarms of each tick into one action.

A monitor or a mode raises an alarm for as long as it sees a fault. The row says when that counts, what is
done about it, and when it clears. docs/safety.md#faults says how each is detected.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from enum import Enum, IntEnum, unique
from typing import NamedTuple

NEVER = math.inf


class Action(IntEnum):
    """In order of precedence. On the ground, HOLD means wait, and the others mean never take off."""

    FLY = 0
    RECALL = 1  # home in formation, which a hold interrupts as it would any step
    HOLD = 2
    RETURN = 3  # home alone
    SINK = 4
    LAND = 5
    RELEASE = 6


class Rule(NamedTuple):
    action: Action
    text: str  # for the operator
    confirm_s: float = 0.0  # how long the alarm must last before it counts
    clear_s: float = 0.0  # and how long it must be gone before it counts no more
    own: bool = True  # it makes this aircraft unfit to fly with; else the trouble is elsewhere in the team
    follows: bool = False  # it comes of an earlier fault if there is one, and that is the first cause


@unique
class Fault(Enum):
    """Of faults that begin together and call for the same action, the first is named."""

    TAKEOVER = Rule(Action.RELEASE, "a pilot took over", clear_s=NEVER)
    NOT_LANDING = Rule(Action.RELEASE, "no touchdown was seen", clear_s=NEVER)

    ABORTED = Rule(Action.LAND, "{detail}", clear_s=NEVER)
    INTERRUPTED = Rule(Action.LAND, "the last flight ended while the software was down", clear_s=NEVER)
    NO_HOME = Rule(Action.LAND, "started in the air with no record of the take-off", clear_s=NEVER)
    DISARMED = Rule(Action.LAND, "the autopilot has disarmed", clear_s=NEVER, follows=True)
    BATTERY_FLAT = Rule(Action.LAND, "battery too low to get home", confirm_s=2.0, clear_s=NEVER)
    TOLD_TO_LAND = Rule(Action.LAND, "the operator said to land", clear_s=NEVER)
    OUTSIDE = Rule(Action.LAND, "beyond the fence", confirm_s=1.0, clear_s=NEVER, follows=True)
    OFF_COURSE = Rule(Action.LAND, "not following the setpoint", confirm_s=3.0, clear_s=NEVER)
    BLIND_AND_LOW = Rule(Action.LAND, "blind near the ground", clear_s=NEVER, follows=True)
    SETTINGS_DIFFER = Rule(Action.LAND, "flight.{detail} differs from uav{peer}'s", clear_s=NEVER)
    WAITED_TOO_LONG = Rule(Action.LAND, "waited too long", clear_s=NEVER, follows=True)
    NOT_ARMING = Rule(Action.LAND, "the autopilot refuses to arm; its own messages say why", clear_s=NEVER)
    NOT_CLIMBING = Rule(Action.LAND, "the take-off is not climbing", clear_s=NEVER)
    BLIND_TOO_LONG = Rule(Action.LAND, "blind too long", clear_s=NEVER, follows=True)
    NOT_HOME = Rule(Action.LAND, "cannot get home", clear_s=NEVER, follows=True)

    BLIND = Rule(Action.SINK, "neither GPS nor vision", follows=True)

    ALONE = Rule(Action.RETURN, "no formation to go home in", clear_s=NEVER)
    FENCE = Rule(Action.RETURN, "at the fence", confirm_s=0.1, clear_s=NEVER, follows=True)
    CEILING = Rule(Action.RETURN, "at the ceiling", confirm_s=0.1, clear_s=NEVER, follows=True)
    BLOCKED = Rule(Action.RETURN, "cannot reach its slot", confirm_s=3.0, clear_s=NEVER)
    TEAM_LOST = Rule(Action.RETURN, "uav{peer} has left", clear_s=NEVER)
    TOO_LATE = Rule(Action.RETURN, "the others are already landing", clear_s=NEVER)
    NOT_JOINED = Rule(Action.RETURN, "could not join the formation", clear_s=NEVER)
    HELD_TOO_LONG = Rule(Action.RETURN, "held too long", clear_s=NEVER, follows=True)
    NOT_CLEAR = Rule(Action.RETURN, "cannot get clear", clear_s=NEVER, follows=True)
    NO_PROGRESS = Rule(Action.RETURN, "the formation is getting no nearer to its goal", clear_s=NEVER)

    PAUSED = Rule(Action.HOLD, "paused by the operator", own=False)
    IN_HOLD = Rule(Action.HOLD, "the autopilot is in Hold: choose Offboard to resume")
    STALLED = Rule(Action.HOLD, "the flight software stalled", clear_s=0.2)
    TOO_CLOSE = Rule(Action.HOLD, "too close to uav{peer}")
    NO_TELEMETRY = Rule(Action.HOLD, "no data from the autopilot")
    VISION = Rule(Action.HOLD, "{detail}")
    COASTING = Rule(Action.HOLD, "vision coasting: {detail}", confirm_s=0.4)
    UNAIDED = Rule(Action.HOLD, "the autopilot has no position")
    FAILSAFE = Rule(Action.HOLD, "the autopilot is in its failsafe")
    TOO_FAST = Rule(Action.HOLD, "the autopilot is changing from GPS to vision")
    RANGE_JUMP = Rule(Action.HOLD, "the range to uav{peer} has jumped")
    RANGE_MISMATCH = Rule(Action.HOLD, "the range to uav{peer} disagrees with vision", confirm_s=1.0)
    NO_RANGE = Rule(Action.HOLD, "no UWB range to uav{peer}", confirm_s=1.0)
    NO_FIX = Rule(Action.HOLD, "{detail} needs a GPS fix")
    OVERHEAD = Rule(Action.HOLD, "the formation is overhead")
    NO_LINK = Rule(Action.HOLD, "no link from uav{peer}", own=False)
    UNHEARD = Rule(Action.HOLD, "uav{peer} does not hear us", own=False)
    PEER_UNFIT = Rule(Action.HOLD, "waiting for uav{peer}", own=False)
    NO_SHARED_FRAME = Rule(Action.HOLD, "no frame shared with uav{peer}", own=False)
    LEFT_OUT = Rule(Action.HOLD, "the formation is flying without us", own=False)
    GATHERING = Rule(Action.HOLD, "the formation has yet to gather", own=False, follows=True)

    RECALLED = Rule(Action.RECALL, "the formation is going home", clear_s=NEVER, own=False)
    CALLED_HOME = Rule(Action.RECALL, "the operator said to return", clear_s=NEVER, own=False)
    SHORE = Rule(Action.RECALL, "no ground to track ahead", clear_s=NEVER, own=False)
    BATTERY = Rule(Action.RECALL, "battery low", confirm_s=2.0, clear_s=NEVER, own=False)
    TRANSMITTER = Rule(
        Action.RECALL, "the safety pilot's transmitter is lost", confirm_s=2.0, clear_s=NEVER, own=False
    )
    SCRIPT_FAILED = Rule(Action.RECALL, "the script failed: {detail}", clear_s=NEVER, own=False)
    SCRIPT_STALLED = Rule(Action.RECALL, "a flight script has stalled", clear_s=NEVER, own=False)
    STEPS_DIFFER = Rule(Action.RECALL, "the aircraft differ on step {detail}", clear_s=NEVER, own=False)
    UNFLYABLE = Rule(Action.RECALL, "cannot fly {detail}", clear_s=NEVER, own=False)
    PAUSED_TOO_LONG = Rule(Action.RECALL, "paused too long", clear_s=NEVER, own=False)

    __hash__ = object.__hash__  # Enum's own is written in Python, and this is called many times a tick

    def __init__(self, *rule: object) -> None:
        self.rule: Rule = self.value


class Cause(NamedTuple):
    """What went wrong, and on which aircraft."""

    aircraft: int
    text: str

    def __str__(self) -> str:
        return f"uav{self.aircraft}: {self.text}"


class Alarm(NamedTuple):
    """A fault that is seen now. `peer` and `detail` go into its row's text."""

    fault: Fault
    peer: int | None = None
    detail: object = ""
    cause: Cause | None = None  # what the peer says is wrong, which is told in place of the row's text


@dataclass(frozen=True, slots=True)
class Verdict:
    """What the faults that count call for."""

    faults: Mapping[Fault, Cause]  # the oldest first
    action: Action = Action.FLY
    deciding: Fault | None = None  # the one that calls for the action
    first_cause: Cause | None = None
    text: str = ""  # the two of them, for the operator
    unfit_for: Cause | None = None  # the oldest fault of this aircraft's own


ALL_CLEAR = Verdict({})
_ROW = {fault: row for row, fault in enumerate(Fault)}
# These send the aircraft home whatever `on_fault` says: someone has asked for it, or there is water below.
_ALWAYS_HOME = (Fault.CALLED_HOME, Fault.SHORE, Fault.RECALLED, Fault.ALONE)


@dataclass(slots=True)
class _Entry:
    cause: Cause
    lasted_s: float = 0.0
    gone_s: float = 0.0
    counts: bool = False


class FaultBoard:
    """Times each fault by its row."""

    def __init__(self, index: int, lands_in_place: bool = False) -> None:
        self._index = index
        self._actions = {fault: fault.rule.action for fault in Fault}
        for fault in Fault:
            goes_home = fault.rule.action in (Action.RECALL, Action.RETURN)
            if lands_in_place and goes_home and fault not in _ALWAYS_HOME:
                self._actions[fault] = Action.LAND
        self._entries: dict[Fault, _Entry] = {}  # in the order in which they began

    @property
    def is_blank(self) -> bool:
        """There is no fault, nor an alarm that may yet count as one."""
        return not self._entries

    def judge(self, alarms: Iterable[Alarm], dt: float) -> Verdict:
        seen: dict[Fault, Alarm] = {}
        for alarm in alarms:
            seen.setdefault(alarm.fault, alarm)
        if not seen and not self._entries:
            return ALL_CLEAR
        for fault, entry in list(self._entries.items()):
            entry.lasted_s += dt
            entry.gone_s = 0.0 if fault in seen else entry.gone_s + dt
            if fault not in seen and (not entry.counts or entry.gone_s >= fault.rule.clear_s):
                del self._entries[fault]
        for fault in sorted(seen, key=_ROW.__getitem__):
            self._note(seen[fault])
        return self._verdict({fault: entry.cause for fault, entry in self._entries.items() if entry.counts})

    def told(self, cause: Cause) -> str:
        """A peer's trouble is told with its name, and our own without."""
        return cause.text if cause.aircraft == self._index else str(cause)

    def _note(self, alarm: Alarm) -> None:
        rule = alarm.fault.rule
        cause = alarm.cause or Cause(self._index, rule.text.format(peer=alarm.peer, detail=alarm.detail))
        entry = self._entries.setdefault(alarm.fault, _Entry(cause))
        if rule.clear_s != NEVER:
            entry.cause = cause
        entry.counts |= entry.lasted_s >= rule.confirm_s

    def _verdict(self, faults: dict[Fault, Cause]) -> Verdict:
        if not faults:
            return ALL_CLEAR
        roots = [fault for fault in faults if not fault.rule.follows]
        if Fault.BLIND in faults:  # a peer may have gone blind a moment sooner, but that is not why we are
            roots.sort(key=lambda fault: not fault.rule.own)
        deciding = max([*roots, *faults], key=self._actions.__getitem__)
        first_cause, text = faults[deciding], self.told(faults[deciding])
        if deciding.rule.follows:
            first_cause = faults[roots[0] if roots else next(iter(faults))]
        if first_cause != faults[deciding]:
            text = f"{text}: {self.told(first_cause)}"
        unfit_for = next((cause for fault, cause in faults.items() if fault.rule.own), None)
        return Verdict(faults, self._actions[deciding], deciding, first_cause, text, unfit_for)
