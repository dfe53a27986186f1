"""The estimator's messages as compact bytes. See docs/estimator.md#messages.

Each number is quantised well below its noise. Decoding checks every size and value, so that the
estimator only ever sees messages that are whole and finite.
"""

from collections.abc import Callable

import numpy as np

from onboard.link.wire import Reader, Writer, as_halves, from_halves, require, require_modest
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
from onboard.slam.tracking.patches import AREA, SIDE

VERSION = 3

_PATCH_KEYFRAME, _BRISK_KEYFRAME, _DUALS, _OFFER, _HANDOVER, _REFUSAL, _CORRECTION = range(7)
_RAY_STEP = WIDEST_RAY / 32000  # a twentieth of a pixel at a focal length of 460
_SIGMAS = 1e-5 * 1.05 ** np.arange(256)  # a sigma goes as its place on this scale
_SIGMA_BOUNDS = np.sqrt(_SIGMAS[:-1] * _SIGMAS[1:])
_DOUBT_UNIT = 0.1  # so that a doubt fits that scale
_UPPER = np.triu_indices(6)
_FROM_UPPER = np.zeros((6, 6), int)  # for each entry of a covariance, its place in the upper triangle
_FROM_UPPER[_UPPER] = _FROM_UPPER.T[_UPPER] = range(21)


def encode(message: Message) -> bytes:
    out = Writer()
    match message:
        case KeyframeMessage(content=PatchNews() as news):
            kind = _PATCH_KEYFRAME
            _write_keyframe_header(out, message)
            _write_patch_news(out, news, message.T_WC[:3, 3])
        case KeyframeMessage(content=Features() as features):
            kind = _BRISK_KEYFRAME
            _write_keyframe_header(out, message)
            _write_features(out, features)
        case DualsMessage():
            kind = _DUALS
            _write_duals(out, message)
        case Correction():
            kind = _CORRECTION
            _write_correction(out, message)
        case Offer():
            kind = _OFFER
            _write_offer(out, message)
        case Handover():
            kind = _HANDOVER
            _write_handover(out, message)
        case Refusal():
            kind = _REFUSAL
            _write_refusal(out, message)
    return bytes([VERSION, kind]) + out.finish()


def decode(data: bytes) -> Message:
    """Raises Malformed."""
    require(len(data) >= 2, "cut short")
    require(data[0] == VERSION and data[1] in _READERS, "another version")
    source = Reader(data[2:])
    message = _READERS[data[1]](source)
    require(source.finished, "bytes left over")
    return message


def _write_keyframe_header(out: Writer, message: KeyframeMessage) -> None:
    out.plain.integers("IIq", message.epoch, message.number, message.stamp_ns)
    _write_pose(out, message.T_WC)
    out.plain.array("<f4", message.covariance[_UPPER])
    out.plain.array("<f4", message.v_W)
    _write_mount(out, message.mount)
    out.plain.array("<f4", [*message.lens.camera, *message.lens.correction.tolist()])


def _read_keyframe(source: Reader, has_patches: bool) -> KeyframeMessage:
    epoch, number, stamp_ns = source.plain.integers("IIq")
    require_modest([stamp_ns])
    T_WC, covariance = _read_pose(source), source.plain.floats(21)[_FROM_UPPER]
    v_W, mount, lens = source.plain.floats(3), _read_mount(source), _read_lens(source)
    content = _read_patch_news(source, T_WC[:3, 3]) if has_patches else _read_features(source)
    return KeyframeMessage(epoch, number, stamp_ns, T_WC, covariance, v_W, mount, lens, content)


def _read_lens(source: Reader) -> LensInUse:
    width, height, fx, fy, cx, cy, equidistant, *rest = source.plain.scalars(f"{len(Camera._fields)}f")
    correction = source.plain.scalars(f"{LENS_SIZE}f")
    require(min(fx, fy) > 1 and max(map(abs, correction)) < 1, "an impossible lens")
    camera = Camera(int(width), int(height), fx, fy, cx, cy, bool(equidistant), *rest)
    return LensInUse(camera, np.array(correction))


def _write_patch_news(out: Writer, news: PatchNews, p_WC: Array) -> None:
    sightings, positions, patches = news.sightings, news.positions, news.patches
    for ids in (sightings.ids, news.missing, positions.ids, patches.ids):
        _write_ids(out, ids)
    out.packed.halves(patches.origin - p_WC)  # zero for a point that was born in this keyframe
    _write_rays(out, sightings.rays)
    _write_sigmas(out, sightings.sigmas)
    _write_sigmas(out, positions.doubt * _DOUBT_UNIT)
    out.columns(as_halves(positions.position - p_WC))
    out.plain.halves(patches.axes)
    out.end_block()
    _write_pixels(out, patches.descriptor)


