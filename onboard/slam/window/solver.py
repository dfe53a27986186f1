"""Gauss-Newton on the Schur complement. See docs/estimator.md#the-solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.window.cholesky import solve_banded, solve_dense
from onboard.slam.window.elimination import Eliminated
from onboard.slam.window.reprojection import Reprojection
from onboard.slam.window.variables import Term, Variables

_STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05)
_RIDGE = 1e-6
_MOST_DENSE_COLUMNS = 900  # a shorter window is hardly longer than its band is wide


@dataclass(frozen=True)
class Objective:
    reprojection: Reprojection
    terms: Sequence[Term]

    def cost(self, x: Variables) -> float:
        return self.reprojection.cost(x) + sum(term.cost(x) for term in self.terms)

    def linearise(self, x: Variables) -> "Linearised":
        H, g = np.zeros((x.size, x.size)), np.zeros(x.size)
        cost, eliminated = self.reprojection.linearise(x, H, g)
        cost += sum(term.linearise(x, H, g) for term in self.terms)
        if not np.isfinite(cost):
            raise np.linalg.LinAlgError("the cost is not finite")
        return Linearised(self, x, H, g, cost, eliminated)


@dataclass(frozen=True)
class Linearised:
    """An objective's normal equations at x."""

    objective: Objective
    x: Variables
    H: Array
    g: Array
    cost: float
    eliminated: Eliminated

    def including(self, terms: Sequence[Term]) -> "Linearised":
        H, g = self.H.copy(), self.g.copy()
        cost = self.cost + sum(term.linearise(self.x, H, g) for term in terms)
        objective = Objective(self.objective.reprojection, [*self.objective.terms, *terms])
        return Linearised(objective, self.x, H, g, cost, self.eliminated)

    def improved(self, free_calibration: bool = False) -> tuple[Variables, float]:
        """One step, shortened until it lowers the cost, and the cost after it."""
        step = self._solve(-self.g, free_calibration)
        point_steps = self.eliminated.point_steps(step)
        for length in _STEP_LENGTHS:
            candidate = self.x.plus(length * step, length * point_steps)
            if (cost := self.objective.cost(candidate)) <= self.cost:
                return candidate, cost
        return self.x, self.cost

    def marginal(self, columns: Array, free_calibration: bool) -> tuple[Array, Array]:
        """The step that some columns would take, and their covariance."""
        right = np.zeros((self.x.size, len(columns) + 1))
        right[columns, np.arange(len(columns))], right[:, -1] = 1.0, -self.g
        solution = self._solve(right, free_calibration)
        return solution[columns, -1], solution[columns, :-1]

    def _solve(self, right: Array, free_calibration: bool) -> Array:
        """Raises numpy's LinAlgError if H is not positive definite even with a ridge."""
        free = self.x.size if free_calibration else self.x.first_calibration
        ridge, solution = _RIDGE + 1e-14 * self.H.diagonal()[:free], np.zeros(right.shape)
        if free > _MOST_DENSE_COLUMNS:
            solution[:free] = solve_banded(self.H, right[:free], ridge, self.x.columns_by_time())
        else:
            solution[:free] = solve_dense(self.H[:free, :free], right[:free], ridge)
        return solution


def minimise(
    objective: Objective,
    x: Variables,
    iterations: int,
    tolerance: float = 1e-6,
    free_calibration: bool = False,
) -> Variables:
    """Iterate until the cost falls by less than `tolerance` of itself."""
    for _ in range(iterations):
        linearised = objective.linearise(x)
        x, cost = linearised.improved(free_calibration)
        if linearised.cost - cost <= tolerance * abs(cost):
            break
    return x
