"""The paper's 17-state filter. See docs/estimator.md#the-filter.

M is the map's frame, which the aircraft share; the filter's gravity state is M's small tilt as this
IMU feels it. The error state is (tilt 2, rotation 3, position 3, body velocity 3, gyro bias 3,
accelerometer bias 3).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from onboard.slam.arrays import Array, Mat3, Vec3, kernel
from onboard.slam.geometry import pose
from onboard.slam.geometry.rotation import exp, norm, orthonormal, skew
from onboard.slam.geometry.triples import (
    apply,
    matrix,
    plus,
    product,
    put_matrix,
    put_vector,
    transposed,
    vector,
)
from onboard.slam.geometry.triples import skew as cross
from onboard.slam.inertial.buffer import GRAVITY, ImuSpan
from onboard.slam.inertial.preintegration import integrate

POSE, MOTION, VELOCITY, BIAS = slice(2, 8), slice(2, 11), slice(8, 11), slice(11, 17)
_ACCEL_BIAS = slice(14, 17)
_IDENTITY_3, _IDENTITY_6, _IDENTITY_9 = np.eye(3), np.eye(6), np.eye(9)
_TILT_WALK = 1e-4  # rad/√s: how fast the map turns against gravity
_WIDEST_SPEED_SIGMA, _WIDEST_BIAS_SIGMA = 1.0, 0.3  # m/s and m/s²
LARGEST_ACCEL_BIAS = 3.0  # m/s²: twice what the window takes for a fault


@kernel
def _advance(
    state: tuple[Mat3, Mat3, Vec3, Vec3], changes: tuple[Mat3, Vec3, Vec3], dt: float
) -> tuple[Mat3, Vec3, Vec3, Array, Array]:
    """From (R_WM, R_MS, p_MS, v_S), the last three after some preintegrated changes.

    Then come the Jacobians for the error state, with the changes held, and for the changes' errors.
    """
    R, turn = matrix(state[1], 0, 0), matrix(changes[0], 0, 0)
    R_MW, v_M = transposed(matrix(state[0], 0, 0)), apply(R, vector(state[3], 0))
    gravity, by_tilt = apply(R_MW, GRAVITY), product(R_MW, cross(GRAVITY))
    moved = plus(apply(R, vector(changes[1], 0)), v_M, dt)
    R_next, v_next = product(R, turn), plus(plus(v_M, apply(R, vector(changes[2], 0)), 1.0), gravity, dt)
    R_SM = transposed(R_next)
    v_S = apply(R_SM, v_next)

    F, G = np.zeros((17, 17)), np.zeros((17, 9))
    for k in range(17):
        F[k, k] = 1.0
    # The tilt has two columns. The third of each of its blocks is written over by the rotation's.
    put_matrix(F, 5, 0, by_tilt, dt * dt / 2)
    put_matrix(F, 8, 0, product(R_SM, by_tilt), dt)
    put_matrix(F, 5, 2, cross(moved), -1.0)
    put_matrix(F, 8, 2, product(R_SM, cross(gravity)), dt)
    put_matrix(F, 5, 8, R, dt)
    put_matrix(F, 8, 8, transposed(turn), 1.0)
    put_matrix(G, 2, 0, R_next, 1.0)
    put_matrix(G, 5, 3, R, 1.0)
    put_matrix(G, 8, 0, cross(v_S), 1.0)
    put_matrix(G, 8, 6, transposed(turn), 1.0)

    after = np.empty((5, 3))
    put_matrix(after, 0, 0, R_next, 1.0)
    put_vector(after[3], 0, plus(plus(vector(state[2], 0), moved, 1.0), gravity, dt * dt / 2))
    put_vector(after[4], 0, v_S)
    return after[:3], after[3], after[4], F, G


class Filter(NamedTuple):
    """The state at one instant. Each operation returns a new one."""

    t_ns: int
    R_MS: Mat3
    p_MS: Vec3
    v_S: Vec3
    bias: Array  # gyro, accelerometer
    covariance: Array
    R_WM: Mat3 = _IDENTITY_3

    @property
    def T_MS(self) -> Array:
        return pose.make(self.R_MS, self.p_MS)

    @property
    def v_M(self) -> Vec3:
        return self.R_MS @ self.v_S

    def motion_covariance(self) -> Array:
        """Of rotation, position and velocity, all along M's axes."""
        J = _IDENTITY_9.copy()
        J[6:, :3], J[6:, 6:] = -skew(self.v_M), self.R_MS
        return J @ self.covariance[MOTION, MOTION] @ J.T

    def propagated(self, t_ns: int, span: ImuSpan) -> "Filter":
        rotation, position, velocity, bias_jacobian, noise = integrate(span, self.bias)
        dt = sum(span.dt.tolist())
        gyro_walk, accel_walk = span.densities.tolist()[2:]
        state = self.R_WM, self.R_MS, self.p_MS, self.v_S
        R, p, v_S, F, G = _advance(state, (rotation, position, velocity), float(dt))
        F[:, BIAS] += G @ bias_jacobian
        P = F @ self.covariance @ F.T + G @ noise @ G.T
        walks = [_TILT_WALK] * 2 + [0.0] * 9 + [gyro_walk] * 3 + [accel_walk] * 3
        P.reshape(-1)[:: 17 + 1] += [walk**2 * dt for walk in walks]
        return Filter(t_ns, R, p, v_S, self.bias, P, self.R_WM)

    def plus(self, step: Array, covariance: Array) -> "Filter":
        bias = self.bias + step[BIAS]
        bias[3:] *= LARGEST_ACCEL_BIAS / max(norm(bias[3:]), LARGEST_ACCEL_BIAS)
        return Filter(
            self.t_ns,
            orthonormal(exp(step[2:5]) @ self.R_MS),
            self.p_MS + step[5:8],
            self.v_S + step[VELOCITY],
            bias,
            covariance,
            exp(np.array([step[0], step[1], 0.0])) @ self.R_WM,
        )

    def updated(self, information: Array, gradient: Array) -> "Filter":
        """The Kalman update from whitened residuals r of the pose, given as J'J and J'r.

        This equals the gain P H' inv(S), but inverts 6x6 and not a row for every pixel coordinate.
        """
        P = self.covariance
        gain = lapack.dgesv(_IDENTITY_6 + P[POSE, POSE] @ information, P[POSE])[2].T
        covariance = P - gain @ information @ P[POSE]
        return self.plus(-gain @ gradient, (covariance + covariance.T) / 2)

    def doubting_pose(self, pose_step: Array) -> "Filter":
        """Widened, so that a pose error which the IMU's noise cannot explain becomes plausible."""
        P = self.covariance.copy()
        P[POSE, POSE] += np.outer(pose_step, pose_step)
        return self._replace(covariance=P)

    def doubting_motion(self, shift_m: float, over_s: float) -> "Filter":
        """Widened for a position that keeps running away. Repeating this widens it no further.

        If the accelerometer is the cause, and is not doubted too, the velocity stays wrong for good.
        """
        P = self.covariance.copy()
        speed_sigma = min(shift_m / over_s, _WIDEST_SPEED_SIGMA)
        bias_sigma = min(2 * shift_m / over_s**2, _WIDEST_BIAS_SIGMA)
        for columns, sigma in ((VELOCITY, speed_sigma), (_ACCEL_BIAS, bias_sigma)):
            P[columns, columns] += np.diag(np.maximum(sigma**2 - P.diagonal()[columns], 0.0))
        return self._replace(covariance=P)

    def restarted(self, v_M: Vec3, bias: Array) -> "Filter":
        """With the window's velocity and biases, which go with a map that is level."""
        return self._replace(v_S=v_M @ self.R_MS, bias=bias.copy(), R_WM=_IDENTITY_3)

    def moved(self, T_correction: Array) -> "Filter":
        """Carried along with a correction of the map, which is no news about the motion."""
        R = T_correction[:3, :3]
        R_MS, p_MS = pose.split(T_correction @ self.T_MS)
        J = np.eye(17)
        J[2:5, 2:5] = J[5:8, 5:8] = R
        R_WM = orthonormal(self.R_WM @ R.T)
        return Filter(self.t_ns, R_MS, p_MS, self.v_S, self.bias, J @ self.covariance @ J.T, R_WM)
