"""The refinement from end to end: tie and adjust roughly, join the pieces, then tie and adjust in full."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from onboard.replay import Progress
from onboard.slam.arrays import Array
from onboard.slam.window.reprojection import Reprojection
from onboard.slam.window.variables import Variables
from survey import NoMap
from survey.flight import Flight, Keyframes
from survey.obstructions import find_obstructions
from survey.refine.adjustment import adjust
from survey.refine.objective import Objective
from survey.refine.pieces import join_pieces
from survey.refine.ties import Cluster, tie
from survey.refine.wander import range_weight
from survey.shelf import Shelf

_WIDE_LOSS = 16.0
_FALSE_ALARM = 5e-4  # the chance of finding a range bias where there is none
_BIAS_DOUBT_M = 0.01  # what slow drift in the images can pass off as one, however long the flight
_ERROR_BINS_PX = np.geomspace(1e-3, 1e3, 2000)


@dataclass(frozen=True)
class Refinement:
    points_W: Array
    observations: int
    revisits: int  # pairs of keyframes tied across passes
    reprojection_px: float  # median
    left_out: Keyframes


def refine(flight: Flight, progress: Progress) -> Refinement:
    """Refine the flight's keyframes and calibration in place."""

    def stage(name: str, start: float = 0.0, end: float = 1.0) -> Callable[[float], None]:
        return lambda share: progress(name, start + share * (end - start))

    find_obstructions(flight)
    clusters = _tie(flight, 2, stage("Rough adjustment", 0.0, 0.6))
    adjust(flight, clusters, 4, _WIDE_LOSS, progress=stage("Rough adjustment", 0.6, 1.0))
    left_out = join_pieces(flight)
    clusters = _tie(flight, 1, stage("Tying the images together"))
    _, clusters = adjust(flight, clusters, 2, _WIDE_LOSS, progress=stage("Bundle adjustment", 0.0, 0.15))
    flight.range_weight = range_weight(Objective(flight, range_bias=True).range_residuals())
    cost, clusters = adjust(flight, clusters, 12, progress=stage("Bundle adjustment", 0.15, 0.75))
    clusters = _drop_unproven_bias(flight, clusters, cost, stage("Bundle adjustment", 0.75, 1.0))
    return Refinement(
        points_W=np.vstack([cluster.points for cluster in clusters]),
        observations=sum(len(cluster.seen) for cluster in clusters),
        revisits=sum(cluster.revisits for cluster in clusters),
        reprojection_px=_median_error_px(flight, clusters),
        left_out=left_out,
    )


def _tie(flight: Flight, thinning: int, progress: Callable[[float], None]) -> Shelf[Cluster]:
    if not (clusters := Shelf(flight.scratch, tie(flight, thinning, progress))):
        raise NoMap("no ground could be matched between the images")
    return clusters


def _drop_unproven_bias(
    flight: Flight, clusters: Shelf[Cluster], cost: float, progress: Callable[[float], None]
) -> Shelf[Cluster]:
    """A free range bias makes the scale several times less sure, so it is kept only if it is proven."""
    keyframes, biases = flight.keyframes.copy(), flight.range_bias_m
    calibrations = [(each.calibration, each.lens_correction) for each in flight.aircraft.values()]
    held_cost, held = adjust(flight, clusters, 4, range_bias=False, progress=progress)
    if not bias_is_proven(list(biases.values()), held_cost - cost):
        return held
    flight.keyframes, flight.range_bias_m = keyframes, biases
    for aircraft, (calibration, lens_correction) in zip(flight.aircraft.values(), calibrations, strict=True):
        aircraft.calibration = calibration
        aircraft.correct_lens(lens_correction)
    return clusters


def bias_is_proven(biases_m: list[float], cost_saved: float) -> bool:
    """A likelihood-ratio test, with a floor under the sigma that the cost implies."""
    if cost_saved <= 0 or not any(biases_m):
        return False
    squared_m2 = float(np.dot(biases_m, biases_m))
    variance_m2 = squared_m2 / (2 * cost_saved) + len(biases_m) * _BIAS_DOUBT_M**2
    return bool(squared_m2 / variance_m2 > chi2.isf(_FALSE_ALARM, len(biases_m)))


def _median_error_px(flight: Flight, clusters: Shelf[Cluster]) -> float:
    """From a histogram, so that the errors are never all in memory."""
    below = np.zeros(len(_ERROR_BINS_PX), int)
    for cluster in clusters:
        below += np.searchsorted(np.sort(_errors_px(flight, cluster)), _ERROR_BINS_PX)
    return float(_ERROR_BINS_PX[np.searchsorted(below, below[-1] / 2)])


def _errors_px(flight: Flight, cluster: Cluster) -> Array:
    x = Variables(flight.keyframes.T_WC[cluster.keyframes], np.empty((0, 9)), np.empty(0), cluster.points)
    in_sigmas = np.sqrt(Reprojection(cluster.seen, np.empty(0)).squared_errors(x))
    return in_sigmas * cluster.seen.sigmas * flight.owner(cluster.keyframes[0]).camera.fx
