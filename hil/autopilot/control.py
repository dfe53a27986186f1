"""From a target to four motors: PX4's cascade of position, velocity, attitude and rate, with its gains."""

import math
from dataclasses import dataclass, field

import numpy as np

from hil.autopilot.inertial import InertialFilter
from hil.autopilot.parameters import Parameters
from hil.motion import GRAVITY, STEP_S, cross, length, rotate, unrotate, vector
from hil.multirotor import FULL_THRUST_N, INERTIA, ROTORS
from onboard.slam.arrays import Array, Mat3, Vec3, kernel

HOVER_THRUST, LEAST_THRUST = 0.5, 0.12

_POSITION_GAIN = (0.95, 0.95, 1.0)
_VELOCITY_GAIN, _INTEGRAL_GAIN, _DAMPING = (1.8, 1.8, 4.0), (0.4, 0.4, 2.0), (0.2, 0.2, 0.0)
_TILT_GAIN, _YAW_GAIN, _RATE_GAIN = 6.5, 2.8, (19.0, 19.0, 5.0)
_FASTEST_TURN = 3.5  # rad/s


def _unset() -> Vec3:
    return np.full(3, math.nan)


@dataclass(frozen=True, slots=True)
class Target:
    """In north-east-down. What is NaN is not controlled."""

    position: Vec3 = field(default_factory=_unset)
    velocity: Vec3 = field(default_factory=_unset)
    acceleration: Vec3 = field(default_factory=_unset)
    yaw: float = math.nan
    yaw_rate: float = math.nan
    attitude: tuple[Mat3, float] | None = None  # with a thrust. It takes the place of all the rest

    @property
    def complete(self) -> bool:
        """Each axis has something to follow, and north and east have the same."""
        given = np.isfinite([self.position, self.velocity, self.acceleration])
        return bool(given.any(0).all() and (given[:, 0] == given[:, 1]).all())


class Controller:
    """`thrust` and `sink_m_s`, the descent that it last asked for, are for the land detector."""

    def __init__(self, inertial: InertialFilter, parameters: Parameters) -> None:
        self._inertial, self._parameters = inertial, parameters
        self._integral = np.zeros(3)
        self.thrust = self.sink_m_s = 0.0

    def idle(self) -> Array:
        self._integral[:], self.thrust = 0, 0.0
        return np.full(4, 0.05)

    def hold_attitude(self, R: Mat3, thrust: float) -> Array:
        """The position loop is off, and starts afresh when it is next needed."""
        self._integral[:], self.thrust, self.sink_m_s = 0, thrust, 0.0
        inertial, yaw = self._inertial, math.atan2(R[1, 0], R[0, 0])
        return _motors(inertial.R, inertial.rate, R[:, 2].copy(), thrust, yaw, 0.0)

    def follow(self, target: Target, ramp: float) -> Array:
        """At take-off `ramp` goes from 0 to 1, and takes the climb limit up from one that gives no thrust."""
        inertial, parameters = self._inertial, self._parameters
        climb_m_s = ramp * parameters["MPC_Z_VEL_MAX_UP"] - (1 - ramp) * GRAVITY / _VELOCITY_GAIN[2]
        limits = float(parameters["MPC_XY_VEL_MAX"]), climb_m_s, float(parameters["MPC_Z_VEL_MAX_DN"])
        if ramp < 0.5:
            self._integral[:] = 0
        wanted = _velocity_goal(inertial.position, target.position, target.velocity, limits)
        lift = _lift(
            inertial.velocity, inertial.R, inertial.accel, wanted, target.acceleration, self._integral
        )
        self.thrust, self.sink_m_s = min(length(lift), 0.95), wanted[2]
        return _motors(inertial.R, inertial.rate, lift, self.thrust, target.yaw, target.yaw_rate)


@kernel
def _or_zero(value: float) -> float:
    return 0.0 if math.isnan(value) else value


@kernel
def _velocity_goal(position: Vec3, goal: Vec3, velocity: Vec3, limits: tuple[float, float, float]) -> Vec3:
    level_m_s, climb_m_s, sink_m_s = limits
    wanted = velocity.copy()
    for i in range(3):
        if not math.isnan(goal[i]):
            wanted[i] = _or_zero(velocity[i]) + _POSITION_GAIN[i] * (goal[i] - position[i])
    speed = math.hypot(wanted[0], wanted[1])
    if speed > level_m_s:
        wanted[0], wanted[1] = wanted[0] * level_m_s / speed, wanted[1] * level_m_s / speed
    if not math.isnan(wanted[2]):
        wanted[2] = max(min(wanted[2], sink_m_s), -climb_m_s)
    return wanted


@kernel
def _lift(velocity: Vec3, R: Mat3, accel: Vec3, wanted: Vec3, feed: Vec3, integral: Vec3) -> Vec3:
    """The thrust that is wanted, as a share of full, along the body's down axis. It tilts up to 45°."""
    force, push = rotate(R, accel), np.empty(3)
    for i in range(3):
        push[i] = _or_zero(feed[i])
        if not math.isnan(wanted[i]):
            error = wanted[i] - velocity[i]
            push[i] += _VELOCITY_GAIN[i] * error + integral[i] - _DAMPING[i] * force[i]
            integral[i] = min(max(integral[i] + _INTEGRAL_GAIN[i] * error * STEP_S, -6.0), 6.0)
    up = max(HOVER_THRUST * (1 - push[2] / GRAVITY), LEAST_THRUST)
    lean = up / max(math.hypot(push[0], push[1]), GRAVITY)
    return vector(-lean * push[0], -lean * push[1], up)


@kernel
def _motors(R: Mat3, rate: Vec3, lift: Vec3, thrust: float, yaw: float, yaw_rate: float) -> Array:
    tilt = cross(vector(0.0, 0.0, _TILT_GAIN / length(lift)), unrotate(R, lift))
    error = _or_zero(yaw - math.atan2(R[1, 0], R[0, 0]))
    turn = _YAW_GAIN * math.atan2(math.sin(error), math.cos(error)) + _or_zero(yaw_rate)
    torque = np.empty(3)
    for i in range(3):
        wanted = min(max(tilt[i] + turn * R[2, i], -_FASTEST_TURN), _FASTEST_TURN)
        torque[i] = INERTIA[i] * _RATE_GAIN[i] * (wanted - rate[i]) / (4 * FULL_THRUST_N)
    motors = np.empty(4)
    for i in range(4):
        forward, left, reaction = ROTORS[i]
        yawing = min(max(-torque[2] / reaction, -0.3 * thrust), 0.3 * thrust)  # tilt comes first
        motors[i] = min(max(thrust + torque[0] / left + torque[1] / forward + yawing, 0.01), 1.0)
    return motors