def _read_patch_news(source: Reader, p_WC: Array) -> PatchNews:
    seen, missing = _read_ids(source), _read_ids(source)
    placed, lent = _read_ids(source, in_any_order=False), _read_ids(source)
    origin = source.packed.halves(len(lent), 3) + p_WC
    sightings = Sightings(seen, _read_rays(source, len(seen)), _read_sigmas(source, len(seen)))
    doubt = _read_sigmas(source, len(placed)) / _DOUBT_UNIT
    position = from_halves(source.columns("<f2", len(placed), 3)) + p_WC
    patches = Patches(lent, origin, source.plain.halves(len(lent), 2, 3), _read_pixels(source, len(lent)))
    return PatchNews(sightings, missing, Positions(placed, position, doubt), patches)


def _write_ids(out: Writer, ids: Array) -> None:
    """A count, the lowest id, and the steps from there, modulo 16 bits. Most steps are one."""
    lowest = int(ids.min()) if len(ids) else 0
    steps = ids - lowest
    steps[1:] = ids[1:] - ids[:-1]
    out.packed.integers("Hq", len(ids), lowest)
    out.packed.array("<u2", steps)


def _read_ids(source: Reader, in_any_order: bool = True) -> Array:
    count, lowest = source.packed.integers("Hq")
    require_modest([lowest])
    ids = source.packed.array("<u2", count).cumsum(0, np.uint16).astype(np.int64) + lowest
    if np.count_nonzero(ids[1:] <= ids[:-1]):
        require(len(np.unique(ids)) == count, "an id twice")
        require(in_any_order, "points out of order")
    return ids


def _write_pixels(out: Writer, patches: Array) -> None:
    """Each pixel less the plane through its three neighbours above and to the left. Nothing is lost."""
    residuals = patches.astype(np.uint8).reshape(-1, SIDE, SIDE)
    residuals[:, 1:] -= residuals[:, :-1].copy()
    residuals[:, :, 1:] -= residuals[:, :, :-1].copy()
    out.packed.array("u1", residuals)


def _read_pixels(source: Reader, count: int) -> Array:
    residuals = source.packed.array("u1", count, SIDE, SIDE)
    return residuals.cumsum(1, np.uint8).cumsum(2, np.uint8).reshape(count, AREA)


def _write_features(out: Writer, features: Features) -> None:
    out.plain.integers("H", len(features))
    _write_rays(out, features.rays)
    _write_sigmas(out, features.sigmas)
    out.plain.array("u1", features.descriptors)


def _read_features(source: Reader) -> Features:
    (count,) = source.plain.integers("H")
    return Features(_read_rays(source, count), _read_sigmas(source, count), _read_descriptors(source, count))


def _write_duals(out: Writer, message: DualsMessage) -> None:
    out.plain.integers("I", message.epoch)
    out.plain.series("H", message.keys)
    out.plain.halves(message.targets)
    out.plain.array("<f4", [message.range_bias.precision, message.range_bias.weighted_mean])
    _write_ranges(out, message.ranges)


def _read_duals(source: Reader) -> DualsMessage:
    (epoch,), keys = source.plain.integers("I"), np.array(source.plain.series("H"), np.int64)
    targets, evidence = source.plain.halves(len(keys), 6), Evidence(*source.plain.scalars("2f"))
    require(evidence.precision >= 0, "a negative precision")
    return DualsMessage(epoch, keys, targets, evidence, _read_ranges(source))


def _write_correction(out: Writer, correction: Correction) -> None:
    factor = correction.factor
    out.plain.integers("II", correction.epoch, correction.atlas_epoch)
    out.plain.array("<f4", [factor.real, factor.imag, *correction.shift.tolist(), correction.sigma_m])


def _read_correction(source: Reader) -> Correction:
    epoch, atlas_epoch = source.plain.integers("II")
    real, imaginary, *shift, sigma_m = source.plain.scalars("6f")
    factor = complex(real, imaginary)
    require(0.5 < abs(factor) < 2 and sigma_m >= 0, "an impossible correction")
    return Correction(epoch, atlas_epoch, factor, np.array(shift), sigma_m)


def _write_offer(out: Writer, offer: Offer) -> None:
    out.plain.integers("IH", offer.number, len(offer.descriptors))
    out.plain.series("I", offer.stamps_ns)
    out.plain.array("u1", offer.descriptors)
    _write_rays(out, offer.rays)
    out.plain.array("<f4", [offer.pixel_size])
    for span in offer.imu:
        out.plain.integers("H", len(span.dt))
        for values in span:
            out.plain.array("<f4", values)
    _write_pose(out, pose.make(offer.R_CS, np.zeros(3)))
    _write_mount(out, offer.mount)
    _write_ranges(out, offer.ranges)


