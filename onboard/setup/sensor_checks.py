"""Judges the calibration, and what the sensors delivered while the aircraft stood still. All pure."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from drivers.imu.px4 import Px4Imu
from drivers.imu.witmotion import WitMotion
from drivers.settings import PassiveUwb
from drivers.source import Health
from formation.geometry import GRAVITY_M_S2
from onboard.records.calibration.reader import IMU_NOISE_KEYS
from onboard.setup.findings import Finding, Verdict, judge
from onboard.setup.watch import Observation
from onboard.slam.arrays import Mat3, Vec3
from onboard.slam.rig import ImuNoise, Rig
from onboard.vehicle import Vehicle

# From a tenth of a tactical-grade unit's figures to well above a cheap one's on a shaking frame.
_PLAUSIBLE_NOISE = {
    "gyro_white": (1e-6, 3e-2),
    "gyro_walk": (1e-8, 1e-2),
    "accel_white": (1e-5, 0.5),
    "accel_walk": (1e-7, 0.2),
}
_PLAUSIBLE_RANGE_NOISE_M = (0.005, 2.0)
_AXES = (("forward", "back"), ("left", "right"), ("up", "down"))


def check_calibration(vehicle: Vehicle, rig: Rig) -> Iterator[Finding]:
    yield _noise_figures(vehicle, rig)
    axis_B = vehicle.T_BS[:3, :3] @ rig.T_SC[:3, 2]
    dip_deg = np.degrees(np.arcsin(np.clip(-axis_B[2], -1, 1)))
    detail = f"the camera looks {abs(dip_deg):.0f} degrees {'below' if dip_deg >= 0 else 'above'} the horizon"
    fix = "It must see the ground: check imu_mounting, and the direction of the camera's transform."
    yield judge("camera direction", detail, fix, warn=dip_deg < 20, fail=dip_deg < -15)
    if isinstance(vehicle.imu, Px4Imu):
        detail = "PX4 subtracts its own bias estimates, which our odometry drives"
        yield Finding("IMU", Verdict.WARN, detail, "An IMU on the camera's mount is better.")
    if isinstance(vehicle.imu, WitMotion):
        detail = "a WitMotion reports slow turns as zero, which hides its gyro's bias"
        yield Finding("IMU", Verdict.WARN, detail, "Switch its automatic gyro calibration off.")


def check_sensors(
    vehicle: Vehicle, rig: Rig, seen: Observation, health: Mapping[str, Health], R_LB: Mat3 | None
) -> Iterator[Finding]:
    """`R_LB` is the autopilot's attitude; without it the aircraft is taken to stand level."""
    frame_stamps, imu_stamps = [f.t_ns for f in seen.frames], [s.t_ns for s in seen.imu]
    yield _rate("camera", frame_stamps, seen.duration_s, vehicle.camera.rate_hz, health["camera"])
    if len(frame_stamps) > 1:
        yield _stamps("camera", frame_stamps, seen.frame_ages_s, usual_age_s=0.15)
        yield _resolution(seen.frames[0].image.shape, rig)
    yield _rate("IMU", imu_stamps, seen.duration_s, vehicle.imu.rate_hz, health["imu"])
    if len(imu_stamps) > 1:
        yield _stamps("IMU", imu_stamps, seen.imu_ages_s, usual_age_s=0.05)
        gyro, accel = np.array([s.gyro for s in seen.imu]), np.array([s.accel for s in seen.imu])
        yield _gravity_size(accel.mean(axis=0))
        yield _gravity_direction(vehicle.T_BS[:3, :3], accel.mean(axis=0), R_LB)
        yield _stillness(gyro, accel, rig.imu, vehicle.imu.rate_hz)
    if not isinstance(vehicle.uwb, PassiveUwb):
        yield from _ranges(vehicle, seen, health["uwb"])
    for name, counts in health.items():
        if counts.bad_frames > 2 + 0.01 * counts.samples or counts.reconnects or counts.clock_restarts:
            detail = (
                f"{counts.bad_frames} bad frames to {counts.samples} samples, "
                f"{counts.reconnects} reconnections, {counts.clock_restarts} restarts of its clock"
            )
            yield Finding(f"{name} connection", Verdict.WARN, detail, "Check the cable and its power.")


def _noise_figures(vehicle: Vehicle, rig: Rig) -> Finding:
    figures = [(key, getattr(rig.imu, name), _PLAUSIBLE_NOISE[name]) for name, key in IMU_NOISE_KEYS.items()]
    figures.append(("range_noise_std", rig.uwb.noise_m, _PLAUSIBLE_RANGE_NOISE_M))
    absurd = [
        f"{key} is {value:g}, outside {low:g} to {high:g}"
        for key, value, (low, high) in figures
        if not low <= value <= high
    ]
    if absurd:
        fix = "Give continuous-time densities in SI units, as Kalibr does."
        return Finding("noise figures", Verdict.FAIL, "; ".join(absurd), fix)
    assumed = vehicle.calibration.imu is None
    detail = "no IMU file, so a good MEMS unit's are assumed" if assumed else "plausible"
    return judge("noise figures", detail, "Set calibration.imu.", warn=assumed)


def _rate(
    name: str, stamps_ns: Sequence[int], duration_s: float, wanted_hz: float, health: Health
) -> Finding:
    if len(stamps_ns) < 2:
        return _absent(f"{name} rate", health)
    rate_hz = len(stamps_ns) / duration_s
    detail = f"{rate_hz:.0f} Hz, of {wanted_hz:g} Hz"
    fix = "Check rate_hz, the data rate of its link, and the processor's load."
    share = rate_hz / wanted_hz
    return judge(f"{name} rate", detail, fix, warn=not 0.85 <= share <= 1.8, fail=share < 0.45)


