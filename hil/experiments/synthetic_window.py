"""A window with known truth and no images, on which to test and time the solver."""

from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import rays_and_depths
from onboard.slam.inertial.buffer import GRAVITY_W, ImuSpan
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.messages import Ranges
from onboard.slam.window.imu_terms import ImuTerms
from onboard.slam.window.prior import Pull
from onboard.slam.window.ranges import RangeTerm, place_on_splines
from onboard.slam.window.reprojection import Observations, Reprojection
from onboard.slam.window.solver import Objective
from onboard.slam.window.variables import CALIBRATION_SIZE, Variables

_HEIGHT_M, _BASELINE_M, _SPEED_M_S = 50.0, 9.0, 4.0
_RANGE_HZ, _RANGE_SIGMA_M = 30, 0.1
_IMU_STEP_S, _IMU_DENSITIES = 0.005, np.array([2e-4, 2e-3, 2e-5, 3e-3])
_T_SC = pose.make(rotation.exp(np.array([3.0, 0.2, -0.1])), np.array([0.1, 0.02, -0.05]))


@dataclass(frozen=True)
class SyntheticWindow:
    """Aircraft 0's keyframes come first, and have the IMU terms."""

    truth: Variables
    guess: Variables
    reprojection: Reprojection
    ranges: RangeTerm
    imu: ImuTerms
    anchor: Pull  # holds the first pose, which fixes the frame

    @property
    def objective(self) -> Objective:
        return Objective(self.reprojection, [self.ranges, self.imu, self.anchor])


def synthetic_window(
    keyframes: int, points: int, seed: int = 0, interval_s: float = 0.35, track: int = 14, sigma: float = 3e-4
) -> SyntheticWindow:
    """`keyframes` is for each aircraft. A point is seen from up to `track` of them in a row, by both."""
    random = np.random.default_rng(seed)
    own, motions, chain = _inertial_track(keyframes, interval_s, random)
    beside = random.normal((0, 0, 0, 0.3, _BASELINE_M, 0), np.repeat([0.02, 0.05], 3), (keyframes, 6))
    poses = np.concatenate([own, pose.plus(own, beside)])

    births = np.arange(points) % max(keyframes - 2, 1)
    births[::3] = np.maximum(births[::3] - track // 2, 0)
    ground = own[births, :3, 3] + random.uniform((-25, -15, -8), (35, 25, 8), (points, 3)) - (0, 0, _HEIGHT_M)
    ages = np.tile(np.arange(keyframes), 2)[:, None] - births
    pose_rows, point_rows = np.nonzero((ages >= 0) & (ages < track))
    rays = np.vstack([rays_and_depths(T, ground[point_rows[pose_rows == k]])[0] for k, T in enumerate(poses)])
    rays += random.normal(0, sigma, rays.shape) * np.where(random.random((len(rays), 1)) < 0.02, 30, 1)
    seen = Observations(pose_rows, point_rows, rays, np.full(len(rays), sigma))

    stamps_ns = np.rint(np.r_[:keyframes, np.arange(keyframes) + 0.2] * interval_s * 1e9).astype(np.int64)
    truth = Variables(poses, motions, np.zeros(CALIBRATION_SIZE), ground, stamps_ns=stamps_ns)
    step = np.zeros(truth.size)
    step[: truth.first_motion] = random.normal(0, np.tile(np.repeat([3e-4, 0.02], 3), len(poses)))
    guess = truth.plus(step, random.normal(0, 0.03, ground.shape))
    return SyntheticWindow(
        truth,
        guess,
        Reprojection(seen, np.full(points, 1e-6)),
        _ranges(truth, stamps_ns, random),
        ImuTerms(chain, _T_SC),
        Pull.holding(truth, np.array([0]), np.full(6, 1e6)),
    )


def _inertial_track(
    count: int, interval_s: float, random: np.random.Generator
) -> tuple[Array, Array, list[Inertial]]:
    """Camera poses and motions that follow from made-up IMU readings, which then get their noise."""
    R, p, v = np.eye(3), np.zeros(3), np.array([_SPEED_M_S, 0.0, 0.0])
    poses, motions, chain = [], [], [Inertial(0.0, random.normal(0, 0.1, 3), np.zeros(9), None)]
    dt = np.full(round(interval_s / _IMU_STEP_S), _IMU_STEP_S)
    for _ in range(count):
        poses.append(pose.make(R, p) @ _T_SC)
        motions.append(np.r_[v, np.zeros(6)])
        rate = random.normal(0, 0.1, 3) - rotation.log(R)
        force = (random.normal(0, 0.5, 3) - GRAVITY_W - (v - (_SPEED_M_S, 0, 0))) @ R
        readings = np.tile(np.r_[rate, force], (len(dt), 1))
        exact = preintegrate(ImuSpan(dt, readings, _IMU_DENSITIES), np.zeros(6))
        readings = random.normal(readings, np.repeat(_IMU_DENSITIES[:2], 3) / np.sqrt(_IMU_STEP_S))
        chain.append(
            Inertial(0.0, rate, np.zeros(9), preintegrate(ImuSpan(dt, readings, _IMU_DENSITIES), np.zeros(6)))
        )
        p = p + (v + GRAVITY_W * exact.duration_s / 2) * exact.duration_s + R @ exact.position
        R, v = R @ exact.rotation, v + GRAVITY_W * exact.duration_s + R @ exact.velocity
    return np.array(poses), np.array(motions), chain[:count]


def _ranges(truth: Variables, knots_ns: Array, random: np.random.Generator) -> RangeTerm:
    count = len(knots_ns) // 2
    t_ns = np.arange(0, knots_ns[-1], 10**9 // _RANGE_HZ)
    unmeasured = Ranges(t_ns, np.ones(len(t_ns), np.int64), np.zeros(len(t_ns)))
    placed = place_on_splines(unmeasured, 0, np.repeat([0, 1], count), knots_ns)
    term = RangeTerm(placed, np.tile([0.05, -0.2, -0.1], (2 * count, 1)), _RANGE_SIGMA_M)
    measured = random.normal(term.errors(truth)[0] * _RANGE_SIGMA_M, _RANGE_SIGMA_M)
    return replace(term, ranges=replace(placed, range_m=measured))
