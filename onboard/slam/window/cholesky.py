"""Solves positive definite equations, whole or as a band. Any others raise numpy's LinAlgError."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import lapack

from onboard.slam.arrays import Array, bare_kernel

_ROUNDING = 1e-14  # of H's largest element


def _allowing_for_rounding(solve: Callable[..., Array]) -> Callable[..., Array]:
    """Where H knows nothing, rounding in its stiffest part can leave it a little below zero."""

    @functools.wraps(solve)
    def solving(H: Array, right: Array, ridge: Array, *rest: Any) -> Array:
        try:
            return solve(H, right, ridge, *rest)
        except np.linalg.LinAlgError:
            return solve(H, right, ridge + _ROUNDING * H.diagonal().max(), *rest)

    return solving


@_allowing_for_rounding
def solve_dense(H: Array, right: Array, ridge: Array) -> Array:
    """`ridge` is added to the diagonal. H is left as it is."""
    ridged = H.copy()
    ridged.reshape(-1)[:: len(H) + 1] += ridge
    return _checked(*lapack.dposv(ridged.T, right, lower=True, overwrite_a=True))


@_allowing_for_rounding
def solve_banded(H: Array, right: Array, ridge: Array, order: Array) -> Array:
    """The same for the first `len(right)` unknowns, where those in `order` form a band in that order.

    The few others, such as a calibration, may be tied to everything.
    """
    border = np.setdiff1d(np.arange(len(right)), order)
    places = np.full(len(H), -1)
    places[order] = np.arange(len(order))
    band = np.zeros((len(order), _bandwidth(H, places) + 1))
    _gather_band(H, order, band)
    band[:, 0] += ridge[order]

    rights, border_rows = right.reshape(len(right), -1), H[border]
    coupling = border_rows[:, order]
    solved = _checked(
        *lapack.dpbsv(band.T, np.hstack([coupling.T, rights[order]]), lower=True, overwrite_ab=True)
    )
    gain, held = solved[:, : len(border)], solved[:, len(border) :]
    solution = np.empty(rights.shape)
    if len(border):
        reduced = border_rows[:, border] - coupling @ gain
        solution[border] = solve_dense(reduced, rights[border] - coupling @ held, ridge[border])
    solution[order] = held - gain @ solution[border]
    return solution.reshape(right.shape)


@bare_kernel
def _bandwidth(H: Array, places: Array) -> int:
    """How far from the diagonal H reaches, with each unknown in its place. A place of -1 does not count."""
    width = 0
    for row in range(len(H)):
        here = places[row]
        if here >= 0:
            for column in range(row):
                is_tied = (H[row, column] != 0.0) & (places[column] >= 0)
                width = max(width, is_tied * abs(places[column] - here))
    return width


@bare_kernel
def _gather_band(H: Array, order: Array, band: Array) -> None:
    for k in range(len(order)):
        row = H[order[k]]
        for offset in range(min(band.shape[1], len(order) - k)):
            band[k, offset] = row[order[k + offset]]


def _checked(_factor: Array, solution: Array, status: int) -> Array:
    if status:
        raise np.linalg.LinAlgError("the equations are not positive definite")
    return solution
