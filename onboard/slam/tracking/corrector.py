"""Updates the filter from one image, and judges whom to believe. See docs/estimator.md#the-filter."""

from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Vec3
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import rays_and_depths
from onboard.slam.geometry.rotation import norm
from onboard.slam.mapping.points import Points, Sightings, Stage
from onboard.slam.tracking import ransac
from onboard.slam.tracking.ekf import POSE, Filter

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
    depth_m: float  # and the median of those


class Corrector:
    """`sigma_gain` allows for errors that are the same from frame to frame, and so do not average out."""

    def __init__(self, start_ns: int, sigma_gain: float) -> None:
        self._sigma_gain = sigma_gain
        self._surprise = start_ns, np.zeros(3)  # the last one: when, and the shift that it asked for
        self.last_fix_ns = start_ns

    def correct(self, state: Filter, T_WC: Array, points: Points, sightings: Sightings) -> Fix | None:
        """None if too few sightings agree."""
        rows = points.ids.searchsorted(sightings.ids)
        positions, stages = points.position.take(rows, axis=0), points.stage[rows]
        predicted, depths = rays_and_depths(T_WC, positions)
        # A seed that is far from where it was expected is at another depth, so its Jacobian is wrong.
        slips = np.maximum(*np.abs(predicted - sightings.rays).T) * (stages == Stage.SEED)
        sigmas = sightings.sigmas * points.noise[rows] * self._sigma_gain + _SEED_SLIP_SHARE * slips
        covariances = points.covariance.take(rows, axis=0)
        errors, J = ransac.whitened_errors(T_WC, positions, covariances, sightings.rays, sigmas)
        J = (J.reshape(-1, 6) @ pose.lever_jacobian(T_WC[:3, 3] - state.p_MS)).reshape(J.shape)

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
        depths = np.sort(depths[inliers])
        state = state.updated(*ransac.normal_equations(*votes, used))
        return Fix(state, inliers, positions.compress(inliers, axis=0), float(depths[len(depths) // 2]))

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


def _voters(stages: Array) -> Array:
    """New points may be on water, or far from their guessed depths. They vote for lack of proven ones."""
    for least in (Stage.OPTIMISED, Stage.TRIANGULATED):
        if np.count_nonzero(voters := stages >= least) >= _ENOUGH_VOTERS:
            return voters
    return stages >= Stage.SEED
