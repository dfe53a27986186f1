"""The IMU between two keyframes as one measurement. See docs/estimator.md#imu-terms."""

from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel, subroutine
from onboard.slam.geometry.small_matrices import multiply
from onboard.slam.geometry.triples import (
    IDENTITY,
    ZERO,
    apply,
    exp,
    minus,
    plus,
    product,
    put_matrix,
    put_vector,
    right_jacobian,
    scaled,
    skew,
    transposed,
    vector,
)
from onboard.slam.inertial.buffer import ImuSpan


class Preintegrated(NamedTuple):
    """Changes of rotation, position and velocity in the first IMU frame, without gravity.

    Errors are ordered (rotation, position, velocity) and biases (gyro, accelerometer). Unlike a
    state's, this rotation's error is on the right.
    """

    duration_s: float
    rotation: Mat3
    position: Vec3
    velocity: Vec3
    bias: Array  # at which it was integrated
    bias_jacobian: Array  # 9x6
    whitener: Array  # 15x15, for the nine errors and the six changes of bias


@kernel
def integrate(span: ImuSpan, bias: Array) -> tuple[Mat3, Vec3, Vec3, Array, Array]:
    """The three changes, their Jacobian for the bias, and their covariance, by the midpoint rule."""
    R, position, velocity = IDENTITY, ZERO, ZERO
    bias_jacobian, covariance = np.zeros((9, 6)), np.zeros((9, 9))
    A, B, scratch = np.zeros((9, 9)), np.zeros((9, 6)), np.zeros((9, 9))
    for k in range(9):
        A[k, k] = 1.0
    for step in range(len(span.dt)):
        dt = span.dt[step]
        turn = scaled(minus(vector(span.readings[step], 0), vector(bias, 0)), dt)
        force = minus(vector(span.readings[step], 3), vector(bias, 3))
        half_turn = exp(scaled(turn, 0.5))
        R_middle = product(R, half_turn)
        by_middle = product(R_middle, skew(force))
        by_rotation = product(by_middle, transposed(half_turn))
        by_gyro = product(by_middle, right_jacobian(scaled(turn, 0.5)))
        put_matrix(A, 0, 0, transposed(product(half_turn, half_turn)), 1.0)
        put_matrix(A, 3, 6, IDENTITY, dt)
        put_matrix(B, 0, 0, right_jacobian(turn), -dt)
        for row, gain in ((3, dt * dt / 2), (6, dt)):
            put_matrix(A, row, 0, by_rotation, -gain)
            put_matrix(B, row, 0, by_gyro, gain * dt / 2)
            put_matrix(B, row, 3, R_middle, -gain)
        _carry(bias_jacobian, covariance, A, B, span.densities, dt, scratch)
        acceleration = apply(R_middle, force)
        position = plus(position, plus(velocity, acceleration, dt / 2), dt)
        velocity = plus(velocity, acceleration, dt)
        R = product(R_middle, half_turn)
    changes = np.empty((5, 3))
    put_matrix(changes, 0, 0, R, 1.0)
    put_vector(changes[3], 0, position)
    put_vector(changes[4], 0, velocity)
    return changes[:3], changes[3], changes[4], bias_jacobian, covariance


@subroutine
def _carry(
    bias_jacobian: Array, covariance: Array, A: Array, B: Array, densities: Array, dt: float, scratch: Array
) -> None:
    """Over one step. Its white noise enters as an error of the biases does: through B."""
    multiply(A, bias_jacobian, scratch)
    for i in range(9):
        for k in range(6):
            bias_jacobian[i, k] = scratch[i, k] + B[i, k]
    multiply(A, covariance, scratch)
    for i in range(9):
        for j in range(i + 1):
            total = 0.0
            for k in range(9):
                total += scratch[i, k] * A[j, k]
            for k in range(6):
                total += B[i, k] * B[j, k] * densities[k // 3] ** 2 / dt
            covariance[i, j] = covariance[j, i] = total


def preintegrate(span: ImuSpan, bias: Array) -> Preintegrated:
    R, position, velocity, bias_jacobian, motion_covariance = integrate(span, bias)
    duration_s = float(span.dt.sum())
    covariance = np.zeros((15, 15))
    covariance[:9, :9] = motion_covariance
    variances = covariance.reshape(-1)[:: 15 + 1]
    variances[:9] *= 1.001  # over a single step (a gap), position and velocity would be exactly correlated
    variances[9:] = span.densities[2:].repeat(3) ** 2 * duration_s
    whitener = np.linalg.inv(np.linalg.cholesky(covariance))
    return Preintegrated(duration_s, R, position, velocity, bias.copy(), bias_jacobian, whitener)
