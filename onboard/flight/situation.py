"""One frozen record a tick: all that the monitors, the machine, the modes and the guard may read."""

from collections.abc import Mapping

from msgspec import Struct

from formation.autopilot import Control, Directive, Telemetry, Vec3
from formation.geometry import level_of
from formation.settings import FlightSettings
from onboard.flight.avoidance.tracks import Track
from onboard.flight.faults import Cause, Fault
from onboard.flight.navigation.navigator import Outlook
from onboard.flight.state import Stage
from onboard.flight.team.itinerary import Itinerary
from onboard.flight.team.membership import RollCall
from onboard.flight.team.messages import Plan, Report
from onboard.slam.estimate import Status

TOUCHDOWN_M = 3.0  # from here the autopilot lands by itself, and can do so blind
STALL_S = 0.3  # a tick that comes later than this is a stall
_OVER_HOME_M, _STOPPED_M_S = 1.0, 0.5


class Situation(Struct, frozen=True, kw_only=True):
    """Places and velocities are in H; see `frames`."""

    index: int
    now_ns: int
    dt: float  # since the last tick, but no more than `STALL_S`
    stalled: bool
    settings: FlightSettings
    faults: Mapping[Fault, Cause]  # those that counted at the last tick
    all_clear: bool  # there was then no alarm either

    telemetry: Telemetry
    flown: bool  # the aircraft has left the ground, or has been armed to
    stage: Stage
    position: Vec3
    velocity: Vec3
    home: Vec3
    height_m: float  # above the ground that the camera last saw
    aided: bool  # by vision or GPS, or else by the autopilot's IMU on the first climb
    unaided_s: float  # for how long it has not been
    leans: bool  # the autopilot has no position, so we steer it by its tilt
    outlook: Outlook
    lag_m: float  # behind the setpoint

    vision: Status
    objection: str  # why the estimate is not flown on; empty if it is

    directive: Directive  # the operator's newest
    paused_s: float
    itinerary: Itinerary
    plan: Plan | None
    last_slot: Vec3 | None  # ours, once that plan has come down to where each lands alone
    formed: bool  # every member has its slot in that plan, or is about to take it
    roll: RollCall
    reports: Mapping[int, Report]  # of the peers that we hear
    tracks: Mapping[int, Track]  # of every peer
    guard_m: float  # nearer than this is too close

    @property
    def altitude_m(self) -> float:
        """Above the take-off point."""
        return float(self.position[2] - self.home[2])

    @property
    def in_control(self) -> bool:
        """The autopilot is known to be following our setpoints."""
        return self.telemetry.control is Control.COMPANION and not (self.telemetry.stale or self.stalled)

    @property
    def steps_flown(self) -> bool:
        """The formation has flown all its steps with us in it, and each aircraft is to land alone."""
        return self.plan is not None and self.plan.landing and self.index in self.plan.members

    @property
    def homeward(self) -> bool:
        """The formation is on its way home, or has flown it."""
        return self.plan is not None and self.plan.homeward

    @property
    def over_home(self) -> bool:
        return abs(self.outlook.place) < _OVER_HOME_M and abs(level_of(self.velocity)) < _STOPPED_M_S

    @property
    def fellows(self) -> dict[int, Report]:
        """The reports of the other members that we hear."""
        return {peer: report for peer, report in self.reports.items() if peer in self.roll.members}
