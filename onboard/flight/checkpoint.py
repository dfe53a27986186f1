"""What a flight process leaves for the next, in case it dies in the air. See docs/safety.md#restarts."""

from msgspec import Struct

from formation.autopilot import Directive
from formation.controller import Point
from onboard.flight.faults import Cause
from onboard.flight.frames import Anchors
from onboard.flight.navigation.georeference import Tie
from onboard.flight.team.messages import Plan, Tuning


class Checkpoint(Struct, frozen=True, kw_only=True):
    anchors: Anchors
    aloft: bool
    plan: Plan | None
    T_HG: tuple[float, Point] | None  # the yaw and the shift
    steps_done: int
    revision: int
    tuning: Tuning | None
    ending: Cause | None  # why it has left the formation for good
    released: bool
    returning: bool = False  # else it was landing, or released
    directive: tuple[int, Directive] = (0, Directive.RESUME)
    highest_m: float = 0.0  # of the way out
    gps_verdict: str = ""
    tie: Tie | None = None
    T_GWs: dict[int, tuple[float, Point]] = {}  # by epoch
