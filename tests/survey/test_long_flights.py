"""A flight too long for Ceres gets the same answer, in memory that does not follow its length."""

import tracemalloc

import numpy as np
import pytest

from onboard.slam.geometry import pose
from survey.refine import frontal
from survey.refine.adjustment import adjust
from survey.shelf import Shelf
from tests.survey.laps import Laps


@pytest.fixture(autouse=True)
def in_miniature(monkeypatch):
    monkeypatch.setattr("survey.refine.partners._MOST_HUBS", 6)
    monkeypatch.setattr("survey.refine.partners._SAME_PASS_S", 4.0)
    monkeypatch.setattr("survey.refine.objective._KEYFRAMES_FOR_EACH_SECTION", 12)


@pytest.fixture
def too_long(monkeypatch):
    return lambda: monkeypatch.setattr("survey.refine.adjustment.MOST_KEYFRAMES", 0)


def tied(scratch, seconds):
    laps = Laps(scratch, seconds, lap_s=20, imu_hz=20)
    return laps, Shelf(scratch, laps.tie(laps.flight, 2))


def test_the_frontal_solver_finds_the_optimum_that_ceres_does(tmp_path, too_long):
    (whole, clusters), (swept, _) = tied(tmp_path, 40), tied(tmp_path, 40)
    assert sum(cluster.revisits for cluster in clusters) > 20
    guess = whole.flight.keyframes.T_WC
    cost, points = adjust(whole.flight, clusters, 6, 16.0)
    too_long()
    swept_cost, swept_points = adjust(swept.flight, clusters, 6, 16.0)

    optimum = whole.flight.keyframes.T_WC
    assert np.abs(pose.minus(guess, optimum)).max() > 0.03
    assert np.abs(pose.minus(swept.flight.keyframes.T_WC, optimum)).max() < 1e-4
    assert swept_cost == pytest.approx(cost, abs=0.01)
    assert swept_points[10].points == pytest.approx(points[10].points, abs=1e-4)
    assert swept.flight.range_bias_m == pytest.approx(whole.flight.range_bias_m, abs=1e-4)


def test_a_step_that_fails_is_damped_until_one_succeeds(tmp_path, too_long, monkeypatch):
    too_long()
    laps, clusters = tied(tmp_path, 8)
    start = adjust(laps.flight, clusters, 0)[0]
    monkeypatch.setattr(frontal, "LEAST_DAMPING", -1.0)  # leaves the first factorisation no diagonal
    monkeypatch.setattr(frontal, "_DAMPING_RISE", -1e-9)
    assert adjust(laps.flight, clusters, 2)[0] < start / 2


def test_memory_does_not_grow_with_the_length_of_the_flight(tmp_path, too_long):
    def peak_bytes(seconds):
        laps, clusters = tied(tmp_path, seconds)
        tracemalloc.start()
        adjust(laps.flight, clusters, 1)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    too_long()
    peak_bytes(4)  # loads the kernels
    assert peak_bytes(90) < 1.35 * peak_bytes(30)
