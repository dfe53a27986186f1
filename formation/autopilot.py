"""All that the flight logic knows of an autopilot. What PX4 does in its own way is in `formation.px4`.

L is the autopilot's local frame, given here as east-north-up, and B is the forward-left-up body.
Yaw is anticlockwise from east. NED and FRD appear only in `formation.px4`.
"""

import math
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Vec3: TypeAlias = NDArray[np.float64]
Mat3: TypeAlias = NDArray[np.float64]

# What an autopilot may expect of our odometry.
LONGEST_ODOMETRY_GAP_NS = 400_000_000  # after a longer one it takes the next pose for a fresh start
LARGEST_VELOCITY_SIGMA_M_S = 1.0  # it does not fly on a velocity that is less certain


class Control(Enum):
    """Who is flying the aircraft."""

    NOBODY = "nobody"  # it is disarmed
    COMPANION = "companion"  # it follows our setpoints
    FAILSAFE = "failsafe"  # the autopilot, unasked. It comes back to our setpoints if the cause goes
    LANDING = "landing"  # the autopilot, because we asked it to land
    PAUSED = "paused"  # it hovers where a person stopped it, and they may give it back to our setpoints
    PERSON = "person"  # by the sticks, a switch or a ground station, and from then until it is disarmed


class Mode(Enum):
    """The autopilot's flight mode. The values are its names in the log."""

    OFFBOARD = "offboard"
    LAND = "land"
    HOLD = "hold"
    RETURN = "return"
    OTHER = "other"


@dataclass(frozen=True, slots=True)
class GlobalPosition:
    """WGS 84, with the altitude above mean sea level."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float


@dataclass(frozen=True, slots=True)
class Telemetry:
    """The autopilot's own estimate and state, in facts that mean the same on every autopilot and release."""

    t_ns: int  # when the position held, on our clock
    armed: bool
    mode: Mode
    in_air: bool
    p_LB: Vec3  # given even when it cannot hold a position
    v_L: Vec3
    R_LB: Mat3
    global_position: GlobalPosition | None = None  # by the GPS receiver alone, so it is a check on vision
    baro_altitude_m: float | None = None  # from any fixed level
    battery_pct: float | None = None
    failsafe: bool = False  # only for the log

    stale: bool = False  # all the rest is only what we last knew. It may still be following our setpoints
    control: Control = Control.NOBODY
    transmitter_lost: bool = False  # a safety pilot could take over earlier in this flight, and now cannot

    navigates_by_gps: bool = False  # it may have a fix and refuse it
    # While nothing but its IMU aids it: for how much longer it will hold a position. Else infinite.
    seconds_of_dead_reckoning: float = math.inf
    # The sum of the steps that its position has taken while the aircraft took none. It does not shift our
    # setpoints by them, so we must.
    resets_L: Vec3 = field(default_factory=lambda: np.zeros(3))

    # Any faster, and it would give up its position. They are finite only for some seconds at a time.
    speed_limit_m_s: float = math.inf
    descent_limit_m_s: float = math.inf

    @property
    def aided(self) -> bool:
        """GPS, our odometry or a sensor of its own keeps its position from drifting."""
        return self.seconds_of_dead_reckoning == math.inf

    @property
    def can_hold_position(self) -> bool:
        """Without this it follows only a setpoint that has a lean."""
        return self.seconds_of_dead_reckoning > 0


@dataclass(frozen=True, slots=True)
class Setpoint:
    """An Offboard setpoint in L. Without a position it asks for the velocity alone."""

    p_L: Vec3 | None
    v_L: Vec3
    a_L: Vec3
    yaw: float
    # For an autopilot with no position: the level acceleration to tilt for, as east + i north.
    # Of the rest it then follows only the vertical part and the yaw.
    lean_L: complex | None = None


@dataclass(frozen=True, slots=True)
class Odometry:
    """External vision. V is gravity-aligned and never jumps; it starts out equal to L."""

    t_ns: int
    p_VB: Vec3
    R_VB: Mat3 | None  # None leaves the heading to its compass
    v_B: Vec3
    angular_rate_B: Vec3
    position_variance: float  # for each axis
    velocity_variance: float
    angle_variance: float
    quality: float  # 0 to 1


class Command(Enum):
    """Repeat a command at every tick until the telemetry shows its effect. None needs an answer."""

    ARM = "arm"  # and follow our setpoints, which must be going out. It does nothing once armed
    LAND = "land"  # where it is. It does nothing unless the aircraft is following our setpoints


class Autopilot(Protocol):
    """No call waits. Once a person has the aircraft, setpoints and commands no longer reach it."""

    def attend(self) -> None:
        """Call at least five times a second: it asks for what keeps the telemetry up to date."""

    def telemetry(self) -> Telemetry | None:
        """As of now. None until the autopilot has first been heard."""

    def send_setpoint(self, setpoint: Setpoint) -> None:
        """It is sent once. When setpoints stop, the autopilot's failsafe takes over."""

    def send_odometry(self, odometry: Odometry) -> None: ...

    def send_command(self, command: Command) -> None: ...

    def send_place(self, place: GlobalPosition) -> None:
        """Where on earth it stands. Repeat it until armed. One that knows already is not told."""

    def shut_out_gps(self, shut: bool) -> None:
        """Call at every tick. While it is shut out, the receiver's reports go on but steer nothing."""


class Directive(IntEnum):
    """What the operator asks of the whole team. The values are those of the parameter LB_COMMAND."""

    RESUME = 0
    PAUSE = 1
    RETURN = 2
    LAND = 3


class Severity(IntEnum):
    """MAV_SEVERITY. QGroundControl speaks all but INFO."""

    CRITICAL = 2
    WARNING = 4
    INFO = 6


@dataclass(frozen=True, slots=True)
class Notice:
    """A change of state and its cause, for the ground station and the log."""

    severity: Severity
    text: str
