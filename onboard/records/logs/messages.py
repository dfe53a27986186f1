"""What a flight log holds. Each type is a topic, written as JSON under a schema that Foxglove reads.

Stamps are on the aircraft's own clock. Quaternions are x, y, z, w, and matrices go row by row.
A figure that is not finite is written as null and read as NaN. See docs/recordings.md#flight-logs.
"""

import math
from typing import Any, Literal

from msgspec import Struct, inspect

FORMAT_VERSION = 2  # version 1 has no closures, and no scale or sigma in its origins

Source = Literal["replay", "sim", "hil", "fly"]
Level = Literal["info", "warning", "error"]
CommandName = Literal["start", "stop", "restart", "reboot"]


class Imu(Struct):
    t_ns: int
    gyro: list[float]
    accel: list[float]


class Range(Struct):
    t_ns: int
    peer: int
    range_m: float
    fed: bool  # to the estimator; where both modules report an exchange, only one aircraft uses it


class Command(Struct):
    """What the estimator was told to do. A reboot is a new flight process."""

    t_ns: int
    name: CommandName
    cause: str


class FrameResult(Struct):
    t_ns: int
    state: str
    tracked: bool
    latency_ms: float


class PeerPosition(Struct):
    peer: int
    t_ns: int
    p_WS: list[float]
    relative_covariance: list[float]


class Motion(Struct):
    """The estimate for one frame."""

    t_ns: int
    epoch: int
    p_WS: list[float]
    q_WS: list[float]
    v_W: list[float]
    rotation_covariance: list[float]
    position_covariance: list[float]
    velocity_covariance: list[float]
    p_OW: list[float]
    yaw_OW: float
    depth_m: float
    tracked_points: int
    quality: float
    peers: list[PeerPosition]


class StatusChange(Struct):
    t_ns: int
    state: str
    cause: str
    resets: int


class RangeBias(Struct):
    peer: int
    bias_m: float
    sigma_m: float


class Keyframe(Struct):
    """The window's health, and the calibration in use."""

    t_ns: int
    points: int
    disagreement_m: float
    reprojection_px: float
    shared_share: float
    rejected_range_share: float
    imu_noise_ratio: float
    range_biases: list[RangeBias]
    time_offset_s: float
    time_offset_sigma_s: float
    T_SC: list[float]
    rotation_sigma_rad: float
    intrinsics: list[float] = []  # fx, fy, cx, cy; empty in a log from before the lens was refined
    distortion: list[float] = []


class Closure(Struct):
    """The keyframe at `t_ns` has recognised the ground of an earlier one. The places are their cameras'."""

    t_ns: int
    place_t_ns: int
    epoch: int
    p_WC: list[float]
    place_p_WC: list[float]
    shift_m: float
    inliers: int
    found_again: bool  # the frame, after a reset


class Snapshot(Struct):
    """A keyframe's picture with its points, now and then, for the report."""

    t_ns: int
    epoch: int
    jpeg: bytes
    point_keys: bytes  # little-endian int64
    pixels: bytes  # little-endian float32 pairs


class Count(Struct):
    name: str
    packets: int


class PeerLink(Struct):
    peer: int
    clock_offset_ns: int  # its clock less ours
    drift_ppm: float
    round_trip_s: float
    silence_s: float
    missing: int


class Link(Struct):
    """Totals since the process started. A peer is listed once its clock is known."""

    t_ns: int
    sent_bytes: int
    received_bytes: int
    counters: list[Count]
    peers: list[PeerLink]


class Formation(Struct):
    t_ns: int
    phase: str
    baseline_goal_m: float
    target_angle_deg: float  # NaN unless formed up and holding an angle


class Autopilot(Struct):
    """What PX4 had last said, and what we sent it. L is its local frame, as east-north-up."""

    t_ns: int
    age_s: float
    armed: bool
    mode: str
    failsafe: bool
    position_valid: bool
    gps: bool
    battery_pct: float
    p_LB: list[float]
    v_L: list[float]
    yaw: float
    setpoint_p_L: list[float]  # this and the rest are empty if none was sent
    setpoint_v_L: list[float]
    odometry_p_VB: list[float]
    command: str


