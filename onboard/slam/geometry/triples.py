"""Vectors and 3x3 matrices as tuples, for use inside kernels.

They live in registers. With arrays the same formulas take five times as long to compile, and to run.
"""

import math
from typing import TypeAlias

from onboard.slam.arrays import Array, subroutine

Vector: TypeAlias = tuple[float, float, float]
Matrix: TypeAlias = tuple[Vector, Vector, Vector]  # of rows

ZERO: Vector = (0.0, 0.0, 0.0)
IDENTITY: Matrix = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
_SMALL_ANGLE = 1e-4


@subroutine
def vector(values: Array, first: int) -> Vector:
    return values[first], values[first + 1], values[first + 2]


@subroutine
def column(values: Array, row: int, k: int) -> Vector:
    return values[row, k], values[row + 1, k], values[row + 2, k]


@subroutine
def matrix(values: Array, row: int, k: int) -> Matrix:
    """The block whose top left is at this row and column."""
    return vector(values[row], k), vector(values[row + 1], k), vector(values[row + 2], k)


@subroutine
def put_vector(values: Array, first: int, v: Vector) -> None:
    values[first], values[first + 1], values[first + 2] = v


@subroutine
def put_column(values: Array, row: int, k: int, v: Vector) -> None:
    values[row, k], values[row + 1, k], values[row + 2, k] = v


@subroutine
def put_matrix(values: Array, row: int, k: int, M: Matrix, gain: float) -> None:
    for i in range(3):
        put_vector(values[row + i], k, scaled(M[i], gain))


@subroutine
def scaled(v: Vector, gain: float) -> Vector:
    return gain * v[0], gain * v[1], gain * v[2]


@subroutine
def plus(a: Vector, b: Vector, gain: float) -> Vector:
    """a + gain b."""
    return a[0] + gain * b[0], a[1] + gain * b[1], a[2] + gain * b[2]


@subroutine
def minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@subroutine
def dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@subroutine
def apply(M: Matrix, v: Vector) -> Vector:
    return dot(M[0], v), dot(M[1], v), dot(M[2], v)


@subroutine
def transposed(M: Matrix) -> Matrix:
    (a, b, c), (d, e, f), (g, h, i) = M
    return (a, d, g), (b, e, h), (c, f, i)


@subroutine
def product(A: Matrix, B: Matrix) -> Matrix:
    columns = transposed(B)
    return apply(columns, A[0]), apply(columns, A[1]), apply(columns, A[2])


@subroutine
def skew(v: Vector) -> Matrix:
    """The matrix of the cross product with v."""
    x, y, z = v
    return (0.0, -z, y), (z, 0.0, -x), (-y, x, 0.0)


@subroutine
def _series(v: Vector, first: float, second: float) -> Matrix:
    """I + first [v]x + second [v]x²."""
    x, y, z = scaled(v, first)
    diagonal = 1.0 - second * dot(v, v)
    return (
        plus((diagonal, -z, y), v, second * v[0]),
        plus((z, diagonal, -x), v, second * v[1]),
        plus((-y, x, diagonal), v, second * v[2]),
    )


@subroutine
def exp(v: Vector) -> Matrix:
    """The rotation about v by its length."""
    angle = math.sqrt(dot(v, v))
    first, second = 1.0 - angle * angle / 6.0, 0.5
    if angle >= _SMALL_ANGLE:
        first, second = math.sin(angle) / angle, 2.0 * (math.sin(angle / 2.0) / angle) ** 2
    return _series(v, first, second)


@subroutine
def log(R: Matrix) -> Vector:
    """The rotation vector of R, by way of its quaternion, which stays accurate near half a turn."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = R
    if xx + yy + zz > 0.0:
        w, v = 1.0 + xx + yy + zz, (zy - yz, xz - zx, yx - xy)
    elif xx >= yy and xx >= zz:
        w, v = zy - yz, (1.0 + xx - yy - zz, xy + yx, xz + zx)
    elif yy >= zz:
        w, v = xz - zx, (xy + yx, 1.0 + yy - xx - zz, yz + zy)
    else:
        w, v = yx - xy, (xz + zx, yz + zy, 1.0 + zz - xx - yy)
    length = math.sqrt(dot(v, v))
    gain = 2.0 / w if length < 1e-12 else math.copysign(2.0 * math.atan2(length, abs(w)) / length, w)
    return scaled(v, gain)


@subroutine
def right_jacobian(v: Vector) -> Matrix:
    """exp(v + d) = exp(v) exp(J d) to first order."""
    angle = math.sqrt(dot(v, v))
    first, second = -0.5, 1.0 / 6.0
    if angle >= _SMALL_ANGLE:
        first, second = -2.0 * (math.sin(angle / 2.0) / angle) ** 2, (angle - math.sin(angle)) / angle**3
    return _series(v, first, second)


@subroutine
def inverse_right_jacobian(v: Vector) -> Matrix:
    """log(exp(v) exp(d)) = v + J d to first order."""
    angle, second = math.sqrt(dot(v, v)), 1.0 / 12.0
    if angle >= _SMALL_ANGLE:
        second = (1.0 - angle / 2.0 / math.tan(angle / 2.0)) / angle**2
    return _series(v, 0.5, second)
