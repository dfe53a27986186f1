"""Sensor data along a prescribed path, with no autopilot or controller in the loop.

    flight = OpenLoopFlight(Scenario(seed=3), spiral(180, to_m=160))
    for index, sample in flight.samples(): ...   # or flight.write(folder), for `longbase replay`

`hil.rough.roughened` gives a scenario the flaws of a real flight.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TextIO

import cv2
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.spatial.transform import Rotation

from drivers.samples import Frame, ImuSample, RangeSample
from hil.faults import Faults
from hil.motion import GRAVITY, STEP_S, Pose, Track
from hil.multirotor import MASS_KG, ROTOR_DRAG_N_S_M
from hil.scenario import Scenario
from hil.scene.terrain import make_terrain
from hil.sensors.camera import Shot
from hil.sensors.clock import Clock
from hil.sensors.payload import TRUTH_PERIOD_NS, Payload
from hil.sensors.uwb import Ranging
from hil.wobble import Wobble
from onboard.records.calibration.writer import write_rig
from onboard.slam.arrays import Array

Sample = ImuSample | RangeSample | Frame

_DRIFT_M_PER_GUST = 0.25  # for each m/s of the scenario's gusts
_HEADERS = {
    "cam0": "filename",
    "imu0": "w_x [rad s^-1],w_y [rad s^-1],w_z [rad s^-1],a_x [m s^-2],a_y [m s^-2],a_z [m s^-2]",
    "uwb0": "peer,range [m]",
    "state_groundtruth_estimate0": "p_x [m],p_y [m],p_z [m],q_w,q_x,q_y,q_z,v_x [m/s],v_y [m/s],v_z [m/s]",
}


@dataclass(frozen=True)
class Course:
    """The formation's centre. `at` maps times to east, north, up and yaw, and must be smooth."""

    duration_s: float
    at: Callable[[Array], tuple[Array | float, ...]]


def hover(duration_s: float, height_m: float) -> Course:
    return Course(duration_s, lambda t: (0.0, 0.0, height_m, 0.0))


def line(duration_s: float, height_m: float, speed_m_s: float = 5.0) -> Course:
    """Eastward through the origin, at speed from the first instant."""
    return Course(duration_s, lambda t: (speed_m_s * (t - duration_s / 2), 0.0, height_m, 0.0))


def spiral(
    duration_s: float,
    from_m: float = 20.0,
    to_m: float = 160.0,
    radius_m: float = 40.0,
    speed_m_s: float = 4.0,
) -> Course:
    """An even climb around the origin, facing along the way."""

    def at(t: Array) -> tuple[Array, ...]:
        turn = speed_m_s * t / radius_m
        return (
            radius_m * np.sin(turn),
            -radius_m * np.cos(turn),
            from_m + (to_m - from_m) * t / duration_s,
            turn,
        )

    return Course(duration_s, at)


