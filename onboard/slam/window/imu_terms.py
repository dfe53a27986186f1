"""Preintegrated IMU terms between our own keyframes. See docs/estimator.md#imu-terms.

Each end of a term has 19 columns: camera pose 6, motion 9, camera rotation 3, time offset 1.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel, put
from onboard.slam.geometry.rotation import exp, inverse_right_jacobian, log, right_jacobian, skew
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.inertial.preintegration import Preintegrated
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.window.variables import TIME_OFFSET, Variables, scatter

END_COLUMNS = 19
TRUSTED_SQUARE = 15 * 3.0**2  # three sigmas RMS


class Body(NamedTuple):
    """The IMU's state at a keyframe, and the Jacobian of (rotation, position, motion) for its end."""

    R_WS: Mat3
    p_WS: Vec3
    motion: Array
    J: Array


@kernel
def _body(T_WC: Array, motion: Array, T_SC: Array, correction: Vec3, rate_S: Vec3, late_s: float) -> Body:
    R_image = T_WC[:3, :3].copy() @ (exp(correction) @ T_SC[:3, :3].copy()).T
    lever_W, v_W = R_image @ T_SC[:3, 3].copy(), motion[:3]
    R_WS = R_image @ exp(rate_S * -late_s)
    by_correction = R_image @ right_jacobian(correction * -1.0) * -1.0
    J = np.zeros((15, END_COLUMNS))
    put(J, 0, 0, np.eye(15))
    put(J, 0, 15, by_correction)
    put(J, 3, 0, skew(lever_W))
    put(J, 3, 6, np.eye(3) * -late_s)
    put(J, 3, 15, skew(lever_W) @ by_correction)
    rate_W, p_WS = R_WS @ rate_S, np.empty(3)
    for axis in range(3):
        J[axis, 18], J[3 + axis, 18] = -rate_W[axis], -v_W[axis]
        p_WS[axis] = T_WC[axis, 3] - lever_W[axis] - v_W[axis] * late_s
    return Body(R_WS, p_WS, motion, J)


def body_state(T_WC: Array, motion: Array, calibration: Array, T_SC: Array, inertial: Inertial) -> Body:
    """Where the IMU was at the time that tracking assumed for the image, given the calibration."""
    late_s = calibration[TIME_OFFSET] - inertial.assumed_offset_s
    return _body(T_WC, motion, T_SC, calibration[:3], inertial.rate_S, late_s)


@kernel
def imu_error(first: Body, second: Body, measured: Preintegrated) -> tuple[Array, Array]:
    """The whitened error (rotation, position, velocity, biases) and its Jacobian for both ends."""
    dt, R_SW = measured.duration_s, first.R_WS.T.copy()
    shift = measured.bias_jacobian @ (first.motion[3:] - measured.bias)
    moved_W = second.p_WS - first.p_WS - (first.motion[:3] + GRAVITY_W * (dt / 2)) * dt
    gained_W = second.motion[:3] - first.motion[:3] - GRAVITY_W * dt
    R_error = (measured.rotation @ exp(shift[:3])).T @ R_SW @ second.R_WS
    turn = log(R_error)
    error = np.concatenate(
        (
            turn,
            R_SW @ moved_W - measured.position - shift[3:6],
            R_SW @ gained_W - measured.velocity - shift[6:],
            second.motion[3:] - first.motion[3:],
        )
    )

    J_first, J_second = np.eye(15) * -1.0, np.eye(15)
    by_turn = inverse_right_jacobian(turn) @ second.R_WS.T
    by_shift = inverse_right_jacobian(turn) @ R_error.T @ right_jacobian(shift[:3])
    put(J_first, 0, 0, by_turn * -1.0)
    put(J_second, 0, 0, by_turn)
    put(J_first, 0, 9, measured.bias_jacobian * -1.0)
    put(J_first, 0, 9, by_shift @ measured.bias_jacobian[:3] * -1.0)
    put(J_first, 3, 6, R_SW * -dt)
    for row, change_W in ((3, moved_W), (6, gained_W)):
        put(J_first, row, 0, R_SW @ skew(change_W))
        put(J_first, row, row, R_SW * -1.0)
        put(J_second, row, row, R_SW)
    J = np.empty((15, 2 * END_COLUMNS))
    put(J, 0, 0, J_first @ first.J)
    put(J, 0, END_COLUMNS, J_second @ second.J)
    return measured.whitener @ error, measured.whitener @ J


