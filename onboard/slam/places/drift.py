"""A Kalman filter on how W lay in A at each place, and how it lies now. See docs/loop-closure.md#drift."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.linalg.blas import dgemm

from onboard.slam.arrays import Array, Table, Vec3
from onboard.slam.geometry import pose, rotation
from onboard.slam.places.correction import Correction, level_factor
from onboard.slam.places.scene import Scene
from onboard.slam.places.verification import Sighted

# A knot's errors: a turn about A's axes through its camera, a shift, and the log of the scale.
SIZE = 7
_TURN, _YAW, _SHIFT, _SCALE = slice(0, 3), 2, slice(3, 6), 6
_PRESENT = slice(0, SIZE)
_OBSERVED = [0, 1, _SCALE]  # by the window itself: the tilt and the scale
MOST_PLACES = 256

# Odometry drifts by these in each root of a view: a way as long as the ground is far.
_YAW_WALK, _SHIFT_WALK = math.radians(0.06), 0.001  # the second is a share of that distance
_VIEW_S = 30.0  # a hover renews its points, and so drifts as if it had flown a view in this time
_MEMORY_S = 600.0  # of the window's errors of tilt and scale
_LEAST_TURN_SIGMA, _LEAST_SHIFT_SIGMA = math.radians(0.03), 0.0015  # of a closure; the second as above
_BEND = 0.02  # the error of a place's scale, seen from as far aside as its ground is below
_LOOSE_LEVER = 5.0  # distances to the ground, over which a loss of place has also cost the heading
_GATE = 40.0  # chi-squared with seven degrees of freedom; an honest closure passes at 1.3 times its sigmas


@dataclass
class Knots(Table):
    """At a knot, a point of W is at `p_AC + scale * R_AW @ (p - p_WC)` in A."""

    atlas_epoch: Array
    p_WC: Array
    p_AC: Array
    R_AW: Array
    scale: Array

    @classmethod
    def of(cls, correction: Correction, p_WC: Vec3) -> "Knots":
        values = correction.atlas_epoch, p_WC, correction(p_WC), correction.R_AW, abs(correction.factor)
        return cls(*(np.array([value]) for value in values))

    def to_A(self, points_W: Array) -> Array:
        """A point for each knot."""
        return self.p_AC + self.scale[:, None] * np.einsum("nij,nj->ni", self.R_AW, points_W - self.p_WC)


class Drift:
    """Knot 0 is the present. Each of the others is what the present was when a place was stored."""

    def __init__(self, knots: Knots, variances: Array) -> None:
        self.knots = knots
        # With every place it is 26 MB, so it changes in place. Cells take no memory until they are used.
        self._cells = np.empty((SIZE * (1 + MOST_PLACES)) ** 2)
        self._covariance = self._square(variances.size)
        self._covariance.fill(0.0)
        np.fill_diagonal(self._covariance, variances.ravel())
        self._stamp_ns = 0
        self._unaided = np.eye(SIZE)  # the present's covariance as the window has it, with no closure

    @classmethod
    def empty(cls) -> "Drift":
        return cls(Knots.of(Correction.none(0), np.zeros(3)), np.zeros(SIZE))

    @property
    def variances(self) -> Array:
        return self._covariance.diagonal().reshape(-1, SIZE).copy()

    def correction(self, epoch: int) -> Correction:
        knots = self.knots
        factor = level_factor(knots.R_AW[0], knots.scale[0])
        sigma_m = math.sqrt(max(self._covariance.diagonal()[_SHIFT].sum(), 0.0))
        unplaced = Correction(epoch, int(knots.atlas_epoch[0]), factor, np.zeros(3), sigma_m)
        return unplaced.taking(knots.p_WC[0], knots.p_AC[0])

    def begin(self, scene: Scene, correction: Correction) -> None:
        """A new map starts here, and owes nothing to the knots so far."""
        self.knots = Knots.of(correction, scene.p_WC) + self.knots[1:]
        self._stamp_ns, self._unaided = scene.stamp_ns, np.zeros((SIZE, SIZE))
        self._unaided[_OBSERVED, _OBSERVED] = _window_variances(scene)
        self._covariance[_PRESENT], self._covariance[:, _PRESENT] = 0.0, 0.0
        self._covariance[_PRESENT, _PRESENT] = self._unaided + _loose(correction.sigma_m, scene.distance_m)

    def advance(self, scene: Scene) -> None:
        knots, dt = self.knots, (scene.stamp_ns - self._stamp_ns) * 1e-9
        step_A = knots.scale[0] * knots.R_AW[0] @ (scene.p_WC - knots.p_WC[0])
        F, noise = self._follow_window(scene, step_A, dt)
        self._covariance[_PRESENT] = F @ self._covariance[_PRESENT]
        self._covariance[:, _PRESENT] = self._covariance[:, _PRESENT] @ F.T
        self._covariance[_PRESENT, _PRESENT] += noise

        # What closures have shown of the tilt and scale, which the window may now mend.
        known = np.zeros(SIZE)
        known[:2] = rotation.log(knots.R_AW[0] @ self.correction(0).R_AW.T)[:2]
        known[_SCALE] = math.log(knots.scale[0])
        change = F @ np.linalg.solve(_carried(step_A), known) - known
        knots.p_WC[0], knots.p_AC[0] = scene.p_WC, knots.p_AC[0] + step_A + change[_SHIFT]
        knots.R_AW[0] = rotation.exp(change[_TURN]) @ knots.R_AW[0]
        knots.scale[0] *= math.exp(change[_SCALE])
        self._stamp_ns = scene.stamp_ns

    def _follow_window(self, scene: Scene, step_A: Vec3, dt: float) -> tuple[Array, Array]:
        """The transition of the present's errors over a step, and the noise that it adds."""
        views = rotation.norm(step_A) / scene.distance_m + dt / _VIEW_S
        shift_m2 = views * (_SHIFT_WALK * scene.distance_m) ** 2 + scene.moved_m**2
        noise = np.diag([0.0, 0.0, views * _YAW_WALK**2, shift_m2, shift_m2, shift_m2, 0.0])
        variances, F, kept = _window_variances(scene), _carried(step_A), math.exp(-dt / _MEMORY_S)
        F[_OBSERVED, _OBSERVED] = kept
        before = self._unaided.diagonal()[_OBSERVED]
        noise[_OBSERVED, _OBSERVED] = np.maximum(variances, before) - kept**2 * before
        unaided = F @ self._unaided @ F.T + noise
        # When the window grows surer of its tilt or scale, it also mends the position that they had spoilt.
        for k, variance in zip(_OBSERVED, variances, strict=True):
            left, spoilt = min(variance / unaided[k, k], 1.0), unaided[:, k] / unaided[k, k]
            mending = np.eye(SIZE)
            mending[:, k] -= (1 - left) * spoilt
            added = (1 - left) * variance * np.outer(spoilt, spoilt)
            F, noise = mending @ F, mending @ noise @ mending.T + added
            unaided = mending @ unaided @ mending.T + added
        self._unaided = unaided
        return F, noise

    def loosen(self, sigma_m: float, distance_m: float) -> None:
        """The present may be this much further out than the drift would explain."""
        self._covariance[_PRESENT, _PRESENT] += _loose(sigma_m, _LOOSE_LEVER * distance_m)

    def add_knot(self) -> None:
        """A copy of the present, for a new place."""
        self._rearrange(np.r_[: len(self.knots), 0])

    def remove_knot(self, knot: int) -> None:
        self._rearrange(np.delete(np.arange(len(self.knots)), knot))

    def _rearrange(self, knots: Array) -> None:
        rows = (SIZE * knots[:, None] + np.arange(SIZE)).ravel()
        before, after = self._covariance, self._square(len(rows))
        # They share their cells, so a row must have moved before another is written over it.
        firsts = range(0, len(rows), SIZE)
        for first in reversed(firsts) if len(after) > len(before) else firsts:
            block = slice(first, first + SIZE)
            after[block] = before[rows[block]].take(rows, axis=1)
        self.knots, self._covariance = self.knots[knots], after

    def _square(self, size: int) -> Array:
        return self._cells[: size**2].reshape(size, size)

    def predict(self, knot: int, T_WC: Array) -> Array:
        """The present camera's pose in a knot's W."""
        knots = self.knots
        R_WA = knots.R_AW[knot].T
        p_WC = knots.p_WC[knot] + R_WA @ (knots.p_AC[0] - knots.p_AC[knot]) / knots.scale[knot]
        return pose.make(R_WA @ knots.R_AW[0] @ T_WC[:3, :3], p_WC)

    def sigma_m(self, knot: int, ground_A: Vec3) -> float:
        """Of where the present puts this piece of ground, less where the knot puts it; the worst axis."""
        rows, p_AC = _rows(knot), self.knots.p_AC
        H = np.hstack([_carried(ground_A - p_AC[0]), -_carried(ground_A - p_AC[knot])])[_SHIFT]
        return math.sqrt(max((H @ self._covariance[np.ix_(rows, rows)] @ H.T).diagonal().max(), 0.0))

    def update(self, knot: int, scene: Scene, sighted: Sighted) -> bool:
        """False, with nothing changed, if the window cannot have drifted so far."""
        knots, rows, R_AW = self.knots, _rows(knot), self.knots.R_AW[knot]
        lever_A = knots.scale[knot] * R_AW @ (sighted.T_WC[:3, 3] - knots.p_WC[knot])
        R_AC, R_AC_sighted = knots.R_AW[0] @ scene.view.T_WC[:3, :3], R_AW @ sighted.T_WC[:3, :3]
        residual = np.r_[
            rotation.log(R_AC_sighted @ R_AC.T),
            knots.p_AC[knot] + lever_A - knots.p_AC[0],
            sighted.log_scale + math.log(knots.scale[knot] / knots.scale[0]),
        ]
        to_A = np.eye(SIZE)
        to_A[_TURN, _TURN] = to_A[_SHIFT, _SHIFT] = R_AW
        floor = _least_sigmas(rotation.norm(lever_A[:2]), scene.distance_m)
        H = np.hstack([np.eye(SIZE), -_carried(lever_A)])
        HP = H @ self._covariance[rows]
        root = np.linalg.cholesky(HP[:, rows] @ H.T + to_A @ sighted.covariance @ to_A.T + np.diag(floor**2))
        whitened = solve_triangular(root, residual, lower=True)
        if not whitened @ whitened < _GATE:
            return False

        gain = solve_triangular(root, HP, lower=True)
        # In place, since the transpose is in the order that BLAS wants.
        dgemm(-1.0, gain, gain, 1.0, self._covariance.T, trans_a=True, overwrite_c=True)
        steps = (whitened @ gain).reshape(-1, SIZE)
        knots.R_AW = np.array([rotation.exp(turn) for turn in steps[:, _TURN].copy()]) @ knots.R_AW
        knots.p_AC += steps[:, _SHIFT]
        knots.scale *= np.exp(steps[:, _SCALE])
        return True

    def move_into(self, correction: Correction, distance_m: float) -> None:
        """Carry all the knots of the present frame, as one body, to where this puts the present."""
        knots = self.knots
        moved = knots.atlas_epoch == knots.atlas_epoch[0]
        R, p_AC = correction.R_AW @ self.correction(0).R_AW.T, correction(knots.p_WC[0])
        knots.atlas_epoch[moved] = correction.atlas_epoch
        knots.p_AC[moved] = p_AC + (knots.p_AC[moved] - knots.p_AC[0]) @ R.T
        knots.R_AW[moved] = R @ knots.R_AW[moved]

        common = np.zeros((len(self._covariance), SIZE))
        for knot in np.flatnonzero(moved).tolist():
            common[SIZE * knot : SIZE * (knot + 1)] = _carried(knots.p_AC[knot] - p_AC)
            for block in (slice(SIZE * knot + k, SIZE * knot + k + 3) for k in (0, 3)):
                self._covariance[block] = R @ self._covariance[block]
                self._covariance[:, block] = self._covariance[:, block] @ R.T
        self._covariance += common @ _loose(correction.sigma_m, distance_m) @ common.T


