"""One bundle adjustment, by the solver that the flight's length calls for."""

from collections.abc import Callable
from itertools import chain

import numpy as np

from survey.flight import MOST_KEYFRAMES, Flight
from survey.refine import ceres, frontal
from survey.refine.costs import ClusterCost
from survey.refine.objective import Objective
from survey.refine.ties import Cluster
from survey.shelf import Shelf


def adjust(
    flight: Flight,
    clusters: Shelf[Cluster],
    iterations: int,
    widening: float = 1.0,
    range_bias: bool = True,
    progress: Callable[[float], None] = lambda share: None,
) -> tuple[float, Shelf[Cluster]]:
    """Move the keyframes and calibration to the optimum. Returns its cost, and the clusters there."""
    objective = Objective(flight, range_bias)
    sections = objective.sections(clusters, widening)
    if len(flight.keyframes) <= MOST_KEYFRAMES:
        final_cost, solved = ceres.solve(sections, objective.x, iterations, progress)
    else:
        final_cost, solved = frontal.solve(sections, objective.x, iterations, progress, flight.scratch)
    objective.apply()
    moved = (
        _settled(flight, cost) for cost, _ in chain.from_iterable(solved) if isinstance(cost, ClusterCost)
    )
    return final_cost, Shelf(flight.scratch, moved)


def _settled(flight: Flight, cost: ClusterCost) -> Cluster:
    rows = cost.cluster.keyframes
    corrections = np.array([flight.owner(k).lens_correction for k in rows])
    return cost.settled(flight.keyframes.T_WC[rows], corrections)
