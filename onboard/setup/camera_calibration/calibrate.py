"""From the views of a target, and the IMU if there is one, to a calibration or a refusal."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onboard.records.calibration.camera import MAX_READOUT_TIME_S, CameraCalibration, DistortionModel
from onboard.setup.camera_calibration import Uncalibrated
from onboard.setup.camera_calibration.alignment import MOST_OFFSET_S, one_way_up
from onboard.setup.camera_calibration.corners import noise_px
from onboard.setup.camera_calibration.coverage import Coverage
from onboard.setup.camera_calibration.imu_record import ImuRecord
from onboard.setup.camera_calibration.inertial_fit import InertialFit, fit_with_imu
from onboard.setup.camera_calibration.lens_fit import Fit, fit_lens
from onboard.setup.camera_calibration.target import Target, View
from onboard.slam.arrays import Mat3
from onboard.slam.rig import ImuNoise, Lens

MOST_VIEWS = 400

_FEWEST_VIEWS, _FEWEST_WITH_IMU = 6, 50
_LEAST_TURN_SHARE = 0.1  # with less, the gyro's noise would pass for motion in the uncertainty
# The largest sigma that is accepted.
_FOCAL_SHARE, _CENTRE_SHARE = 0.005, 0.01  # of the focal length
_ROTATION_DEG, _POSITION_M, _OFFSET_S = 0.2, 0.02, 0.001
_WORST_NOISE_PX, _NOISY_PX = 1.5, 0.5
_ROLLING_FROM_S = 0.001
_NOISY_IMU = 5.0


@dataclass(frozen=True)
class Footage:
    """All that a calibration is made from."""

    size: tuple[int, int]
    views: Sequence[View]
    images: int  # that were searched
    imu: ImuRecord | None = None
    # Our drivers move a stamp on by half the readout time that they are told. This is what they were told,
    # and None where the stamps do not depend on that.
    readout_in_stamps_s: float | None = None


@dataclass(frozen=True)
class Result:
    camera: CameraCalibration
    sigmas: dict[str, list[float]]  # by the names and in the units of the file that is written
    fit: Fit
    coverage: Coverage
    warnings: list[str]


def calibrate(
    footage: Footage, target: Target, model: DistortionModel, noise: ImuNoise, R_BS: Mat3 | None = None
) -> Result:
    """Raises Uncalibrated. With no IMU, the result is a lens alone."""
    size, imu, views = footage.size, footage.imu, _usable(footage, target)
    coverage = Coverage(size, R_BS)
    for view in views:
        coverage.add_view(view)
    if imu is None:
        fit = fit_lens(views, size, model)
    else:
        t_s = imu.seconds([view.t_ns for view in views])
        coverage.add_rates(t_s, imu)
        if missing := coverage.missing_turns(_LEAST_TURN_SHARE):
            raise _cannot_show("the camera's pose on the IMU", [missing])
        fit = fit_with_imu(fit_lens(views, size, model), t_s, size[1], imu, noise)
    result = _result(fit, footage, coverage)
    _refuse_if_unsure(result)
    return result


def _usable(footage: Footage, target: Target) -> Sequence[View]:
    views, imu = footage.views, footage.imu
    if len(views) < (fewest := _FEWEST_WITH_IMU if imu else _FEWEST_VIEWS):
        raise Uncalibrated(
            f"the target was found in {len(views)} of {footage.images} images, and {fewest} are needed."
            " Check its kind and its count of squares; come nearer, add light, and move more slowly."
        )
    if imu:
        t_s = imu.seconds([view.t_ns for view in views])
        felt = (t_s > MOST_OFFSET_S) & (t_s < imu.t_s[-1] - MOST_OFFSET_S)
        views = [view for view, kept in zip(views, felt, strict=True) if kept]
        if len(views) < fewest:
            raise Uncalibrated("the IMU's stamps do not overlap the images'. Stamp both on one clock.")
    views = views[:: math.ceil(len(views) / MOST_VIEWS)]
    return one_way_up(views, footage.size, imu) if imu and target.kind == "chessboard" else views


def _result(fit: Fit, footage: Footage, coverage: Coverage) -> Result:
    values, sigmas, _ = fit.solution
    fx, fy, cx, cy = values["intrinsics"].tolist()
    lens = Lens(footage.size, (fx, fy, cx, cy), fit.corners.model, tuple(values["distortion"].tolist()))
    named = {"intrinsics": sigmas["intrinsics"], "distortion_coeffs": sigmas["distortion"]}
    camera = CameraCalibration(lens)
    if isinstance(fit, InertialFit):
        T_SC = np.eye(4)
        T_SC[:3, :3], T_SC[:3, 3] = fit.R_SC.as_matrix(), values["p_SC"]
        readout_s, offset_s = values["readout_s"].item(), values["offset_s"].item()
        if not max(3 * sigmas["readout_s"].item(), _ROLLING_FROM_S) < readout_s < MAX_READOUT_TIME_S:
            readout_s = 0.0
        if footage.readout_in_stamps_s is not None:
            offset_s -= (readout_s - footage.readout_in_stamps_s) / 2
        camera = CameraCalibration(lens, T_SC, offset_s, readout_s)
        named |= {
            "rotation_deg": np.degrees(sigmas["mount"]),
            "position_m": sigmas["p_SC"],
            "timeshift_cam_imu": sigmas["offset_s"],
            "readout_time": sigmas["readout_s"],
        }
    listed = {name: sigma.tolist() for name, sigma in named.items()}
    return Result(camera, listed, fit, coverage, _warnings(fit, coverage))


def _warnings(fit: Fit, coverage: Coverage) -> list[str]:
    warnings = []
    if missing := coverage.missing_from_image():
        warnings.append(f"The distortion is a guess where the target never was. Next time, {missing}.")
    if (sigma_px := noise_px(fit.errors_px)) > _NOISY_PX:
        warnings.append(f"The corners fit only to {sigma_px:.1f} pixels. {_if_it_fits_badly(fit)}")
    if isinstance(fit, InertialFit) and fit.imu_noise_ratio > _NOISY_IMU:
        cause = f"The IMU fits {fit.imu_noise_ratio:.0f} times worse than its noise figures say"
        warnings.append(f"{cause}. Check those, its stamps, and that the camera is fixed to it.")
    if isinstance(fit, InertialFit) and fit.solution.values["readout_s"].item() < -2 * _ROLLING_FROM_S:
        warnings.append("The rows are read from the bottom up, which is not modelled. Do not flip the image.")
    return warnings


def _refuse_if_unsure(result: Result) -> None:
    coverage, sigmas, focal_px = result.coverage, result.sigmas, result.camera.lens.intrinsics[0]
    if not (sigma_px := noise_px(result.fit.errors_px)) < _WORST_NOISE_PX:
        raise Uncalibrated(
            f"no lens fits, for {sigma_px:.1f} pixels are left. {_if_it_fits_badly(result.fit)}"
        )
    turns = [coverage.missing_turns()]
    views = [coverage.missing_from_image(), coverage.missing_slant()]
    limits = [
        ("the focal length", sigmas["intrinsics"][:2], _FOCAL_SHARE * focal_px, [coverage.missing_slant()]),
        ("the image's centre", sigmas["intrinsics"][2:], _CENTRE_SHARE * focal_px, views),
        ("the camera's rotation on the IMU", sigmas.get("rotation_deg", []), _ROTATION_DEG, turns),
        ("the camera's place on the IMU", sigmas.get("position_m", []), _POSITION_M, turns),
        ("the time offset", sigmas.get("timeshift_cam_imu", []), _OFFSET_S, turns),
    ]
    for what, found, most, missing in limits:
        if not all(sigma < most for sigma in found):
            raise _cannot_show(what, missing)


def _cannot_show(what: str, missing: Sequence[str]) -> Uncalibrated:
    advice = "; ".join(filter(None, missing)) or "come nearer, add light, and go on for longer"
    return Uncalibrated(f"the recording cannot show {what}. Do it again, and {advice}.")


def _if_it_fits_badly(fit: Fit) -> str:
    other = "radtan" if fit.corners.model == "equidistant" else "equidistant"
    return f"Check that the target is flat and the images sharp, or try --lens {other}."
