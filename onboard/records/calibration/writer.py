"""Writes a camera as a Kalibr chain, and a whole rig as EuRoC's sensor.yaml files about the IMU."""

import json
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from onboard.records.calibration.camera import CameraCalibration
from onboard.records.calibration.reader import FORMAT_VERSION, IMU_NOISE_KEYS, read_camera
from onboard.records.logs.header import encode
from onboard.slam.arrays import Array
from onboard.slam.rig import ImuNoise, Rig, Uwb
from userfiles.errors import InputError
from userfiles.replacing import replace_file
from userfiles.structs import dump


def store_camera(
    path: Path, camera: CameraCalibration, about: str, sigmas: Mapping[str, list[float]] | None = None
) -> Path | None:
    """Gives where the file that was there is kept."""
    lens = camera.lens
    fields: dict[str, object] = {
        "camera_model": "pinhole",
        "resolution": lens.resolution,
        "intrinsics": np.round(lens.intrinsics, 4),
        "distortion_model": lens.distortion_model,
        "distortion_coeffs": np.round(lens.distortion, 8),
    }
    if camera.T_SC is not None:
        fields["T_cam_imu"] = np.linalg.inv(camera.T_SC).round(12)
        fields["timeshift_cam_imu"] = round(camera.time_offset_s, 6)
        fields["readout_time"] = round(camera.readout_time_s, 6)
    if sigmas:
        fields["sigmas"] = {name: [float(f"{x:.2g}") for x in values] for name, values in sigmas.items()}
    content = {"longbase_version": FORMAT_VERSION, "about": about, "cam0": fields}
    as_json = path.suffix.lower() == ".json"
    text = json.dumps(json.loads(encode(content)), indent=1) if as_json else dump(content)
    try:
        return replace_file(path, text, read_camera)
    except InputError as error:
        raise InputError(
            path, f"was left as it was, for the result {error.cause}", "Calibrate again."
        ) from None


def write_rig(mav0: Path, rig: Rig) -> None:
    """Write cam0, imu0 and uwb0's sensor.yaml under `mav0`, and the mask if there is one."""
    for name, text in (("cam0", camera_yaml(rig)), ("imu0", imu_yaml(rig.imu)), ("uwb0", uwb_yaml(rig.uwb))):
        (mav0 / name).mkdir(parents=True, exist_ok=True)
        (mav0 / name / "sensor.yaml").write_text(text, encoding="utf-8")
    if rig.mask_png:
        (mav0 / "cam0" / "mask.png").write_bytes(rig.mask_png)


def camera_yaml(rig: Rig) -> str:
    lens = rig.lens
    return _sensor_yaml(
        "camera",
        rig.T_SC,
        resolution=lens.resolution,
        camera_model="pinhole",
        intrinsics=lens.intrinsics,
        distortion_model="radial-tangential" if lens.distortion_model == "radtan" else "equidistant",
        distortion_coefficients=lens.distortion,
        time_offset_s=rig.time_offset_s,
        readout_time=rig.readout_time_s,
    )


def imu_yaml(noise: ImuNoise) -> str:
    figures = {key: getattr(noise, name) for name, key in IMU_NOISE_KEYS.items()}
    return _sensor_yaml("imu", np.eye(4), **figures)


def uwb_yaml(uwb: Uwb) -> str:
    T_SU = np.eye(4)
    T_SU[:3, 3] = uwb.p_SU
    return _sensor_yaml("uwb", T_SU, range_noise_std=uwb.noise_m, bias_curve=uwb.bias_curve)


def _sensor_yaml(kind: str, T_BS: Array, **fields: object) -> str:
    matrix = {"cols": 4, "rows": 4, "data": T_BS.ravel()}
    return dump({"longbase_version": FORMAT_VERSION, "sensor_type": kind, "T_BS": matrix, **fields})
