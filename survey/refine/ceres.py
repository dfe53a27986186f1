"""Minimises the objective with Ceres, which holds all of it in memory."""

from collections.abc import Callable, Iterable
from itertools import accumulate, chain, pairwise

import numpy as np
import pyceres

from onboard.slam.arrays import Array
from survey import NoMap
from survey.refine.costs import CONVERGED, LEAST_DAMPING, Cost, Section


class _CostFunction(pyceres.CostFunction):
    def __init__(self, cost: Cost) -> None:
        super().__init__()
        self._cost, self.blocks = cost, list(pairwise(accumulate(cost.sizes, initial=0)))
        self.set_num_residuals(cost.residuals)
        self.set_parameter_block_sizes(cost.sizes)

    def Evaluate(self, parameters: list[Array], residuals: Array, jacobians: list[Array] | None) -> bool:
        residuals[:], J = self._cost.evaluate(np.concatenate(parameters), bool(jacobians))
        if jacobians and J is not None:
            for jacobian, (first, end) in zip(jacobians, self.blocks, strict=True):
                jacobian.reshape(len(J), -1)[:] = J[:, first:end]
        return True


class _Tick(pyceres.IterationCallback):
    def __init__(self, tick: Callable[[int], None]) -> None:
        super().__init__()
        self._tick = tick

    def __call__(self, summary: pyceres.IterationSummary) -> pyceres.CallbackReturnType:
        self._tick(summary.iteration)
        if summary.iteration and abs(summary.cost_change) < CONVERGED:
            return pyceres.CallbackReturnType.SOLVER_TERMINATE_SUCCESSFULLY
        return pyceres.CallbackReturnType.SOLVER_CONTINUE


def solve(
    sections: Iterable[Section], x: Array, iterations: int, progress: Callable[[float], None]
) -> tuple[float, Iterable[Section]]:
    """Move x to the optimum. Returns its cost, and the sections as they were last linearised."""
    sections, problem = list(sections), pyceres.Problem()
    for cost, columns in chain.from_iterable(sections):
        function = _CostFunction(cost)
        blocks = [x[columns[first] : columns[end - 1] + 1] for first, end in function.blocks]
        problem.add_residual_block(function, None, blocks)
    options, summary = pyceres.SolverOptions(), pyceres.SolverSummary()
    options.linear_solver_type = pyceres.LinearSolverType.SPARSE_NORMAL_CHOLESKY
    options.logging_type = pyceres.LoggingType.SILENT
    options.num_threads = 1  # the costs hold the GIL
    options.max_num_iterations = iterations
    options.initial_trust_region_radius = 1 / LEAST_DAMPING
    options.function_tolerance = options.parameter_tolerance = 0.0
    tick = _Tick(lambda iteration: progress(iteration / iterations))  # Ceres does not keep it alive
    options.callbacks = [tick]
    pyceres.solve(options, problem, summary)
    if not summary.IsSolutionUsable():
        raise NoMap(f"the bundle adjustment failed ({summary.message})")
    return summary.final_cost, sections
