"""The estimator's messages as compact bytes. See docs/estimator.md#messages.

Each number is quantised well below its noise. Decoding checks every size and value, so that the
estimator only ever sees messages that are whole and finite.
"""

import math

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import WIDEST_RAY, Camera
from onboard.slam.geometry.lens import LENS_SIZE, LensInUse
from onboard.slam.inertial.buffer import ImuSpan
from onboard.slam.mapping.points import Features, Sightings
from onboard.slam.messages import (
    DualsMessage,
    Evidence,
    Handover,
    KeyframeMessage,
    Message,
    Mount,
    Offer,
    Patches,
    PatchNews,
    Positions,
    Ranges,
    Refusal,
)
from onboard.slam.places.correction import Correction
from onboard.slam.tracking.brisk import DESCRIPTOR_BYTES
from onboard.slam.tracking.patches import AREA

VERSION = 3

_PATCH_KEYFRAME, _BRISK_KEYFRAME, _DUALS, _OFFER, _HANDOVER, _REFUSAL, _CORRECTION = range(7)
_RAY_STEP = WIDEST_RAY / 32000  # a twentieth of a pixel at a focal length of 460
_SMALLEST_SIGMA, _SIGMA_RATIO = 1e-5, 1.05  # sigmas go as one byte, on a logarithmic scale
_DOUBT_UNIT = 0.1  # so that a doubt fits that scale
_LARGEST_VALUE = 1e12
_LARGEST_HALF = 65000.0
_LATEST_NS = 2**62
_UPPER = np.triu_indices(6)


class Malformed(Exception):
    """The bytes are not a message of this version."""


class _Writer:
    def __init__(self, kind: int) -> None:
        self.data = bytearray([VERSION, kind])

    def put(self, dtype: str, values: object) -> None:
        array = np.asarray(values)
        self.data += (
            (np.clip(array, -_LARGEST_HALF, _LARGEST_HALF) if dtype == "<f2" else array)
            .astype(dtype)
            .tobytes()
        )

    def ids(self, ids: Array) -> None:
        """A count, the lowest id, and each one's distance from it."""
        lowest = ids.min() if len(ids) else 0
        self.put("<u2", len(ids))
        self.put("<i8", lowest)
        self.put("<u2", ids - lowest)

    def rays(self, rays: Array) -> None:
        self.put("<i2", np.clip(np.rint(rays / _RAY_STEP), -32767, 32767))

    def sigmas(self, sigmas: Array) -> None:
        steps = np.log(np.maximum(sigmas, _SMALLEST_SIGMA) / _SMALLEST_SIGMA) / math.log(_SIGMA_RATIO)
        self.put("u1", np.minimum(np.rint(steps), 255))

    def pose(self, T: Array) -> None:
        R, p = pose.split(T)
        self.put("<f8", [rotation.log(R), p])

    def ranges(self, ranges: Ranges) -> None:
        self.put("<u2", len(ranges))
        self.put("<i8", ranges.t_ns)
        self.put("u1", ranges.peer)
        self.put("<f4", ranges.range_m)

    def mount(self, mount: Mount) -> None:
        self.put("<f4", [*mount.p_CU, *mount.p_CS, mount.time_offset_s])

    def lens(self, lens: LensInUse) -> None:
        self.put("<f4", [*lens.camera, *lens.correction])

    def correction(self, correction: Correction) -> None:
        self.put("<u4", [correction.epoch, correction.atlas_epoch])
        self.put(
            "<f4", [correction.factor.real, correction.factor.imag, *correction.shift, correction.sigma_m]
        )


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def finished(self) -> bool:
        return self._at == len(self._data)

    def _raw(self, dtype: str, shape: tuple[int, ...]) -> Array:
        try:
            values = np.frombuffer(self._data, dtype, math.prod(shape), self._at)
        except ValueError as error:
            raise Malformed("cut short") from error
        self._at += values.nbytes
        return values.reshape(shape)

    def floats(self, dtype: str, *shape: int) -> Array:
        with np.errstate(invalid="ignore"):
            values = self._raw(dtype, shape).astype(float)
        _require(bool((np.abs(values) < _LARGEST_VALUE).all()), "a value that is not finite")
        return values

    def integers(self, dtype: str, *shape: int) -> Array:
        values = self._raw(dtype, shape).astype(np.int64)
        _require(
            dtype != "<i8" or bool(((values > -_LATEST_NS) & (values < _LATEST_NS)).all()), "a huge integer"
        )
        return values

    def integer(self, dtype: str) -> int:
        return int(self.integers(dtype))

    def octets(self, *shape: int) -> Array:
        return self._raw("u1", shape).copy()

    def ids(self) -> Array:
        count, lowest = self.integer("<u2"), self.integer("<i8")
        ids = lowest + self.integers("<u2", count)
        _require(len(np.unique(ids)) == count, "an id twice")
        return ids

    def rays(self, *shape: int) -> Array:
        return self.integers("<i2", *shape, 2) * _RAY_STEP

    def sigmas(self, count: int) -> Array:
        return _SMALLEST_SIGMA * _SIGMA_RATIO ** self.integers("u1", count)

    def pose(self) -> Array:
        turn, p = self.floats("<f8", 2, 3)
        return pose.make(rotation.exp(turn), p)

    def ranges(self) -> Ranges:
        count = self.integer("<u2")
        return Ranges(self.integers("<i8", count), self.integers("u1", count), self.floats("<f4", count))

    def mount(self) -> Mount:
        values = self.floats("<f4", 7)
        _require(bool((np.abs(values) < 10).all()), "an impossible mounting")
        return Mount(values[:3], values[3:6], float(values[6]))

    def lens(self) -> LensInUse:
        width, height, fx, fy, cx, cy, equidistant, *rest = self.floats("<f4", len(Camera._fields)).tolist()
        correction = self.floats("<f4", LENS_SIZE)
        _require(min(fx, fy) > 1 and bool((np.abs(correction) < 1).all()), "an impossible lens")
        return LensInUse(
            Camera(int(width), int(height), fx, fy, cx, cy, bool(equidistant), *rest), correction
        )

    def correction(self) -> Correction:
        (epoch, atlas_epoch), values = self.integers("<u4", 2).tolist(), self.floats("<f4", 6)
        factor, sigma_m = complex(*values[:2]), float(values[5])
        _require(0.5 < abs(factor) < 2 and sigma_m >= 0, "an impossible correction")
        return Correction(epoch, atlas_epoch, factor, values[2:5], sigma_m)


