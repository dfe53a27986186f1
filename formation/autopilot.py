"""What passes between the pilot and an autopilot.

L is the autopilot's local frame, given here as east-north-up, and B is the forward-left-up body.
Yaw is anticlockwise from east. NED and FRD appear only in `formation.px4`.
"""

from dataclasses import dataclass
from enum import Enum, IntEnum
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

Vec3: TypeAlias = NDArray[np.float64]
Mat3: TypeAlias = NDArray[np.float64]


class Mode(Enum):
    """The autopilot's flight mode, as far as we need to tell them apart."""

    OFFBOARD = "offboard"
    LAND = "land"
    OTHER = "other"


@dataclass(frozen=True, slots=True)
class GlobalPosition:
    """WGS 84, with the altitude above mean sea level."""

    latitude_deg: float
    longitude_deg: float
    altitude_m: float


@dataclass(frozen=True, slots=True)
class Telemetry:
    """The autopilot's own estimate and state. `t_ns` is when the position held, on our clock."""

    t_ns: int
    armed: bool
    mode: Mode
    in_air: bool
    position_valid: bool  # the position is streamed even when it is not
    p_LB: Vec3
    v_L: Vec3
    R_LB: Mat3
    global_position: GlobalPosition | None = None  # of the same instant; None without a GPS fix
    baro_altitude_m: float | None = None  # from any fixed level
    battery_pct: float | None = None
    failsafe: bool = False  # the mode is its own choice, not a person's


@dataclass(frozen=True, slots=True)
class Setpoint:
    """An Offboard setpoint in L. Without a position it asks for the velocity alone."""

    p_L: Vec3 | None
    v_L: Vec3
    a_L: Vec3
    yaw: float


@dataclass(frozen=True, slots=True)
class Odometry:
    """External vision. V is gravity-aligned and never jumps; it starts out equal to L."""

    t_ns: int
    p_VB: Vec3
    R_VB: Mat3
    v_B: Vec3
    angular_rate_B: Vec3
    position_variance: float  # for each axis
    velocity_variance: float
    angle_variance: float
    quality: float  # 0 to 1


class Command(Enum):
    """The pilot repeats a command until the telemetry shows its effect, so none needs an answer."""

    OFFBOARD = "offboard"
    ARM = "arm"
    LAND = "land"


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
