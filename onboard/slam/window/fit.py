"""How well the window explains its measurements, and how well it knows our newest keyframe."""

import math
from dataclasses import dataclass, field

import numpy as np

from onboard.slam.arrays import Array, Vec3
from onboard.slam.geometry.rotation import skew
from onboard.slam.window.imu_terms import Body, ImuTerms
from onboard.slam.window.ranges import RangeTerm
from onboard.slam.window.solver import Linearised, Objective
from onboard.slam.window.variables import CALIBRATION_SIZE, Variables

OUTLIER_SIGMAS = 6.0
_WILD_RANGE_SIGMAS = 4.0
_FEWEST_RANGES = 20
_RECENT_TERMS = 4
_IMU_AXES_SIGMA = math.radians(0.15)  # how far a MEMS part's axes are from its housing's; no flight shows it


@dataclass(frozen=True)
class Misfit:
    reprojection: float = 0.0  # RMS of the inliers, in the rays' units
    rejected_sighting_share: float = 0.0
    rejected_range_share: float = 0.0
    imu_sigmas: float = 0.0  # RMS, but for a knock
    recent_imu_sigmas: float = 0.0  # of the worst among the newest few terms
    ranges: int = 0


@dataclass(frozen=True)
class Uncertainty:
    """Velocities and relative positions are judged apart from the heading, which nothing shows."""

    own: Array  # of the IMU's rotation, position and velocity
    relative: dict[int, Array] = field(default_factory=dict)  # of each neighbour's newest position less ours


def misfit(objective: Objective, x: Variables) -> Misfit:
    squares = objective.reprojection.squared_errors(x)
    inliers = squares < OUTLIER_SIGMAS**2
    wild_share, imu_squares, ranges = 0.0, [0.0], 0
    for term in objective.terms:
        if isinstance(term, RangeTerm) and (ranges := len(term.ranges)) >= _FEWEST_RANGES:
            wild_share = float(np.mean(np.abs(term.errors(x)[0]) > _WILD_RANGE_SIGMAS))
        elif isinstance(term, ImuTerms):
            imu_squares = np.mean(term.errors(x) ** 2, axis=1).tolist()
    errors = (squares * objective.reprojection.observations.sigmas**2)[inliers]
    return Misfit(
        math.sqrt(errors.sum() / max(len(errors), 1)),
        np.count_nonzero(~inliers) / max(len(inliers), 1),
        wild_share,
        _lasting_sigmas(imu_squares),
        math.sqrt(max(imu_squares[-_RECENT_TERMS:])),
        ranges,
    )


def _lasting_sigmas(squares: list[float]) -> float:
    """A knock spoils at most two terms, which the loss discounts. What spoils more is a fault."""
    squares = sorted(squares)
    return math.sqrt(np.mean(squares[:-2] or squares))


def assess(
    linearised: Linearised, newest: int, body: Body, neighbours: dict[int, int], shared: bool
) -> tuple[Uncertainty, Array, Array]:
    """The uncertainty, then the calibration's mean and covariance if it were set free.

    `newest` is the row of our newest pose, and `neighbours` holds the row of each neighbour's. `shared`
    says whether any of them sees our points.
    """
    x = linearised.x
    inertial = len(x.motions) > 0
    state = x.columns(np.array([newest]), newest if inertial else None)
    places = x.columns(np.array(list(neighbours.values()))).reshape(-1, 6)[:, 3:].ravel()
    columns = np.r_[state, places, x.first_calibration : x.size]
    step, covariance = linearised.marginal(columns, free_calibration=inertial)
    calibration = slice(-CALIBRATION_SIZE, None)
    # A neighbour's objective holds about as much as ours, and the consensus has pooled the two.
    pooled = covariance / (2 if inertial and shared else 1)

    J = np.zeros((9, len(columns)))
    J[:, : len(state)], J[:, calibration][:, :4] = body.J[:9, : len(state)], body.J[:9, 15:]

    def without_heading(J_vector: Array, vector_W: Vec3) -> Array:
        return J_vector + np.outer(skew(vector_W)[:, 2], J[2])

    if inertial:
        J[6:] = without_heading(J[6:], body.motion[:3].copy())
    relative = {}
    for k, (peer, row) in enumerate(neighbours.items()):
        J_between = np.eye(3, len(columns), len(state) + 3 * k) - J[3:6]
        J_between = without_heading(J_between, x.poses[row, :3, 3] - body.p_WS)
        relative[peer] = J_between @ pooled @ J_between.T
    own = J @ pooled @ J.T
    own[:3, :3] += _IMU_AXES_SIGMA**2 * np.eye(3)
    uncertainty = Uncertainty(own, relative)
    return uncertainty, x.calibration + step[calibration], covariance[calibration, calibration]