class GpsOrigin(Struct):
    """E is east-north-up at this place. `T_EW` is for that `epoch`, and empty if it is not known."""

    t_ns: int
    latitude_deg: float
    longitude_deg: float
    altitude_m: float
    epoch: int
    T_EW: list[float]
    scale: float = 1.0  # what GPS makes of a level length in E
    north_sigma_rad: float = math.nan


class Dropped(Struct):
    """How many records have been dropped so far because the disk did not keep up."""

    t_ns: int
    records: int


# From here on the names and fields are Foxglove's, so that its panels know what to draw.


class Time(Struct):
    sec: int
    nsec: int

    @classmethod
    def of(cls, t_ns: int) -> "Time":
        return cls(*divmod(t_ns, 1_000_000_000))


class FoxgloveMessage(Struct):
    timestamp: Time

    @property
    def t_ns(self) -> int:
        return self.timestamp.sec * 1_000_000_000 + self.timestamp.nsec


class Vector3(Struct):
    x: float
    y: float
    z: float


class Quaternion(Struct):
    x: float
    y: float
    z: float
    w: float


class Pose(Struct):
    position: Vector3
    orientation: Quaternion


class PackedElementField(Struct):
    name: str
    offset: int
    type: int = 7  # float32


class FrameTransform(FoxgloveMessage):
    parent_frame_id: str
    child_frame_id: str
    translation: Vector3
    rotation: Quaternion


class CompressedImage(FoxgloveMessage):
    frame_id: str
    data: bytes
    format: str


class PointCloud(FoxgloveMessage):
    frame_id: str
    pose: Pose
    point_stride: int
    fields: list[PackedElementField]
    data: bytes


class Log(FoxgloveMessage):
    level: int
    message: str
    name: str
    file: str = ""
    line: int = 0


LOG_LEVELS: dict[Level, int] = {"info": 2, "warning": 3, "error": 4}

Message = (
    Imu | Range | Command | FrameResult | Motion | StatusChange | Keyframe | Closure | Snapshot | Link
    | Formation | Autopilot | GpsOrigin | Dropped | FrameTransform | CompressedImage | PointCloud | Log
)  # fmt: skip

TOPICS: dict[type[Message], str] = {
    Imu: "imu",
    Range: "range",
    CompressedImage: "image",
    Command: "command",
    FrameResult: "frame",
    Motion: "estimate",
    FrameTransform: "tf",
    StatusChange: "status",
    Keyframe: "keyframe",
    Closure: "closure",
    PointCloud: "map",
    Snapshot: "snapshot",
    Link: "link",
    Formation: "formation",
    Autopilot: "autopilot",
    GpsOrigin: "gps_origin",
    Dropped: "dropped",
    Log: "events",
}

_SCALAR_SCHEMAS: dict[type, dict[str, Any]] = {
    inspect.BoolType: {"type": "boolean"},
    inspect.IntType: {"type": "integer"},
    inspect.FloatType: {"type": "number"},
    inspect.StrType: {"type": "string"},
    inspect.LiteralType: {"type": "string"},
    inspect.BytesType: {"type": "string", "contentEncoding": "base64"},
}


def schema_name(kind: type[Message]) -> str:
    return f"{'foxglove' if issubclass(kind, FoxgloveMessage) else 'longbase'}.{kind.__name__}"


def json_schema(kind: type[Message]) -> dict[str, Any]:
    """Written out in full: Foxglove does not follow the `$ref`s in msgspec's own schemas."""

    def describe(info: inspect.Type) -> dict[str, Any]:
        if isinstance(info, inspect.StructType):
            return {"type": "object", "properties": {each.name: describe(each.type) for each in info.fields}}
        if isinstance(info, inspect.ListType):
            return {"type": "array", "items": describe(info.item_type)}
        return _SCALAR_SCHEMAS[type(info)]

    return describe(inspect.type_info(kind))
