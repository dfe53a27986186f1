"""The map from the window's frame to the atlas's, as aircraft exchange it and as tracking applies it."""

import cmath
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array, Vec3
from onboard.slam.estimate import ClimbPoint, Estimate, PeerEstimate
from onboard.slam.geometry import pose, rotation

_LEAST_SIGMA_M = 0.1
_GLIDE_S, _GLIDE_M_S = 1.0, 1.0


@dataclass(frozen=True)
class Correction:
    """A point of W is at `factor * p + shift` in A. Level vectors are complex, so `factor` turns and scales.

    The map is linear in its numbers, so a mean of corrections is the same function on every aircraft.
    """

    epoch: int  # names W
    atlas_epoch: int  # names A, after the W in which its first place was seen
    factor: complex
    shift: Vec3
    sigma_m: float  # of the position that it gives its author

    @classmethod
    def none(cls, epoch: int) -> "Correction":
        return cls(epoch, epoch, 1 + 0j, np.zeros(3), 0.0)

    @property
    def seniority(self) -> tuple[bool, int]:
        """The least wins: a frame that was found again comes before one that has just been founded."""
        return self.atlas_epoch == self.epoch, self.atlas_epoch

    @property
    def R_AW(self) -> Array:
        turn = self.factor / abs(self.factor)
        return np.array((turn.real, -turn.imag, 0.0, turn.imag, turn.real, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)

    def __call__(self, p_W: Vec3) -> Vec3:
        (x, y, z), (dx, dy, dz) = p_W.tolist(), self.shift.tolist()
        level = self.factor * complex(x, y)
        return np.array((level.real + dx, level.imag + dy, abs(self.factor) * z + dz))

    def undone(self, p_A: Vec3) -> Vec3:
        return (p_A - self.shift) @ self.R_AW / abs(self.factor)

    def near(self, p_W: Vec3) -> Array:
        """T_AW: the rigid transform that is the same at this point."""
        R_AW = self.R_AW
        return pose.make(R_AW, self(p_W) - R_AW @ p_W)

    def taking(self, p_W: Vec3, p_A: Vec3) -> "Correction":
        return replace(self, shift=self.shift + p_A - self(p_W))

    def towards(self, other: "Correction", share: float) -> "Correction":
        factor = self.factor + share * (other.factor - self.factor)
        shift = self.shift + share * (other.shift - self.shift)
        return Correction(other.epoch, other.atlas_epoch, factor, shift, other.sigma_m)


def level_factor(R: Array, scale: float) -> complex:
    """Of the turn about the vertical that is nearest to R."""
    return cmath.rect(scale, cmath.phase(complex(R[0, 0] + R[1, 1], R[1, 0] - R[0, 1])))


def agreed(opinions: Sequence[Correction]) -> Correction:
    """The weighted mean of those in the senior frame. Their errors are alike, so it has the best's sigma."""
    senior = min(each.seniority for each in opinions)
    opinions = [each for each in opinions if each.seniority == senior]
    weights = np.array([1 / (each.sigma_m**2 + _LEAST_SIGMA_M**2) for each in opinions])
    weights /= weights.sum()
    return replace(
        min(opinions, key=lambda each: each.sigma_m),
        factor=complex(weights @ [each.factor for each in opinions]),
        shift=weights @ [each.shift for each in opinions],
    )


class Glide:
    """Publishes estimates in A. It follows the agreed correction smoothly, at the pace of every aircraft."""

    def __init__(self, correction: Correction) -> None:
        self._applied = correction

    def follow(self, wanted: Correction, p_W: Vec3, dt: float) -> None:
        """A change of frame applies at once, and shows as a new epoch."""
        if wanted.atlas_epoch != self._applied.atlas_epoch:
            self._applied = wanted
        elif gap_m := rotation.norm(wanted(p_W) - self._applied(p_W)):
            share = min(dt / _GLIDE_S, dt * _GLIDE_M_S / gap_m, 1.0)
            self._applied = self._applied.towards(wanted, share)

    def published(self, estimate: Estimate) -> Estimate:
        """The odometry frame takes up the correction, so nothing moves in it."""
        applied = self._applied
        T_AW = applied.near(estimate.p_WS)
        R_AW, R_blocks = T_AW[:3, :3], np.zeros((9, 9))
        R_blocks[:3, :3] = R_blocks[3:6, 3:6] = R_blocks[6:, 6:] = R_AW
        peers = {
            index: PeerEstimate(
                peer.t_ns, applied(peer.p_WS), R_AW @ peer.v_W, R_AW @ peer.relative_covariance @ R_AW.T
            )
            for index, peer in estimate.peers.items()
        }
        return Estimate(
            t_ns=estimate.t_ns,
            R_WS=R_AW @ estimate.R_WS,
            p_WS=applied(estimate.p_WS),
            v_W=R_AW @ estimate.v_W,
            angular_rate_S=estimate.angular_rate_S,
            covariance=R_blocks @ estimate.covariance @ R_blocks.T,
            T_OW=estimate.T_OW @ pose.inverse(T_AW),
            epoch=applied.atlas_epoch,
            state=estimate.state,
            depth_m=estimate.depth_m,
            tracked_points=estimate.tracked_points,
            quality=estimate.quality,
            peers=peers,
            ground_W=pose.apply(T_AW, estimate.ground_W),
            climb=estimate.climb and ClimbPoint(estimate.climb.t_ns, applied(estimate.climb.p_WS)),
        )
