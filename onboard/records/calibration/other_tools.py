"""The calibration files of VINS, Basalt and ORB-SLAM3, and those that we know but cannot read."""

from pathlib import Path

import numpy as np

from onboard.records.calibration import camera
from onboard.records.calibration.camera import CameraCalibration, DistortionModel
from onboard.records.calibration.fields import Section
from onboard.slam.arrays import Array
from onboard.slam.rig import Lens
from userfiles.documents import read_document
from userfiles.errors import InputError
from userfiles.text import read_head

_PINHOLE = ("fx", "fy", "cx", "cy")
_RADTAN = ("k1", "k2", "p1", "p2")
_RATIONAL = (*_RADTAN, "k3", "k4", "k5", "k6")
_EQUIDISTANT = ("k1", "k2", "k3", "k4")
_VINS_MODELS = {"pinhole": _RADTAN, "pinhole_full": _RATIONAL}
_BASALT_MODELS: dict[str, tuple[DistortionModel, tuple[str, ...]]] = {
    "pinhole": ("radtan", ()),
    "pinhole-radtan8": ("radtan", _RATIONAL),
    "kb4": ("equidistant", _EQUIDISTANT),
}
_UNKNOWN_TO_VINS = 2  # its `estimate_extrinsic`: the file's transform is a placeholder

_KALIBR_YAML = "Give the camchain YAML file that Kalibr wrote beside it."
_UNREADABLE = (
    ("Calibration results", "is Kalibr's text report", _KALIBR_YAML),
    ("%PDF", "is a PDF report", _KALIBR_YAML),
    ("<opencv_storage", "is OpenCV's XML storage", "Have OpenCV write it again, as a .yml file."),
    ("[image]", "is ROS's old INI format", "Give the ost.yaml that camera_calibration wrote beside it."),
    ("PK\x03\x04", "is an archive, such as NumPy's .npz", "Write its values as ROS camera_info YAML."),
    ("\x1f\x8b\x08", "is a compressed archive", "Unpack it. From ROS's calibrationdata, give ost.yaml."),
)


def refuse_unreadable(path: Path) -> None:
    """Name the format of a file that calibration tools write beside the one that we read."""
    lines = [line.strip() for line in read_head(path).splitlines()]
    for start, cause, fix in _UNREADABLE:
        if any(line.startswith(start) for line in lines):
            raise InputError(path, f"{cause}, which cannot be read", fix)


def read_other_tool(top: Section) -> CameraCalibration | None:
    """None unless one of these three wrote the file."""
    if top.has("value0"):
        return _basalt(top.section("value0"))
    if top.has("Camera.fx", "Camera1.fx"):
        return _orb_slam(top)
    if top.has("projection_parameters", "cam0_calib", "model_type"):
        return _vins(top)
    return None


def _vins(top: Section) -> CameraCalibration:
    """VINS-Fusion keeps the lens in a file of its own. VINS-Mono has all in one."""
    lens_file = top.path("cam0_calib") if top.has("cam0_calib") else None
    lens = _vins_lens(Section(read_document(lens_file)) if lens_file else top)
    T_SC = None
    if top.data.get("estimate_extrinsic") != _UNKNOWN_TO_VINS:
        if top.has("body_T_cam0"):
            T_SC = camera.placement(top, "body_T_cam0")
        elif top.has("extrinsicRotation"):
            R, p = top.numbers("extrinsicRotation", 9), top.numbers("extrinsicTranslation", 3)
            T = top.rigid("extrinsicRotation", np.column_stack([R.reshape(3, 3), p]))
            T_SC = camera.placement(top, "extrinsicTranslation", T)
    readout_s = 0.0
    if top.data.get("rolling_shutter"):
        readout_s = top.number("rolling_shutter_tr", 0.0, camera.MAX_READOUT_TIME_S, "seconds")
    return CameraCalibration(lens, T_SC, camera.time_offset_s(top, "td"), readout_s)


