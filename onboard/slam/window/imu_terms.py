"""Preintegrated IMU terms between our own keyframes. See docs/estimator.md#imu-terms.

Each end of a term has 19 columns: camera pose 6, motion 9, camera rotation 3, time offset 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel
from onboard.slam.geometry.triples import (
    IDENTITY,
    apply,
    column,
    exp,
    inverse_right_jacobian,
    log,
    matrix,
    minus,
    plus,
    product,
    put_column,
    put_matrix,
    put_vector,
    right_jacobian,
    scaled,
    skew,
    transposed,
    vector,
)
from onboard.slam.inertial.buffer import GRAVITY
from onboard.slam.inertial.preintegration import Preintegrated
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.window.variables import TIME_OFFSET, Variables, scatter

END_COLUMNS = 19
TRUSTED_SQUARE = 15 * 3.0**2  # three sigmas RMS
_STRIDES = np.repeat([6, 9, 0], [6, 9, 4])  # from each column of one end to the same of the next


class Body(NamedTuple):
    """The IMU's state at a keyframe, and the Jacobian of (rotation, position, motion) for its end."""

    R_WS: Mat3
    p_WS: Vec3
    motion: Array
    J: Array


@kernel
def _bodies(
    poses: Array, motions: Array, calibration: Array, T_SC: Array, rates_S: Array, offsets_s: Array
) -> tuple[Array, Array]:
    """For each keyframe, the top of T_WS and `Body.J`."""
    count, correction = len(offsets_s), vector(calibration, 0)
    T_WS, J = np.empty((count, 3, 4)), np.zeros((count, 15, END_COLUMNS))
    R_CS = transposed(product(exp(correction), matrix(T_SC, 0, 0)))
    for k in range(count):
        late_s, rate_S = calibration[TIME_OFFSET] - offsets_s[k], vector(rates_S[k], 0)
        R_image, v_W = product(matrix(poses[k], 0, 0), R_CS), vector(motions[k], 0)
        lever_W, R_WS = apply(R_image, column(T_SC, 0, 3)), product(R_image, exp(scaled(rate_S, -late_s)))
        put_matrix(T_WS[k], 0, 0, R_WS, 1.0)
        put_column(T_WS[k], 0, 3, plus(minus(column(poses[k], 0, 3), lever_W), v_W, -late_s))
        by_correction = product(R_image, right_jacobian(scaled(correction, -1.0)))
        for row in range(15):
            J[k, row, row] = 1.0
        put_matrix(J[k], 0, 15, by_correction, -1.0)
        put_matrix(J[k], 3, 0, skew(lever_W), 1.0)
        put_matrix(J[k], 3, 6, IDENTITY, -late_s)
        put_matrix(J[k], 3, 15, product(skew(lever_W), by_correction), -1.0)
        put_column(J[k], 0, 18, scaled(apply(R_WS, rate_S), -1.0))
        put_column(J[k], 3, 18, scaled(v_W, -1.0))
    return T_WS, J


def body_state(T_WC: Array, motion: Array, calibration: Array, T_SC: Array, inertial: Inertial) -> Body:
    """Where the IMU was at the time that tracking assumed for the image, given the calibration."""
    offsets_s = np.array([inertial.assumed_offset_s])
    (T_WS,), (J,) = _bodies(T_WC[None], motion[None], calibration, T_SC, inertial.rate_S[None], offsets_s)
    return Body(T_WS[:, :3].copy(), T_WS[:, 3].copy(), motion, J)