@kernel
def _chain_errors(
    poses: Array,
    motions: Array,
    calibration: Array,
    T_SC: Array,
    rates_S: Array,
    offsets_s: Array,
    links: tuple[Array, ...],
) -> tuple[Array, Array]:
    """`links` are the fields of `Preintegrated`, with a row for each term."""
    count = len(offsets_s) - 1
    errors, J = np.empty((count, 15)), np.empty((count, 15, 2 * END_COLUMNS))
    correction, late_s = calibration[:3], calibration[TIME_OFFSET] - offsets_s
    second = _body(poses[0], motions[0], T_SC, correction, rates_S[0], late_s[0])
    durations_s, rotations, positions, velocities, biases, bias_jacobians, whiteners = links
    for k in range(count):
        first, second = (
            second,
            _body(poses[k + 1], motions[k + 1], T_SC, correction, rates_S[k + 1], late_s[k + 1]),
        )
        measured = Preintegrated(
            durations_s[k],
            rotations[k],
            positions[k],
            velocities[k],
            biases[k],
            bias_jacobians[k],
            whiteners[k],
        )
        error, J_term = imu_error(first, second, measured)
        put(errors, k, 0, error.reshape(1, 15))
        put(J[k], 0, 0, J_term)
    return errors, J


@kernel
def _loss(square: float) -> tuple[float, float]:
    """The cost and the weight. Else one knock to the IMU bends the window, and passes for a range bias."""
    if square <= TRUSTED_SQUARE:
        return square / 2, 1.0
    return TRUSTED_SQUARE * (1 + np.log(square / TRUSTED_SQUARE)) / 2, TRUSTED_SQUARE / square


@kernel
def _accumulate(errors: Array, J: Array, columns: Array, H: Array, g: Array) -> float:
    total = 0.0
    for k in range(len(errors)):
        cost, weight = _loss(errors[k] @ errors[k])
        scatter(H, g, columns[k], J[k].T @ J[k] * weight, errors[k] @ J[k] * weight)
        total += cost
    return total


class ImuTerms:
    """The chain through the first `len(chain)` poses."""

    def __init__(self, chain: Sequence[Inertial], T_SC: Array) -> None:
        self.chain, self.T_SC = chain, T_SC
        self._rates_S = np.array([inertial.rate_S for inertial in chain])
        self._offsets_s = np.array([inertial.assumed_offset_s for inertial in chain])
        links = [inertial.since_previous for inertial in chain[1:] if inertial.since_previous]
        self._links = tuple(map(np.array, zip(*links, strict=True)))

    def errors(self, x: Variables) -> tuple[Array, Array]:
        """A row for each term, and its Jacobian."""
        if not self._links:
            return np.empty((0, 15)), np.empty((0, 15, 2 * END_COLUMNS))
        return _chain_errors(
            x.poses, x.motions, x.calibration, self.T_SC, self._rates_S, self._offsets_s, self._links
        )

    def cost(self, x: Variables) -> float:
        return sum(_loss(square)[0] for square in np.sum(self.errors(x)[0] ** 2, axis=1).tolist())

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        errors, J = self.errors(x)
        first, stride = (
            x.columns(np.array([0]), 0, calibration=True)[:END_COLUMNS],
            np.repeat([6, 9, 0], [6, 9, 4]),
        )
        ends = first + np.arange(len(self.chain))[:, None] * stride
        return _accumulate(errors, J, np.hstack([ends[:-1], ends[1:]]), H, g)
