"""The cubic Z-spline through keyframes, on uneven knots. See docs/estimator.md#ranges."""

import numpy as np

from onboard.slam.arrays import Array, kernel, subroutine


@kernel
def z_spline(knots: Array, times: Array) -> tuple[Array, Array]:
    """For each time inside the knots, the four knots that shape the curve there and their weights.

    The curve is cubic Hermite. Each knot's tangent is that of the parabola through it and its two
    neighbours, which on even knots is Catmull-Rom. An end knot stands in for its missing neighbour.
    """
    last = len(knots) - 1
    support, weights = np.empty((len(times), 4), np.int64), np.empty((len(times), 4))
    for i in range(len(times)):
        segment = 0
        while segment < last - 1 and knots[segment + 1] <= times[i]:
            segment += 1
        for k in range(4):
            support[i, k] = min(max(segment - 1 + k, 0), last)
        start, span = knots[segment], knots[segment + 1] - knots[segment]
        u = (times[i] - start) / span
        rise, leaving, arriving = u * u * (3 - 2 * u), u * (1 - u) ** 2, u * u * (u - 1)
        outer_before, inner_before = _blend(start - knots[support[i, 0]], span)
        outer_after, inner_after = _blend(knots[support[i, 3]] - knots[segment + 1], span)
        first, third = leaving * outer_before, arriving * outer_after
        second = rise + leaving * inner_before + arriving * inner_after
        weights[i, 0], weights[i, 1] = -first, 1 + first - second
        weights[i, 2], weights[i, 3] = second - third, third
    return support, weights


@subroutine
def _blend(neighbour: float, span: float) -> tuple[float, float]:
    """A tangent's weights on the neighbouring segment's rise and on this one's."""
    if neighbour <= 0:
        return 0.0, 1.0
    return span**2 / (neighbour * (neighbour + span)), neighbour / (neighbour + span)
