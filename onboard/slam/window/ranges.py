"""UWB ranges at their own times, through the spline. See docs/estimator.md#ranges."""

import math
from dataclasses import dataclass

import numpy as np

from onboard.slam.arrays import Array, Table, bare_kernel, kernel
from onboard.slam.geometry.spline import z_spline
from onboard.slam.geometry.triples import ZERO, apply, dot, plus, put_vector, scaled, skew, vector
from onboard.slam.messages import Ranges
from onboard.slam.window.variables import FIRST_BIAS, Variables, cauchy_cost, cauchy_weight

# Across a longer gap between keyframes, the spline is a guess. In a hover, one lost keyframe leaves 1.2 s.
_LONGEST_SEGMENT_S = 1.35


@dataclass
class SplineRanges(Table):
    """The vector between two antennas is a weighted sum over eight keyframes, four of each aircraft."""

    source: Array  # its row in the `Ranges` that it came from
    poses: Array
    weights: Array
    peer: Array
    range_m: Array


def place_on_splines(ranges: Ranges, own: int, aircraft: Array, times_ns: Array) -> SplineRanges:
    """The ranges that both aircraft's keyframes bracket.

    Each aircraft's times must ascend. A keyframe of aircraft -1 is no knot.
    """
    poses, weights = np.zeros((len(ranges), 8), np.int64), np.zeros((len(ranges), 8))
    ends_placed = np.zeros(len(ranges), int)
    for craft in sorted(set(aircraft.tolist())):
        knots = np.flatnonzero(aircraft == craft)
        if len(knots) < 2:
            continue
        first_ns, last_ns = times_ns[knots[0]], times_ns[knots[-1]]
        involved = (ranges.peer == craft) | (craft == own)
        rows = np.flatnonzero(involved & (ranges.t_ns >= first_ns) & (ranges.t_ns <= last_ns))
        knots_s = (times_ns[knots] - first_ns) * 1e-9
        support, basis = z_spline(knots_s, (ranges.t_ns[rows] - first_ns) * 1e-9)
        half, sign = (slice(0, 4), 1.0) if craft == own else (slice(4, 8), -1.0)
        poses[rows, half], weights[rows, half] = knots[support], sign * basis
        ends_placed[rows] += knots_s[support[:, 2]] - knots_s[support[:, 1]] < _LONGEST_SEGMENT_S
    return SplineRanges(np.arange(len(ranges)), poses, weights, ranges.peer, ranges.range_m)[ends_placed == 2]


@kernel
def _distances(antennas_W: Array, levers_W: Array, poses: Array, weights: Array) -> tuple[Array, Array]:
    """Each predicted distance, and its Jacobian for its eight poses and its bias."""
    distances, J = np.empty(len(poses)), np.empty((len(poses), 49))
    for i in range(len(poses)):
        between = ZERO
        for k in range(8):
            between = plus(between, vector(antennas_W[poses[i, k]], 0), weights[i, k])
        distances[i], J[i, 48] = max(math.sqrt(dot(between, between)), 1e-9), 1.0
        for k in range(8):
            by_shift = scaled(between, weights[i, k] / distances[i])
            put_vector(J[i], 6 * k, apply(skew(vector(levers_W[poses[i, k]], 0)), by_shift))
            put_vector(J[i], 6 * k + 3, by_shift)
    return distances, J


@bare_kernel
def _accumulate(columns: Array, J: Array, errors: Array, weights: Array, H: Array, g: Array) -> None:
    for i in range(len(errors)):
        for a in range(columns.shape[1]):
            weighted, row = weights[i] * J[i, a], H[columns[i, a]]
            g[columns[i, a]] += weighted * errors[i]
            for b in range(columns.shape[1]):
                row[np.uint64(columns[i, b])] += weighted * J[i, b]


@dataclass(frozen=True)
class RangeTerm:
    ranges: SplineRanges
    p_CU: Array  # for each pose, its aircraft's antenna
    sigma_m: float
    weight: float = 1.0  # how much of an independent measurement each range is

    def errors(self, x: Variables) -> tuple[Array, Array]:
        """Predicted minus measured, in sigmas, and the Jacobian for (eight poses, bias)."""
        ranges = self.ranges
        levers_W = np.einsum("kij,kj->ki", x.poses[:, :3, :3], self.p_CU)
        distances, J = _distances(x.poses[:, :3, 3] + levers_W, levers_W, ranges.poses, ranges.weights)
        errors = distances + x.calibration[FIRST_BIAS + ranges.peer] - ranges.range_m
        return errors / self.sigma_m, J / self.sigma_m

    def cost(self, x: Variables) -> float:
        return self.weight * cauchy_cost(self.errors(x)[0] ** 2)

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        errors, J = self.errors(x)
        squares = errors**2
        pose_columns = x.columns(self.ranges.poses.ravel()).reshape(-1, 48)
        columns = np.column_stack([pose_columns, x.first_calibration + FIRST_BIAS + self.ranges.peer])
        _accumulate(columns, J, errors, self.weight * cauchy_weight(squares), H, g)
        return self.weight * cauchy_cost(squares)
