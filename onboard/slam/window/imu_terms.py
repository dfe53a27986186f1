"""Preintegrated IMU terms between our own keyframes. See docs/estimator.md#imu-terms.

Each end of a term has 19 columns: camera pose 6, motion 9, camera rotation 3, time offset 1.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel, put
from onboard.slam.geometry.rotation import exp, inverse_right_jacobian, log, right_jacobian, skew
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.inertial.preintegration import Preintegrated
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.window.variables import TIME_OFFSET, Variables, scatter

END_COLUMNS = 19
_TRUSTED_SQUARE = 15 * 3.0**2  # three sigmas RMS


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


@dataclass(frozen=True)
class ImuTerms:
    """The chain through the first `len(chain)` poses."""

    chain: Sequence[Inertial]
    T_SC: Array

    def errors(self, x: Variables) -> list[tuple[Array, Array]]:
        bodies = [
            body_state(x.poses[k], x.motions[k], x.calibration, self.T_SC, inertial)
            for k, inertial in enumerate(self.chain)
        ]
        measured = [inertial.since_previous for inertial in self.chain[1:] if inertial.since_previous]
        return [imu_error(*link) for link in zip(bodies[:-1], bodies[1:], measured, strict=True)]

    def cost(self, x: Variables) -> float:
        return sum(_loss(float(error @ error))[0] for error, _ in self.errors(x))

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        total, first = 0.0, x.columns(np.array([0]), 0, calibration=True)[:END_COLUMNS]
        stride = np.repeat([6, 9, 0], [6, 9, 4])
        columns, stride = np.r_[first, first + stride], np.tile(stride, 2)
        for k, (error, J) in enumerate(self.errors(x)):
            cost, weight = _loss(float(error @ error))
            scatter(H, g, columns + k * stride, J.T @ J * weight, error @ J * weight)
            total += cost
        return total


def _loss(square: float) -> tuple[float, float]:
    """The cost and the weight. Else one knock to the IMU bends the window, and passes for a range bias."""
    if square <= _TRUSTED_SQUARE:
        return square / 2, 1.0
    return _TRUSTED_SQUARE * (1 + math.log(square / _TRUSTED_SQUARE)) / 2, _TRUSTED_SQUARE / square
