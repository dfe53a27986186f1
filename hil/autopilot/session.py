"""One MAVLink connection to the embedded autopilot, in named fields: the bytes are for `embedded`."""

import math
import struct
from collections import defaultdict

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from formation.autopilot import GlobalPosition
from hil.autopilot.commander import FlightMode
from hil.autopilot.control import Target
from hil.autopilot.core import Autopilot
from hil.autopilot.streams import STREAMS, Fields
from hil.autopilot.vision import Axes, VisionSample
from hil.motion import STEP_NS, rotation
from onboard.slam.arrays import Vec3

_NO_ATTITUDE = mavlink.ATTITUDE_TARGET_TYPEMASK_ATTITUDE_IGNORE
_FORCE = 21196  # disarms in the air
_VISION_ESTIMATORS = (
    mavlink.MAV_ESTIMATOR_TYPE_UNKNOWN,
    mavlink.MAV_ESTIMATOR_TYPE_NAIVE,
    mavlink.MAV_ESTIMATOR_TYPE_VISION,
    mavlink.MAV_ESTIMATOR_TYPE_VIO,
)
_AXES = {
    mavlink.MAV_FRAME_LOCAL_NED: Axes.NED,
    mavlink.MAV_FRAME_LOCAL_ENU: Axes.NED,
    mavlink.MAV_FRAME_LOCAL_FRD: Axes.FRD,
    mavlink.MAV_FRAME_LOCAL_FLU: Axes.FRD,
}
_VELOCITY_AXES = _AXES | {
    mavlink.MAV_FRAME_BODY_NED: Axes.BODY,
    mavlink.MAV_FRAME_BODY_OFFSET_NED: Axes.BODY,
    mavlink.MAV_FRAME_BODY_FRD: Axes.BODY,
}
_MODE_COMMANDS = {
    mavlink.MAV_CMD_NAV_RETURN_TO_LAUNCH: FlightMode.RETURN,
    mavlink.MAV_CMD_NAV_LAND: FlightMode.LAND,
    mavlink.MAV_CMD_NAV_TAKEOFF: FlightMode.TAKEOFF,
}
_MODES = {mode.value: mode for mode in FlightMode if mode is not FlightMode.TERMINATED}
_STREAM_NAMES = {getattr(mavlink, f"MAVLINK_MSG_ID_{name}"): name for name in STREAMS}


class Timesync:
    """PX4 stamps vision on arrival until 500 quick answers have come. From then on it believes the stamps."""

    def __init__(self) -> None:
        self._answers = self._outliers = 0
        self._offset_ns = 0

    def answered(self, now_ns: int, asked_ns: int, their_ns: int) -> None:
        if not 0 <= now_ns - asked_ns < 10_000_000:
            return
        error_ns = (asked_ns + now_ns) // 2 - their_ns - self._offset_ns
        if self._answers >= 500 and abs(error_ns) > 100_000_000:
            self._outliers += 1
            if self._outliers > 10:
                self._answers = self._outliers = 0
            return
        self._offset_ns += error_ns // 20 if self._answers else error_ns
        self._answers, self._outliers = self._answers + 1, 0

    def local_ns(self, now_ns: int, stamp_ns: int) -> int:
        return stamp_ns + self._offset_ns if self._answers >= 500 else now_ns


