"""Quadratic terms: the prior from what has left the window, and pulls on single poses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from onboard.slam.arrays import Array, Mat3, bare_kernel
from onboard.slam.geometry import pose
from onboard.slam.geometry.rotation import log, skew
from onboard.slam.geometry.triples import inverse_right_jacobian, scaled, vector
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.window.cholesky import solve_dense
from onboard.slam.window.variables import Variables, scatter

_LEAST_SPREAD_M2 = 1e-4  # poses that are all in one place have no scale
_GAUGE = 7  # a turn, a shift and a change of scale
_TURNS = np.array([-skew(axis).ravel() for axis in np.eye(3)])  # how a turn moves each axis


@dataclass(frozen=True)
class Prior:
    """g'd + d'Hd/2, in the offset d of some poses, our oldest motion, the calibration and the lenses.

    See docs/estimator.md#the-prior.
    """

    keys: list[int]  # of the poses' keyframes
    poses: Array
    motion: Array
    calibration: Array  # with the lenses at its end
    H: Array
    g: Array
    force: Array  # the consensus on what has left, as a constant gradient on the same columns

    def with_lens(self, sigmas: Array) -> "Prior":
        """With columns for one more camera, whose correction is about zero."""
        zeros = np.zeros(len(sigmas))
        return replace(
            self,
            calibration=np.r_[self.calibration, zeros],
            H=block_diag(self.H, np.diag(sigmas**-2)),
            g=np.r_[self.g, zeros],
            force=np.r_[self.force, zeros],
        )

    def loosened(self, direction: Array, variance: float) -> "Prior":
        """As if the unknowns had since taken a random step along one direction."""
        pull = self.H @ direction
        gain = pull / (direction @ pull + 1 / variance)
        return replace(
            self,
            H=self.H - np.outer(gain, pull),
            g=self.g - gain * (direction @ self.g),
            force=self.force - gain * (direction @ self.force),
        )

    def gauge_directions(self) -> Array:
        return _gauge_directions(self.poses, self.motion, len(self.g))

    def carried_to(self, poses: Array, motion: Array, calibration: Array) -> "Prior":
        """The same knowledge, about new values.

        Images fix the poses' shape stiffly, and their place, attitude and scale not at all. Those loose
        directions turn with the poses. Left behind, they would pass for knowledge of tilt and scale.
        """
        R = poses[0, :3, :3] @ self.poses[0, :3, :3].T
        old, new = (each[:, :3, 3] - each[0, :3, 3] for each in (self.poses, poses))
        scale = (np.sum(old * (new @ R)) + _LEAST_SPREAD_M2) / (np.sum(old**2) + _LEAST_SPREAD_M2)
        returned = self.poses.copy()
        returned[:, :3, :3] = R.T @ poses[:, :3, :3]
        returned[:, :3, 3] += new @ R / scale - old
        velocity = motion[:3] @ R / scale
        reshaping = np.concatenate(
            [pose.minus(returned, self.poses).ravel(), motion - self.motion, calibration - self.calibration]
        )
        reshaping[6 * len(poses) :][:3] = velocity - self.motion[:3]
        N_old, N_new = self.gauge_directions(), _gauge_directions(poses, motion, len(self.g))
        offset = reshaping + N_old @ [*log(R), *(poses[0, :3, 3] - self.poses[0, :3, 3]), scale - 1]

        # The Jacobian of that offset is B + (N_old - B N_new) P. B turns and scales; P reads the gauge.
        gains = np.array([1.0, 1 / scale] * len(poses) + [1 / scale])
        rest, P = N_old - _turned(N_new, R.T, gains), _gauge_reader(new, len(offset))

        def pulled_back(rows: Array) -> Array:
            return _turned(rows, R, gains) + P.T @ (rest.T @ rows)

        g, force = pulled_back(np.column_stack([self.g + self.H @ offset, self.force])).T.copy()
        return Prior(self.keys, poses, motion, calibration, pulled_back(pulled_back(self.H).T), g, force)


def _turned(rows: Array, R: Mat3, gains: Array) -> Array:
    """With the first rows, three at a time, each multiplied by R and by one of the gains."""
    turned, count = rows.copy(), 3 * len(gains)
    vectors = turned[:count].reshape(len(gains), 3, -1)
    vectors[:] = (R * gains[:, None, None]) @ vectors
    return turned


def _gauge_directions(poses: Array, motion: Array, size: int) -> Array:
    """How the prior's unknowns follow a turn about its first pose, a shift, and a change of scale."""
    N = np.zeros((size, _GAUGE))
    of_poses = N[: 6 * len(poses)].reshape(-1, 6, _GAUGE)
    of_velocity = N[6 * len(poses) :][:3]
    levers = poses[:, :3, 3] - poses[0, :3, 3]
    of_poses[:, :, :6] = np.eye(6)
    of_poses[:, 3:, :3] = (levers @ _TURNS).reshape(-1, 3, 3)
    of_poses[:, 3:, 6] = levers
    of_velocity[:, :3] = -skew(motion[:3])
    of_velocity[:, 6] = motion[:3]
    return N


