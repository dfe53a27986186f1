"""Our types as MAVLink fields and back. Here alone east-north-up meets NED, and FLU meets FRD."""

import math
import struct
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from formation.autopilot import Directive, GlobalPosition, Mat3, Mode, Odometry, Setpoint, Vec3
from formation.geometry import wrap
from formation.px4.attitude import AttitudeTarget
from formation.quaternion import quaternion_xyzw

Fields: TypeAlias = dict[str, Any]

_NED_ENU = np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, -1]])  # each of these is its own inverse
_FRD_FLU = np.diag([1.0, -1, -1])
_VELOCITY_ONLY = (
    mavlink.POSITION_TARGET_TYPEMASK_X_IGNORE
    | mavlink.POSITION_TARGET_TYPEMASK_Y_IGNORE
    | mavlink.POSITION_TARGET_TYPEMASK_Z_IGNORE
    | mavlink.POSITION_TARGET_TYPEMASK_AX_IGNORE
    | mavlink.POSITION_TARGET_TYPEMASK_AY_IGNORE
    | mavlink.POSITION_TARGET_TYPEMASK_AZ_IGNORE
)


class _MainMode(IntEnum):
    """The third byte of PX4's `custom_mode`. In every other main mode it flies by the sticks."""

    AUTO = 4
    OFFBOARD = 6
    TERMINATION = 10


_AUTO_LAND = 6  # the fourth byte. A blind descent has it too
_AUTO_MODES = {3: Mode.HOLD, 5: Mode.RETURN, _AUTO_LAND: Mode.LAND}


class Heartbeat(NamedTuple):
    armed: bool
    mode: Mode
    obeys_sticks: bool
    failsafe: bool  # the mode is PX4's own choice


def heartbeat_of(fields: Fields) -> Heartbeat:
    sub, main, _, _ = fields["custom_mode"].to_bytes(4, "big")
    if main == _MainMode.OFFBOARD:
        mode = Mode.OFFBOARD
    elif main == _MainMode.AUTO:
        mode = _AUTO_MODES.get(sub, Mode.OTHER)
    else:
        mode = Mode.OTHER
    return Heartbeat(
        armed=bool(fields["base_mode"] & mavlink.MAV_MODE_FLAG_SAFETY_ARMED),
        mode=mode,
        obeys_sticks=main not in list(_MainMode),
        failsafe=fields["system_status"] == mavlink.MAV_STATE_CRITICAL,
    )


def motion_of(fields: Fields) -> tuple[Vec3, Vec3] | None:
    """LOCAL_POSITION_NED as position and velocity in L, unless it holds a NaN."""
    values = _numbers(fields, "x y z vx vy vz")
    if not np.isfinite(values).all():
        return None
    return _NED_ENU @ values[:3], _NED_ENU @ values[3:]


def attitude_of(fields: Fields) -> Mat3 | None:
    """ATTITUDE_QUATERNION as R_LB, unless it is no rotation."""
    xyzw = _numbers(fields, "q2 q3 q4 q1")
    if not 0.5 < math.hypot(*xyzw) < 2:
        return None
    return _NED_ENU @ Rotation.from_quat(xyzw).as_matrix() @ _FRD_FLU


def fix_of(fields: Fields) -> GlobalPosition | None:
    """GPS_RAW_INT. GLOBAL_POSITION_INT would not do: it is made from our own odometry and the barometer."""
    if fields["fix_type"] < mavlink.GPS_FIX_TYPE_3D_FIX:
        return None
    return GlobalPosition(fields["lat"] * 1e-7, fields["lon"] * 1e-7, fields["alt"] * 1e-3)


def sticks_of(fields: Fields) -> Vec3:
    """MANUAL_CONTROL as pitch, roll, throttle and yaw, each from -1 to 1."""
    return _numbers(fields, "x y z r") / (1000, 1000, 500, 1000) - (0, 0, 1, 0)


def pressure_altitude_of(fields: Fields) -> float | None:
    """SCALED_PRESSURE as a height in the standard atmosphere."""
    pressure_hpa = fields["press_abs"]
    if pressure_hpa is None or not pressure_hpa > 0:
        return None
    return 44_330.8 * (1 - (pressure_hpa / 1013.25) ** 0.190263)


def parameter_of(fields: Fields) -> float | None:
    """PARAM_VALUE. PX4 puts an integer's bytes in the float."""
    value = fields["param_value"]
    if value is None or fields["param_type"] == mavlink.MAV_PARAM_TYPE_REAL32:
        return value
    return struct.unpack("<i", struct.pack("<f", value))[0]


def directive_of(fields: Fields) -> Directive | None:
    """A COMMAND_LONG that the operator has sent to our component."""
    match fields["command"]:
        case mavlink.MAV_CMD_DO_PAUSE_CONTINUE:
            return Directive.RESUME if fields["param1"] else Directive.PAUSE
        case mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH:
            return Directive.RETURN
        case mavlink.MAV_CMD_NAV_LAND:
            return Directive.LAND
    return None


def imu_of(fields: Fields) -> tuple[int, list[float], list[float]]:
    """HIGHRES_IMU as PX4's microseconds, specific force and angular rate, still in FRD."""
    values = _numbers(fields, "xacc yacc zacc xgyro ygyro zgyro").tolist()
    return fields["time_usec"], values[:3], values[3:]


