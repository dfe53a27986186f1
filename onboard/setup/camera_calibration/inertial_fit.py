"""The lens, the shutter, the camera's pose on the IMU and their time offset, in one adjustment.

The IMU links each view's pose to the next. It also gives the target's true size and which way is down, so
the target may be printed at any scale and hung at any angle.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.spatial.transform import Rotation

from formation.geometry import GRAVITY_M_S2
from onboard.setup.camera_calibration.alignment import LONGEST_INTERVAL_S, align
from onboard.setup.camera_calibration.imu_record import ImuRecord, Increments
from onboard.setup.camera_calibration.lens_fit import Fit, lens_priors, prior
from onboard.setup.camera_calibration.solver import Term, Values, solve
from onboard.slam.arrays import Array
from onboard.slam.rig import ImuNoise

_SEEN = ("intrinsics", "distortion", "print", "readout_s", "turn", "p_TC")
_INTEGRATED = ("offset_s", "jitter_s", "biases", "gyro_gain")
_FELT = (*_INTEGRATED, "mount", "p_SC", "gravity_T", "scale", "turn", "p_TC", "v_T")
_JITTER_S = 0.0005  # of a frame's stamp
_DISTRUST_AT_FIRST = 30.0
_MOST_ROUNDS, _SETTLED = 5, 1.25
_RATE_SPAN_S = 0.01
_SYMMETRIC = [[0, 3, 4], [3, 1, 5], [4, 5, 2]]  # a gain that turned the gyro's axes would be the mount again
_FAINTEST = ImuNoise(1e-5, 1e-6, 1e-4, 1e-5)


@dataclass(frozen=True)
class InertialFit(Fit):
    R_SC: Rotation
    imu_noise_ratio: float  # how much noisier the IMU seems than its file says


def fit_with_imu(lens: Fit, t_s: Array, rows: int, imu: ImuRecord, noise: ImuNoise) -> InertialFit:
    """Each round weighs the corners and the IMU by the errors that the last one left."""
    problem = _Problem(lens, t_s, rows, imu, noise)
    values, sigma_px, ratio = problem.start, lens.corners.doubt_px(lens.errors_px), _DISTRUST_AT_FIRST
    for _ in range(_MOST_ROUNDS):
        solution = solve(problem.terms(sigma_px, ratio), values)
        values, before = solution.values, np.array([sigma_px, ratio])
        errors_px = problem.errors_px(values)
        sigma_px, ratio = lens.corners.doubt_px(errors_px), max(ratio * solution.noise_ratios[1], 1.0)
        if np.abs(np.log(before / (sigma_px, ratio))).max() < np.log(_SETTLED):
            break
    return InertialFit(lens.corners, solution, errors_px, problem.R_SC(values), ratio)


class _Problem:
    def __init__(self, lens: Fit, t_s: Array, rows: int, imu: ImuRecord, noise: ImuNoise) -> None:
        self._corners, self._t_s, self._imu = lens.corners, t_s, imu
        floored = {name: max(least, getattr(noise, name)) for name, least in vars(_FAINTEST).items()}
        self._noise = replace(noise, **floored)
        self._row_share = lens.corners.pixels[:, 1:] / (rows - 1) - 0.5
        R_TC = lens.corners.attitudes(lens.solution.values)
        self._first_R_SC, offset_s = align(t_s, R_TC, imu)
        linked = (np.diff(t_s) < LONGEST_INTERVAL_S) & imu.covers(t_s[:-1] + offset_s, t_s[1:] + offset_s)
        self._first = first = np.flatnonzero(linked)
        self._dt = np.diff(t_s)[first, None]
        self._increments = lru_cache(maxsize=2)(self._integrate)

        forces_S = imu.means(t_s[first] + offset_s, t_s[first + 1] + offset_s)[1]
        up_T = (R_TC[first] * self._first_R_SC.inv()).apply(forces_S).mean(axis=0)
        self.start: Values = lens.solution.values | {
            "readout_s": np.zeros(1),
            "mount": np.zeros(3),  # a turn of the first R_SC, about the IMU's axes
            "p_SC": np.zeros(3),
            "offset_s": np.array([offset_s]),
            "gravity_T": -up_T * GRAVITY_M_S2 / np.linalg.norm(up_T),
            "scale": np.ones(1),  # the target's true size over the stated one
            "gyro_gain": np.zeros(6),
            "v_T": np.gradient(lens.solution.values["p_TC"], t_s, axis=0),  # the IMU's
            "jitter_s": np.zeros((len(t_s), 1)),
            "biases": np.zeros((len(t_s), 6)),
        }

    def terms(self, sigma_px: float, noise_ratio: float) -> list[Term]:
        return [
            Term(lambda values: self.errors_px(values) / sigma_px, _SEEN, self._corners.view),
            Term(lambda values: self._imu_errors(values) / noise_ratio, _FELT, self._first, links=True),
            Term(self._bias_walk, ["biases"], np.arange(len(self._t_s) - 1), links=True, robust=False),
            Term(lambda values: values["jitter_s"] / _JITTER_S, ["jitter_s"], np.arange(len(self._t_s))),
            Term(_gravity_size, ["gravity_T"], np.zeros(1, int), robust=False),
            *lens_priors(),
            prior("gyro_gain", 0.0, 0.03),
            prior("scale", 1.0, 1.0),
            prior("p_SC", 0.0, 0.5),
        ]

    def R_SC(self, values: Values) -> Rotation:
        return Rotation.from_rotvec(values["mount"]) * self._first_R_SC

    def errors_px(self, values: Values) -> Array:
        """Each row of the image is seen from where the camera had got to by then."""
        corners, R_CS, t_s = self._corners, self.R_SC(values).inv(), self._t_s + values["offset_s"]
        rate_S = self._imu.means(t_s - _RATE_SPAN_S, t_s + _RATE_SPAN_S)[0] - values["biases"][:, :3]
        v_C = corners.attitudes(values).apply(values["v_T"], inverse=True)
        v_C = (v_C + R_CS.apply(np.cross(rate_S, values["p_SC"]))) / values["scale"]
        points_C = corners.points_C(values)
        flow_C = np.cross(R_CS.apply(rate_S)[corners.view], points_C) + v_C[corners.view]
        return corners.errors_px(values, points_C - flow_C * self._row_share * values["readout_s"])

    def _imu_errors(self, values: Values) -> Array:
        a, b = self._first, self._first + 1  # the views at the ends of each interval
        g = values["gravity_T"]
        dt = self._dt + values["jitter_s"][b] - values["jitter_s"][a]
        felt = self._increments(*(values[name].tobytes() for name in _INTEGRATED))
        R_TS = self._corners.attitudes(values) * self.R_SC(values).inv()
        p = values["scale"] * values["p_TC"] - R_TS.apply(values["p_SC"])
        v = values["v_T"]
        R_ST = R_TS[a].inv()
        turn = (felt.R.inv() * R_ST * R_TS[b]).as_rotvec()
        speed = R_ST.apply(v[b] - v[a] - g * dt) - felt.v
        # Less what the error in speed explains, which leaves the two independent.
        place = R_ST.apply(p[b] - p[a] - v[a] * dt - g * dt**2 / 2) - felt.p - speed * dt / 2
        gyro, accel = self._noise.gyro_white * np.sqrt(dt), self._noise.accel_white * np.sqrt(dt)
        return np.hstack([turn / gyro, speed / accel, place / (accel * dt / np.sqrt(12))])

    def _integrate(self, offset_s: bytes, jitter_s: bytes, biases: bytes, gyro_gain: bytes) -> Increments:
        """It takes bytes so as to be cached: most nudges leave these alone."""
        t_s, first = self._t_s + np.frombuffer(offset_s) + np.frombuffer(jitter_s), self._first
        gain = np.eye(3) + np.frombuffer(gyro_gain)[_SYMMETRIC]
        return self._imu.increments(
            t_s[first], t_s[first + 1], np.frombuffer(biases).reshape(-1, 6)[first], gain
        )

    def _bias_walk(self, values: Values) -> Array:
        walks = np.repeat([self._noise.gyro_walk, self._noise.accel_walk], 3)
        return np.diff(values["biases"], axis=0) / (walks * np.sqrt(np.diff(self._t_s))[:, None])


def _gravity_size(values: Values) -> Array:
    """Loosely, for the accelerometer has a scale error of its own."""
    return np.array([[np.linalg.norm(values["gravity_T"]) / GRAVITY_M_S2 - 1]]) / 0.01
