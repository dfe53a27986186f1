"""Rotation matrices. Every perturbation is on the left, about the world's axes: R <- exp(d) R."""

import math

import numpy as np

from onboard.slam.arrays import Array, Mat3, Vec3, kernel
from onboard.slam.geometry import triples


def norm(v: Vec3) -> float:
    return math.hypot(*v.tolist())


def skew(v: Vec3) -> Mat3:
    """The matrix of the cross product with v."""
    return np.array(triples.skew(v.tolist()))


@kernel
def exp(v: Vec3) -> Mat3:
    """The rotation about v by its length."""
    R = np.empty((3, 3))
    triples.put_matrix(R, 0, 0, triples.exp(triples.vector(v, 0)), 1.0)
    return R


def log(R: Mat3) -> Vec3:
    """The rotation vector of R."""
    return np.array(triples.log(R.tolist()))


def right_jacobian(v: Vec3) -> Mat3:
    """exp(v + d) = exp(v) exp(J d) to first order."""
    return np.array(triples.right_jacobian(v.tolist()))


def inverse_right_jacobian(v: Vec3) -> Mat3:
    """log(exp(v) exp(d)) = v + J d to first order."""
    return np.array(triples.inverse_right_jacobian(v.tolist()))


def between(a: Vec3, b: Vec3) -> Mat3:
    """The smallest rotation that turns direction a into direction b."""
    axis = np.cross(a, b)
    angle = math.atan2(norm(axis), float(a @ b))
    if norm(axis) <= 1e-9 * norm(a) * norm(b):
        axis = np.cross(a, np.eye(3)[np.argmin(np.abs(a))])
    return exp(axis * (angle / norm(axis)))


def orthonormal(R: Array) -> Mat3:
    """R with the rounding errors of many products taken out."""
    return 1.5 * R - 0.5 * R @ R.T @ R
