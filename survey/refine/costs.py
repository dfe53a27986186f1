"""The live estimator's terms as costs for either solver. See docs/map.md#refinement.

A call into Python costs more than a hundred observations do, so one cost holds a whole cluster,
or seconds of ranges. A pose's parameters are its step (see `pose.plus`) from a reference pose.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.lapack import dpotrf

from onboard.slam.arrays import Array, kernel
from onboard.slam.geometry import pose
from onboard.slam.geometry.lens import LENS_SIZE, LensInUse, lens_jacobians
from onboard.slam.geometry.triples import apply, put_vector, right_jacobian, vector
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.window.imu_terms import END_COLUMNS, ImuTerms
from onboard.slam.window.ranges import RangeTerm
from onboard.slam.window.reprojection import LensModel, Reprojection, corrected_rays, fitted_rays
from onboard.slam.window.variables import CALIBRATION_SIZE, FIRST_BIAS, Variables
from survey.refine.ties import Cluster, settle

CONVERGED = 0.2  # a fall in cost of 0.5 is a move of one sigma
# Drift and scale are the softest modes, and the ones to be removed: the usual damping would freeze them.
LEAST_DAMPING = 1e-13

_NO_POSES, _NO_MOTIONS, _NO_POINTS = np.empty((0, 4, 4)), np.empty((0, 9)), np.empty((0, 3))
_JITTER = 1e-12  # of the diagonal: a cluster alone fixes neither its frame nor its scale
_POINT_DAMPING = 1e-4


class Cost:
    """Its parameters are in blocks: some poses, then blocks of the other sizes."""

    def __init__(self, references: Array, other_sizes: Sequence[int], residuals: int) -> None:
        self._references, self.residuals = references, residuals
        self.sizes = [6] * len(references) + list(other_sizes)

    def errors(self, poses: Array, others: Array, linearise: bool) -> tuple[Array, Array | None]:
        """The residuals and, if asked, their Jacobian for the poses' perturbations and the others."""
        raise NotImplementedError

    def evaluate(self, parameters: Array, linearise: bool) -> tuple[Array, Array | None]:
        """The residuals and, if asked, their Jacobian for the parameters."""
        steps = parameters[: 6 * len(self._references)].reshape(-1, 6)
        residuals, J = self.errors(pose.plus(self._references, steps), parameters[steps.size :], linearise)
        if J is not None:
            _chain_to_steps(J, steps)
        return residuals, J


class Term(NamedTuple):
    cost: Cost
    columns: Array  # where its parameters are in the vector of all unknowns


Section = list[Term]  # those of a few seconds


@kernel
def _chain_to_steps(J: Array, steps: Array) -> None:
    """Turn a Jacobian for perturbations of the poses into one for their steps."""
    for k in range(len(steps)):
        right = right_jacobian(vector(steps[k], 0))  # the transpose of the left one
        for row in range(len(J)):
            put_vector(J[row], 6 * k, apply(right, vector(J[row], 6 * k)))


def square_root(cost: float, H: Array, g: Array) -> tuple[Array, Array]:
    """Residuals r and a Jacobian J with r'r = 2 cost, J'J = H and J'r = g: all that a solver uses."""
    H = H + np.diag(_JITTER * np.abs(H.diagonal()) + 1e-9)
    root, failed = dpotrf(H)
    if failed:  # rounding, where eliminating a point cancels nearly all that it added
        lowest, *_, highest = np.linalg.eigvalsh(H)
        root = dpotrf(H + (_JITTER * highest - 2 * lowest) * np.eye(len(H)))[0]
    explained = solve_triangular(root, g, trans="T", check_finite=False)
    rest = math.sqrt(max(2 * cost - explained @ explained, 0.0))
    return np.r_[explained, rest], np.vstack([root, np.zeros(len(g))])


def _cost_alone(cost: float, columns: int) -> tuple[Array, None]:
    return np.r_[np.zeros(columns), math.sqrt(2 * cost)], None


