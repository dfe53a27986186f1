"""The window's unknowns, and their columns in the normal equations."""

from dataclasses import dataclass, field
from typing import Protocol, TypeVar

import numpy as np

from onboard.slam.arrays import Array, bare_kernel, subroutine
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.lens import LENS_SIZE

MAX_AIRCRAFT = 6
# The calibration vector: a correction to the camera's rotation (about the IMU's axes), the camera's
# time offset, and a range bias for each aircraft that we might range to.
ROTATION, TIME_OFFSET, FIRST_BIAS = slice(0, 3), 3, 4
CALIBRATION_SIZE = FIRST_BIAS + MAX_AIRCRAFT
CAUCHY_SCALE = 2.5  # in sigmas

_Squares = TypeVar("_Squares", float, Array)
_POSE_COLUMNS = np.arange(6)


@dataclass(frozen=True)
class Variables:
    """Columns run: poses, lenses, motions, calibration. Motion k belongs to pose k. Points are eliminated."""

    poses: Array  # (n, 4, 4): T_WC
    motions: Array  # (m, 9): velocity, gyro bias, accelerometer bias
    calibration: Array
    points: Array
    lenses: Array = field(default_factory=lambda: np.empty((0, LENS_SIZE)))  # a correction for each camera
    stamps_ns: Array | None = None  # of the poses, where their order is not already that of time

    @property
    def first_lens(self) -> int:
        return 6 * len(self.poses)

    @property
    def first_motion(self) -> int:
        return self.first_lens + self.lenses.size

    @property
    def first_calibration(self) -> int:
        return self.first_motion + self.motions.size

    @property
    def size(self) -> int:
        return self.first_calibration + len(self.calibration)

    def columns(self, poses: Array, motion: int | None = None, calibration: bool = False) -> Array:
        """Of some poses, then of one motion, then of the calibration and the lenses."""
        parts = [(6 * np.asarray(poses, np.int64)[:, None] + _POSE_COLUMNS).ravel()]
        if motion is not None:
            parts.append(self.first_motion + 9 * motion + np.arange(9))
        if calibration:
            parts.append(np.arange(self.first_calibration, self.size))
            parts.append(np.arange(self.first_lens, self.first_motion))
        return np.concatenate(parts)

    def columns_by_time(self) -> Array:
        """Of the poses and motions, keyframe by keyframe. In this order the normal equations are a band."""
        stamps = np.arange(len(self.poses)) if self.stamps_ns is None else self.stamps_ns
        columns = np.r_[: self.first_lens, self.first_motion : self.first_calibration]
        times = np.r_[np.repeat(stamps, 6), np.repeat(stamps[: len(self.motions)], 9)]
        return columns[np.argsort(times, kind="stable")]

    def plus(self, step: Array, point_steps: Array) -> "Variables":
        """The turn that all poses share is taken exactly. As a straight step it would stretch the map."""
        pose_steps = step[: self.first_lens].reshape(-1, 6).copy()
        motion_steps = step[self.first_motion : self.first_calibration].reshape(-1, 9).copy()
        turn, centre = pose_steps[:, :3].mean(axis=0), self.poses[0, :3, 3]
        curvature = (rotation.exp(turn) - np.eye(3) - rotation.skew(turn)).T
        pose_steps[:, 3:] += (self.poses[:, :3, 3] - centre) @ curvature
        motion_steps[:, :3] += self.motions[:, :3] @ curvature
        return Variables(
            pose.plus(self.poses, pose_steps),
            self.motions + motion_steps,
            self.calibration + step[self.first_calibration :],
            self.points + point_steps + (self.points - centre) @ curvature,
            self.lenses + step[self.first_lens : self.first_motion].reshape(-1, LENS_SIZE),
            self.stamps_ns,
        )


class Term(Protocol):
    """A part of the objective that does not involve points. Costs are half of squared norms."""

    def cost(self, x: Variables) -> float: ...

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        """Add J'J to H and J'r to g, and return the cost."""
        ...


def cauchy_cost(squares: Array) -> float:
    """The total cost of some squared whitened residuals."""
    return 0.5 * CAUCHY_SCALE**2 * float(np.log1p(squares / CAUCHY_SCALE**2).sum())


@subroutine
def cauchy_weight(squared: _Squares) -> _Squares:
    """The weight in the normal equations of a squared whitened residual, or of each of many."""
    return 1.0 / (1.0 + squared / CAUCHY_SCALE**2)


@bare_kernel
def scatter(H: Array, g: Array, columns: Array, block: Array, gradient: Array) -> None:
    """Add a term's own normal equations to the window's."""
    for a in range(len(columns)):
        g[columns[a]] += gradient[a]
        row = H[columns[a]]
        for b in range(len(columns)):
            row[np.uint64(columns[b])] += block[a, b]
