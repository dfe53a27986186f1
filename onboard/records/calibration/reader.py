"""Calibration files as users have them: Kalibr, EuRoC's sensor.yaml, ROS camera_info and OpenCV.

B is EuRoC's body frame, in which each sensor.yaml places its sensor. S is the IMU's frame.
"""

from pathlib import Path

import numpy as np

from onboard.records.calibration import camera
from onboard.records.calibration.camera import CameraCalibration, DistortionModel, placement
from onboard.records.calibration.fields import Section
from onboard.records.calibration.mask import read_mask
from onboard.records.calibration.other_tools import read_other_tool, refuse_unreadable
from onboard.slam.arrays import Array
from onboard.slam.rig import ImuNoise, Lens, Rig, Uwb
from userfiles.documents import read_document
from userfiles.errors import InputError
from userfiles.hints import nearest

FORMAT_VERSION = 1  # of the files that we write; other tools' files have none
MAX_RANGE_BIAS_M = 5.0

IMU_NOISE_KEYS = {
    "gyro_white": "gyroscope_noise_density",
    "gyro_walk": "gyroscope_random_walk",
    "accel_white": "accelerometer_noise_density",
    "accel_walk": "accelerometer_random_walk",
}
_DISTORTION_MODELS: dict[str, DistortionModel] = {
    "radtan": "radtan",
    "radial-tangential": "radtan",
    "plumb_bob": "radtan",
    "rational_polynomial": "radtan",  # only while its extra terms are zero
    "none": "radtan",
    "equidistant": "equidistant",
    "equi": "equidistant",
    "fisheye": "equidistant",
}
# Whether each name for the camera's transform maps from the camera (True) or to it.
_FROM_CAMERA = {"T_cam_imu": False, "T_imu_cam": True, "T_BS": True}
_MATRIX_KEYS = ("camera_matrix", "cameraMatrix", "K", "k")  # ROS, OpenCV, and ROS 1 and 2 messages
_DISTORTION_KEYS = ("distortion_coefficients", "distortion_coeffs", "dist_coeffs", "distCoeffs", "D", "d")
_TIME_OFFSET_KEYS = ("timeshift_cam_imu", "time_offset_s")
_READOUT_KEYS = ("readout_time", "line_delay")


def read_rig(
    camera_file: Path,
    imu: Path | None = None,
    uwb: Path | None = None,
    T_SC: Array | None = None,
    mask: Path | None = None,
) -> Rig:
    """One aircraft's calibration. `T_SC` replaces the camera file's transform, which may be absent."""
    calibration = read_camera(camera_file)
    T_SB = np.eye(4)
    if imu and (section := _open(imu, "imu")).has("T_BS"):
        T_SB = np.linalg.inv(placement(section, "T_BS"))
    if T_SC is None:
        if calibration.T_SC is None:
            fix = "Run `longbase calibrate camera`, or add T_imu_cam, a 4x4 matrix."
            raise InputError(camera_file, "does not say how the camera is mounted on the IMU", fix)
        T_SC = T_SB @ calibration.T_SC if calibration.in_body_frame else calibration.T_SC
    return Rig(
        calibration.lens,
        T_SC,
        read_imu_noise(imu) if imu else ImuNoise(),
        read_uwb(uwb, T_SB) if uwb else Uwb(),
        calibration.time_offset_s,
        calibration.readout_time_s,
        read_mask(mask, calibration.lens.resolution) if mask else b"",
    )


def read_camera(path: Path) -> CameraCalibration:
    """The file's first camera. See docs/calibration.md#files-that-are-read."""
    top = _top(path)
    if calibration := read_other_tool(top):
        return calibration
    section = _sensor(top, "cam")
    if section.has(*IMU_NOISE_KEYS.values()) and not section.has("intrinsics", "camera_matrix"):
        raise InputError(path, "describes an IMU, not a camera", "Give the camera's calibration file.")
    section.refuse_misspellings(*_FROM_CAMERA, *_TIME_OFFSET_KEYS, *_READOUT_KEYS, "distortion_model")
    lens = _lens(section)
    transforms = {
        key: placement(section, key) if from_camera else np.linalg.inv(placement(section, key))
        for key, from_camera in _FROM_CAMERA.items()
        if section.has(key)
    }
    key, T_SC = next(iter(transforms.items()), (None, None))
    for other, T in transforms.items():
        if other != "T_BS" and T_SC is not None and not np.allclose(T, T_SC, atol=1e-3):
            raise section.error(other, f"is not the inverse of {key}", "Keep the right one.")
    offset_s = camera.time_offset_s(section, section.first(*_TIME_OFFSET_KEYS))
    return CameraCalibration(lens, T_SC, offset_s, _readout_time_s(section, lens), key == "T_BS")


def read_imu_noise(path: Path) -> ImuNoise:
    """From Kalibr's input or output, or a sensor.yaml. The preflight check judges the figures."""
    section = _open(path, "imu")
    return ImuNoise(
        **{name: section.number(key, 0.0, 100.0, "SI units") for name, key in IMU_NOISE_KEYS.items()}
    )