def _require(condition: bool, fault: str) -> None:
    if not condition:
        raise Malformed(fault)


def encode(message: Message) -> bytes:
    if isinstance(message, KeyframeMessage):
        return bytes(_write_keyframe(message).data)
    if isinstance(message, Offer):
        return bytes(_write_offer(message).data)
    if isinstance(message, Refusal):
        text = message.cause.encode()[:255]
        return bytes([VERSION, _REFUSAL, len(text)]) + text
    if isinstance(message, Correction):
        out = _Writer(_CORRECTION)
        out.correction(message)
        return bytes(out.data)
    out = _Writer(_DUALS if isinstance(message, DualsMessage) else _HANDOVER)
    out.put("<u4", message.epoch)
    if isinstance(message, DualsMessage):
        out.put("<u2", len(message.keys))
        out.put("u1", message.keys >> 32)
        out.put("<u4", message.keys & 0xFFFF_FFFF)
        out.put("<f2", message.targets)
        out.put("<f4", [message.range_bias.precision, message.range_bias.weighted_mean])
        out.ranges(message.ranges)
    else:
        out.put("<u4", message.offer_number)
        out.pose(message.T_WC)
        out.put("<f4", [message.v_W, message.gyro_bias])
        out.put("<u2", len(message.ground_W))
        out.put("<f2", message.ground_W - message.T_WC[:3, 3])
        out.put("<f4", [*message.sigmas, *message.time_offset])
        out.put("u1", message.correction is not None)
        if message.correction:
            out.correction(message.correction)
    return bytes(out.data)


def decode(data: bytes) -> Message:
    """Raises Malformed."""
    source = _Reader(data)
    version, kind = source.integers("u1", 2)
    _require(version == VERSION and kind <= _CORRECTION, "another version")
    readers = {
        _DUALS: _read_duals,
        _OFFER: _read_offer,
        _HANDOVER: _read_handover,
        _REFUSAL: _read_refusal,
        _CORRECTION: _Reader.correction,
    }
    message = readers[kind](source) if kind in readers else _read_keyframe(source, kind)
    _require(source.finished, "bytes left over")
    return message


def _read_refusal(source: _Reader) -> Message:
    return Refusal(source.octets(source.integer("u1")).tobytes().decode(errors="replace"))


def _read_duals(source: _Reader) -> Message:
    epoch, count = source.integer("<u4"), source.integer("<u2")
    keys = source.integers("u1", count) << 32 | source.integers("<u4", count)
    targets, (precision, weighted_mean) = source.floats("<f2", count, 6), source.floats("<f4", 2)
    _require(precision >= 0, "a negative precision")
    return DualsMessage(epoch, keys, targets, Evidence(precision, weighted_mean), source.ranges())


def _read_handover(source: _Reader) -> Message:
    epoch, number, T_WC = source.integer("<u4"), source.integer("<u4"), source.pose()
    v_W, gyro_bias = source.floats("<f4", 2, 3)
    ground = source.floats("<f2", source.integer("<u2"), 3)
    _require(len(ground) > 0 and bool(ground.any(axis=1).all()), "no ground")
    sigmas, time_offset = source.floats("<f4", 3), source.floats("<f4", 2)
    _require(min(*sigmas, time_offset[1]) > 0, "no uncertainty")
    _require(abs(time_offset[0]) < 1, "an impossible time offset")
    correction = source.correction() if source.integer("u1") else None
    return Handover(
        epoch, number, T_WC, v_W, gyro_bias, ground + T_WC[:3, 3], sigmas, time_offset, correction
    )


