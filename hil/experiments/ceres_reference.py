"""The same window, solved by Ceres: the reference for our solver. It shares only the residuals."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pyceres

from hil.experiments.synthetic_window import SyntheticWindow
from onboard.slam.arrays import Array
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.triangulation import ray_jacobians
from onboard.slam.window.imu_terms import END_COLUMNS, ImuTerms
from onboard.slam.window.variables import CAUCHY_SCALE, Variables

Residual = Callable[[Sequence[Array]], tuple[Array, Sequence[Array]]]  # blocks -> error, Jacobians


class _Cost(pyceres.CostFunction):
    def __init__(self, residual: Residual, blocks: Sequence[Array]) -> None:
        super().__init__()
        self._residual = residual
        self.set_num_residuals(len(residual(blocks)[0]))
        self.set_parameter_block_sizes([len(block) for block in blocks])

    def Evaluate(
        self, blocks: Sequence[Array], error: Array, jacobians: Sequence[Array | None] | None
    ) -> bool:
        error[:], computed = self._residual([np.array(block) for block in blocks])
        for wanted, J in zip(jacobians or (), computed, strict=False):
            if wanted is not None:
                wanted[:] = J.ravel()
        return True


class _Residuals:
    """A pose's block is its offset from the window's guess, so Ceres needs no manifold."""

    def __init__(self, window: SyntheticWindow) -> None:
        self._window, self._guess = window, window.guess

    def _pose(self, row: int, offset: Array) -> tuple[Array, Array]:
        """The pose, and the Jacobian of its perturbation for its offset."""
        J = np.eye(6)
        J[:3, :3] = rotation.right_jacobian(-offset[:3])
        return pose.plus(self._guess.poses[row][None], offset[None])[0], J

    def sighting(self, i: int, blocks: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        seen = self._window.reprojection.observations
        T_WC, J_offset = self._pose(seen.pose[i], blocks[0])
        (error,), (J,), _ = ray_jacobians(T_WC, blocks[1][None], seen.rays[i][None])
        return error / seen.sigmas[i], [J @ J_offset / seen.sigmas[i], -J[:, 3:] / seen.sigmas[i]]

    def range(self, i: int, rows: Array, blocks: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        term, poses = self._window.ranges, self._guess.poses.copy()
        poses[rows], J_offsets = map(np.array, zip(*map(self._pose, rows, blocks), strict=True))
        error, J = replace(term, ranges=term.ranges[i : i + 1]).errors(replace(self._guess, poses=poses))
        by_knot, knots = J[0, :48].reshape(8, 6), term.ranges.poses[i]
        return error, [
            by_knot[knots == row].sum(0) @ J_offset for row, J_offset in zip(rows, J_offsets, strict=True)
        ]

    def imu(self, k: int, blocks: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        term = self._window.imu
        (T_first, J_first), (T_second, J_second) = self._pose(k - 1, blocks[0]), self._pose(k, blocks[2])
        ends = replace(self._guess, poses=np.array([T_first, T_second]), motions=np.array(blocks[1::2]))
        (error,), (J,) = ImuTerms(term.chain[k - 1 : k + 1], term.T_SC).errors_and_jacobians(ends)
        later = J[:, END_COLUMNS:]
        return error, [J[:, :6] @ J_first, J[:, 6:15], later[:, :6] @ J_second, later[:, 6:15]]

    def anchor(self, blocks: Sequence[Array]) -> tuple[Array, Sequence[Array]]:
        anchor = self._window.anchor
        T_WC, J = self._pose(0, blocks[0])
        offset, root = pose.minus(T_WC[None], anchor.references)[0], np.sqrt(anchor.weights)
        J[:3] = rotation.inverse_right_jacobian(-offset[:3]) @ J[:3]
        return root * offset, [root[:, None] * J]


def solve_with_ceres(window: SyntheticWindow, iterations: int) -> tuple[Variables, float, float]:
    """The solution, its cost, and the seconds that Ceres spent in its own linear solver."""
    guess, residuals, problem = window.guess, _Residuals(window), pyceres.Problem()
    offsets = [np.zeros(6) for _ in guess.poses]
    motions, points = [each.copy() for each in guess.motions], [each.copy() for each in guess.points]
    cauchy, costs = pyceres.CauchyLoss(CAUCHY_SCALE), []

    def add(residual: Residual, loss: object, blocks: list[Array]) -> None:
        costs.append(_Cost(residual, blocks))
        problem.add_residual_block(costs[-1], loss, blocks)

    seen = window.reprojection.observations
    for i in range(len(seen)):
        add(partial(residuals.sighting, i), cauchy, [offsets[seen.pose[i]], points[seen.point[i]]])
    for i, knots in enumerate(window.ranges.ranges.poses):
        add(partial(residuals.range, i, np.unique(knots)), cauchy, [offsets[row] for row in np.unique(knots)])
    for k in range(1, len(motions)):
        add(partial(residuals.imu, k), None, [offsets[k - 1], motions[k - 1], offsets[k], motions[k]])
    add(residuals.anchor, None, [offsets[0]])

    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.DENSE_SCHUR
    options.max_num_iterations, options.num_threads, options.initial_trust_region_radius = iterations, 1, 1e12
    options.function_tolerance = options.parameter_tolerance = 1e-13
    pyceres.solve(options, problem, summary)
    solved = Variables(
        pose.plus(guess.poses, np.array(offsets)), np.array(motions), guess.calibration, np.array(points)
    )
    return solved, summary.final_cost, summary.linear_solver_time_in_seconds
