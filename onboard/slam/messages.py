"""All that one estimator tells another. Stamps are on the sender's clock until `shifted`."""

from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array, Table, Vec3
from onboard.slam.geometry import pose
from onboard.slam.geometry.lens import LensInUse
from onboard.slam.inertial.buffer import ImuSpan
from onboard.slam.mapping.points import Features, Sightings
from onboard.slam.places.correction import Correction


@dataclass(frozen=True)
class Mount:
    """Where an aircraft's antenna and IMU are in its camera's frame, and its camera's time offset."""

    p_CU: Vec3
    p_CS: Vec3
    time_offset_s: float

    @classmethod
    def of(cls, T_SC: Array, p_SU: Vec3, time_offset_s: float) -> "Mount":
        T_CS = pose.inverse(T_SC)
        return cls(pose.apply(T_CS, p_SU), T_CS[:3, 3], time_offset_s)


@dataclass
class Patches(Table):
    """A point as it was born, which is sent once. The columns are those of `Points`."""

    ids: Array
    origin: Array
    axes: Array
    descriptor: Array


@dataclass
class Positions(Table):
    """Where the sender's points are now; a doubt is the sigma of a point's depth over that depth."""

    ids: Array
    position: Array
    doubt: Array


@dataclass(frozen=True)
class PatchNews:
    """The default front end's part of a keyframe. See docs/estimator.md#patches."""

    sightings: Sightings  # of the receiver's points
    missing: Array  # ids of the receiver's points whose patches never arrived
    positions: Positions
    patches: Patches


@dataclass(frozen=True)
class KeyframeMessage:
    """A tracked keyframe. Its pose is also the reference from which the consensus measures offsets."""

    epoch: int
    number: int
    stamp_ns: int
    T_WC: Array
    covariance: Array
    v_W: Vec3
    mount: Mount
    lens: LensInUse
    content: PatchNews | Features


@dataclass
class Ranges(Table):
    t_ns: Array
    peer: Array
    range_m: Array

    @classmethod
    def empty(cls) -> "Ranges":
        return cls(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0))


@dataclass(frozen=True)
class Evidence:
    """What one aircraft's own measurements say of a scalar, with no prior."""

    precision: float = 0.0
    weighted_mean: float = 0.0


@dataclass(frozen=True)
class DualsMessage:
    """The sender's scaled duals on the edge to the receiver. See docs/estimator.md#consensus."""

    epoch: int
    keys: Array
    targets: Array
    range_bias: Evidence
    ranges: Ranges  # measured by the sender, and left for the receiver alone to use


@dataclass(frozen=True)
class Offer:
    """About a second of one aircraft's sensors, from which a neighbour can place it."""

    number: int
    stamps_ns: Array  # of its few keyframes
    descriptors: Array
    rays: Array  # (keyframes, features, 2)
    pixel_size: float  # in the rays' units; a blurred image's pixels count as larger
    imu: list[ImuSpan]  # from each keyframe to the next
    R_CS: Array
    mount: Mount
    ranges: Ranges


@dataclass(frozen=True)
class Handover:
    """The answer to an offer: its last keyframe's state in the shared frame, and the ground below."""

    epoch: int
    offer_number: int
    T_WC: Array
    v_W: Vec3
    gyro_bias: Vec3
    ground_W: Array
    sigmas: Array  # of the tilt, the velocity and the gyro bias
    time_offset: Array  # what to add to the offer's, and the sigma of that
    correction: Correction | None = None  # the team's, so that the guest publishes in its frame at once


@dataclass(frozen=True)
class Refusal:
    """Why an offer came to nothing, for the guest's operator."""

    cause: str


Message = KeyframeMessage | DualsMessage | Offer | Handover | Refusal | Correction


def shifted(message: Message, offset_ns: int) -> Message:
    """The message with its stamps moved to another clock."""
    if isinstance(message, KeyframeMessage):
        return replace(message, stamp_ns=message.stamp_ns + offset_ns)
    if isinstance(message, Handover | Refusal | Correction):
        return message
    ranges = replace(message.ranges, t_ns=message.ranges.t_ns + offset_ns)
    if isinstance(message, Offer):
        return replace(message, stamps_ns=message.stamps_ns + offset_ns, ranges=ranges)
    return replace(message, ranges=ranges)


def serial_number(stamp_ns: int) -> int:
    """Names a keyframe or an offer by its millisecond, so that a restart reuses no name."""
    return stamp_ns // 1_000_000 % 2**32
