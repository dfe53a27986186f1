"""What crosses between the tracking thread and the back thread. Neither side changes it afterwards."""

from dataclasses import dataclass
from typing import NamedTuple

from onboard.slam.arrays import Array, Vec3
from onboard.slam.estimate import ClimbPoint, PeerEstimate
from onboard.slam.geometry.lens import LensInUse
from onboard.slam.inertial.buffer import ImuSpan
from onboard.slam.mapping.points import Features, Points, Sightings
from onboard.slam.places.correction import Correction
from onboard.slam.tracking.ekf import Filter
from onboard.slam.tracking.pyramid import Pyramid


@dataclass(frozen=True)
class WindowMotion:
    """The window's velocity and biases at our newest keyframe, after a round."""

    stamp_ns: int
    v_W: Vec3
    bias: Array


@dataclass(frozen=True)
class Snapshot:
    """The map as tracking uses it."""

    epoch: int
    start: Filter  # the state at the map's first keyframe
    points: Points
    depth_m: float
    T_correction: Array  # all that the window has done to our newest pose since the start
    motion: WindowMotion | None  # None without IMU terms, or while they misfit
    T_SC: Array
    time_offset_s: float
    lens: LensInUse
    clearance: Array  # from each place in the image to the nearest thing that blocks the view
    covariance: Array  # of the map around our newest keyframe: rotation, position, velocity
    peers: dict[int, PeerEstimate]
    effort: float  # under 1 while work is being shed
    ground_moves: bool  # much of the view does, so new points are doubted
    warning: str  # what weakens the map, if anything does
    correction: Correction  # into the atlas's frame
    climb: ClimbPoint | None


class TrackedKeyframe(NamedTuple):
    stamp_ns: int
    pyramid: Pyramid
    lens: LensInUse
    state: Filter
    rate_S: Vec3
    imu: ImuSpan | None  # since the keyframe before
    sightings: Sightings
    features: Features | None
    T_correction: Array  # of the snapshot that it was tracked against


@dataclass(frozen=True)
class RawFrame:
    """A frame for initialisation: ours, or that of a neighbour who wants to join us."""

    stamp_ns: int
    image: Array
    rate_S: Vec3
    imu: ImuSpan | None  # since the raw frame before, unless there was a break
    T_WC: Array | None  # if we are tracking
