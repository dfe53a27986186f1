"""Turns what the estimator and the link report into the log's messages."""

import math
from dataclasses import replace

import cv2
import numpy as np

from formation.quaternion import quaternion_xyzw
from onboard.link.endpoint import Endpoint
from onboard.records.logs import messages
from onboard.slam.arrays import Array
from onboard.slam.estimate import Closure, Estimate, MapView
from onboard.slam.rig import Rig

SHARED_FRAME = "world"

_NO_OFFSET = messages.Pose(messages.Vector3(0, 0, 0), messages.Quaternion(0, 0, 0, 1))
_XYZ = [messages.PackedElementField(axis, 4 * n) for n, axis in enumerate("xyz")]


def motion(estimate: Estimate) -> messages.Motion:
    P, T_OW = estimate.covariance[:9, :9].tolist(), estimate.T_OW.tolist()
    return messages.Motion(
        t_ns=int(estimate.t_ns),
        epoch=estimate.epoch,
        p_WS=estimate.p_WS.tolist(),
        q_WS=quaternion_xyzw(estimate.R_WS),
        v_W=estimate.v_W.tolist(),
        rotation_covariance=_block(P, 0),
        position_covariance=_block(P, 3),
        velocity_covariance=_block(P, 6),
        p_OW=[T_OW[0][3], T_OW[1][3], T_OW[2][3]],
        yaw_OW=math.atan2(T_OW[1][0], T_OW[0][0]),
        depth_m=estimate.depth_m,
        tracked_points=estimate.tracked_points,
        quality=estimate.quality,
        peers=[
            messages.PeerPosition(
                index, peer.t_ns, peer.p_WS.tolist(), peer.relative_covariance.ravel().tolist()
            )
            for index, peer in estimate.peers.items()
        ],
    )


def _block(rows: list[list[float]], first: int) -> list[float]:
    """A 3x3 block on a matrix's diagonal, row by row."""
    end = first + 3
    return rows[first][first:end] + rows[first + 1][first:end] + rows[first + 2][first:end]


def frame_transform(motion: messages.Motion, child: str) -> messages.FrameTransform:
    position, rotation = messages.Vector3(*motion.p_WS), messages.Quaternion(*motion.q_WS)
    return messages.FrameTransform(messages.Time.of(motion.t_ns), SHARED_FRAME, child, position, rotation)


def keyframe(view: MapView) -> messages.Keyframe:
    calibration = view.calibration
    return messages.Keyframe(
        t_ns=int(view.t_ns),
        points=len(view.points_W),
        disagreement_m=view.disagreement_m,
        reprojection_px=view.reprojection_px,
        shared_share=view.shared_share,
        rejected_range_share=view.rejected_range_share,
        imu_noise_ratio=view.imu_noise_ratio,
        range_biases=[
            messages.RangeBias(peer, bias_m, calibration.range_bias_sigma_m[peer])
            for peer, bias_m in calibration.range_bias_m.items()
        ],
        time_offset_s=calibration.time_offset_s,
        time_offset_sigma_s=calibration.time_offset_sigma_s,
        T_SC=calibration.T_SC.ravel().tolist(),
        rotation_sigma_rad=calibration.rotation_sigma_rad,
        intrinsics=list(calibration.lens.intrinsics),
        distortion=list(calibration.lens.distortion),
    )


def closure(t_ns: int, found: Closure) -> messages.Closure:
    return messages.Closure(
        t_ns=int(t_ns),
        place_t_ns=int(found.place_t_ns),
        epoch=found.epoch,
        p_WC=found.p_WC.tolist(),
        place_p_WC=found.place_p_WC.tolist(),
        shift_m=found.shift_m,
        inliers=found.inliers,
        found_again=found.found_again,
    )


def point_cloud(view: MapView) -> messages.PointCloud:
    data = np.asarray(view.points_W, "<f4").tobytes()
    return messages.PointCloud(messages.Time.of(int(view.t_ns)), SHARED_FRAME, _NO_OFFSET, 12, _XYZ, data)


def snapshot(view: MapView, epoch: int) -> messages.Snapshot:
    keys, pixels = np.asarray(view.point_keys, "<i8"), np.asarray(view.pixels, "<f4")
    jpeg = compress(view.image, "jpeg", quality=75)
    return messages.Snapshot(int(view.t_ns), epoch, jpeg, keys.tobytes(), pixels.tobytes())


def compress(image: Array, image_format: str, quality: int = 92) -> bytes:
    options = [cv2.IMWRITE_JPEG_QUALITY, quality] if image_format == "jpeg" else []
    return cv2.imencode(f".{image_format}", image, options)[1].tobytes()


def link(now_ns: int, endpoint: Endpoint) -> messages.Link:
    peers = [
        messages.PeerLink(
            peer,
            clock.offset_ns(now_ns),
            clock.drift_ppm,
            clock.round_trip_s,
            endpoint.silence_s(peer, now_ns),
            endpoint.missing(peer),
        )
        for peer in endpoint.peers
        if (clock := endpoint.clock(peer)).ready
    ]
    counters = [messages.Count(name, packets) for name, packets in sorted(endpoint.counters.items())]
    return messages.Link(now_ns, endpoint.sent_bytes, endpoint.received_bytes, counters, peers)


def refined_rig(rig: Rig, found: messages.Keyframe) -> Rig:
    """The rig with what the flight showed. The range bias was found on top of the rig's curve."""
    uwb = rig.uwb
    if found.range_biases:
        bias_m = float(np.mean([each.bias_m for each in found.range_biases]))
        curve = tuple((at_m, round(old_m + bias_m, 4)) for at_m, old_m in uwb.bias_curve or ((0.0, 0.0),))
        uwb = replace(uwb, bias_curve=curve)
    lens = rig.lens
    if len(found.intrinsics) == 4:
        fx, fy, cx, cy = (round(value, 3) for value in found.intrinsics)
        distortion = tuple(round(value, 6) for value in found.distortion)
        lens = replace(lens, intrinsics=(fx, fy, cx, cy), distortion=distortion)
    T_SC = np.reshape(found.T_SC, (4, 4)).round(9)
    return replace(rig, lens=lens, T_SC=T_SC, time_offset_s=round(found.time_offset_s, 6), uwb=uwb)
