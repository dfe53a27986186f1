"""What the embedded autopilot reports, as the fields of MAVLink messages. Fields left out are zero."""

import math
from collections.abc import Callable
from typing import Any

from pymavlink.dialects.v20 import common as mavlink
from scipy.spatial.transform import Rotation

from formation.px4.messages import origin_fields
from hil.autopilot.commander import FlightMode
from hil.autopilot.core import Autopilot
from hil.autopilot.navigation import Navigation
from hil.autopilot.parameters import V1_15
from hil.autopilot.vision import Fused
from hil.sensors.avionics import GPS_SIGMA_M, GpsReport, altitude_at
from hil.sensors.person import Stick
from onboard.slam.arrays import Vec3

Fields = dict[str, Any]

_SENSORS = (
    mavlink.MAV_SYS_STATUS_SENSOR_3D_GYRO
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_ACCEL
    | mavlink.MAV_SYS_STATUS_SENSOR_3D_MAG
    | mavlink.MAV_SYS_STATUS_SENSOR_ABSOLUTE_PRESSURE
)
_CAPABILITIES = (
    mavlink.MAV_PROTOCOL_CAPABILITY_PARAM_FLOAT
    | mavlink.MAV_PROTOCOL_CAPABILITY_PARAM_ENCODE_BYTEWISE
    | mavlink.MAV_PROTOCOL_CAPABILITY_SET_POSITION_TARGET_LOCAL_NED
    | mavlink.MAV_PROTOCOL_CAPABILITY_MAVLINK2
)


def _named(names: str, vector: Vec3) -> Fields:
    return dict(zip(names.split(), vector.tolist(), strict=True))


def _hundredths(names: str, vector: Vec3) -> Fields:
    return _named(names, (100 * vector).round().clip(-32_767, 32_767).astype(int))


