"""`longbase calibrate camera` on rendered recordings, against the truth. See docs/results.md#calibration."""

import tempfile
from pathlib import Path

import numpy as np
from msgspec.structs import replace
from scipy.spatial.transform import Rotation

from hil.experiments.study import Cell, Job, Result, Table
from hil.hand_held import HandHeld
from hil.scenario import Scenario
from hil.settings import CameraSettings, ImuSettings, OpticsSettings, TerrainSettings
from hil.world import World
from onboard.setup.camera_calibration import calibrate
from onboard.setup.camera_calibration.footage import read_footage
from onboard.setup.camera_calibration.target import Target
from onboard.slam.arrays import Array
from onboard.slam.rig import Rig

INDOORS = Scenario(
    terrain=TerrainSettings(size_m=100),
    camera=CameraSettings(
        rate_hz=10,
        readout_time_s=0.016,
        time_offset_s=0.008,
        mount_error_deg=2,
        stamp_jitter_s=0.0005,
        optics=OpticsSettings(exposure_s=0.005, softness_px=0.8, vignetting=0.4, shot_noise_grey=5),
    ),
    imu=ImuSettings(roll_pitch_yaw_deg=(180, 0, 0), noise_scale=2),
)
_LIMITS = {
    "Focal length (%)": 0.2,
    "Rotation (deg)": 0.2,
    "Time offset (ms)": 1.0,
    "Worst error (sigmas)": 3.0,
}


def run(job: Job) -> Result:
    rows: list[list[Cell]] = []
    misses = []
    for seed in job.seeds(5):
        camera = replace(INDOORS.camera, lens="equidistant" if seed % 2 else "radtan")
        camera = replace(camera, resolution=(480, 320), rate_hz=5) if job.quick else camera
        target = Target("chessboard", (10, 7), 0.025) if seed % 3 == 2 else Target()
        rig = World(replace(INDOORS, seed=seed, camera=camera)).aircraft[0].true_rig
        hand = HandHeld(rig, camera, INDOORS.imu, seed, target)
        with tempfile.TemporaryDirectory(dir=job.out) as name:
            for share in hand.write(Path(name), 16 if job.quick else 40):
                job.progress(f"Seed {seed}: rendering", share)
            footage = read_footage(
                Path(name), target, lambda share: job.progress("Finding the target", share)
            )
        found = figures(calibrate.calibrate(footage, target, camera.lens, rig.imu), rig)
        rows.append([seed, camera.lens, target.kind, *found.values()])
        misses += [f"seed {seed}: {name}" for name, limit in _LIMITS.items() if found[name] > limit]
    failure = f"beyond its limit: {', '.join(misses)}" if misses else ""
    return Result([Table("calibration", ["Seed", "Lens", "Target", *found], rows)], failure=failure)


def errors(result: calibrate.Result, truth: Rig) -> dict[str, Array]:
    """By the names of the result's sigmas."""
    camera = result.camera
    assert camera.T_SC is not None
    return {
        "intrinsics": np.subtract(camera.lens.intrinsics, truth.lens.intrinsics),
        "distortion_coeffs": np.subtract(camera.lens.distortion, truth.lens.distortion),
        "rotation_deg": Rotation.from_matrix(camera.T_SC[:3, :3] @ truth.T_SC[:3, :3].T).as_rotvec(
            degrees=True
        ),
        "position_m": camera.T_SC[:3, 3] - truth.T_SC[:3, 3],
        "timeshift_cam_imu": np.array([camera.time_offset_s - truth.time_offset_s]),
        "readout_time": np.array([camera.readout_time_s - truth.readout_time_s]),
    }


def figures(result: calibrate.Result, truth: Rig) -> dict[str, float]:
    wrong = errors(result, truth)
    sigmas_off = np.concatenate([error / result.sigmas[name] for name, error in wrong.items()])
    return {
        "Focal length (%)": 100 * float(np.abs(wrong["intrinsics"][:2]).max()) / truth.lens.intrinsics[0],
        "Rotation (deg)": float(np.linalg.norm(wrong["rotation_deg"])),
        "Time offset (ms)": 1e3 * abs(wrong["timeshift_cam_imu"].item()),
        "Place (mm)": 1e3 * float(np.linalg.norm(wrong["position_m"])),
        "Readout time (ms)": 1e3 * abs(wrong["readout_time"].item()),
        "Worst error (sigmas)": float(np.abs(sigmas_off).max()),
    }