def _vins_lens(top: Section) -> Lens:
    name = top.text("model_type", "pinhole")
    if name not in (*_VINS_MODELS, "kannala_brandt"):
        raise camera.unsupported(top, "model_type", "VINS")
    size = camera.image_size(top, "image_width", top.named("image_width", "image_height"))
    key, projection = "projection_parameters", top.section("projection_parameters")
    if name == "kannala_brandt":
        intrinsics = camera.intrinsics(top, key, projection.named("mu", "mv", "u0", "v0"), size)
        return Lens(size, intrinsics, "equidistant", tuple(projection.named("k2", "k3", "k4", "k5")))
    intrinsics = camera.intrinsics(top, key, projection.named(*_PINHOLE), size)
    values = top.section("distortion_parameters").named(*_VINS_MODELS[name])
    return Lens(size, intrinsics, *camera.distortion(top, "distortion_parameters", "radtan", values))


def _basalt(top: Section) -> CameraCalibration:
    first = top.first_item("intrinsics")
    if first.text("camera_type") not in _BASALT_MODELS:
        raise camera.unsupported(first, "camera_type", "Basalt")
    model, names = _BASALT_MODELS[first.text("camera_type")]
    sides = [*top.numbers("resolution").tolist(), 0, 0]  # a side that is missing is refused as 0
    size = camera.image_size(top, "resolution", sides[:2])
    values = first.section("intrinsics")
    intrinsics = camera.intrinsics(first, "intrinsics", values.named(*_PINHOLE), size)
    distortion = camera.distortion(first, "intrinsics", model, values.named(*names) or [0.0] * 4)
    most_ns = camera.MAX_TIME_OFFSET_S * 1e9
    offset_s = top.number("cam_time_offset_ns", -most_ns, most_ns, "nanoseconds", default=0.0) * 1e-9
    T_SC = _basalt_pose(top) if top.has("T_imu_cam") else None
    return CameraCalibration(Lens(size, intrinsics, *distortion), T_SC, offset_s)


def _basalt_pose(top: Section) -> Array:
    pose, T = top.first_item("T_imu_cam"), np.eye(4)
    quaternion = pose.named("qx", "qy", "qz", "qw")
    if not 0.99 < sum(min(abs(part), 2) ** 2 for part in quaternion) < 1.01:
        raise pose.error("qw", "is not part of a unit quaternion", "Look for a wrong digit.")
    from scipy.spatial.transform import Rotation  # slow to load, and no other format needs it

    T[:3, :3], T[:3, 3] = Rotation.from_quat(quaternion).as_matrix(), pose.named("px", "py", "pz")
    return camera.placement(top, "T_imu_cam", T)


def _orb_slam(top: Section) -> CameraCalibration:
    """Since its version 1.0 the first camera is Camera1. Its size is that before any resizing."""
    prefix, name = "Camera1." if top.has("Camera1.fx") else "Camera.", top.text("Camera.type", "pinhole")

    def named(*keys: str) -> list[float]:
        return top.named(*(prefix + key for key in keys))

    model: DistortionModel = "equidistant" if name == "kannalabrandt8" else "radtan"
    if name not in ("pinhole", "rectified", "kannalabrandt8"):
        raise camera.unsupported(top, "Camera.type", "ORB-SLAM3")
    if model == "equidistant":
        values = named(*_EQUIDISTANT)
    elif name == "rectified" or not top.has(prefix + "k1"):
        values = [0.0] * 4
    else:
        values = named(*_RADTAN) + (named("k3") if top.has(prefix + "k3") else [])
    size = camera.image_size(top, "Camera.width", top.named("Camera.width", "Camera.height"))
    lens = Lens(size, camera.intrinsics(top, prefix + "fx", named(*_PINHOLE), size), model, tuple(values))
    key = next((key for key in ("IMU.T_b_c1", "Tbc") if top.has(key)), None)
    return CameraCalibration(lens, camera.placement(top, key) if key else None)