def _least_sigmas(aside_m: float, distance_m: float) -> Array:
    """Of a closure. A lens's error bends a place, which shows the more, the further aside it is seen from."""
    slant = aside_m / distance_m
    turn = math.hypot(_LEAST_TURN_SIGMA, _BEND * slant**2)
    shift_m = math.hypot(_LEAST_SHIFT_SIGMA, _BEND * slant**2) * distance_m
    return np.repeat([turn, shift_m, _BEND * slant], [3, 3, 1])


def _rows(knot: int) -> Array:
    """Of the present, and then of the knot."""
    return np.r_[_PRESENT, SIZE * knot : SIZE * (knot + 1)]


def _carried(lever_A: Vec3) -> Array:
    """How a knot's errors show this far from its camera."""
    J = np.eye(SIZE)
    J[_SHIFT, _TURN], J[_SHIFT, _SCALE] = -rotation.skew(lever_A), lever_A
    return J


def _loose(sigma_m: float, distance_m: float) -> Array:
    """The covariance of a place and heading that are known so well, over ground that is so far."""
    covariance = np.zeros((SIZE, SIZE))
    covariance[_YAW, _YAW], covariance[_SHIFT, _SHIFT] = (sigma_m / distance_m) ** 2, sigma_m**2 * np.eye(3)
    return covariance


def _window_variances(scene: Scene) -> Array:
    return np.array([scene.tilt_sigma, scene.tilt_sigma, scene.scale_sigma]) ** 2
