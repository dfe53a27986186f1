"""Minimises the objective in fixed memory, by the frontal method. See docs/map.md#memory.

The terms pass by in order of time. An unknown joins the front with its first term and is eliminated after
its last, when its rows of the Cholesky factor go to disk. Reading those backwards gives the step. Nothing is
approximated: it is the step that the whole normal equations give.
"""

import math
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from onboard.slam.arrays import Array
from onboard.slam.window.variables import scatter
from survey import NoMap
from survey.refine.costs import CONVERGED, LEAST_DAMPING, Section
from survey.shelf import Shelf

_DAMPING_RISE, _DAMPING_FALL = 100.0, 10.0


class _Front(NamedTuple):
    """Normal equations: all that the terms so far say of the unknowns that later terms need."""

    columns: Array
    H: Array
    g: Array


class _Rows(NamedTuple):
    """The step of the unknowns that left the front is `offset + gain @ step[stayed]`."""

    left: Array
    stayed: Array
    offset: Array
    gain: Array


def solve(
    sections: Iterable[Section], x: Array, iterations: int, progress: Callable[[float], None], scratch: Path
) -> tuple[float, Iterable[Section]]:
    """Move x to the optimum. Returns its cost, and the sections as they were last linearised."""
    shelf: Shelf[Section] = Shelf(scratch)
    last_section = np.zeros(len(x), int)
    for section in sections:
        last_section[_columns(section)] = len(shelf)
        shelf.append(section)

    cost, damping = _cost(shelf, x), LEAST_DAMPING
    if not math.isfinite(cost):
        raise NoMap("the bundle adjustment failed (its cost is not finite)")
    for iteration in range(iterations):
        progress(iteration / iterations)
        try:
            cost, step, shelf = _sweep(shelf, last_section, x, damping, scratch)
            fall = cost - _cost(shelf, x + step)
        except np.linalg.LinAlgError:  # rounding, in a direction that next to nothing fixes
            fall = -math.inf
        if fall > 0:
            x += step
            cost, damping = cost - fall, max(damping / _DAMPING_FALL, LEAST_DAMPING)
        else:
            damping *= _DAMPING_RISE
        if abs(fall) < CONVERGED:
            break
    return cost, shelf


def _columns(section: Section) -> Array:
    return np.concatenate([term.columns for term in section])


def _cost(sections: Iterable[Section], x: Array) -> float:
    residuals = (cost.evaluate(x[columns], False)[0] for section in sections for cost, columns in section)
    return sum(float(each @ each) for each in residuals) / 2


def _sweep(
    sections: Shelf[Section], last_section: Array, x: Array, damping: float, scratch: Path
) -> tuple[float, Array, Shelf[Section]]:
    """The cost, Levenberg and Marquardt's step, and the sections anew, since linearising moves points."""
    linearised: Shelf[Section] = Shelf(scratch)
    factor: Shelf[_Rows] = Shelf(scratch)
    front, total = _Front(np.empty(0, int), np.empty((0, 0)), np.empty(0)), 0.0
    place = np.empty(len(x), int)  # of each column, while it is in the front
    for number, section in enumerate(sections):
        present = np.union1d(front.columns, _columns(section))
        leaving = last_section[present] == number
        present = np.r_[present[leaving], present[~leaving]]
        place[present] = np.arange(len(present))
        H, g = np.zeros((len(present), len(present))), np.zeros(len(present))
        scatter(H, g, place[front.columns], front.H, front.g)
        for cost, columns in section:
            residuals, J = cost.evaluate(x[columns], True)
            assert J is not None
            block = J.T @ J
            block[np.diag_indices_from(block)] *= 1 + damping
            scatter(H, g, place[columns], block, residuals @ J)
            total += float(residuals @ residuals) / 2
        rows, front = _eliminate(_Front(present, H, g), int(leaving.sum()))
        factor.append(rows)
        linearised.append(section)

    step = np.zeros(len(x))
    for rows in reversed(factor):
        step[rows.left] = rows.offset + rows.gain @ step[rows.stayed]
    return total, step, linearised


def _eliminate(front: _Front, count: int) -> tuple[_Rows, _Front]:
    """Take out the first unknowns, which leaves the Schur complement on the rest."""
    columns, H, g = front
    root = np.linalg.cholesky(H[:count, :count])
    forward = solve_triangular(root, np.c_[g[:count], H[:count, count:]], lower=True, check_finite=False)
    back = -solve_triangular(root, forward, trans="T", lower=True, check_finite=False)
    taken = forward.T @ forward
    rest = _Front(columns[count:], H[count:, count:] - taken[1:, 1:], g[count:] - taken[0, 1:])
    return _Rows(columns[:count], columns[count:], back[:, 0], back[:, 1:]), rest
