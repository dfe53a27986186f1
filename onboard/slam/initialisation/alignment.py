"""Levels a metric reconstruction, by adjusting it together with both aircraft's IMUs."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array, Vec3
from onboard.slam.geometry import pose, rotation
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.initialisation.failure import InitialisationFailed
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.messages import Offer
from onboard.slam.window.calibration import PRIOR_SIGMAS
from onboard.slam.window.imu_terms import ImuTerms
from onboard.slam.window.prior import Pull
from onboard.slam.window.solver import Objective, minimise
from onboard.slam.window.variables import (
    CALIBRATION_SIZE,
    FIRST_BIAS,
    ROTATION,
    TIME_OFFSET,
    Variables,
    scatter,
)

_MAX_TURN_MISFIT = math.radians(1.0)
_MAX_IMU_SIGMAS, _MAX_ACCEL_BIAS = 3.0, 1.0
_MAX_CAMERA_TURN = math.radians(3.0)
_MOTION_SIGMAS = np.repeat([100.0, 0.1, 0.1], 3)  # velocity, gyro bias, accelerometer bias
_GAUGE_WEIGHTS = np.array([1.0, 1.0, 1e6, 1e6, 1e6, 1e6])  # heading and place are held; tilt is sought
_RATE_SPAN_S = 0.0125
_HELD = 1e12


@dataclass(frozen=True)
class Levelled:
    """Poses, motions and points in a frame whose z is up, and how sure that is."""

    x: Variables
    sigmas: Array  # of the tilt, the velocity and the gyro bias, each along its worst axis
    time_offsets: Array  # for each aircraft, what to add to the one in its offer, and the sigma of that


@dataclass(frozen=True)
class _AircraftImu:
    """One aircraft's IMU terms, with priors on its biases and on its camera's rotation and time offset."""

    terms: ImuTerms
    rows: Array  # of its poses and motions
    calibration: Array  # its places in the calibration vector, after those that the window has

    def own(self, x: Variables) -> Variables:
        return Variables(
            x.poses[self.rows], x.motions[self.rows], x.calibration[self.calibration], x.points[:0]
        )

    def cost(self, x: Variables) -> float:
        own = self.own(x)
        return self.terms.cost(own) + float(np.sum(self._prior_errors(own)[0] ** 2)) / 2

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        own = self.own(x)
        own_H, own_g = np.zeros((own.size, own.size)), np.zeros(own.size)
        cost = self.terms.linearise(own, own_H, own_g)
        errors, sigmas = self._prior_errors(own)
        held = own.columns(np.empty(0), 0, calibration=True)
        own_H[held, held] += sigmas**-2
        own_g[held] += errors / sigmas
        motions = (x.first_motion + 9 * self.rows[:, None] + np.arange(9)).ravel()
        scatter(
            H, g, np.r_[x.columns(self.rows), motions, x.first_calibration + self.calibration], own_H, own_g
        )
        return cost + float(errors @ errors) / 2

    @staticmethod
    def _prior_errors(own: Variables) -> tuple[Array, Array]:
        sigmas = np.r_[_MOTION_SIGMAS, PRIOR_SIGMAS[:FIRST_BIAS]]
        return np.r_[own.motions[0], own.calibration] / sigmas, sigmas


class _NoRangeBias:
    """Holds the window's part of the calibration at zero. Under a second shows nothing of a range bias."""

    def cost(self, x: Variables) -> float:
        return _HELD * float(np.sum(x.calibration[:CALIBRATION_SIZE] ** 2)) / 2

    def linearise(self, x: Variables, H: Array, g: Array) -> float:
        columns = x.first_calibration + np.arange(CALIBRATION_SIZE)
        H[columns, columns] += _HELD
        g[columns] += _HELD * x.calibration[:CALIBRATION_SIZE]
        return self.cost(x)


