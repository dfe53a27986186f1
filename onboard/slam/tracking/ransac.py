"""3D-2D RANSAC around a predicted pose. See docs/estimator.md#the-filter."""

import math

import numpy as np

from onboard.slam.arrays import Array, kernel, subroutine
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import ray_error
from onboard.slam.geometry.small_matrices import invert_positive, solve_positive

GATE = 13.8  # chi-squared with two degrees of freedom, 99.9 %
MIN_INLIERS = 8
_SAMPLE = 4
_MAX_HYPOTHESES = 60
_RIDGE = 1e-9
_BEHIND = 1e6  # the whitened error of a point behind the camera


@kernel
def whitened_errors(
    T_WC: Array, points_W: Array, covariances: Array, rays: Array, sigmas: Array
) -> tuple[Array, Array]:
    """Errors (n, 2) and their pose Jacobians (n, 2, 6), in units of pixel noise plus point noise."""
    errors, J = np.empty((len(rays), 2)), np.empty((len(rays), 2, 6))
    for i in range(len(rays)):
        x, y, depth = ray_error(T_WC, points_W[i], rays[i], J[i])
        errors[i, 0], errors[i, 1] = whiten(x, y, depth, J[i], covariances[i], sigmas[i])
    return errors, J


@subroutine
def whiten(
    x: float, y: float, depth: float, J: Array, covariance: Array, sigma: float
) -> tuple[float, float]:
    """One `ray_error` over the root of its covariance, and its Jacobian likewise, in place."""
    xx, xy, yy = sigma**2, 0.0, sigma**2
    for a in range(3):
        for b in range(3):
            xx += J[0, 3 + a] * covariance[a, b] * J[0, 3 + b]
            xy += J[0, 3 + a] * covariance[a, b] * J[1, 3 + b]
            yy += J[1, 3 + a] * covariance[a, b] * J[1, 3 + b]
    lean, first, second = xy / xx, math.sqrt(xx), math.sqrt(yy - xy * xy / xx)
    for k in range(6):
        J[1, k] = (J[1, k] - lean * J[0, k]) / second
        J[0, k] /= first
    return x / first if depth > 0.0 else _BEHIND, (y - lean * x) / second


@subroutine
def _fill_normal_equations(
    errors: Array, J: Array, chosen: Array, information: Array, gradient: Array
) -> None:
    for a in range(6):
        gradient[a] = 0.0
        for b in range(6):
            information[a, b] = 0.0
    for i in range(len(errors)):
        if chosen[i]:
            for a in range(6):
                first, second = J[i, 0, a], J[i, 1, a]
                gradient[a] += first * errors[i, 0] + second * errors[i, 1]
                for b in range(6):
                    information[a, b] += first * J[i, 0, b] + second * J[i, 1, b]


@kernel
def normal_equations(errors: Array, J: Array, chosen: Array) -> tuple[Array, Array]:
    """J'J and J'r over the chosen rows."""
    information, gradient = np.empty((6, 6)), np.empty(6)
    _fill_normal_equations(errors, J, chosen, information, gradient)
    return information, gradient


@subroutine
def _fit(errors: Array, J: Array, chosen: Array, prior: Array, room: Array, step: Array) -> None:
    """Fill the step of the pose that the chosen rows ask for, against a prior's information."""
    _fill_normal_equations(errors, J, chosen, room, step)
    for a in range(6):
        step[a] = -step[a]
        room[a, a] += _RIDGE * (room[a, a] + 1.0)
        for b in range(6):
            room[a, b] += prior[a, b]
    solve_positive(room, step)


@subroutine
def _mark_agreeing(errors: Array, J: Array, step: Array, inliers: Array) -> int:
    count = 0
    for i in range(len(errors)):
        x, y = errors[i, 0], errors[i, 1]
        for k in range(6):
            x += J[i, 0, k] * step[k]
            y += J[i, 1, k] * step[k]
        inliers[i] = x * x + y * y < GATE
        count += inliers[i]
    return count


@kernel
def agreeing(errors: Array, J: Array, step: Array) -> Array:
    """Which points fit a step of the pose."""
    inliers = np.empty(len(errors), np.bool_)
    _mark_agreeing(errors, J, step, inliers)
    return inliers


@kernel
def consensus(errors: Array, J: Array) -> tuple[Array, Array]:
    """The pose step that most points agree on, and those points. The prediction is tried first."""
    total, no_prior, room = len(errors), np.zeros((6, 6)), np.empty((6, 6))
    step, best, trial = np.zeros(6), np.empty(total, np.bool_), np.empty(total, np.bool_)
    most = _mark_agreeing(errors, J, step, best)
    random = 1  # a generator of our own, so that a result depends on nothing but the input
    for tried in range(_MAX_HYPOTHESES):
        if total < _SAMPLE or (1.0 - (most / total) ** _SAMPLE) ** tried < 0.01 or most > 0.9 * total:
            break
        for i in range(total):
            trial[i] = False
        for _ in range(_SAMPLE):
            random = random * 48271 % 2147483647
            trial[random % total] = True
        _fit(errors, J, trial, no_prior, room, step)
        count = _mark_agreeing(errors, J, step, trial)
        if count > most:
            best, trial, most = trial, best, count
    for refinement in range(3):
        if refinement:
            _mark_agreeing(errors, J, step, best)
        _fit(errors, J, best, no_prior, room, step)
    return step, best


@kernel
def fit_near(errors: Array, J: Array, pose_covariance: Array) -> tuple[Array, Array, float]:
    """The pose step that both the points and the prediction allow, and the points that fit it.

    Last comes the step's squared length under the prediction's covariance.
    """
    prior, room, step = pose_covariance.copy(), np.empty((6, 6)), np.empty(6)
    invert_positive(prior)
    chosen, surprise = np.empty(len(errors), np.bool_), 0.0
    for i in range(len(errors)):
        chosen[i] = mahalanobis(errors[i], J[i], pose_covariance) < GATE
    for _ in range(3):
        _fit(errors, J, chosen, prior, room, step)
        _mark_agreeing(errors, J, step, chosen)
    for a in range(6):
        for b in range(6):
            surprise += step[a] * prior[a, b] * step[b]
    return step, chosen, surprise


@subroutine
def mahalanobis(error: Array, J: Array, pose_covariance: Array) -> float:
    """An error's squared distance under its innovation covariance J P J' + I."""
    xx, xy, yy = 1.0, 0.0, 1.0
    for a in range(6):
        first = second = 0.0
        for b in range(6):
            first += pose_covariance[a, b] * J[0, b]
            second += pose_covariance[a, b] * J[1, b]
        xx += J[0, a] * first
        xy += J[0, a] * second
        yy += J[1, a] * second
    x, y = error[0], error[1]
    return (yy * x * x - 2.0 * xy * x * y + xx * y * y) / (xx * yy - xy * xy)


def locate_camera(
    T_WC: Array, points_W: Array, covariances: Array, rays: Array, sigmas: Array
) -> Array | None:
    """The pose near T_WC at which these points are seen along these rays, if enough of them agree."""
    for slack in (4.0, 1.0):  # the first pass also bears the error of linearising far from the answer
        step, inliers = consensus(*whitened_errors(T_WC, points_W, covariances, rays, sigmas * slack))
        if inliers.sum() < max(MIN_INLIERS, len(rays) / 4):
            return None
        T_WC = pose.plus(T_WC[None], step[None])[0]
    return T_WC
