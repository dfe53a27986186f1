"""Rigid transforms as 4x4 matrices. T_WS maps points from S to W.

A pose's perturbation is six numbers: a rotation about the world's axes through the pose's own
origin, then a shift along them. Nothing depends on where the world's origin is.
"""

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel
from onboard.slam.geometry import rotation
from onboard.slam.geometry.triples import (
    exp,
    log,
    matrix,
    product,
    put_matrix,
    put_vector,
    transposed,
    vector,
)

_IDENTITY = np.eye(4)


def make(R: Mat3, p: Vec3) -> Array:
    T = _IDENTITY.copy()
    T[:3, :3], T[:3, 3] = R, p
    return T


def split(T: Array) -> tuple[Mat3, Vec3]:
    return T[:3, :3].copy(), T[:3, 3].copy()


def inverse(T: Array) -> Array:
    return make(T[:3, :3].T, -T[:3, :3].T @ T[:3, 3])


def relative(T_after: Array, T_before: Array) -> Array:
    """The motion of the world that carries T_before to T_after."""
    R = rotation.orthonormal(T_after[:3, :3] @ T_before[:3, :3].T)
    return make(R, T_after[:3, 3] - R @ T_before[:3, 3])


def apply(T: Array, points: Array) -> Array:
    return points @ T[:3, :3].T + T[:3, 3]


def lever_jacobian(lever_W: Vec3) -> Array:
    """How a pose's perturbation moves another pose on the same body, `lever_W` away."""
    J = np.eye(6)
    J[3:, :3] = -rotation.skew(lever_W)
    return J


@kernel
def plus(poses: Array, steps: Array) -> Array:
    """Each pose moved by its row of `steps`."""
    moved = poses.copy()
    for k in range(len(poses)):
        put_matrix(moved[k], 0, 0, product(exp(vector(steps[k], 0)), matrix(poses[k], 0, 0)), 1.0)
        for axis in range(3):
            moved[k, axis, 3] += steps[k, 3 + axis]
    return moved


@kernel
def minus(poses: Array, references: Array) -> Array:
    """The steps that take each reference to its pose."""
    steps = np.empty((len(poses), 6))
    for k in range(len(poses)):
        turn = product(matrix(poses[k], 0, 0), transposed(matrix(references[k], 0, 0)))
        put_vector(steps[k], 0, log(turn))
        for axis in range(3):
            steps[k, 3 + axis] = poses[k, axis, 3] - references[k, axis, 3]
    return steps
