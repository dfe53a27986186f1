"""What a solver is told of each cost must be the slope of that cost."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, rays_and_depths
from onboard.slam.geometry.lens import LensInUse
from onboard.slam.inertial.buffer import ImuSpan
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.messages import Ranges
from onboard.slam.window.ranges import RangeTerm, place_on_splines
from onboard.slam.window.reprojection import Observations
from survey.refine.costs import ClusterCost, ImuCost, RangeCost, square_root
from survey.refine.refinement import bias_is_proven
from survey.refine.ties import Cluster
from tests.survey.laps import LENS


def poses_in_a_row(random, count):
    return np.array(
        [pose.make(rotation.exp(random.normal(0, 0.05, 3)), [3.0 * k, k % 2, 0]) for k in range(count)]
    )


def cluster_cost(random, widening=1.0):
    poses, points = poses_in_a_row(random, 4), random.normal([5, 0, 40], [10, 10, 3], (20, 3))
    rays = np.vstack([rays_and_depths(T_WC, points)[0] for T_WC in poses]) + random.normal(0, 1e-3, (80, 2))
    seen = Observations(np.repeat(np.arange(4), 20), np.tile(np.arange(20), 4), rays, np.full(80, 2e-3))
    turns = random.normal(0, 0.1, (4, 6))  # so that the steps are far from zero
    lenses = [LensInUse(Camera.of(LENS), correction) for correction in random.normal(0, 1e-3, (2, 8))]
    cluster = Cluster(np.arange(4), points, seen, 0)
    cost = ClusterCost(pose.plus(poses, -turns), cluster, lenses, np.array([0, 1, 1, 0]), widening)
    return cost, [*turns, *random.normal(0, 1e-3, (2, 8))]


def range_cost(random):
    ranges = Ranges(random.integers(0, 15 * 10**8, 30), np.ones(30, int), random.normal(12, 0.2, 30))
    placed = place_on_splines(ranges, 0, np.repeat([0, 1], 4), np.tile(np.arange(4) * 5 * 10**8, 2))
    cost = RangeCost(poses_in_a_row(random, 8), RangeTerm(placed, random.normal(0, 0.2, (8, 3)), 0.1))
    return cost, [*random.normal(0, 0.1, (8, 6)), np.array([0.1])]


def imu_cost(random):
    measured = preintegrate(ImuSpan(np.full(50, 0.01), random.normal(0, 1, (50, 6)), np.ones(4)), np.zeros(6))
    ends = tuple(Inertial(0.0, random.normal(0, 0.3, 3), np.empty(0), measured) for _ in range(2))
    cost = ImuCost(poses_in_a_row(random, 2), ends, poses_in_a_row(random, 2)[1])
    return cost, [random.normal(0, 0.1, size) for size in (6, 6, 9, 9, 4)]


def evaluate(cost, x, linearise):
    residuals, J = cost.evaluate(x, linearise)
    assert len(residuals) == cost.residuals and len(x) == sum(cost.sizes)
    return residuals @ residuals / 2, residuals @ J if linearise else None


@pytest.mark.parametrize(
    "make", [cluster_cost, lambda random: cluster_cost(random, 8.0), range_cost, imu_cost]
)
def test_the_gradient_is_the_slope_of_the_cost(make):
    cost, blocks = make(np.random.default_rng(1))
    x = np.concatenate(blocks)
    for _ in range(10):  # a cluster's points settle a little further at each linearisation
        value, gradient = evaluate(cost, x, True)
    assert evaluate(cost, x, False)[0] == pytest.approx(value)
    slopes = [
        (evaluate(cost, x + nudge, False)[0] - evaluate(cost, x - nudge, False)[0]) / 2e-6
        for nudge in 1e-6 * np.eye(len(x))
    ]
    assert gradient == pytest.approx(slopes, rel=2e-3, abs=2e-3)


@given(st.integers(0, 2**32), st.integers(1, 30))
def test_the_square_root_keeps_the_normal_equations_even_when_singular(seed, rows):
    random = np.random.default_rng(seed)
    J, r = random.normal(0, 100, (rows, 12)), random.normal(size=rows)
    residuals, root = square_root(r @ r / 2, J.T @ J, r @ J)
    assert residuals @ residuals == pytest.approx(r @ r)
    assert root.T @ root == pytest.approx(J.T @ J, abs=1e-4)
    assert residuals @ root == pytest.approx(r @ J, abs=1e-6)


def test_the_square_root_survives_a_matrix_that_rounding_made_indefinite():
    residuals, root = square_root(1.0, np.diag([4.0, -1e-6]), np.array([2.0, 0.0]))
    assert root.T @ root == pytest.approx(np.diag([4.0, 0.0]), abs=1e-5)
    assert residuals @ residuals == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("biases_m", "cost_saved", "proven"),
    [
        ([0.3], 50.0, True),
        ([0.3], 2.0, False),  # a short flight at one baseline says little
        ([-0.04], 10.0, False),  # what drift gave over a quarter of an hour, with no bias there
        ([0.0, 0.2, 0.0], 500.0, True),
        ([0.01], -0.5, False),
        ([], 1.0, False),
    ],
)
def test_a_range_bias_is_kept_only_when_it_is_proven(biases_m, cost_saved, proven):
    assert bias_is_proven(biases_m, cost_saved) == proven