class Session:
    """Each has its own stream rates and its own view of the other end's clock."""

    def __init__(self, autopilot: Autopilot, to_companion: bool) -> None:
        self._autopilot = autopilot
        self._default_hz = {name: rates[0 if to_companion else 1] for name, (_, *rates) in STREAMS.items()}
        self._periods_ns = {name: round(1e9 / hz) for name, hz in self._default_hz.items() if hz}
        self._due_ns = dict.fromkeys(self._periods_ns, 0)
        self._replies: list[tuple[str, Fields]] = []
        self._timesync = Timesync()

    def poll(self) -> list[tuple[str, Fields]]:
        """The replies and reports that are due. Call after each step of the autopilot."""
        now_ns = self._autopilot.t_ns
        for name, due_ns in self._due_ns.items():
            if due_ns <= now_ns:
                self._due_ns[name] = max(due_ns + self._periods_ns[name], now_ns + 1)
                self._report(name)
        messages, self._replies = self._replies, []
        return messages

    def receive(self, name: str, fields: Fields, sender: tuple[int, int] = (0, 0)) -> None:
        """A message for this autopilot, from a system and component. Fields left out are zero."""
        fields, now_ns = defaultdict(int, fields), self._autopilot.t_ns
        to_sender = {"target_system": sender[0], "target_component": sender[1]}
        match name:
            case "SET_POSITION_TARGET_LOCAL_NED":
                self._take_target(fields)
            case "SET_ATTITUDE_TARGET" if not fields["type_mask"] & _NO_ATTITUDE:
                attitude = rotation(np.array(fields["q"], float)), float(fields["thrust"])
                self._autopilot.commander.set_target(Target(attitude=attitude))
            case "SET_GPS_GLOBAL_ORIGIN":
                place = fields["latitude"] * 1e-7, fields["longitude"] * 1e-7, fields["altitude"] * 1e-3
                self._autopilot.navigation.origin = GlobalPosition(*place)
                self._report("GPS_GLOBAL_ORIGIN")
            case "ODOMETRY":
                self._take_odometry(fields)
            case "TIMESYNC" if fields["tc1"] == 0:
                self._replies.append((name, {"tc1": now_ns, "ts1": fields["ts1"]}))
            case "TIMESYNC":
                self._timesync.answered(now_ns, fields["ts1"], fields["tc1"])
            case "COMMAND_LONG" | "COMMAND_INT":
                ack = {"command": fields["command"], "result": self._obey(fields)}
                self._replies.append(("COMMAND_ACK", to_sender | ack))
            case "PARAM_REQUEST_LIST":
                for parameter in self._autopilot.parameters:
                    self._report_parameter(parameter)
            case "PARAM_REQUEST_READ":
                by_index = dict(enumerate(self._autopilot.parameters))
                self._report_parameter(by_index.get(fields["param_index"], fields["param_id"]))
            case "PARAM_SET":
                self._set_parameter(fields["param_id"], fields["param_value"], fields["param_type"])
            case "MISSION_REQUEST_LIST":
                # A ground station waits for this before it shows the vehicle as ready.
                self._replies.append(("MISSION_COUNT", to_sender | {"mission_type": fields["mission_type"]}))

    def _report(self, name: str) -> None:
        if (fields := STREAMS[name][0](self._autopilot)) is not None:
            self._replies.append((name, fields))

    def _obey(self, fields: Fields) -> int:
        commander = self._autopilot.commander
        first, second, third = (_whole(fields[f"param{n}"]) for n in (1, 2, 3))
        match fields["command"]:
            case mavlink.MAV_CMD_COMPONENT_ARM_DISARM if first == 1:
                done = commander.arm()
            case mavlink.MAV_CMD_COMPONENT_ARM_DISARM if first == 0:
                if done := self._autopilot.landed or second == _FORCE:
                    commander.disarm()
            case mavlink.MAV_CMD_DO_SET_MODE if (second, third) in _MODES:
                done = commander.choose(_MODES[second, third])
            case command if command in _MODE_COMMANDS:
                done = commander.choose(_MODE_COMMANDS[command])
            case mavlink.MAV_CMD_SET_MESSAGE_INTERVAL:
                if first not in _STREAM_NAMES or first == mavlink.MAVLINK_MSG_ID_HEARTBEAT:
                    return mavlink.MAV_RESULT_FAILED
                self._set_interval(_STREAM_NAMES[first], second)
                done = True
            case mavlink.MAV_CMD_REQUEST_MESSAGE if first in _STREAM_NAMES:
                self._report(_STREAM_NAMES[first])
                done = True
            case mavlink.MAV_CMD_REQUEST_MESSAGE:
                return mavlink.MAV_RESULT_DENIED
            case _:
                return mavlink.MAV_RESULT_UNSUPPORTED
        return mavlink.MAV_RESULT_ACCEPTED if done else mavlink.MAV_RESULT_TEMPORARILY_REJECTED

    def _set_interval(self, name: str, interval_us: int) -> None:
        """Zero restores the default, and less stops the stream. PX4's SITL skips a step at 200 Hz."""
        hz = self._default_hz[name] if interval_us == 0 else 1e6 / interval_us
        self._due_ns.pop(name, None)
        if hz > 0:
            period_ns = round(1e9 / hz)
            self._periods_ns[name] = 2 * STEP_NS if STEP_NS < period_ns < 2 * STEP_NS else period_ns
            self._due_ns[name] = self._autopilot.t_ns

    def _report_parameter(self, name: str) -> None:
        """PX4 puts an integer's bytes in the float."""
        parameters = self._autopilot.parameters
        if name not in parameters:
            return
        value, kind = parameters[name], mavlink.MAV_PARAM_TYPE_REAL32
        if isinstance(value, int):
            value, kind = struct.unpack("<f", struct.pack("<i", value))[0], mavlink.MAV_PARAM_TYPE_INT32
        place = {"param_count": len(parameters), "param_index": list(parameters).index(name)}
        self._replies.append(
            ("PARAM_VALUE", {"param_id": name, "param_value": value, "param_type": kind} | place)
        )

    def _set_parameter(self, name: str, value: float, kind: int) -> None:
        parameters = self._autopilot.parameters
        if isinstance(parameters.get(name), int) and kind == mavlink.MAV_PARAM_TYPE_INT32:
            parameters[name] = struct.unpack("<i", struct.pack("<f", value))[0]
        elif (
            isinstance(parameters.get(name), float)
            and kind == mavlink.MAV_PARAM_TYPE_REAL32
            and math.isfinite(value)
        ):
            parameters[name] = value
        else:
            return
        self._report_parameter(name)

    def _take_target(self, fields: Fields) -> None:
        names = "x", "y", "z", "vx", "vy", "vz", "afx", "afy", "afz", "force", "yaw", "yaw_rate"
        values = np.array(
            [math.nan if fields["type_mask"] >> bit & 1 else fields[name] for bit, name in enumerate(names)]
        )
        values[np.isinf(values)] = math.nan
        position, velocity, acceleration = values[:3], values[3:6], values[6:9]
        if fields["coordinate_frame"] == mavlink.MAV_FRAME_BODY_NED:
            inertial = self._autopilot.navigation.inertial
            level = complex(*velocity[:2]) * np.exp(1j * inertial.yaw)
            position[:] = math.nan
            velocity[:2] = level.real, level.imag
            acceleration[:] = inertial.R @ acceleration
        elif fields["coordinate_frame"] != mavlink.MAV_FRAME_LOCAL_NED:
            return
        force = (
            fields["type_mask"] & mavlink.POSITION_TARGET_TYPEMASK_FORCE_SET
            and np.isfinite(acceleration).any()
        )
        if self._autopilot.parameters["MAV_FWDEXTSP"] and np.isfinite(values[:9]).any() and not force:
            self._autopilot.commander.set_target(
                Target(position, velocity, acceleration, *values[10:].tolist())
            )

    def _take_odometry(self, fields: Fields) -> None:
        """PX4 converts an ENU or FLU position, but not the quaternion that comes with it."""
        if fields["estimator_type"] not in _VISION_ESTIMATORS:
            return
        q = np.array(fields["q"], float)
        pose, twist = fields["pose_covariance"], fields["velocity_covariance"]
        if fields["estimator_type"] == mavlink.MAV_ESTIMATOR_TYPE_NAIVE:
            pose = twist = [math.nan] * 21
        frame, child = fields["frame_id"], fields["child_frame_id"]
        sample = VisionSample(
            t_ns=self._timesync.local_ns(self._autopilot.t_ns, 1000 * fields["time_usec"]),
            axes=_AXES.get(frame),
            position=_vector(fields["x"], fields["y"], fields["z"], frame) if frame in _AXES else None,
            R=rotation(q) if abs(math.hypot(*q) - 1) <= 1e-5 else None,
            velocity_axes=_VELOCITY_AXES.get(child),
            velocity=_vector(fields["vx"], fields["vy"], fields["vz"], child),
            position_variance=max(pose[0], pose[6], pose[11]),
            velocity_variance=max(twist[0], twist[6], twist[11]),
            yaw_variance=pose[20],
            reset_counter=fields["reset_counter"],
            quality=fields["quality"],
        )
        self._autopilot.navigation.vision.add(sample)


def _whole(value: float) -> int:
    return round(value) if math.isfinite(value) else -1


def _vector(x: float, y: float, z: float, frame: int) -> Vec3 | None:
    """With z down, unless a NaN spoils it."""
    flipped = {mavlink.MAV_FRAME_LOCAL_ENU: (y, x, -z), mavlink.MAV_FRAME_LOCAL_FLU: (x, -y, -z)}
    return np.array(flipped.get(frame, (x, y, z)), float) if math.isfinite(x + y + z) else None
