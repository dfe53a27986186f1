"""Updates the filter from one image, and judges whom to believe. See docs/estimator.md#the-filter."""

from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Vec3, bare_kernel, median
from onboard.slam.geometry.camera import ray_error
from onboard.slam.geometry.rotation import norm
from onboard.slam.geometry.triples import apply, column, minus, plus, put_vector, skew, vector
from onboard.slam.mapping.points import Points, Sightings, Stage
from onboard.slam.tracking import ransac
from onboard.slam.tracking.ekf import POSE, Filter
from onboard.slam.tracking.ransac import whiten

_SEED = Stage.SEED  # a kernel cannot read a class
_ENOUGH_VOTERS = 20
_OUTVOTED_SHARE = 0.75
_SURPRISE = 16.8  # chi-squared with six degrees of freedom, 99 %
_SEED_SLIP_SHARE = 0.15
_SEEDS_PATIENCE_NS = 250_000_000  # without a fix, after which even seeds may outvote the IMU
_RUNAWAY_NS = 500_000_000  # two surprises within this, in the same direction, are no accident
_SHORTEST_RUNAWAY_S = 0.2


class Fix(NamedTuple):
    state: Filter
    inliers: Array  # a mask of the sightings
    ground_W: Array  # their points
    depth_m: float  # and the median depth of those


class Corrector:
    """`sigma_gain` allows for errors that are the same from frame to frame, and so do not average out."""

    def __init__(self, start_ns: int, sigma_gain: float) -> None:
        self._sigma_gain = sigma_gain
        self._surprise = start_ns, np.zeros(3)  # the last one: when, and the shift that it asked for
        self.last_fix_ns = start_ns

    def correct(self, state: Filter, T_WC: Array, points: Points, sightings: Sightings) -> Fix | None:
        """None if too few sightings agree."""
        rows = points.ids.searchsorted(sightings.ids)
        stages = points.stage[rows]
        errors, J, depths = np.empty((len(rows), 2)), np.empty((len(rows), 2, 6)), np.empty(len(rows))
        known = points.position, points.covariance, points.stage, points.noise
        seen = rows, sightings.rays, sightings.sigmas
        _linearise(T_WC, state.p_MS, known, seen, self._sigma_gain, (errors, J, depths))

        voters = _voters(stages)
        if np.count_nonzero(voters) < ransac.MIN_INLIERS:
            return None
        votes = errors.compress(voters, axis=0), J.compress(voters, axis=0)
        free_step, agreeing = ransac.consensus(*votes)
        support = np.count_nonzero(agreeing)
        if support < max(ransac.MIN_INLIERS, len(agreeing) / 4):
            return None
        step, used, surprise = ransac.fit_near(*votes, state.covariance[POSE, POSE].copy())
        # Points outvote the prediction only if no pose near it satisfies most of them.
        outvoted = np.count_nonzero(used) < max(_OUTVOTED_SHARE * support, ransac.MIN_INLIERS)
        if outvoted and self._may_outvote(state.t_ns, stages[voters][agreeing]):
            state = self._surprised(state.doubting_pose(free_step), free_step[3:])
            step, used = free_step, agreeing
        elif surprise > _SURPRISE:
            state = self._surprised(state, free_step[3:])
        if np.count_nonzero(used) < ransac.MIN_INLIERS:
            return None

        self.last_fix_ns = state.t_ns
        inliers = ransac.agreeing(errors, J, step) & (stages != Stage.DOUBTED)
        ground_W = points.position.take(rows[inliers], axis=0)
        state = state.updated(*ransac.normal_equations(*votes, used))
        return Fix(state, inliers, ground_W, float(median(depths[inliers])))

    def _may_outvote(self, t_ns: int, stages: Array) -> bool:
        enough_proven = np.count_nonzero(stages > Stage.SEED) >= _ENOUGH_VOTERS / 2
        return bool(enough_proven) or t_ns - self.last_fix_ns > _SEEDS_PATIENCE_NS

    def _surprised(self, state: Filter, shift: Vec3) -> Filter:
        """One surprise is put down to the image. A second one the same way casts doubt on the motion."""
        (last_ns, last_shift), self._surprise = self._surprise, (state.t_ns, shift)
        unseen_ns = state.t_ns - self.last_fix_ns
        repeated = state.t_ns - last_ns < _RUNAWAY_NS and shift @ last_shift > 0
        if repeated or unseen_ns > _RUNAWAY_NS:
            return state.doubting_motion(norm(shift), max(unseen_ns * 1e-9, _SHORTEST_RUNAWAY_S))
        return state


@bare_kernel
def _linearise(
    T_WC: Array,
    p_WS: Vec3,
    points: tuple[Array, ...],
    seen: tuple[Array, ...],
    sigma_gain: float,
    out: tuple[Array, ...],
) -> None:
    """Fill each sighting's whitened error, its Jacobian for the IMU's pose, and its depth."""
    positions, covariances, stages, noises = points
    rows, rays, sigmas = seen
    errors, J, depths = out
    by_lever = skew(minus(column(T_WC, 0, 3), vector(p_WS, 0)))
    for i in range(len(rows)):
        point = rows[i]
        x, y, depths[i] = ray_error(T_WC, positions[point], rays[i], J[i])
        sigma = sigmas[i] * noises[point] * sigma_gain
        if stages[point] == _SEED:  # one that is far out is at another depth, so its Jacobian is wrong
            sigma += _SEED_SLIP_SHARE * max(abs(x), abs(y))
        errors[i, 0], errors[i, 1] = whiten(x, y, depths[i], J[i], covariances[point], sigma)
        for axis in range(2):
            by_turn, by_shift = vector(J[i, axis], 0), vector(J[i, axis], 3)
            put_vector(J[i, axis], 0, plus(by_turn, apply(by_lever, by_shift), 1.0))


def _voters(stages: Array) -> Array:
    """New points may be on water, or far from their guessed depths. They vote for lack of proven ones."""
    for least in (Stage.OPTIMISED, Stage.TRIANGULATED):
        if np.count_nonzero(voters := stages >= least) >= _ENOUGH_VOTERS:
            return voters
    return stages >= Stage.SEED