def _write_keyframe(message: KeyframeMessage) -> _Writer:
    content, p_WC = message.content, message.T_WC[:3, 3]
    out = _Writer(_BRISK_KEYFRAME if isinstance(content, Features) else _PATCH_KEYFRAME)
    out.put("<u4", [message.epoch, message.number])
    out.put("<i8", message.stamp_ns)
    out.pose(message.T_WC)
    out.put("<f4", message.covariance[_UPPER])
    out.put("<f4", message.v_W)
    out.mount(message.mount)
    out.lens(message.lens)
    if isinstance(content, Features):
        out.put("<u2", len(content))
        out.rays(content.rays)
        out.sigmas(content.sigmas)
        out.put("u1", content.descriptors)
        return out
    out.ids(content.sightings.ids)
    out.rays(content.sightings.rays)
    out.sigmas(content.sightings.sigmas)
    out.ids(content.missing)
    out.ids(content.positions.ids)
    out.put("<f2", content.positions.position - p_WC)
    out.sigmas(content.positions.doubt * _DOUBT_UNIT)
    out.ids(content.patches.ids)
    out.put("<f2", content.patches.origin - p_WC)
    out.put("<f2", content.patches.axes)
    out.put("u1", content.patches.descriptor)
    return out


def _read_keyframe(source: _Reader, kind: int) -> Message:
    epoch, number, stamp_ns = source.integer("<u4"), source.integer("<u4"), source.integer("<i8")
    T_WC, covariance = source.pose(), np.empty((6, 6))
    covariance[_UPPER] = covariance.T[_UPPER] = source.floats("<f4", 21)
    v_W, mount, lens, p_WC = source.floats("<f4", 3), source.mount(), source.lens(), T_WC[:3, 3]
    content: Features | PatchNews
    if kind == _BRISK_KEYFRAME:
        count = source.integer("<u2")
        content = Features(source.rays(count), source.sigmas(count), source.octets(count, DESCRIPTOR_BYTES))
    else:
        ids = source.ids()
        sightings, missing = Sightings(ids, source.rays(len(ids)), source.sigmas(len(ids))), source.ids()
        ids = source.ids()
        positions = Positions(
            ids, source.floats("<f2", len(ids), 3) + p_WC, source.sigmas(len(ids)) / _DOUBT_UNIT
        )
        _require(bool((np.diff(ids) > 0).all()), "points out of order")
        count = len(ids := source.ids())
        origin, axes = source.floats("<f2", count, 3) + p_WC, source.floats("<f2", count, 2, 3)
        content = PatchNews(
            sightings, missing, positions, Patches(ids, origin, axes, source.octets(count, AREA))
        )
    return KeyframeMessage(epoch, number, stamp_ns, T_WC, covariance, v_W, mount, lens, content)


def _write_offer(offer: Offer) -> _Writer:
    out = _Writer(_OFFER)
    out.put("<u4", offer.number)
    out.put("<u2", [len(offer.stamps_ns), len(offer.descriptors)])
    out.put("<i8", offer.stamps_ns)
    out.put("u1", offer.descriptors)
    out.rays(offer.rays)
    out.put("<f4", offer.pixel_size)
    for span in offer.imu:
        out.put("<u2", len(span.dt))
        for values in span:
            out.put("<f4", values)
    out.pose(pose.make(offer.R_CS, np.zeros(3)))
    out.mount(offer.mount)
    out.ranges(offer.ranges)
    return out


def _read_offer(source: _Reader) -> Message:
    number, (keyframes, features) = source.integer("<u4"), source.integers("<u2", 2).tolist()
    stamps_ns, descriptors = source.integers("<i8", keyframes), source.octets(features, DESCRIPTOR_BYTES)
    rays, pixel_size = source.rays(keyframes, features), float(source.floats("<f4"))
    _require(
        3 <= keyframes <= 16 and bool((np.diff(stamps_ns) > 0).all()) and pixel_size > 0,
        "no usable keyframes",
    )
    imu = []
    for _ in range(keyframes - 1):
        steps = source.integer("<u2")
        span = ImuSpan(source.floats("<f4", steps), source.floats("<f4", steps, 6), source.floats("<f4", 4))
        _require(steps > 0 and span.dt.min() > 0 and span.densities.min() > 0, "no usable IMU")
        imu.append(span)
    R_CS, mount = source.pose()[:3, :3], source.mount()
    return Offer(number, stamps_ns, descriptors, rays, pixel_size, imu, R_CS, mount, source.ranges())