def _ms(autopilot: Autopilot) -> Fields:
    return {"time_boot_ms": autopilot.t_ns // 1_000_000}


def _us(autopilot: Autopilot) -> Fields:
    return {"time_usec": autopilot.t_ns // 1000}


def heartbeat(autopilot: Autopilot) -> Fields:
    commander = autopilot.commander
    main, sub = commander.mode.value
    base_mode, status = mavlink.MAV_MODE_FLAG_CUSTOM_MODE_ENABLED, mavlink.MAV_STATE_STANDBY
    if commander.armed:
        base_mode |= mavlink.MAV_MODE_FLAG_SAFETY_ARMED
        status = mavlink.MAV_STATE_CRITICAL if commander.failsafe else mavlink.MAV_STATE_ACTIVE
    return {
        "type": mavlink.MAV_TYPE_QUADROTOR,
        "autopilot": mavlink.MAV_AUTOPILOT_PX4,
        "base_mode": base_mode,
        "custom_mode": main << 16 | sub << 24,
        "system_status": status,
        "mavlink_version": 3,
    }


def sys_status(autopilot: Autopilot) -> Fields:
    sensors = {f"onboard_control_sensors_{kind}": _SENSORS for kind in ("present", "enabled", "health")}
    percent = round(autopilot.battery_pct)
    return sensors | {
        "voltage_battery": 4 * _cell_millivolts(percent),
        "current_battery": -1,
        "battery_remaining": percent,
    }


def battery_status(autopilot: Autopilot) -> Fields:
    """Of a four-cell pack with no current sensor."""
    percent = autopilot.battery_pct
    unknown = dict.fromkeys(("current_battery", "current_consumed", "energy_consumed"), -1)
    cells = [_cell_millivolts(percent)] * 4 + [0xFFFF] * 6
    return unknown | {"temperature": 2500, "voltages": cells, "battery_remaining": round(percent)}


def _cell_millivolts(percent: float) -> int:
    return round(3600 + 6 * percent)


def extended_sys_state(autopilot: Autopilot) -> Fields:
    if autopilot.landed:
        return {"landed_state": mavlink.MAV_LANDED_STATE_ON_GROUND}
    if autopilot.commander.mode is FlightMode.LAND:
        return {"landed_state": mavlink.MAV_LANDED_STATE_LANDING}
    return {"landed_state": mavlink.MAV_LANDED_STATE_IN_AIR}


def estimator_status(autopilot: Autopilot) -> Fields:
    flags = mavlink.ESTIMATOR_ATTITUDE | mavlink.ESTIMATOR_VELOCITY_VERT | mavlink.ESTIMATOR_POS_VERT_ABS
    level = _level_flags_v1_15 if autopilot.release == V1_15 else _level_flags
    return _us(autopilot) | {"flags": flags | level(autopilot.navigation)}


def _level_flags(navigation: Navigation) -> int:
    """They tell a position that is valid from one that is aided, and GPS from vision."""
    flags = mavlink.ESTIMATOR_CONST_POS_MODE
    if navigation.position_valid:
        flags = mavlink.ESTIMATOR_VELOCITY_HORIZ | mavlink.ESTIMATOR_POS_HORIZ_REL
    if navigation.position_valid and navigation.origin:
        flags |= mavlink.ESTIMATOR_POS_HORIZ_ABS
    if navigation.aided:
        flags |= mavlink.ESTIMATOR_PRED_POS_HORIZ_REL
    if navigation.on_gps:
        flags |= mavlink.ESTIMATOR_PRED_POS_HORIZ_ABS
    return flags


def _level_flags_v1_15(navigation: Navigation) -> int:
    """They say which sources are switched on, not whether the position can be trusted."""
    flags = mavlink.ESTIMATOR_VELOCITY_HORIZ if navigation.aided else mavlink.ESTIMATOR_CONST_POS_MODE
    if navigation.on_gps or navigation.vision.fuses(Fused.POSITION):
        flags |= mavlink.ESTIMATOR_POS_HORIZ_REL | mavlink.ESTIMATOR_PRED_POS_HORIZ_REL
        flags |= mavlink.ESTIMATOR_POS_HORIZ_ABS | mavlink.ESTIMATOR_PRED_POS_HORIZ_ABS
    return flags


def local_position_ned(autopilot: Autopilot) -> Fields:
    inertial = autopilot.navigation.inertial
    return _ms(autopilot) | _named("x y z", inertial.position) | _named("vx vy vz", inertial.velocity)


def attitude(autopilot: Autopilot) -> Fields:
    inertial = autopilot.navigation.inertial
    angles = _named("yaw pitch roll", Rotation.from_matrix(inertial.R).as_euler("ZYX"))
    return _ms(autopilot) | angles | _named("rollspeed pitchspeed yawspeed", inertial.rate)


def attitude_quaternion(autopilot: Autopilot) -> Fields:
    inertial = autopilot.navigation.inertial
    return (
        _ms(autopilot)
        | _named("q1 q2 q3 q4", inertial.q)
        | _named("rollspeed pitchspeed yawspeed", inertial.rate)
    )


def global_position_int(autopilot: Autopilot) -> Fields | None:
    inertial, place = autopilot.navigation.inertial, autopilot.navigation.global_position
    if place is None:
        return None
    return _ms(autopilot) | _hundredths("vx vy vz", inertial.velocity) | {
        "lat": round(place.latitude_deg * 1e7),
        "lon": round(place.longitude_deg * 1e7),
        "alt": round(place.altitude_m * 1e3),
        "relative_alt": round(1e3 * (autopilot.home[2] - inertial.position[2])),
        "hdg": round(math.degrees(inertial.yaw) * 100) % 36_000,
    }  # fmt: skip


def gps_global_origin(autopilot: Autopilot) -> Fields | None:
    origin = autopilot.navigation.origin
    return origin_fields(origin) if origin else None


def attitude_target(autopilot: Autopilot) -> Fields:
    """Only its thrust."""
    return _ms(autopilot) | {"thrust": autopilot.thrust}


def gps_raw_int(autopilot: Autopilot) -> Fields:
    return _us(autopilot) | gps_fields(autopilot.navigation.gps)


def gps_fields(gps: GpsReport) -> Fields:
    """Those that GPS_RAW_INT and HIL_GPS share."""
    if gps.position is None:
        return {"fix_type": mavlink.GPS_FIX_TYPE_NO_GPS, "eph": 9999, "epv": 9999}
    north, east, _ = gps.velocity.tolist()
    return {
        "fix_type": mavlink.GPS_FIX_TYPE_3D_FIX,
        "lat": round(gps.position.latitude_deg * 1e7),
        "lon": round(gps.position.longitude_deg * 1e7),
        "alt": round(gps.position.altitude_m * 1e3),
        "eph": round(100 * GPS_SIGMA_M[0]),
        "epv": round(100 * GPS_SIGMA_M[1]),
        "vel": round(100 * math.hypot(north, east)),
        "cog": round(100 * math.degrees(math.atan2(east, north))) % 36_000,
        "satellites_visible": 14,
    }


def scaled_pressure(autopilot: Autopilot) -> Fields | None:
    pressure_pa = autopilot.navigation.pressure_pa
    if math.isnan(pressure_pa):
        return None
    return _ms(autopilot) | {"press_abs": pressure_pa / 100, "temperature": 2000}


def vfr_hud(autopilot: Autopilot) -> Fields:
    inertial, origin = autopilot.navigation.inertial, autopilot.navigation.origin
    north, east, down = inertial.velocity.tolist()
    return {
        "groundspeed": math.hypot(north, east),
        "heading": round(math.degrees(inertial.yaw)) % 360,
        "alt": (origin.altitude_m if origin else 0.0) - inertial.position[2],
        "climb": -down,
    }


def highres_imu(autopilot: Autopilot) -> Fields:
    """As PX4's: the newest sample alone, less the filter's biases. v1.15 gives the pressure in pascals."""
    inertial, pressure_pa = autopilot.navigation.inertial, autopilot.navigation.pressure_pa
    pressure = pressure_pa if autopilot.release == V1_15 else pressure_pa / 100
    air = {"abs_pressure": pressure, "pressure_alt": altitude_at(pressure_pa), "temperature": 20.0}
    motion = _named("xacc yacc zacc", inertial.accel) | _named("xgyro ygyro zgyro", inertial.rate)
    return _us(autopilot) | motion | air | {"fields_updated": 0x1A3F}


def manual_control(autopilot: Autopilot) -> Fields | None:
    stick = autopilot.commander.stick
    return None if stick is None else stick_fields(stick)


def stick_fields(stick: Stick) -> Fields:
    """Of MANUAL_CONTROL, with the throttle in the middle."""
    forward, right = stick
    return {"x": round(1000 * forward), "y": round(1000 * right), "z": 500, "r": 0}


def timesync(autopilot: Autopilot) -> Fields:
    return {"tc1": 0, "ts1": autopilot.t_ns}


def autopilot_version(autopilot: Autopilot) -> Fields:
    version = bytes([*autopilot.release, 0, mavlink.FIRMWARE_VERSION_TYPE_OFFICIAL])
    return {"capabilities": _CAPABILITIES, "flight_sw_version": int.from_bytes(version, "big")}


# Each message's source, and its rate in Hz to the companion and to the ground station.
STREAMS: dict[str, tuple[Callable[[Autopilot], Fields | None], float, float]] = {
    "HEARTBEAT": (heartbeat, 1, 1),
    "SYS_STATUS": (sys_status, 5, 1),
    "BATTERY_STATUS": (battery_status, 0.5, 0.5),
    "EXTENDED_SYS_STATE": (extended_sys_state, 5, 1),
    "ESTIMATOR_STATUS": (estimator_status, 1, 0.5),
    "LOCAL_POSITION_NED": (local_position_ned, 30, 1),
    "ATTITUDE": (attitude, 0, 15),
    "ATTITUDE_QUATERNION": (attitude_quaternion, 50, 0),
    "GLOBAL_POSITION_INT": (global_position_int, 50, 5),
    "GPS_GLOBAL_ORIGIN": (gps_global_origin, 0, 0),
    "ATTITUDE_TARGET": (attitude_target, 10, 0),
    "GPS_RAW_INT": (gps_raw_int, 10, 5),
    "SCALED_PRESSURE": (scaled_pressure, 1, 0),
    "VFR_HUD": (vfr_hud, 0, 4),
    "HIGHRES_IMU": (highres_imu, 50, 0),
    "MANUAL_CONTROL": (manual_control, 0, 0),
    "TIMESYNC": (timesync, 10, 0),
    "AUTOPILOT_VERSION": (autopilot_version, 0, 0),
}
