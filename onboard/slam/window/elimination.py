"""Takes the points out of the normal equations. See docs/estimator.md#the-solver.

Points that were first seen at about the same time form a group. A group has columns only for the poses that
see it, so the work grows with the number of points, and not with the length of the window too.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, bare_kernel, subroutine
from onboard.slam.window.variables import Variables, scatter

GROUP_SIZE = 64


class PointRows(NamedTuple):
    """Each point's three rows of the normal equations. A group has the lenses' columns, then its poses'."""

    places: Array  # of each point, in the last three arrays
    pose_columns: Array  # for each group and pose, the first of its six
    blocks: Array  # (n, 3, 3)
    coupling: Array  # (n, 3, the columns of the widest group)
    gradient: Array  # (n, 3)


class Eliminated(NamedTuple):
    """The points' part of the Cholesky factor, from which their steps follow the poses'."""

    rows: PointRows  # each block is the inverse of its point's triangular factor
    columns: list[Array]  # where each group's are in the window

    def groups(self) -> Iterator[tuple[Array, Array, Array]]:
        """Each one's columns, coupling and gradient."""
        for k, columns in enumerate(self.columns):
            members = slice(k * GROUP_SIZE, (k + 1) * GROUP_SIZE)
            gradient = self.rows.gradient[members].ravel()
            yield columns, self.rows.coupling[members].reshape(len(gradient), -1)[:, : len(columns)], gradient

    def point_steps(self, step: Array) -> Array:
        rests = [gradient + coupling @ step[columns] for columns, coupling, gradient in self.groups()]
        rest = np.concatenate([step[:0], *rests]).reshape(-1, 1, 3)
        return -(rest @ self.rows.blocks)[self.rows.places, 0]


def lay_out(x: Variables, pose: Array, point: Array) -> tuple[PointRows, list[Array]]:
    """Empty rows for these observations, and where each group's columns are in the window."""
    count = len(x.points)
    first_poses, places = np.full(count, len(x.poses)), np.empty(count, np.int64)
    np.minimum.at(first_poses, point, pose)
    places[first_poses.argsort(kind="stable")] = np.arange(count)
    sees = np.zeros((math.ceil(count / GROUP_SIZE), len(x.poses)), bool)
    sees[(places // GROUP_SIZE)[point], pose] = True
    lenses = np.arange(x.first_lens, x.first_motion)
    columns = [np.concatenate([lenses, np.flatnonzero(each)]) for each in sees.repeat(6, axis=1)]
    pose_columns = len(lenses) + 6 * (sees.cumsum(axis=1) - 1)
    coupling = np.zeros((count, 3, max(map(len, columns), default=0)))
    return PointRows(places, pose_columns, np.zeros((count, 3, 3)), coupling, np.zeros((count, 3))), columns


def eliminate(rows: PointRows, columns: list[Array], damping: Array, H: Array, g: Array) -> Eliminated:
    """Turn H and g into the Schur complement. `rows` is used up."""
    _divide_by_roots(rows, damping)
    eliminated = Eliminated(rows, columns)
    for where, coupling, gradient in eliminated.groups():
        block = coupling.T @ coupling
        scatter(H, g, where, np.negative(block, out=block), -gradient @ coupling)
    return eliminated


@bare_kernel
def _divide_by_roots(rows: PointRows, damping: Array) -> None:
    """Multiply each point's rows by the inverse of its Cholesky factor, in place."""
    for point in range(len(damping)):
        place = rows.places[point]
        root, coupling, gradient = rows.blocks[place], rows.coupling[place], rows.gradient[place]
        _invert_root(root, damping[point])
        _multiply_lower(root, coupling[0], coupling[1], coupling[2])
        _multiply_lower(root, gradient[0:1], gradient[1:2], gradient[2:3])


@subroutine
def _invert_root(block: Array, damping: float) -> None:
    """Replace a damped 3x3 block by the inverse of its Cholesky factor."""
    a = 1.0 / math.sqrt(block[0, 0] + damping)
    l10, l20 = block[1, 0] * a, block[2, 0] * a
    b = 1.0 / math.sqrt(max(block[1, 1] - l10 * l10, 0.0) + damping)
    l21 = (block[2, 1] - l20 * l10) * b
    c = 1.0 / math.sqrt(max(block[2, 2] - l20 * l20 - l21 * l21, 0.0) + damping)
    block[0, 0], block[0, 1], block[0, 2] = a, 0.0, 0.0
    block[1, 0], block[1, 1], block[1, 2] = -l10 * a * b, b, 0.0
    block[2, 0], block[2, 1], block[2, 2] = (l10 * l21 * b - l20) * a * c, -l21 * b * c, c


@subroutine
def _multiply_lower(L: Array, top: Array, middle: Array, bottom: Array) -> None:
    """Multiply three rows by a lower triangular matrix, in place."""
    a, b, c, d, e, f = L[0, 0], L[1, 0], L[1, 1], L[2, 0], L[2, 1], L[2, 2]
    for k in range(len(top)):
        x, y, z = top[k], middle[k], bottom[k]
        top[k], middle[k], bottom[k] = a * x, b * x + c * y, d * x + e * y + f * z