class ClusterCost(Cost):
    """A cluster's reprojection errors, with each point at its best place for the poses given.

    After the poses come the corrections to `lenses`; `slots` says which of these each pose looks through.
    `widening` stretches the Cauchy loss, so that errors of many sigmas still pull.
    """

    def __init__(
        self, references: Array, cluster: Cluster, lenses: list[LensInUse], slots: Array, widening: float
    ) -> None:
        super().__init__(
            references, [LENS_SIZE] * len(lenses), 6 * len(references) + LENS_SIZE * len(lenses) + 1
        )
        self.cluster, self._gain = cluster, widening**2
        seen = replace(cluster.seen, sigmas=cluster.seen.sigmas * widening)
        damping = np.full(len(cluster.points), _POINT_DAMPING / self._gain)
        self._term = Reprojection(seen, damping, _lens_model(references, cluster, lenses, slots))
        self._hold(references, cluster.points)

    def settled(self, poses: Array, corrections: Array) -> Cluster:
        """The cluster as it is with these poses, and with these corrections to each pose's lens."""
        by_slot = corrections[np.unique(self._term.lens_model.slots, return_index=True)[1]]
        points, rays = self._points_and_rays(poses, by_slot)
        return replace(self.cluster, points=points, seen=replace(self.cluster.seen, rays=rays))

    def _hold(self, poses: Array, points: Array) -> None:
        """The points ride with the anchor and grow with the cluster, so they start near their place."""
        self._shape_C = pose.apply(pose.inverse(poses[0]), points) / _extent_m(poses)

    def _points_and_rays(self, poses: Array, lenses: Array) -> tuple[Array, Array]:
        points, seen = pose.apply(poses[0], self._shape_C * _extent_m(poses)), self._term.observations
        rays = corrected_rays(seen.rays, seen.pose, self._term.lens_model, lenses)
        settle(poses, points, replace(seen, rays=rays), 3)
        return points, rays

    def errors(self, poses: Array, others: Array, linearise: bool) -> tuple[Array, Array | None]:
        lenses = others.reshape(-1, LENS_SIZE)
        x = Variables(poses, _NO_MOTIONS, np.empty(0), self._points_and_rays(poses, lenses)[0], lenses)
        if not linearise:
            return _cost_alone(self._gain * self._term.cost(x), x.size)
        self._hold(poses, x.points)
        H, g = np.zeros((x.size, x.size)), np.zeros(x.size)
        cost, _ = self._term.linearise(x, H, g)
        return square_root(self._gain * cost, self._gain * H, self._gain * g)


def _extent_m(poses: Array) -> float:
    return float(np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3]))


def _lens_model(poses: Array, cluster: Cluster, lenses: list[LensInUse], slots: Array) -> LensModel:
    seen = cluster.seen
    # At the observed rays, the Jacobians would say that a longer focal length shrinks the noise.
    fitted = fitted_rays(poses, cluster.points, seen.pose, seen.point, seen.rays)
    jacobians = np.empty((len(seen), 2, LENS_SIZE))
    for slot, lens in enumerate(lenses):
        rows = slots[seen.pose] == slot
        jacobians[rows] = lens_jacobians(lens.camera, fitted[rows])
    return LensModel(slots, np.array([lens.correction for lens in lenses])[slots], jacobians)


class RangeCost(Cost):
    """Ranges that one aircraft measured to one peer. The last parameter is the pair's bias."""

    def __init__(self, references: Array, term: RangeTerm) -> None:
        super().__init__(references, [1], 6 * len(references) + 2)
        self._term, size = term, 6 * len(references)
        self._columns = np.r_[:size, size + FIRST_BIAS + term.ranges.peer[0]]

    def range_errors(self, bias_m: float) -> Array:
        """Each range's residual in sigmas, at the reference poses."""
        return self._term.errors(self._variables(self._references, bias_m))[0]

    @staticmethod
    def _variables(poses: Array, bias_m: float) -> Variables:
        return Variables(poses, _NO_MOTIONS, np.full(CALIBRATION_SIZE, bias_m), _NO_POINTS)

    def errors(self, poses: Array, others: Array, linearise: bool) -> tuple[Array, Array | None]:
        x = self._variables(poses, others[0])
        if not linearise:
            return _cost_alone(self._term.cost(x), len(self._columns))
        H, g = np.zeros((x.size, x.size)), np.zeros(x.size)
        cost = self._term.linearise(x, H, g)
        return square_root(cost, H[np.ix_(self._columns, self._columns)], g[self._columns])


class ImuCost(Cost):
    """The IMU between two keyframes. After their poses come their motions, then the calibration."""

    def __init__(self, references: Array, ends: tuple[Inertial, Inertial], T_SC: Array) -> None:
        super().__init__(references, [9, 9, 4], 15)
        self._term = ImuTerms(ends, T_SC)

    def errors(self, poses: Array, others: Array, linearise: bool) -> tuple[Array, Array | None]:
        x = Variables(poses, others[:18].reshape(2, 9), others[18:], _NO_POINTS)
        (error,), (J,) = self._term.errors_and_jacobians(x)
        by_pose_a, by_motion_a, by_calibration_a = np.hsplit(J[:, :END_COLUMNS], [6, 15])
        by_pose_b, by_motion_b, by_calibration_b = np.hsplit(J[:, END_COLUMNS:], [6, 15])
        by_calibration = by_calibration_a + by_calibration_b
        return error, np.hstack([by_pose_a, by_pose_b, by_motion_a, by_motion_b, by_calibration])


class PriorCost(Cost):
    """One block, drawn to a mean."""

    def __init__(self, mean: Array, sigmas: Array) -> None:
        super().__init__(_NO_POSES, [len(mean)], len(mean))
        self._mean, self._sigmas = mean, sigmas

    def errors(self, poses: Array, others: Array, linearise: bool) -> tuple[Array, Array | None]:
        return (others - self._mean) / self._sigmas, np.diag(1 / self._sigmas)