@kernel
def _errors(T_WS: Array, motions: Array, links: tuple[Any, ...], shifts: Array) -> tuple[Array, Array]:
    """Each term's error (rotation, position, velocity, biases), and its Jacobians for its two bodies.

    `links` are the fields of `Preintegrated`, and `shifts` what the biases have since made of their changes.
    """
    durations_s, rotations, positions, velocities, _, bias_jacobians, _ = links
    errors, J = np.empty((len(shifts), 15)), np.zeros((2, len(shifts), 15, 15))
    for k in range(len(shifts)):
        dt, shift, error, J_first, J_second = durations_s[k], shifts[k], errors[k], J[0, k], J[1, k]
        R_SW, R_next = transposed(matrix(T_WS[k], 0, 0)), matrix(T_WS[k + 1], 0, 0)
        v_W, v_next = vector(motions[k], 0), vector(motions[k + 1], 0)
        # What the body did beyond falling freely, which is all that an IMU feels.
        travelled_W = minus(column(T_WS[k + 1], 0, 3), column(T_WS[k], 0, 3))
        moved_W = plus(travelled_W, plus(v_W, GRAVITY, dt / 2), -dt)
        gained_W = minus(v_next, plus(v_W, GRAVITY, dt))
        R_measured = product(matrix(rotations[k], 0, 0), exp(vector(shift, 0)))
        R_error = product(transposed(R_measured), product(R_SW, R_next))
        turn = log(R_error)
        put_vector(error, 0, turn)
        for row in range(6):
            error[9 + row] = motions[k + 1, 3 + row] - motions[k, 3 + row]
            J_first[9 + row, 9 + row], J_second[9 + row, 9 + row] = -1.0, 1.0
            for bias in range(6):
                J_first[3 + row, 9 + bias] = -bias_jacobians[k, 3 + row, bias]
        by_error = inverse_right_jacobian(turn)
        by_turn = product(by_error, transposed(R_next))
        by_shift = product(product(by_error, transposed(R_error)), right_jacobian(vector(shift, 0)))
        put_matrix(J_first, 0, 0, by_turn, -1.0)
        put_matrix(J_second, 0, 0, by_turn, 1.0)
        put_matrix(J_first, 0, 9, product(by_shift, matrix(bias_jacobians[k], 0, 0)), -1.0)
        put_matrix(J_first, 3, 6, R_SW, -dt)
        for row, change_W, measured in ((3, moved_W, positions[k]), (6, gained_W, velocities[k])):
            corrected = plus(vector(measured, 0), vector(shift, row), 1.0)
            put_vector(error, row, minus(apply(R_SW, change_W), corrected))
            put_matrix(J_first, row, 0, product(R_SW, skew(change_W)), 1.0)
            put_matrix(J_first, row, row, R_SW, -1.0)
            put_matrix(J_second, row, row, R_SW, 1.0)
    return errors, J


def _loss(squares: Array) -> tuple[float, Array]:
    """The cost and the weights. Else one knock to the IMU bends the window, and passes for a range bias."""
    excess = np.maximum(squares / TRUSTED_SQUARE, 1.0)
    return float((squares / excess + TRUSTED_SQUARE * np.log(excess)).sum() / 2), 1 / excess


class ImuTerms:
    """The chain through the first `len(chain)` poses."""

    def __init__(self, chain: Sequence[Inertial], T_SC: Array) -> None:
        self.chain, self.T_SC = chain, T_SC
        self._rates_S = np.array([inertial.rate_S for inertial in chain])
        self._offsets_s = np.array([inertial.assumed_offset_s for inertial in chain])
        links = [inertial.since_previous for inertial in chain[1:] if inertial.since_previous]
        stacked: list[Any] = [np.array(field) for field in zip(*links, strict=True)]
        self._links = Preintegrated(*stacked) if links else None  # each field has a row for each term

    def errors(self, x: Variables) -> Array:
        """Whitened, with a row for each term."""
        return self._evaluate(x, self._links)[0] if self._links else np.empty((0, 15))

    def errors_and_jacobians(self, x: Variables) -> tuple[Array, Array]:
        """A term's Jacobian has the columns of its first end, and then those of its second."""
        if self._links is None:
            return np.empty((0, 15)), np.empty((0, 15, 2 * END_COLUMNS))
        errors, (by_first, by_second), J = self._evaluate(x, self._links)
        return errors, self._links.whitener @ np.concatenate([by_first @ J[:-1], by_second @ J[1:]], axis=2)

    def _evaluate(self, x: Variables, links: Preintegrated) -> tuple[Array, Array, Array]:
        T_WS, J = _bodies(x.poses, x.motions, x.calibration, self.T_SC, self._rates_S, self._offsets_s)
        shifts = _apply(links.bias_jacobian, x.motions[: len(links.bias), 3:] - links.bias)
        errors, by_bodies = _errors(T_WS, x.motions, links, shifts)
        return _apply(links.whitener, errors), by_bodies, J

    def cost(self, x: Variables) -> float:
        return _loss((self.errors(x) ** 2).sum(axis=1))[0]

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        errors, J = self.errors_and_jacobians(x)
        cost, weights = _loss((errors**2).sum(axis=1))
        weighted = J.transpose(0, 2, 1) * weights[:, None, None]
        first = x.columns(np.array([0]), 0, calibration=True)[:END_COLUMNS]
        ends = first + np.arange(len(self.chain))[:, None] * _STRIDES
        columns = np.hstack([ends[:-1], ends[1:]])
        for term in zip(columns, weighted @ J, _apply(weighted, errors), strict=True):
            scatter(H, g, *term)
        return cost


def _apply(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[:, :, None])[:, :, 0]