def _gauge_reader(levers: Array, size: int) -> Array:
    """The turn, shift and change of scale in an offset: a left inverse of the gauge's directions."""
    P = np.eye(_GAUGE, size)
    P[6] = 0.0
    by_position = P[6, : 6 * len(levers)].reshape(-1, 6)[:, 3:]
    by_position[:] = levers / (np.sum(levers**2) + _LEAST_SPREAD_M2)
    by_position[0] = -by_position.sum(axis=0)
    return P


@dataclass(frozen=True)
class PriorTerm:
    prior: Prior
    rows: Array  # where its poses are in the window

    def columns(self, x: Variables) -> Array:
        return x.columns(self.rows, 0, calibration=True)

    def offset(self, x: Variables) -> Array:
        prior = self.prior
        poses, motion, calibration = self.values(x)
        moved = pose.minus(poses, prior.poses).ravel()
        return np.concatenate([moved, motion - prior.motion, calibration - prior.calibration])

    def values(self, x: Variables) -> tuple[Array, Array, Array]:
        return x.poses[self.rows], x.motions[0], np.concatenate([x.calibration, x.lenses.ravel()])

    def cost(self, x: Variables) -> float:
        offset = self.offset(x)
        return float(offset @ (self.prior.g + self.prior.H @ offset / 2))

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        """The offsets are made anew with each keyframe and stay tiny, so their Jacobian is identity."""
        offset = self.offset(x)
        gradient = self.prior.g + self.prior.H @ offset
        scatter(H, g, self.columns(x), self.prior.H, gradient)
        return float(offset @ (self.prior.g + gradient) / 2)


@dataclass(frozen=True)
class InheritedForce:
    """Part of the consensus, not of our own evidence: counted as such, it would fake a range bias."""

    term: PriorTerm

    def cost(self, x: Variables) -> float:
        return float(self.term.prior.force @ self.term.offset(x))

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        g[self.term.columns(x)] += self.term.prior.force
        return self.cost(x)


def start_information(sigmas: Array, R_WS: Mat3) -> Array:
    """For the first prior: one pose, its motion and the calibration.

    Initialisation measured the camera's tilt less what the accelerometer's bias and the camera's mounting
    add to it. Taken for the tilt itself, its error would live on in those two.
    """
    measured = np.eye(len(sigmas))
    measured[:2, 12:15] = (skew(GRAVITY_W.copy()) @ R_WS)[:2] / (GRAVITY_W @ GRAVITY_W)
    measured[:2, 15:18] = -R_WS[:2]
    return measured.T / sigmas**2 @ measured


def marginalise(H: Array, g: Array, removed: Array, kept: Array) -> tuple[Array, Array]:
    """The normal equations on the kept columns, with the removed ones at their best.

    `g` may hold several gradients, one in each row.
    """
    theirs = H[removed]
    block, coupling = theirs.take(removed, axis=1), theirs.take(kept, axis=1)
    # A peer's keyframe may be tied to nothing of ours, hence the ridge.
    gain = solve_dense(block, coupling, ridge=1e-6 + 1e-12 * block.diagonal())
    reduced = H[kept].take(kept, axis=1) - coupling.T @ gain
    return (reduced + reduced.T) / 2, g[..., kept] - g[..., removed] @ gain


@bare_kernel
def _pull(rows: Array, offsets: Array, errors: Array, weights: Array, H: Array, g: Array) -> None:
    for i in range(len(rows)):
        J, first = inverse_right_jacobian(scaled(vector(offsets[i], 0), -1.0)), 6 * rows[i]
        for a in range(3):
            g[first + 3 + a] += weights[3 + a] * errors[i, 3 + a]
            H[first + 3 + a, first + 3 + a] += weights[3 + a]
            for k in range(3):
                g[first + a] += J[k][a] * weights[k] * errors[i, k]
                for b in range(3):
                    H[first + a, first + b] += J[k][a] * weights[k] * J[k][b]


@dataclass(frozen=True)
class Pull:
    """Draws some poses' offsets from their references toward targets."""

    rows: Array
    references: Array
    targets: Array
    weights: Array  # six, shared by all the poses

    @classmethod
    def holding(cls, x: Variables, rows: Array, weights: Array) -> "Pull":
        return cls(rows, x.poses[rows], np.zeros((len(rows), 6)), weights)

    def offsets(self, x: Variables) -> Array:
        return pose.minus(x.poses[self.rows], self.references)

    def cost(self, x: Variables) -> float:
        return float(np.sum((self.offsets(x) - self.targets) ** 2 @ self.weights) / 2)

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        offsets = self.offsets(x)
        errors = offsets - self.targets
        _pull(self.rows, offsets, errors, self.weights, H, g)
        return float(np.sum(errors**2 @ self.weights) / 2)