def level(offers: Sequence[Offer], visual: Objective, x: Variables) -> Levelled:
    """`x` minimises `visual`, and holds each offer's keyframes in turn. Raises InitialisationFailed.

    Images alone can hardly tell a small turn from a small shift, which makes the path's curvature, and so
    gravity, doubtful by many degrees. The gyros tell the two apart.
    """
    rows = np.split(np.arange(len(x.poses)), np.cumsum([len(offer.stamps_ns) for offer in offers])[:-1])
    ups = [_mean_force(offer, x.poses[each]) for offer, each in zip(offers, rows, strict=True)]
    T_level = pose.make(rotation.between(-np.sum(ups, axis=0), GRAVITY_W), np.zeros(3))
    poses = T_level @ x.poses
    imus, motions = [], []
    for k, (offer, each) in enumerate(zip(offers, rows, strict=True)):
        terms, motion = _imu_terms(offer, poses[each])
        imus.append(_AircraftImu(terms, each, CALIBRATION_SIZE + FIRST_BIAS * k + np.arange(FIRST_BIAS)))
        motions.append(motion)
    calibration = np.zeros(CALIBRATION_SIZE + FIRST_BIAS * len(offers))
    x = Variables(poses, np.vstack(motions), calibration, pose.apply(T_level, x.points))
    gauge = Pull.holding(x, np.array([0]), _GAUGE_WEIGHTS)
    objective = Objective(visual.reprojection, [*visual.terms, *imus, gauge, _NoRangeBias()])
    x = minimise(objective, x, iterations=15, tolerance=1e-3, free_calibration=True)

    for imu in imus:
        _require_agreement(imu.own(x), imu.terms)
    # The points' damping holds them in the world, which would pass for knowledge of the vertical.
    undamped = replace(visual.reprojection, damping=visual.reprojection.damping * 1e-4)
    last = len(x.poses) - 1
    linearised = Objective(undamped, objective.terms).linearise(x)
    columns = x.columns(np.array([last]), last, calibration=True)
    sigmas = np.sqrt(linearised.marginal(columns, free_calibration=True)[1].diagonal())
    offsets = [imu.calibration[TIME_OFFSET] for imu in imus]
    return Levelled(
        x,
        np.array([sigmas[:2].max(), sigmas[6:9].max(), sigmas[9:12].max()]),
        np.column_stack([x.calibration[offsets], sigmas[-len(x.calibration) :][offsets]]),
    )


def _require_agreement(own: Variables, terms: ImuTerms) -> None:
    """Two IMUs that feel gravity differently come out as two cameras that are mounted wrongly."""
    if rotation.norm(own.calibration[ROTATION].copy()) > _MAX_CAMERA_TURN:
        raise InitialisationFailed(
            "the IMUs disagree with the cameras: check each one, its units and its camera transform"
        )
    misfit_sigmas = math.sqrt(np.mean(terms.errors(own) ** 2))
    if misfit_sigmas > _MAX_IMU_SIGMAS or np.linalg.norm(own.motions[0, 6:]) > _MAX_ACCEL_BIAS:
        raise InitialisationFailed("gravity comes out wrong: check the IMU's units and the camera transform")


def _mean_force(offer: Offer, track: Array) -> Vec3:
    """In the frame of the track: about straight up."""
    R_WS = track[:-1, :3, :3] @ offer.R_CS
    return np.einsum("kij,kj->i", R_WS, [span.readings[:, 3:].mean(axis=0) for span in offer.imu])


def _imu_terms(offer: Offer, track: Array) -> tuple[ImuTerms, Array]:
    """The terms between an offer's keyframes, and a first guess of the motion at each."""
    bias = np.r_[_gyro_bias(offer, track), np.zeros(3)]
    velocities = np.gradient(track[:, :3, 3], (offer.stamps_ns - offer.stamps_ns[0]) * 1e-9, axis=0)
    motions = np.column_stack([velocities, np.tile(bias, (len(track), 1))])
    links = [None, *(preintegrate(span, bias) for span in offer.imu)]
    chain = [
        Inertial(0.0, rate - bias[:3], motion, link)
        for rate, motion, link in zip(_rates(offer), motions, links, strict=True)
    ]
    return ImuTerms(chain, pose.inverse(pose.make(offer.R_CS, offer.mount.p_CS))), motions


def _rates(offer: Offer) -> list[Vec3]:
    """The gyro's reading around each keyframe, averaged over rotor vibration."""
    dt, readings = (np.concatenate(column) for column in list(zip(*offer.imu, strict=True))[:2])
    middles_s = np.cumsum(dt) - dt / 2
    keyframes_s = np.cumsum([0.0, *(span.dt.sum() for span in offer.imu)])
    weights = dt / (1 + ((middles_s - keyframes_s[:, None]) / _RATE_SPAN_S) ** 4)
    return list(weights @ readings[:, :3] / weights.sum(axis=1, keepdims=True))


def _gyro_bias(offer: Offer, track: Array) -> Vec3:
    R_WS, bias = track[:, :3, :3] @ offer.R_CS, np.zeros(6)
    for _ in range(2):
        spans = [preintegrate(span, bias) for span in offer.imu]
        misfit = np.concatenate(
            [rotation.log(s.rotation.T @ R_WS[k].T @ R_WS[k + 1]) for k, s in enumerate(spans)]
        )
        J = np.vstack([span.bias_jacobian[:3, :3] for span in spans])
        step = np.linalg.lstsq(J, misfit, rcond=None)[0]
        bias[:3] += step
    if np.abs(misfit - J @ step).max() > _MAX_TURN_MISFIT:
        raise InitialisationFailed(
            "camera and gyro turn differently: check the camera transform and time offset"
        )
    return bias[:3]