def _read_offer(source: Reader) -> Offer:
    (number, features), stamps_ns = source.plain.integers("IH"), np.array(source.plain.series("I"), np.int64)
    keyframes, descriptors = len(stamps_ns), _read_descriptors(source, features)
    require(3 <= keyframes <= 16 and (np.diff(stamps_ns) > 0).all(), "no usable keyframes")
    rays = _read_rays(source, keyframes, features)
    (pixel_size,) = source.plain.scalars("f")
    require(pixel_size > 0, "no usable keyframes")
    imu = [_read_imu_span(source) for _ in range(keyframes - 1)]
    R_CS, mount = _read_pose(source)[:3, :3], _read_mount(source)
    return Offer(number, stamps_ns, descriptors, rays, pixel_size, imu, R_CS, mount, _read_ranges(source))


def _read_imu_span(source: Reader) -> ImuSpan:
    (steps,) = source.plain.integers("H")
    span = ImuSpan(source.plain.floats(steps), source.plain.floats(steps, 6), source.plain.floats(4))
    require(steps > 0 and span.dt.min() > 0 and span.densities.min() > 0, "no usable IMU")
    return span


def _write_handover(out: Writer, message: Handover) -> None:
    has_correction = message.correction is not None
    out.plain.integers("IIH?", message.epoch, message.offer_number, len(message.ground_W), has_correction)
    _write_pose(out, message.T_WC)
    out.plain.array("<f4", [message.v_W, message.gyro_bias])
    out.plain.halves(message.ground_W - message.T_WC[:3, 3])
    out.plain.array("<f4", [*message.sigmas, *message.time_offset])
    if message.correction:
        _write_correction(out, message.correction)


def _read_handover(source: Reader) -> Handover:
    epoch, number, points, has_correction = source.plain.integers("IIH?")
    T_WC, (v_W, gyro_bias) = _read_pose(source), source.plain.floats(2, 3)
    ground = source.plain.halves(points, 3)
    require(points > 0 and ground.any(axis=1).all(), "no ground")
    sigmas, time_offset = source.plain.floats(3), source.plain.floats(2)
    require(min(*sigmas, time_offset[1]) > 0, "no uncertainty")
    require(abs(time_offset[0]) < 1, "an impossible time offset")
    correction = _read_correction(source) if has_correction else None
    return Handover(
        epoch, number, T_WC, v_W, gyro_bias, ground + T_WC[:3, 3], sigmas, time_offset, correction
    )


def _write_refusal(out: Writer, refusal: Refusal) -> None:
    text = refusal.cause.encode()[:255]
    out.plain.integers("B", len(text))
    out.plain.data += text


def _read_refusal(source: Reader) -> Refusal:
    (length,) = source.plain.integers("B")
    return Refusal(source.plain.take(length).decode(errors="replace"))


def _write_rays(out: Writer, rays: Array) -> None:
    out.plain.array("<i2", np.minimum(np.maximum(np.rint(rays / _RAY_STEP), -32767), 32767))


def _read_rays(source: Reader, *shape: int) -> Array:
    return source.plain.array("<i2", *shape, 2) * _RAY_STEP


def _write_sigmas(out: Writer, sigmas: Array) -> None:
    out.packed.array("u1", _SIGMA_BOUNDS.searchsorted(sigmas))


def _read_sigmas(source: Reader, count: int) -> Array:
    return _SIGMAS.take(source.packed.array("u1", count))


def _read_descriptors(source: Reader, count: int) -> Array:
    return source.plain.array("u1", count, DESCRIPTOR_BYTES).copy()


def _write_pose(out: Writer, T: Array) -> None:
    out.plain.array("<f8", rotation.log(T[:3, :3].copy()))
    out.plain.array("<f8", T[:3, 3])


def _read_pose(source: Reader) -> Array:
    values = np.array(source.plain.scalars("6d"))
    return pose.make(rotation.exp(values[:3]), values[3:])


def _write_mount(out: Writer, mount: Mount) -> None:
    out.plain.array("<f4", [*mount.p_CU.tolist(), *mount.p_CS.tolist(), mount.time_offset_s])


def _read_mount(source: Reader) -> Mount:
    values = source.plain.scalars("7f")
    require(max(map(abs, values)) < 10, "an impossible mounting")
    return Mount(np.array(values[:3]), np.array(values[3:6]), values[6])


def _write_ranges(out: Writer, ranges: Ranges) -> None:
    out.plain.series("I", ranges.t_ns)
    out.plain.array("u1", ranges.peer)
    out.plain.array("<f4", ranges.range_m)


def _read_ranges(source: Reader) -> Ranges:
    t_ns = source.plain.series("I")
    peers = source.plain.integers(f"{len(t_ns)}B")
    return Ranges(np.array(t_ns, np.int64), np.array(peers, np.int64), source.plain.floats(len(t_ns)))


_READERS: dict[int, Callable[[Reader], Message]] = {
    _PATCH_KEYFRAME: lambda source: _read_keyframe(source, has_patches=True),
    _BRISK_KEYFRAME: lambda source: _read_keyframe(source, has_patches=False),
    _DUALS: _read_duals,
    _OFFER: _read_offer,
    _HANDOVER: _read_handover,
    _REFUSAL: _read_refusal,
    _CORRECTION: _read_correction,
}
