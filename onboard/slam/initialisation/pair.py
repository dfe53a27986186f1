"""From two aircraft's offers to their states in one metric, level frame."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose, rotation
from onboard.slam.initialisation.alignment import Levelled, level
from onboard.slam.initialisation.failure import InitialisationFailed
from onboard.slam.initialisation.repetition import repeating_share
from onboard.slam.initialisation.two_view import MIN_POINTS, relative_pose
from onboard.slam.messages import Handover, Offer, Ranges
from onboard.slam.tracking.brisk import match_exhaustively
from onboard.slam.window.prior import Pull
from onboard.slam.window.ranges import RangeTerm, place_on_splines
from onboard.slam.window.reprojection import Observations, Reprojection
from onboard.slam.window.solver import Objective, minimise
from onboard.slam.window.variables import CALIBRATION_SIZE, Variables

_SIGMA_PX = 0.3
_INLIER_SIGMAS = 4.0
_PNP_TOLERANCE = 0.01  # in the rays' units
_GROUND_POINTS = 120
_REPEATING = 0.05  # crop rows and towns give up to half of this
_MIN_RANGES = 3  # so that one wild range is outvoted


@dataclass(frozen=True)
class PairSolution:
    """Index 0 is the host and 1 its guest. All is in a level frame V."""

    offers: tuple[Offer, Offer]
    levelled: Levelled
    ground_V: Array

    def last_row(self, which: int) -> int:
        return sum(len(offer.stamps_ns) for offer in self.offers[: which + 1]) - 1

    def T_VC(self, which: int) -> Array:
        """Of an aircraft's last keyframe."""
        return self.levelled.x.poses[self.last_row(which)]

    def new_frame(self) -> Array:
        """T_WV for a new shared frame: its origin at the host, the guest toward +y."""
        p_host = self.T_VC(0)[:3, 3]
        across = self.T_VC(1)[:3, 3] - p_host
        R_WV = rotation.exp(np.array([0.0, 0.0, math.atan2(across[0], across[1])]))
        return pose.make(R_WV, -R_WV @ p_host)

    def handover(self, which: int, epoch: int, T_WV: Array) -> Handover:
        motion = self.levelled.x.motions[self.last_row(which)]
        return Handover(
            epoch,
            self.offers[which].number,
            T_WV @ self.T_VC(which),
            T_WV[:3, :3] @ motion[:3],
            motion[3:6],
            pose.apply(T_WV, self.ground_V),
            self.levelled.sigmas,
            self.levelled.time_offsets[which],
        )


def solve_pair(host: Offer, guest: Offer, ranges: Ranges, range_noise_m: float) -> PairSolution:
    """`ranges` are those between the two aircraft. Raises InitialisationFailed."""
    in_host, in_guest = match_exhaustively(host.descriptors, guest.descriptors)
    if len(in_host) < MIN_POINTS:
        raise InitialisationFailed(
            f"only {len(in_host)} matches between the views: too little overlap or texture"
        )
    offers, count = (host, guest), len(host.stamps_ns)
    if max(repeating_share(offer.descriptors, offer.rays[0]) for offer in offers) > _REPEATING:
        raise InitialisationFailed("the ground repeats, so the two views could be matched wrongly")
    aircraft = np.repeat([0, 1], [count, len(guest.stamps_ns)])
    times_ns = np.concatenate([offer.stamps_ns + round(offer.mount.time_offset_s * 1e9) for offer in offers])
    placed = place_on_splines(
        Ranges(ranges.t_ns, np.ones(len(ranges), np.int64), ranges.range_m), 0, aircraft, times_ns
    )
    if len(placed) < _MIN_RANGES:
        raise InitialisationFailed("no UWB ranges between the aircraft")

    rays = np.concatenate([host.rays[:, in_host], guest.rays[:, in_guest]])
    ups = [offer.R_CS @ offer.imu[0].readings[:, 3:].mean(axis=0) for offer in offers]
    T_between, fits, points = relative_pose(rays[0], rays[count], ups[0], ups[1], host.pixel_size)
    rays = rays[:, fits]
    poses = np.array([*_follow(np.eye(4), points, rays[:count]), *_follow(T_between, points, rays[count:])])
    # The two first images need not be simultaneous, so the scale is read at the ranges' own times.
    apart = np.linalg.norm(np.einsum("nk,nkj->nj", placed.weights, poses[placed.poses, :3, 3]), axis=1)
    scale = np.median(placed.range_m / apart)
    poses[:, :3, 3] *= scale

    x = Variables(poses, np.empty((0, 9)), np.zeros(CALIBRATION_SIZE), points * scale)
    pose_rows, point_rows = np.indices(rays.shape[:2]).reshape(2, -1)
    pose_sigmas = _SIGMA_PX * np.array([offer.pixel_size for offer in offers])[aircraft]
    seen = Observations(pose_rows, point_rows, rays.reshape(-1, 2), pose_sigmas[pose_rows])
    reprojection = Reprojection(seen, np.sum(x.points**2, axis=1) ** -1.0)
    range_term = RangeTerm(placed, np.array([offer.mount.p_CU for offer in offers])[aircraft], range_noise_m)
    anchor = Pull.holding(x, np.array([0]), np.full(6, 1e8))
    x = minimise(Objective(reprojection, [range_term, anchor]), x, iterations=15, tolerance=1e-4)

    sound = reprojection.squared_errors(x).reshape(rays.shape[:2]).max(axis=0) < _INLIER_SIGMAS**2
    if np.count_nonzero(sound) < max(MIN_POINTS, sound.size / 3):
        raise InitialisationFailed("the tracks fit no rigid scene: check the lens calibration")
    if np.median(np.abs(range_term.errors(x)[0])) > _INLIER_SIGMAS:
        raise InitialisationFailed("the UWB ranges disagree with each other")
    levelled = level(offers, Objective(reprojection.of(sound[point_rows]), [range_term]), x)
    ground = levelled.x.points[sound]
    return PairSolution(offers, levelled, ground[:: math.ceil(len(ground) / _GROUND_POINTS)])


def _follow(T_first: Array, points: Array, rays: Array) -> list[Array]:
    """The pose of each keyframe of one aircraft, by PnP from the one before."""
    poses = [T_first]
    for seen in rays[1:]:
        R_CV, p_CV = pose.split(pose.inverse(poses[-1]))
        guess = rotation.log(R_CV).reshape(3, 1), p_CV.reshape(3, 1)
        solved, turn, shift, _ = cv2.solvePnPRansac(
            points, seen.copy(), np.eye(3), np.zeros(4), *guess, True, reprojectionError=_PNP_TOLERANCE
        )
        if not solved:
            raise InitialisationFailed("lost the tracks between frames: blur or fast motion")
        poses.append(pose.inverse(pose.make(rotation.exp(turn.ravel()), shift.ravel())))
    return poses
