"""What the estimator tells the rest of the aircraft. W is the shared, gravity-aligned frame.

With loop closure that is the atlas's frame, and not the window's own.
"""

from dataclasses import dataclass, field
from enum import Enum

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3
from onboard.slam.rig import Lens


class State(Enum):
    """How far the estimator can be trusted."""

    IDLE = "idle"  # not asked to start yet
    INITIALISING = "initialising"
    TRACKING = "tracking"
    COASTING = "coasting"  # on the IMU alone, for a moment; the pose is still usable
    LOST = "lost"  # no pose; it initialises again by itself


@dataclass(frozen=True, slots=True)
class Status:
    """The state, and in plain words why it is not better."""

    state: State
    cause: str = ""
    resets: int = 0


@dataclass(frozen=True, slots=True)
class PeerEstimate:
    """Where our window puts a peer's IMU at its newest keyframe; the stamp is on our clock."""

    t_ns: int
    p_WS: Vec3
    v_W: Vec3
    relative_covariance: Mat3  # of its position less ours


@dataclass(frozen=True, slots=True)
class ClimbPoint:
    """Where the IMU was at a moment of the take-off, as early as its images could be followed."""

    t_ns: int
    p_WS: Vec3


@dataclass(frozen=True, slots=True)
class Estimate:
    """The IMU's motion at one instant, on the IMU's clock."""

    t_ns: int
    R_WS: Mat3
    p_WS: Vec3
    v_W: Vec3
    angular_rate_S: Vec3
    covariance: Array  # 9x9: rotation (about W's axes), position, velocity
    # O is this aircraft's odometry frame. Corrections to the map change T_OW (a yaw and a shift)
    # so that the position and heading of T_OW @ T_WS never jump, until `Status.resets` changes.
    T_OW: Array
    # Names W: aircraft with equal epochs share a frame. Rejoining a neighbour keeps it, and recognising
    # the ground brings an earlier one back.
    epoch: int
    state: State  # TRACKING or COASTING
    depth_m: float  # median depth of the tracked points along the camera's axis
    tracked_points: int
    quality: float  # 0 to 1
    peers: dict[int, PeerEstimate]
    ground_W: Array = field(default_factory=lambda: np.empty((0, 3)))  # the tracked points
    climb: ClimbPoint | None = None


@dataclass(frozen=True, slots=True)
class Calibration:
    """The calibration in use, as refined in flight; each sigma says how well the flight shows it."""

    range_bias_m: dict[int, float]  # by peer, on top of the rig's bias curve
    range_bias_sigma_m: dict[int, float]
    time_offset_s: float
    time_offset_sigma_s: float
    T_SC: Array
    rotation_sigma_rad: float
    lens: Lens


@dataclass(frozen=True, slots=True)
class Closure:
    """A keyframe has recognised ground that an earlier one saw."""

    place_t_ns: int  # the earlier one's stamp
    epoch: int
    p_WC: Vec3  # the two cameras, once it has been taken into account
    place_p_WC: Vec3
    shift_m: float  # by which it moved ours
    inliers: int
    found_again: bool  # the frame, after a reset


@dataclass(frozen=True, slots=True)
class MapView:
    """The newest keyframe and the window around it, for logs and reports."""

    t_ns: int
    image: Array
    point_keys: Array  # int64, one for each pixel; equal keys on two aircraft are the same point
    pixels: Array
    points_W: Array  # our own map
    disagreement_m: float  # RMS distance between our copy of the shared poses and the consensus
    reprojection_px: float  # RMS over the window
    shared_share: float  # of our points, the share that a peer has seen too
    rejected_range_share: float
    imu_noise_ratio: float  # measured noise over the rig's figure; vibration raises it
    calibration: Calibration
    closure: Closure | None = None