def read_uwb(path: Path, T_SB: Array | None = None) -> Uwb:
    """The antenna's place, the noise and the bias curve, from a sensor.yaml."""
    section = _open(path, "uwb")
    section.refuse_misspellings("T_BS", "range_noise_std", "bias_curve")
    T_SU = (np.eye(4) if T_SB is None else T_SB) @ placement(section, "T_BS")
    curve = section.numbers("bias_curve") if section.has("bias_curve") else np.empty(0)
    measured, bias = curve[0::2], curve[1::2]
    if len(curve) % 2 or np.any(np.diff(measured) <= 0) or np.any(np.abs(bias) > MAX_RANGE_BIAS_M):
        fix = f"Give [range, bias] pairs in metres, ranges ascending and biases under {MAX_RANGE_BIAS_M:g} m."
        raise section.error("bias_curve", "is not a bias curve", fix)
    noise_m = section.number("range_noise_std", 0.0, 10.0, "metres", default=Uwb().noise_m)
    return Uwb(T_SU[:3, 3].copy(), noise_m, tuple(zip(measured.tolist(), bias.tolist(), strict=True)))


def _open(path: Path, sensor: str) -> Section:
    return _sensor(_top(path), sensor)


def _top(path: Path) -> Section:
    try:
        return Section(read_document(path))
    except InputError:
        refuse_unreadable(path)
        raise


def _sensor(top: Section, sensor: str) -> Section:
    """Kalibr nests its sensors as cam0, cam1 or imu0; the other tools do not."""
    top.refuse_newer("longbase_version", FORMAT_VERSION, default=FORMAT_VERSION)
    kind = top.text("sensor_type", sensor)
    if kind in ("camera", "imu", "uwb") and not kind.startswith(sensor):
        raise top.error("sensor_type", f"this is the file of another sensor, the {kind}", "Check the path.")
    numbered = sorted(key for key in top.data if key.removeprefix(sensor).isdigit())
    if numbered:
        return top.section(numbered[0])
    if len(top.data) == 1 and isinstance(next(iter(top.data.values())), dict) and not top.has("T_BS"):
        return top.section(next(iter(top.data)))
    return top


def _readout_time_s(section: Section, lens: Lens) -> float:
    """Kalibr gives the time from one row to the next."""
    most_s, rows = camera.MAX_READOUT_TIME_S, lens.resolution[1]
    if section.has("readout_time"):
        return section.number("readout_time", 0.0, most_s, "seconds")
    return rows * section.number("line_delay", 0.0, most_s / rows, "seconds for each row", default=0.0)


def _lens(section: Section) -> Lens:
    if section.text("camera_model", "pinhole") != "pinhole":
        raise camera.unsupported(section, "camera_model")
    if section.has("image_width", "image_height", *_MATRIX_KEYS):
        key, size = section.first(*_MATRIX_KEYS), _size_beside_matrix(section)
        fx, skew, cx, zero, fy, cy, *last_row = section.numbers(key, 9).tolist()
        if abs(skew) > 1e-3 * abs(fx) or [zero, *last_row] != [0, 0, 0, 1]:
            raise section.error(key, "is not a camera matrix", "Give [fx, 0, cx, 0, fy, cy, 0, 0, 1].")
    else:
        key = "intrinsics"
        fx, fy, cx, cy = section.numbers(key, 4).tolist()
        size = camera.image_size(section, "resolution", section.numbers("resolution", 2).tolist())
    return Lens(size, camera.intrinsics(section, key, (fx, fy, cx, cy), size), *_distortion(section))


def _size_beside_matrix(section: Section) -> tuple[int, int]:
    for key in ("cameraResolution", "image_size", "imageSize", "resolution"):
        if section.has(key) and not section.has("image_width", "width"):
            return camera.image_size(section, key, section.numbers(key, 2).tolist())
    keys = section.first("image_width", "width"), section.first("image_height", "height")
    return camera.image_size(section, keys[0], [section.number(key, 16, 16384, "pixels") for key in keys])


def _distortion(section: Section) -> tuple[DistortionModel, tuple[float, ...]]:
    key = section.first(*_DISTORTION_KEYS)
    name = section.text("distortion_model", _implied_model(section, key))
    if name not in _DISTORTION_MODELS:
        if meant := nearest(name, _DISTORTION_MODELS, likeness=0.8):
            raise section.error("distortion_model", "there is no such model", f"Did you mean '{meant}'?")
        raise camera.unsupported(section, "distortion_model")
    if name == "none":
        return "radtan", (0.0, 0.0, 0.0, 0.0)
    return camera.distortion(section, key, _DISTORTION_MODELS[name], section.numbers(key).tolist())


def _implied_model(section: Section, key: str) -> str | None:
    """OpenCV's and early ROS files name none. A guess is safe only where the count rules out a fisheye."""
    if section.has("distortion_model"):
        return None
    if section.has("fisheye_model"):
        return "fisheye" if section.data["fisheye_model"] else "radtan"
    return "radtan" if len(section.numbers(key)) > 4 else None
