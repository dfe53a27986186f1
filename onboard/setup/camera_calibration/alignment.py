"""A first guess at the camera's rotation on the IMU and at their time offset: both feel the same turns."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from onboard.setup.camera_calibration import Uncalibrated
from onboard.setup.camera_calibration.imu_record import ImuRecord
from onboard.setup.camera_calibration.lens_fit import guessed_intrinsics, rough_pose
from onboard.setup.camera_calibration.target import View, upside_down
from onboard.slam.arrays import Array

LONGEST_INTERVAL_S = 0.6  # between views, for the IMU to link them
MOST_OFFSET_S = 0.25

_OFFSETS_S = np.arange(-MOST_OFFSET_S, MOST_OFFSET_S, 0.004)
_FEWEST_TURNS = 20
_WORST_MISFIT = 0.35  # of the usual rate
_HALF_TURN = Rotation.from_rotvec([0, 0, np.pi])


def one_way_up(views: Sequence[View], size: tuple[int, int], imu: ImuRecord) -> list[View]:
    """Number a chessboard's corners alike in all views: the way in which it turned as far as the gyro did."""
    t_s = imu.seconds([view.t_ns for view in views])
    felt = imu.increments(t_s[:-1], t_s[1:], np.zeros((len(t_s) - 1, 6)), np.eye(3)).R.magnitude()
    poses = [rough_pose(view, guessed_intrinsics(size))[0] for view in views]
    kept, flipped = [views[0]], False
    for before, after, view, angle in zip(poses, poses[1:], views[1:], felt, strict=False):
        same, other = ((before.inv() * each).magnitude() for each in (after, _HALF_TURN * after))
        flipped ^= bool(abs(other - angle) < abs(same - angle))
        kept.append(upside_down(view) if flipped else view)
    return kept


def align(t_s: Array, R_TC: Rotation, imu: ImuRecord) -> tuple[Rotation, float]:
    """R_SC, and what is added to a camera stamp to get IMU time."""
    near = np.flatnonzero(np.diff(t_s) < LONGEST_INTERVAL_S)
    if len(near) < _FEWEST_TURNS:
        raise Uncalibrated("the target is seldom seen twice running. Keep it in view, and move more slowly.")
    start_s, end_s = t_s[near], t_s[near + 1]
    seen = (R_TC[near].inv() * R_TC[near + 1]).as_rotvec() / (end_s - start_s)[:, None]
    seen -= seen.mean(axis=0)  # as the gyro's rates are, which takes out its bias

    def fit(offset_s: float) -> tuple[float, Rotation, float]:
        felt = imu.means(start_s + offset_s, end_s + offset_s)[0]
        felt -= felt.mean(axis=0)
        R_SC = Rotation.align_vectors(felt, seen)[0]
        return float(np.median(np.linalg.norm(felt - R_SC.apply(seen), axis=1))), R_SC, offset_s

    misfit, R_SC, offset_s = min(map(fit, _OFFSETS_S.tolist()), key=lambda candidate: candidate[0])
    if misfit > _WORST_MISFIT * np.median(np.linalg.norm(seen, axis=1)):
        raise Uncalibrated(
            "the gyro does not feel the turns that the camera sees. Move the aircraft and not the target."
            f" Check that the rates are in rad/s, and that the stamps agree within {MOST_OFFSET_S:g} s."
        )
    return R_SC, offset_s