def setpoint_fields(setpoint: Setpoint) -> Fields:
    """SET_POSITION_TARGET_LOCAL_NED."""
    fields = {
        "coordinate_frame": mavlink.MAV_FRAME_LOCAL_NED,
        "type_mask": mavlink.POSITION_TARGET_TYPEMASK_YAW_RATE_IGNORE,
        **_named("vx vy vz", _NED_ENU @ setpoint.v_L),
        **_named("afx afy afz", _NED_ENU @ setpoint.a_L),
        "yaw": wrap(math.pi / 2 - setpoint.yaw),
    }
    if setpoint.p_L is None:
        fields["type_mask"] |= _VELOCITY_ONLY
    else:
        fields |= _named("x y z", _NED_ENU @ setpoint.p_L)
    return fields


def attitude_target_fields(target: AttitudeTarget) -> Fields:
    """SET_ATTITUDE_TARGET. Its yaw rate of zero is fed forward; PX4 would take an ignored one for NaN."""
    ignored = (
        mavlink.ATTITUDE_TARGET_TYPEMASK_BODY_ROLL_RATE_IGNORE
        | mavlink.ATTITUDE_TARGET_TYPEMASK_BODY_PITCH_RATE_IGNORE
    )
    return {"type_mask": ignored, "q": _quaternion(target.R_LB), "thrust": target.thrust}


def origin_fields(origin: GlobalPosition) -> Fields:
    """SET_GPS_GLOBAL_ORIGIN."""
    return {
        "latitude": round(origin.latitude_deg * 1e7),
        "longitude": round(origin.longitude_deg * 1e7),
        "altitude": round(origin.altitude_m * 1e3),
    }


def integer_parameter_fields(name: str, value: int) -> Fields:
    """PARAM_SET."""
    (bits,) = struct.unpack("<f", struct.pack("<i", value))
    return {"param_id": name, "param_value": bits, "param_type": mavlink.MAV_PARAM_TYPE_INT32}


def odometry_fields(odometry: Odometry) -> Fields:
    """ODOMETRY, labelled NED because it is aligned with PX4's own frame: FRD would be turned and shifted."""
    return {
        "time_usec": max(odometry.t_ns // 1000, 0),
        "frame_id": mavlink.MAV_FRAME_LOCAL_NED,
        "child_frame_id": mavlink.MAV_FRAME_BODY_FRD,
        **_named("x y z", _NED_ENU @ odometry.p_VB),
        "q": [0.0] * 4 if odometry.R_VB is None else _quaternion(odometry.R_VB),  # PX4 drops zeros
        **_named("vx vy vz", _FRD_FLU @ odometry.v_B),
        **_named("rollspeed pitchspeed yawspeed", _FRD_FLU @ odometry.angular_rate_B),
        "pose_covariance": _upper_triangle(odometry.position_variance, odometry.angle_variance),
        "velocity_covariance": _upper_triangle(odometry.velocity_variance, 0.0),
        "estimator_type": mavlink.MAV_ESTIMATOR_TYPE_VIO,
        "quality": min(max(round(100 * odometry.quality), 1), 100),  # 0 would mean unknown
    }


def rate_fields(message_id: int, rate_hz: float) -> Fields:
    """COMMAND_LONG that sets a stream's rate. Zero stops it."""
    interval_us = round(1e6 / rate_hz) if rate_hz else -1
    return _command(mavlink.MAV_CMD_SET_MESSAGE_INTERVAL, message_id, interval_us)


def request_fields(message_id: int) -> Fields:
    """COMMAND_LONG that asks for one message."""
    return _command(mavlink.MAV_CMD_REQUEST_MESSAGE, message_id)


def _command(command: int, *parameters: float) -> Fields:
    return {"command": command} | {f"param{k}": float(value) for k, value in enumerate(parameters, start=1)}


def _set_mode(*mode: int) -> Fields:
    return _command(mavlink.MAV_CMD_DO_SET_MODE, mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, *mode)


def _quaternion(R_LB: Mat3) -> list[float]:
    x, y, z, w = quaternion_xyzw(_NED_ENU @ R_LB @ _FRD_FLU)
    return [w, x, y, z]


def _numbers(fields: Fields, names: str) -> Vec3:
    """MAVSDK gives None for a NaN, and NumPy turns it back."""
    return np.array([fields[name] for name in names.split()], float)


def _named(names: str, vector: Vec3) -> Fields:
    return dict(zip(names.split(), vector.tolist(), strict=True))


def _upper_triangle(linear: float, angular: float) -> list[float]:
    triangle = [0.0] * 21
    triangle[0] = triangle[6] = triangle[11] = float(linear)
    triangle[15] = triangle[18] = triangle[20] = float(angular)
    return triangle


# COMMAND_LONG
ENTER_OFFBOARD = _set_mode(_MainMode.OFFBOARD)
ENTER_LAND = _set_mode(_MainMode.AUTO, _AUTO_LAND)
ARM = _command(mavlink.MAV_CMD_COMPONENT_ARM_DISARM, 1)