class OpenLoopFlight:
    """The scenario's aircraft fly abreast along a course, each with a drift and a wobble of its own.

    The baseline follows the height at the scenario's angle, unless it or `baseline_m` fixes one. The
    scenario's sensor faults count from time zero. All clocks read the world's time, unless `own_clocks`.
    """

    def __init__(
        self, scenario: Scenario, course: Course, baseline_m: float | None = None, own_clocks: bool = False
    ) -> None:
        uwb_seed, *seeds = np.random.SeedSequence(scenario.seed).spawn(1 + scenario.aircraft)
        t = np.arange(0, course.duration_s + 0.1, STEP_S)
        east, north, up, yaw = np.broadcast_arrays(*course.at(t), t)[:4]
        formation = scenario.flight.formation
        depth_m = up / max(math.cos(math.radians(scenario.camera.tilt_deg)), 0.3)
        adaptive_m = 2 * depth_m * math.tan(math.radians(formation.angle_deg) / 2)
        spacing_m = baseline_m or formation.baseline_m or adaptive_m
        terrain, tracks = make_terrain(scenario.terrain), []
        self.aircraft: list[Payload] = []
        for index, seed in enumerate(seeds):
            left_m = (index - (scenario.aircraft - 1) / 2) * spacing_m
            slot = np.stack([east - left_m * np.sin(yaw), north + left_m * np.cos(yaw), up, yaw], 1)
            # Neighbours that are very close move alike, as two cameras on one airframe would.
            air_rng = np.random.default_rng([scenario.seed, index if np.min(spacing_m) >= 1 else 0])
            places = slot + _drift(t, air_rng) * _DRIFT_M_PER_GUST * scenario.wind.gust_m_s
            places[:, :2] += Wobble(scenario.wind.wobble_deg_s, air_rng).shift_m(t)
            tracks.append(Track(_knots(t, places)))
            clock = Clock.random(np.random.default_rng(seed)) if own_clocks else Clock()
            self.aircraft.append(Payload(index, scenario, terrain, tracks[-1], clock, seed))
        self.rigs = [payload.rig for payload in self.aircraft]
        clocks = [each.clock for each in self.aircraft]
        self._ranging = Ranging(scenario.uwb, tracks, clocks, np.random.default_rng(uwb_seed))
        self._faults = Faults(scenario.faults)
        self.duration_ns = round(course.duration_s * 1e9)
        self._steps = iter(range(TRUTH_PERIOD_NS, self.duration_ns + 1, TRUTH_PERIOD_NS))
        self.t_ns = 0  # how far `samples` has got, on the world's clock

    def truth(self, index: int, t_ns: int) -> Pose:
        """The IMU's pose and velocity, at a time on its own aircraft's clock."""
        payload = self.aircraft[index]
        return payload.truth(payload.clock.world(t_ns))

    def samples(self, images: bool = True) -> Iterator[tuple[int, Sample]]:
        """Each aircraft's number and sample, once through. A frame follows the IMU samples that cover it."""
        waiting: list[tuple[int, Shot]] = []
        for t_ns in self._steps:
            self.t_ns = t_ns
            self._faults.advance((t_ns - TRUTH_PERIOD_NS) * 1e-9)
            for index, ranges in enumerate(self._ranging.read(t_ns, self._faults)):
                inertial = self.aircraft[index].imu.read(t_ns, self._faults, rotors_turn=True)
                yield from ((index, sample) for sample in inertial)
                yield from ((index, sample) for sample in ranges)
            yield from ((index, self.aircraft[index].camera.develop(shot)) for index, shot in waiting)
            cameras = enumerate(each.camera for each in self.aircraft if images)
            waiting = [(index, shot) for index, camera in cameras for shot in camera.read(t_ns, self._faults)]
            waiting.sort(key=lambda each: self.aircraft[each[0]].clock.world(each[1].t_ns))

    def write(self, folder: Path, images: Literal["png", "jpg"] = "png") -> None:
        """Write the samples and the truth in EuRoC's layout."""
        if any(payload.clock != Clock() for payload in self.aircraft):
            raise ValueError("EuRoC's layout has one clock for all aircraft")
        mavs = [folder / f"uav{index}" / "mav0" for index in range(len(self.aircraft))]
        with ExitStack() as stack:
            tables = [{name: _table(stack, mav / name) for name in _HEADERS} for mav in mavs]
            for mav, rig in zip(mavs, self.rigs, strict=True):
                write_rig(mav, rig)
                (mav / "cam0" / "data").mkdir(exist_ok=True)
            for index, sample in self.samples():
                for name, cells in self._rows(index, sample, mavs[index], images):
                    print(sample.t_ns, *cells, sep=",", file=tables[index][name])

    def _rows(self, index: int, sample: Sample, mav: Path, images: str) -> list[tuple[str, list[object]]]:
        if isinstance(sample, RangeSample):
            return [("uwb0", [f"uav{sample.peer}", sample.range_m])]
        if isinstance(sample, Frame):
            path = mav / "cam0" / "data" / f"{sample.t_ns}.{images}"
            path.write_bytes(cv2.imencode(path.suffix, sample.image)[1].tobytes())
            return [("cam0", [path.name])]
        R, p, v = self.truth(index, sample.t_ns)
        q = np.roll(Rotation.from_matrix(R).as_quat(), 1)
        return [("imu0", [*sample.gyro, *sample.accel]), ("state_groundtruth_estimate0", [*p, *q, *v])]


def _table(stack: ExitStack, sensor: Path) -> TextIO:
    sensor.mkdir(parents=True, exist_ok=True)
    table = stack.enter_context((sensor / "data.csv").open("w"))
    print(f"#timestamp [ns],{_HEADERS[sensor.name]}", file=table)
    return table


def _drift(t: Array, rng: np.random.Generator) -> Array:
    """East, north, up and yaw, of about unit size and a few seconds' period."""
    total = np.zeros((len(t), 4))
    for rad_s, size in ((0.4, 1.0), (0.9, 0.7), (1.9, 0.25), (4.0, 0.04)):
        total += size * np.sin(rad_s * rng.uniform(0.8, 1.2, 4) * t[:, None] + rng.uniform(0, math.tau, 4))
    return total * (1.0, 1.0, 0.5, 0.1)


def _knots(t: Array, places: Array) -> Array:
    """A multirotor leans into its acceleration and its drag, so its path decides its attitude."""
    path = CubicSpline(t, places[:, :3])
    p, v, a = path(t), path(t, 1), path(t, 2)
    up = a + (0, 0, GRAVITY) + v * (1, 1, 0) * ROTOR_DRAG_N_S_M / MASS_KG
    up /= np.linalg.norm(up, axis=1, keepdims=True)
    w, x, y = 1 + up[:, 2], -up[:, 1], up[:, 0]  # the shortest turn from the vertical, then the yaw
    cos, sin = np.cos(places[:, 3] / 2), np.sin(places[:, 3] / 2)
    q = np.stack([w * cos, x * cos + y * sin, y * cos - x * sin, w * sin], 1) / np.sqrt(2 * w)[:, None]
    turning = CubicSpline(t, q)
    rate, spin_up = (
        2 * (q[:, :1] * change[:, 1:] - change[:, :1] * q[:, 1:] - np.cross(q[:, 1:], change[:, 1:]))
        for change in (turning(t, 1), turning(t, 2))
    )
    return np.hstack([p, v, a, q, rate, spin_up])