def _absent(name: str, health: Health) -> Finding:
    cause, _, fix = (health.problem or "no samples").partition(". ")
    return Finding(name, Verdict.FAIL, cause, fix or "Check its power, and its section of the vehicle file.")


def _stamps(name: str, stamps_ns: Sequence[int], ages_s: Sequence[float], usual_age_s: float) -> Finding:
    steps_s = np.diff(stamps_ns) * 1e-9
    period_s, age_s = np.median(steps_s), np.median(ages_s)
    jitter_s = np.mean(np.abs(steps_s - period_s).clip(max=period_s))
    detail = (
        f"jitter {jitter_s * 1e3:.2f} ms, longest gap {steps_s.max() * 1e3:.0f} ms, "
        f"delivered after {age_s * 1e3:.0f} ms"
    )
    return judge(
        f"{name} stamps",
        detail,
        "Check the processor's load, and give the device a USB port of its own.",
        warn=jitter_s > 0.2 * period_s or steps_s.max() > 4.5 * period_s or age_s > usual_age_s,
        fail=steps_s.min() <= 0 or not -0.02 < age_s < 1.0,
    )


def _resolution(shape: tuple[int, ...], rig: Rig) -> Finding:
    size, calibrated = shape[::-1], rig.lens.resolution
    detail = f"{size[0]}x{size[1]}, calibrated at {calibrated[0]}x{calibrated[1]}"
    fix = "Set camera.resolution to the calibration's, or calibrate again."
    return judge("image size", detail, fix, fail=size != calibrated)


def _gravity_size(force_S: Vec3) -> Finding:
    size = float(np.linalg.norm(force_S))
    error = abs(size - GRAVITY_M_S2)
    fix = "Keep the aircraft still. If it stays off, calibrate the accelerometer and check its range setting."
    return judge("gravity's size", f"{size:.2f} m/s²", fix, warn=error > 0.4, fail=error > 1.0)


def _gravity_direction(R_BS: Mat3, force_S: Vec3, R_LB: Mat3 | None) -> Finding:
    up_B = np.array([0.0, 0.0, 1.0]) if R_LB is None else R_LB[2]
    force_B = R_BS @ force_S
    angle_deg = np.degrees(np.arctan2(np.linalg.norm(np.cross(force_B, up_B)), force_B @ up_B))
    axis = int(np.argmax(np.abs(force_S)))
    measured = _AXES[2][int(force_S[axis] < 0)]
    along = int(np.argmax(np.abs(R_BS[:, axis])))
    declared = _AXES[along][int(R_BS[along, axis] < 0)]
    detail = f"{angle_deg:.1f} degrees from {'level' if R_LB is None else 'that of PX4'}"
    fix = "Stand the aircraft level, and correct imu_mounting"
    if measured != declared:
        fix += f": the IMU's {'xyz'[axis]} axis points {measured}, but the file says {declared}"
    return judge("gravity's direction", detail, fix + ".", warn=angle_deg > 4, fail=angle_deg > 15)


def _stillness(gyro: np.ndarray, accel: np.ndarray, noise: ImuNoise, rate_hz: float) -> Finding:
    if not np.ptp(accel, axis=0).any():
        return Finding("IMU at rest", Verdict.FAIL, "its values never change", "Power it off and on.")
    bias = float(np.linalg.norm(gyro.mean(axis=0)))
    # Differences of neighbouring samples leave out slow rocking, and double the variance.
    gyro_white, accel_white = (
        np.diff(values, axis=0).std() / np.sqrt(2 * rate_hz) for values in (gyro, accel)
    )
    noisy = gyro_white > 5 * noise.gyro_white or accel_white > 5 * noise.accel_white
    detail = f"gyro bias {np.degrees(bias):.2f} deg/s, noise densities {gyro_white:.1e} and {accel_white:.1e}"
    fix = "Keep the aircraft still, with its motors off. If this stays, correct the IMU's noise figures."
    return judge("IMU at rest", detail, fix, warn=noisy or bias > 0.1, fail=bias > 0.5)


def _ranges(vehicle: Vehicle, seen: Observation, health: Health) -> Iterator[Finding]:
    if health.problem and not seen.ranges:
        yield _absent("UWB", health)
        return
    for peer in vehicle.peer_indices:
        name, ranges_m = f"range to uav{peer}", [s.range_m for s in seen.ranges if s.peer == peer]
        if ranges_m:
            rate_hz, median_m = len(ranges_m) / seen.duration_s, np.median(ranges_m)
            scatter_m = 1.48 * np.median(np.abs(np.subtract(ranges_m, median_m)))
            detail = f"{median_m:.2f} m, scatter {scatter_m:.2f} m, at {rate_hz:.0f} Hz"
            fix = "Stand the aircraft 6 to 8 m apart, with a clear line between their antennas."
            yield judge(name, detail, fix, warn=rate_hz < 4 or scatter_m > 0.3 or median_m < 3)
        else:
            heard = ", ".join(f"{id:#06x}" for id in sorted(health.unknown_modules))
            detail = f"nothing from module {vehicle.modules.ids[peer]:#06x}"
            fix = f"Correct its uwb_id: we hear {heard}." if heard else "Switch it on, and check its mode."
            # In a larger team, some modules range to one aircraft only.
            yield judge(name, detail, fix, warn=True, fail=not seen.ranges)
