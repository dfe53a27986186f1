"""Faults that would take an aircraft away, or into its neighbour, if they were answered naively."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from formation.autopilot import Control
from formation.settings import FlightSettings, FormationSettings, Limits, SafetySettings
from formation.steps import GoTo, Hold, Land, TakeOff
from hil.point_mass.autopilot import EARTH, PointMass
from onboard.flight.state import Phase
from onboard.link.channel import Conditions, Outage
from tests.onboard.flight.skies import DT, Sky, assert_finishes, cruising, give
from userfiles.errors import InputError


@pytest.mark.parametrize(
    ("error", "value", "cause"),
    [
        ("tilt_error", Rotation.from_euler("x", 20, degrees=True).as_matrix(), "tilt"),
        ("velocity_error", np.array([0, 2.0, 0]), "speed"),
    ],
)
def test_vision_that_px4s_imu_contradicts_is_dropped_and_trusted_again_after_rejoining(error, value, cause):
    sky = cruising(goal=(30, 0))
    setattr(sky.estimators[0], error, value)
    sky.run(1.3 if cause == "tilt" else 0.4)
    assert cause in " ".join(sky.said(0))
    assert sky.aircraft[0].orders.odometry is None
    assert_finishes(sky, (30, 0))


def test_an_aircraft_whose_autopilot_still_obeys_but_reports_nothing_is_braked():
    sky = cruising()
    sky.bodies[0].mute = True
    sky.run(5)
    assert sky.speed(0) < 0.2
    sky.bodies[0].mute = False
    assert_finishes(sky)


def test_fleeing_from_a_false_range_ends_and_stays_inside_the_fence_and_the_ceiling():
    sky = cruising(goal=(10, 0), fence_radius_m=18, ceiling_m=24)
    homes = [(0, -3.5), (0, 3.5)]
    for each in sky.aircraft:
        each.range_bias_m = -200
    while not all(each.logic.state.finished for each in sky.aircraft):
        sky.tick()
        assert sky.t_s < 80
        assert all(b.p[2] < 24 and math.dist(b.p[:2], h) < 18 for b, h in zip(sky.bodies, homes, strict=True))
    assert any("cannot get clear" in cause for cause in sky.causes())


def test_ranges_that_jump_hold_the_formation_and_do_not_give_their_scale_to_a_new_map():
    sky = cruising()
    for each in sky.aircraft:
        each.range_bias_m = 3.0
    sky.run(8)
    assert sky.causes() == ["the range to uav1 has jumped", "the range to uav0 has jumped"]
    assert not any(each.resets for each in sky.estimators)


@pytest.mark.parametrize(("blind", "upper"), [((0,), 1), ((1,), 0), ((0, 1), 1)])
def test_the_aircraft_part_in_height_before_one_of_them_is_adrift(blind, upper):
    sky = cruising()
    for index in blind:
        sky.estimators[index].blind, sky.bodies[index].gps = True, False
    sky.run(4)
    assert sky.bodies[upper].p[2] - sky.bodies[1 - upper].p[2] > 3


def blind_for(seconds, indices, outages=()):
    sky = cruising(goal=(60, 0), transmitters=False)
    sky.air.conditions = Conditions(outages=outages)
    for index in indices:
        sky.estimators[index].blind, sky.bodies[index].gps = True, False
    sky.run(seconds)
    return sky


@pytest.mark.parametrize("indices", [(0,), (0, 1)])
def test_a_blind_aircraft_sinks_while_px4_can_still_hold_it_and_lands_once_it_is_low(indices):
    sky = blind_for(2.9, indices)
    assert sky.bodies[0].p[2] > 17
    sky.run(5)
    assert sky.bodies[0].p[2] < 12 and sky.phases()[0] is Phase.HOLDING
    assert all(sky.bodies[index].v[2] < -1.2 for index in indices)
    sky.run(15, until=lambda: sky.bodies[0].p[2] < 2.5)
    assert (sky.phases()[0], sky.causes()[0]) == (Phase.LANDING, "blind near the ground: vision lost")
    assert sky.closest_m > 2


@pytest.mark.parametrize("indices", [(0,), (1,), (0, 1)])
def test_a_blind_aircraft_sinks_though_its_peer_is_silent(indices):
    sky = blind_for(9, indices, outages=(Outage(0, math.inf),))
    assert all(sky.bodies[index].p[2] < 16 for index in indices) and sky.closest_m > 3


def test_a_fix_that_the_autopilot_does_not_believe_is_no_aid(monkeypatch):
    def with_a_fix(body):
        return dataclasses.replace(honest(body), global_position=EARTH)

    sky, honest = blind_for(0, (0,)), PointMass.telemetry
    monkeypatch.setattr(sky.bodies[0], "telemetry", lambda: with_a_fix(sky.bodies[0]))
    sky.run(8)
    assert sky.bodies[0].p[2] < 12


def test_a_blind_aircraft_sinks_no_faster_than_its_autopilot_allows():
    sky = Sky([TakeOff(30), Hold(30), Land()], settings=FlightSettings(limits=Limits(descent_m_s=3)))
    sky.run(30, until=lambda: sky.phases() == [Phase.FORMATION] * 2)
    body = sky.bodies[0]
    sky.estimators[0].blind, body.gps, body.descent_limit_m_s = True, False, 2.0
    sky.run(7)
    assert body.v[2] == pytest.approx(-2, abs=0.15)
    body.descent_limit_m_s = math.inf
    sky.run(2)
    assert body.v[2] < -2.7


@pytest.mark.parametrize("index", [0, 1])
def test_a_silent_aircraft_that_the_wind_carries_at_its_neighbour_passes_it_by(index):
    sky = Sky([TakeOff(25), Hold(60), Land()])
    sky.run(25)
    adrift, other = sky.bodies[index], sky.bodies[1 - index]
    sky.aircraft[index].hung, way = True, (other.p - adrift.p) / sky.distance()
    for step in range(round(12 / DT)):
        adrift.push = way * min(0.5 * step * DT, 3)
        sky.tick()
    assert sky.closest_m > 2 and (adrift.p - other.p) @ way > 5


def test_a_landing_keeps_well_away_from_a_peer_that_has_died():
    sky = Sky(
        [TakeOff(20), Hold(60), Land()], settings=FlightSettings(safety=SafetySettings(hold_timeout_s=5))
    )
    sky.run(20)
    sky.aircraft[1].hung = True
    sky.run(4)
    sky.bodies[1].push = np.array([0, 0, -0.7])
    assert math.dist(sky.bodies[0].p[:2], sky.bodies[1].p[:2]) < 5
    sky.run_to_end()
    assert sky.phases()[0] is Phase.LANDED and math.dist(sky.bodies[0].p[:2], sky.bodies[1].p[:2]) > 9


def test_a_person_who_aborts_a_landing_has_taken_over():
    sky = Sky([TakeOff(15), Land()])
    landing = sky.bodies[0]
    sky.run(60, until=lambda: landing.control is Control.LANDING)
    sky.run(0.2)
    landing.take_over()
    sky.run(0.2)
    assert (sky.phases()[0], sky.causes()[0]) == (Phase.RELEASED, "a pilot took over")


def test_a_step_that_leaves_out_a_coordinate_is_checked_where_it_really_goes():
    with pytest.raises(InputError, match=r"step 3.*beyond the fence"):
        give([TakeOff(20), GoTo(east_m=400), GoTo(north_m=400)])
    give([TakeOff(20), GoTo(east_m=400), GoTo(0, 400)])


def test_a_blind_aircraft_that_sees_again_goes_back_to_its_mission():
    sky = blind_for(5, (0,))
    sky.estimators[0].blind = False
    assert_finishes(sky, (60, 0))


def test_a_process_that_restarts_before_px4_has_left_offboard_brakes_where_it_is():
    sky = cruising()
    restarted = sky.bodies[0]
    before = restarted.p
    sky.restart(0)
    sky.tick()
    assert restarted.control is Control.COMPANION
    assert math.dist(restarted.setpoint.p_L, restarted.T_L(before)) < 1
    assert_finishes(sky)


def test_a_long_hang_does_not_shift_the_frame_that_the_fence_is_judged_in():
    sky = cruising()
    ours, hung = sky.aircraft[0].logic.frames, sky.aircraft[0]
    hung.hung = True
    sky.run(6)
    hung.hung = False
    sky.run(3 * DT)
    assert math.hypot(*(ours.position - ours.home)[:2]) == pytest.approx(
        math.dist(hung.body.p[:2], (0, -3.5)), abs=0.2
    )
    assert math.dist(*sky.odometry[0][-1]) < 0.05


def test_a_blind_drift_is_made_good_when_the_same_frame_is_seen_again():
    sky = cruising()
    ours, drifting = sky.aircraft[0].logic.frames, sky.bodies[0]
    sky.estimators[0].blind, drifting.gps = True, False
    for _ in range(round(4 / DT)):
        drifting.T_L = drifting.T_L.shifted(np.array([-2 * DT, 0, 0]))
        sky.tick()
    sky.estimators[0].blind = False
    sky.run(1.5)
    out_m = math.dist(drifting.p[:2], (0, -3.5))
    assert math.hypot(*(ours.position - ours.home)[:2]) == pytest.approx(out_m, abs=0.5)


def test_an_aircraft_that_is_blown_off_its_setpoint_lands():
    sky = cruising()
    sky.bodies[0].push = np.array([0, -12.0, 0])
    sky.run(10, until=lambda: sky.phases()[0] is Phase.LANDING)
    assert sky.causes()[0] == "not following the setpoint"


def test_an_aircraft_that_is_lifted_to_the_ceiling_gives_up():
    sky = cruising(ceiling_m=24)
    for each in sky.bodies:
        each.push = np.array([0, 0, 3.0])
    sky.run(6)
    assert "at the ceiling" in sky.causes()
    assert sky.phases() == [Phase.RETURNING] * 2


def test_an_aircraft_that_its_team_leaves_behind_is_passed_without_alarm():
    settings = FlightSettings(formation=FormationSettings(baseline_m=5, sweep_m=0))
    sky = Sky([TakeOff(12), GoTo(0, 20), Land()], ((0, -5), (0, 0), (0, 5)), settings)
    sky.run(30, until=lambda: sky.centre()[1] > 1)
    sky.estimators[2].blind = True  # the one in front
    sky.run(26)
    assert sky.bodies[1].p[1] > sky.bodies[2].p[1] + 1
    assert not any("evading" in notice for notice in sky.said())
