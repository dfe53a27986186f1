"""What the window's sightings say of each point alone, with the poses held. See docs/estimator.md#points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array, Table, bare_kernel, kernel, subroutine
from onboard.slam.geometry.camera import ray_error
from onboard.slam.geometry.triples import matrix, put_matrix
from onboard.slam.mapping.points import Points, Stage
from onboard.slam.window.reprojection import Observations
from onboard.slam.window.variables import cauchy_weight

MEASURED_DEPTH = 0.08  # the depth's sigma over the depth, below which a point is no longer a seed
_SEED_LOSS_WIDTHS = (1e4, 1e4, 10.0, 1.0)  # a guess can be a hundred pixels out, which is no outlier
_LARGEST_DEPTH_STEP = 4.0  # a factor
_PRIOR_FREEDOM = 6.0  # a point's own residuals outweigh the typical noise once it has more than this
_TYPICAL_QUANTILE, _TYPICAL_GAIN = 0.2, 1.5  # low, since most of the view may be moving
_FEWEST_JUDGES = 12
_RESTLESS = 6.0
_STILL_NOISE, _SUSPECT_NOISE = 1.4, 2.0
_CLIP_SIGMAS = 5.0
_CONFIRMING_SIGHTINGS, _CLEARING_SIGHTINGS = 4, 7


@dataclass
class PointEquations(Table):
    information: Array
    gradient: Array
    squares: Array  # the sum of its squared whitened residuals, each clipped
    sightings: Array


@bare_kernel
def _add_sightings(
    poses: Array, points: Array, seen: tuple[Array, ...], loss_width: float, sums: tuple[Array, ...], J: Array
) -> None:
    pose, point, rays, sigmas = seen
    information, gradient, squares, sightings = sums
    for i in range(len(pose)):
        k = point[i]
        x, y, depth = ray_error(poses[pose[i]], points[k], rays[i], J)
        square = (x * x + y * y) / sigmas[i] ** 2 if depth > 0.0 else math.inf
        squares[k] += min(square, _CLIP_SIGMAS**2)
        sightings[k] += 1
        if depth <= 0.0:
            continue
        weight = cauchy_weight(square / loss_width**2) / sigmas[i] ** 2
        for a in range(3):
            first, second = weight * J[0, 3 + a], weight * J[1, 3 + a]
            gradient[k, a] -= first * x + second * y
            for b in range(3):
                information[k, a, b] += first * J[0, 3 + b] + second * J[1, 3 + b]


class Structure:
    """Gives each patch's point its depth, its covariance and its own noise."""

    def __init__(self) -> None:
        self.typical_noise = 1.0
        self._sound_scatter = math.inf
        self.sightings = np.empty(0, np.int64)  # of each point, at the last review
        self.restless = np.empty(0, bool)  # the points that move, or are no points at all

    def review(self, poses: Array, points: Points, seen: Observations) -> None:
        """Updates `points` in place. The observations' sigmas are those that the front end stated."""
        prior_doubts = np.maximum(points.depth_doubts(), MEASURED_DEPTH)
        seen = replace(seen, sigmas=seen.sigmas * points.noise[seen.point])
        unsettled = points.stage <= Stage.SEED
        _settle_depths(poses, points.position, points.origin, prior_doubts, seen[unsettled[seen.point]])
        equations = point_equations(poses, points.position, seen)
        self.sightings = equations.sightings
        # The standard comes from these alone, so that water which fills the view cannot set it.
        judges = (self.sightings >= _CONFIRMING_SIGHTINGS) & (points.stage != Stage.DOUBTED)
        noise = self._noise(equations.squares * points.noise**2, judges)
        information = equations.information * ((points.noise / noise) ** 2)[:, None, None]
        points.noise = noise
        doubts = _set_covariances(
            points.covariance, points.position, points.origin, prior_doubts, information
        )
        self.restless = self._restless(points, information, judges)
        self._promote(points, doubts < MEASURED_DEPTH)

    def _noise(self, squares: Array, judges: Array) -> Array:
        """A point on a swaying tree or an occluding edge fits worse than most in every image."""
        freedom = np.maximum(2 * self.sightings - 3, 0)
        if np.count_nonzero(judges) >= _FEWEST_JUDGES:
            typical = _TYPICAL_GAIN * math.sqrt(_low_quantile(squares[judges] / freedom[judges]))
            self.typical_noise = max(typical, 1.0)
        variances = (_PRIOR_FREEDOM * self.typical_noise**2 + squares) / (_PRIOR_FREEDOM + freedom)
        return np.sqrt(np.maximum(variances, 1.0))

    def _restless(self, points: Points, information: Array, judges: Array) -> Array:
        """Those whose sightings scatter several times as far as the sounder points' do."""
        distances2 = np.sum((points.position - points.origin) ** 2, axis=1)
        scatter = np.sqrt(self.sightings / (np.einsum("nii->n", information) * distances2 + 1e-9))
        if np.count_nonzero(judges) >= _FEWEST_JUDGES:
            self._sound_scatter = _low_quantile(scatter[judges])
        scattered = (scatter > _RESTLESS * self._sound_scatter) & (points.noise > _SUSPECT_NOISE)
        failed = self._are_on_trial(points) & (points.noise > _SUSPECT_NOISE * self.typical_noise)
        return failed | (scattered & (self.sightings >= _CONFIRMING_SIGHTINGS))

    def _promote(self, points: Points, measured: Array) -> None:
        points.stage[measured & (points.stage == Stage.SEED)] = Stage.TRIANGULATED
        confirmed = (points.stage == Stage.TRIANGULATED) & (self.sightings >= _CONFIRMING_SIGHTINGS)
        cleared = self._are_on_trial(points) & measured & (points.noise < _STILL_NOISE * self.typical_noise)
        points.stage[confirmed | cleared] = Stage.OPTIMISED

    def _are_on_trial(self, points: Points) -> Array:
        """The doubted points that have been watched for long enough to tell."""
        return (points.stage == Stage.DOUBTED) & (self.sightings >= _CLEARING_SIGHTINGS)


