"""The lens, the scale, the worth of a range, and the choice of keyframes."""

from dataclasses import replace

import numpy as np
import pytest

from onboard.slam.geometry.camera import Camera, pixels_of
from survey.first_guess import on_the_beat
from survey.refine.adjustment import adjust
from survey.refine.costs import ClusterCost
from survey.refine.objective import Objective
from survey.refine.wander import range_weight
from survey.shelf import Shelf
from tests.survey.laps import FOCAL_PX, LENS, Laps


@pytest.fixture
def laps(tmp_path):
    return Laps(tmp_path, 16, lap_s=20, corners=40, imu_hz=20)


def test_a_lens_that_is_not_as_calibrated_is_found_and_the_other_is_left(laps, tmp_path):
    flight, clusters = laps.flight, list(laps.tie(laps.flight, 2))
    bent = Camera.of(replace(LENS, distortion=(0.004, 0.0, 0.0, 0.0)))
    for cluster in clusters:
        rows = flight.keyframes.aircraft[cluster.keyframes[cluster.seen.pose]] == 1
        cluster.seen.rays[rows] = (pixels_of(bent, cluster.seen.rays[rows]) - LENS.intrinsics[2:]) / FOCAL_PX
    cost, clusters = adjust(flight, Shelf(tmp_path, clusters), 6, 16.0)
    assert [each.camera.k1 for each in flight.aircraft.values()] == pytest.approx([0.0, 0.004], abs=0.001)
    # The clusters come back with rays through the new lenses, so the next adjustment starts at this optimum.
    assert adjust(flight, clusters, 1, 16.0)[0] == pytest.approx(cost, rel=0.01)
    assert flight.aircraft[1].camera.k1 == pytest.approx(0.004, abs=0.001)


def test_the_images_do_not_resist_a_change_of_scale(laps):
    flight = laps.flight
    flight.keyframes.T_WC = laps.true
    objective = Objective(flight, range_bias=True)
    section = next(objective.sections(laps.tie(flight, 2), 1.0))
    cost, columns = next(term for term in section if isinstance(term.cost, ClusterCost))
    parameters = objective.x[columns]
    for _ in range(20):
        before = cost.evaluate(parameters, True)[0]
    positions = laps.true[cost.cluster.keyframes, :3, 3]
    parameters[: 6 * len(positions)].reshape(-1, 6)[:, 3:] = 0.05 * positions
    after = cost.evaluate(parameters, False)[0]
    assert after @ after == pytest.approx(before @ before, abs=0.1)


@pytest.mark.parametrize(("wander_m", "least", "most"), [(0.0, 0.3, 1.0), (0.15, 0.0, 0.1)])
def test_ranges_that_wander_count_for_less(tmp_path, wander_m, least, most):
    laps = Laps(tmp_path, 30, lap_s=20, imu_hz=20)
    laps.flight.keyframes.T_WC = laps.true
    for aircraft in laps.flight.aircraft.values():
        ranges = aircraft.recording.ranges
        ranges[:] = [replace(s, range_m=s.range_m + 0.1 + wander_m * np.sin(s.t_ns * 4e-10)) for s in ranges]
    assert least <= range_weight(Objective(laps.flight, range_bias=True).range_residuals()) <= most


def test_aircraft_that_began_at_different_times_take_their_keyframes_together():
    frames_s = np.arange(1.01, 9.0, 0.05), np.arange(1.23, 9.0, 0.05)
    first, second = (t_s[on_the_beat(t_s, 0.5)] for t_s in frames_s)
    assert first[1:] == pytest.approx(second[1:], abs=0.05)
    assert np.diff(second).min() >= 0.24 and np.diff(second).max() <= 0.55
