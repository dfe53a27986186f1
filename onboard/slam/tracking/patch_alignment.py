"""Aligns one patch with an image, to a fraction of a pixel. See docs/estimator.md#patches."""

import math
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, subroutine
from onboard.slam.geometry.small_matrices import invert_positive
from onboard.slam.tracking.patches import AREA, GRID_X, GRID_Y, SIDE, Sampler, dot, inside, normalise, sample

_MAX_ITERATIONS = 8
_CONVERGED_PX, _NEARLY_CONVERGED_PX = 0.04, 0.15  # against a blurred image the steps are short
_MAX_SLIP_PX = 3.0
_SHAPE_STIFFNESS = (2.5 / 0.05) ** 2  # grey levels of misfit against 5 % of unexpected stretch
_PIXELS_PER_SAMPLE = 7.0  # smoothing leaves about one independent residual in this many
_SIGMA_FLOOR_PX = 0.05


class Template(NamedTuple):
    """Room for one patch, as alignment needs it."""

    values: Array  # normalised
    descent: Array  # their derivatives by shift (2) and shape (4), blind to brightness and contrast
    inverse_hessian: Array
    gradient: Array  # of the last step

    @classmethod
    def new(cls) -> "Template":
        floats, doubles = np.empty((7, AREA), np.float32), np.empty((7, 6))
        return cls(floats[0], floats[1:], doubles[1:], doubles[0])


@subroutine
def prepare(patch: Array, template: Template) -> float:
    """Fill the template. Returns the prior's weight on shape."""
    values, descent, hessian, _ = template
    for i in range(AREA):
        values[i] = patch[i]
    stiffness = _SHAPE_STIFFNESS / normalise(values) ** 2
    _differentiate(values, descent[0], descent[1])
    for k in range(2):
        slope, by_x, by_y = descent[k], descent[2 + 2 * k], descent[3 + 2 * k]
        for i in range(AREA):
            by_x[i], by_y[i] = slope[i] * GRID_X[i], slope[i] * GRID_Y[i]
    for k in range(6):
        row, total, along = descent[k], np.float32(0.0), np.float32(0.0)
        for i in range(AREA):
            total += row[i]
            along += row[i] * values[i]
        mean = total / np.float32(AREA)
        for i in range(AREA):
            row[i] -= mean + along * values[i]
        for j in range(k + 1):
            hessian[k, j] = hessian[j, k] = dot(row, descent[j])
        hessian[k, k] += stiffness if k >= 2 else 1e-9
    invert_positive(hessian)
    return stiffness


@subroutine
def _differentiate(values: Array, across: Array, down: Array) -> None:
    """Central differences, and one-sided ones at the edges."""
    half = np.float32(0.5)
    for i in range(AREA - 2):
        across[i + 1] = half * (values[i + 2] - values[i])
    for i in range(AREA - 2 * SIDE):
        down[i + SIDE] = half * (values[i + 2 * SIDE] - values[i])
    for k in range(SIDE):
        left, right, bottom = k * SIDE, k * SIDE + SIDE - 1, AREA - SIDE + k
        across[left], across[right] = values[left + 1] - values[left], values[right] - values[right - 1]
        down[k], down[bottom] = values[k + SIDE] - values[k], values[bottom] - values[bottom - SIDE]


@subroutine
def _reshape(warp: Array, xx: float, xy: float, yx: float, yy: float) -> None:
    for row in range(2):
        a, b = warp[row, 0], warp[row, 1]
        warp[row, 0] += a * xx + b * yx
        warp[row, 1] += a * xy + b * yy


@subroutine
def align_patch(
    image: Array, template: Template, stiffness: float, warp: Array, stretch: Array, sampler: Sampler
) -> float:
    """Inverse-compositional alignment of shift and shape. Returns the correlation.

    It starts from `warp` as changed by `stretch`, and moves both.
    """
    gradient, seen = template.gradient, sampler.samples
    _reshape(warp, stretch[0], stretch[1], stretch[2], stretch[3])
    start_u, start_v, change = warp[0, 2], warp[1, 2], 0.0
    for _ in range(_MAX_ITERATIONS):
        slip2 = (warp[0, 2] - start_u) ** 2 + (warp[1, 2] - start_v) ** 2
        if not inside(image, warp) or slip2 > _MAX_SLIP_PX**2:
            return 0.0
        sample(image, warp, sampler)
        normalise(seen)
        for k in range(6):
            gradient[k] = dot(template.descent[k], seen) + (stiffness * stretch[k - 2] if k >= 2 else 0.0)
        du, dv, xx = _step(template, 0), _step(template, 1), _step(template, 2)
        xy, yx, yy = _step(template, 3), _step(template, 4), _step(template, 5)
        for row in range(2):
            warp[row, 2] += warp[row, 0] * du + warp[row, 1] * dv
        _reshape(warp, xx, xy, yx, yy)
        for k, more in enumerate((xx, xy, yx, yy)):
            stretch[k] += more
        change = du * du + dv * dv + xx * xx + xy * xy + yx * yx + yy * yy
        if change < _CONVERGED_PX**2:
            break
    return dot(template.values, seen) if change < _NEARLY_CONVERGED_PX**2 else 0.0


@subroutine
def _step(template: Template, k: int) -> float:
    total = 0.0
    for j in range(6):
        total -= template.inverse_hessian[k, j] * template.gradient[j]
    return total


@subroutine
def shift_sigma(template: Template, correlation: float) -> float:
    """The standard deviation of an aligned patch's position, from its texture and its misfit."""
    spread = (template.inverse_hessian[0, 0] + template.inverse_hessian[1, 1]) / 2
    misfit = 2.0 * max(1.0 - correlation, 0.0) / AREA
    return math.sqrt(_SIGMA_FLOOR_PX**2 + spread * misfit * _PIXELS_PER_SAMPLE)