def _low_quantile(values: Array) -> float:
    return float(np.sort(values)[int(_TYPICAL_QUANTILE * len(values))])


def _settle_depths(
    poses: Array, points: Array, origins: Array, prior_doubts: Array, seen: Observations
) -> None:
    """Move points whose depths are guesses to where their sightings put them, if those say more."""
    for loss_width in _SEED_LOSS_WIDTHS if len(seen) else ():
        equations = point_equations(poses, points, seen, loss_width)
        _step_seeds(points, origins, prior_doubts, equations.information, equations.gradient)


def point_equations(
    poses: Array, points: Array, seen: Observations, loss_width: float = 1.0
) -> PointEquations:
    """Under the Cauchy loss, made so many times wider."""
    count = len(points)
    sums = np.zeros((count, 3, 3)), np.zeros((count, 3)), np.zeros(count), np.zeros(count, np.int64)
    _add_sightings(poses, points, seen.columns(), loss_width, sums, np.empty((2, 6)))
    return PointEquations(*sums)


@subroutine
def _covariance(information: Array, sight: Array, out: Array) -> float:
    """Fill the inverse of a point's information, and return the doubt of its depth."""
    distance2 = sight[0] ** 2 + sight[1] ** 2 + sight[2] ** 2
    damping = 1e-3 / distance2 + 1e-12 * (information[0, 0] + information[1, 1] + information[2, 2])
    a, b, c = information[0, 0] + damping, information[1, 1] + damping, information[2, 2] + damping
    d, e, f = information[1, 2], information[0, 2], information[0, 1]
    out[0, 0], out[1, 1], out[2, 2] = b * c - d * d, a * c - e * e, a * b - f * f
    out[1, 2] = out[2, 1] = e * f - a * d
    out[0, 2] = out[2, 0] = d * f - b * e
    out[0, 1] = out[1, 0] = d * e - c * f
    determinant, variance = a * out[0, 0] + f * out[0, 1] + e * out[0, 2], 0.0
    for row in range(3):
        for column in range(3):
            out[row, column] /= determinant
            variance += sight[row] * out[row, column] * sight[column]
    return math.sqrt(variance) / distance2 if variance > 0.0 else math.inf


@kernel
def _step_seeds(
    points: Array, origins: Array, prior_doubts: Array, information: Array, gradient: Array
) -> None:
    """One Gauss-Newton step in inverse depth, for each seed whose sightings say more than its guess."""
    covariance, sight, step = np.empty((3, 3)), np.empty(3), np.empty(3)
    for i in range(len(points)):
        for a in range(3):
            sight[a] = points[i, a] - origins[i, a]
        if not _covariance(information[i], sight, covariance) < max(prior_doubts[i] / 2, MEASURED_DEPTH):
            continue
        further, distance2 = 0.0, sight[0] ** 2 + sight[1] ** 2 + sight[2] ** 2
        for a in range(3):
            step[a] = 0.0
            for b in range(3):
                step[a] -= covariance[a, b] * gradient[i, b]
            further += step[a] * sight[a] / distance2
        nearness = min(max(1.0 - further, 1.0 / _LARGEST_DEPTH_STEP), _LARGEST_DEPTH_STEP)
        for a in range(3):
            points[i, a] = origins[i, a] + (sight[a] * (1.0 - further) + step[a]) / nearness


@kernel
def _set_covariances(
    covariances: Array, points: Array, origins: Array, prior_doubts: Array, information: Array
) -> Array:
    """A point keeps its covariance until its sightings say more. Returns the doubts that they leave."""
    doubts, covariance, sight = np.empty(len(points)), np.empty((3, 3)), np.empty(3)
    for i in range(len(points)):
        for a in range(3):
            sight[a] = points[i, a] - origins[i, a]
        doubts[i] = _covariance(information[i], sight, covariance)
        if doubts[i] < max(prior_doubts[i] / 2, MEASURED_DEPTH):
            put_matrix(covariances[i], 0, 0, matrix(covariance, 0, 0), 1.0)
    return doubts
