"""What the flight logic hands to whoever runs it."""

from dataclasses import dataclass, field
from enum import Enum

from formation.autopilot import Command, GlobalPosition, Notice, Odometry, Setpoint


class Phase(Enum):
    """What one aircraft is doing, as a script, a peer or the operator is told."""

    WAITING = "waiting"  # on the ground
    TAKING_OFF = "taking off"
    HOLDING = "holding"  # on its own: before forming up, or for a fault
    FORMATION = "in formation"
    EVADING = "evading"  # holding, with a peer too close
    LANDING = "landing"
    LANDED = "landed"
    RELEASED = "released"  # to a person or to the autopilot; we never take control back
    OBSERVING = "observing"  # estimate only
    JOINING = "joining"  # on the way to a formation that took off without us
    RETURNING = "returning"  # on the way home, in formation or alone


class Stage(Enum):
    """How far an aircraft has come towards flying with its team. A hold does not change it."""

    GROUNDED = 0
    CLIMBING = 1
    JOINING = 2
    ALOFT = 3


@dataclass(frozen=True, slots=True)
class FlightState:
    """One aircraft's view of the flight. Figures that it does not know yet are None."""

    phase: Phase
    cause: str  # why the flight is not going as planned; empty when it is
    steps_done: int
    vision: str  # the estimator's state
    members: tuple[int, ...]  # the aircraft that fly together
    position_m: tuple[float, float, float] | None  # east, north, up, as steps give places
    baseline_m: float | None  # to the nearest neighbour
    depth_m: float | None
    angle_deg: float | None
    target_angle_deg: float | None  # None while the baseline is fixed, swept, or set for landing
    quality: float  # of the estimate, 0 to 1
    link_quality: float  # share of the worst peer's messages that arrive

    @property
    def finished(self) -> bool:
        """We command the aircraft no more. The flight went as planned if `cause` is empty too."""
        return self.phase in (Phase.LANDED, Phase.RELEASED)


@dataclass(slots=True)
class Orders:
    """The outcome of one tick."""

    setpoint: Setpoint | None = None
    odometry: Odometry | None = None
    command: Command | None = None
    place: GlobalPosition | None = None  # where we stand, for an autopilot with no GPS
    shut_out_gps: bool = False
    start_estimator: bool = False
    restart_estimator: str = ""  # if not empty, restart it with this cause
    stop_estimator: bool = False
    notices: list[Notice] = field(default_factory=list)


class FlightError(Exception):
    """The flight could not start, or did not go as planned. The message gives the first cause."""
