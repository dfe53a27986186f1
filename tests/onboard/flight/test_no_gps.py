"""Flying with no GPS, with a false one, and blind."""

import cmath
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from formation.autopilot import Control, GlobalPosition
from formation.geometry import displaced, raised
from formation.mission_files import Mission, Waypoint
from formation.settings import FlightSettings, SafetySettings, TakeOffPlace
from formation.steps import GoTo, Hold, Land, TakeOff
from hil.point_mass.autopilot import EARTH
from onboard.flight.navigation.gps_check import GpsCheck
from onboard.flight.state import Phase
from onboard.link.channel import Conditions
from tests.onboard.flight.skies import LINE, NO_SWEEP, Sky, assert_finishes, assert_home, cruising, far_out

WIND = cmath.rect(5.5, 2.0)


def without_gps(steps, settings=NO_SWEEP):
    sky = Sky(steps, settings=settings, transmitters=False)
    for body in sky.bodies:
        body.gps, body.wind = False, WIND
    return sky


def test_a_mission_is_flown_from_its_home_and_the_autopilots_are_told_where_that_is():
    there = displaced(EARTH, np.array([40.0, 0, 0]))
    waypoint = Waypoint("item 1", (there.latitude_deg, there.longitude_deg), 20)
    sky = without_gps([TakeOff(20), Mission(Path("a.plan"), (waypoint,), "land", (), (), EARTH)])
    assert_finishes(sky, (40, 0))
    assert [body.origin for body in sky.bodies] == [EARTH] * 2
    assert not any("holding: the autopilot has no position" in text for text in sky.said()[:6])


def test_the_vehicle_files_place_comes_first_and_a_take_off_can_be_made_to_wait_for_gps():
    sky = without_gps([TakeOff(15), Land()], FlightSettings(take_off_place=TakeOffPlace(1, 2, 3)))
    sky.run(10)
    assert sky.bodies[0].origin == GlobalPosition(1, 2, 3) and sky.bodies[0].armed
    sky = without_gps([TakeOff(15), Land()], FlightSettings(safety=SafetySettings(require_gps=True)))
    sky.run(30)
    assert not sky.bodies[0].armed and sky.causes()[0] == "the autopilot has no position"


def test_a_take_off_whose_cameras_never_see_comes_down_where_it_went_up():
    sky = without_gps([TakeOff(25), GoTo(40, 0), Land()])
    for estimator in sky.estimators:
        estimator.blind = True
    assert_home(sky, within_m=25)


def blinded(indices, seed, **options):
    sky = far_out(gps=False, wind=WIND, seed=seed, **options)
    for index in indices:
        sky.estimators[index].blind = True
    return sky, [body.p for body in sky.bodies]


@pytest.mark.parametrize("seed", range(3))
def test_blind_in_a_wind_they_stay_in_our_hands_and_come_down_nearby_and_gently(seed):
    (sky, starts), controls, last = blinded((0, 1), seed), set(), {}

    def note():
        for index, body in enumerate(sky.bodies):
            if body.p[2] > 0:
                controls.add(body.control)
                last[index] = body.v

    sky.run(60, until=lambda: sky.phases() == [Phase.LANDED] * 2, each_tick=note)
    assert sky.phases() == [Phase.LANDED] * 2 and controls == {Control.COMPANION} and sky.closest_m > 2
    assert max(math.dist(body.p[:2], start[:2]) for body, start in zip(sky.bodies, starts, strict=True)) < 60
    assert max(-v[2] for v in last.values()) < 1.2


def test_the_range_to_a_peer_that_sees_tells_a_blind_aircraft_of_a_wind_that_has_changed():
    def drift_m(linked):
        sky, starts = blinded((0,), seed=0)
        sky.bodies[0].gust_m_s, sky.bodies[0].wind = 0.0, WIND - 3j
        if not linked:
            sky.air.conditions = Conditions(loss=1.0)
        sky.run(40, until=lambda: sky.bodies[0].p[2] < 5)
        return abs(sky.bodies[0].p[1] - starts[0][1])

    assert drift_m(linked=True) < 0.6 * drift_m(linked=False)


def test_aircraft_that_see_again_after_leaning_fly_on():
    sky, _ = blinded((0, 1), seed=0)
    sky.run(13)
    assert all(each.logic.frames.leans for each in sky.aircraft)
    for estimator in sky.estimators:
        estimator.blind = False
    sky.run_to_end()
    assert sky.causes() == ["", ""] and math.dist(sky.centre()[:2], (0, 0)) < 15


def test_a_blind_aircraft_comes_down_well_inside_the_fence():
    sky = Sky(
        [TakeOff(40), GoTo(85, 0), Hold(60), Land()], settings=FlightSettings(safety=SafetySettings(100))
    )
    sky.run(60, until=lambda: sky.centre()[0] > 84)
    for each in sky.aircraft:
        each.estimator.blind, each.body.gps = True, False
    sky.run_to_end()
    assert 55 < sky.centre()[0] < 76


@pytest.mark.parametrize(
    ("jammed", "name", "value", "told"),
    [
        (False, "false_gps", (0, 25, 0), "it jumped 25 m"),
        (False, "false_gps_m_s", (0, 1, 0), "it is walking away"),
        (True, "false_gps", (0, 40, 0), "it came back 40 m off"),
    ],
)
def test_a_false_gps_is_named_and_shut_out_and_moves_no_aircraft(jammed, name, value, told):
    sky = Sky([TakeOff(20), Hold(45), Land()], settings=NO_SWEEP)
    sky.run(20)
    starts, moved = [body.p for body in sky.bodies], []
    for body in sky.bodies:
        body.gps = not jammed
    sky.run(10)
    for body in sky.bodies:
        body.gps = True
        setattr(body, name, np.array(value, float))
    sky.run(20, each_tick=lambda: moved.extend(map(math.dist, (body.p for body in sky.bodies), starts)))
    assert max(moved) < 2 and all(body.gps_is_shut_out for body in sky.bodies)
    assert sky.said(0).count(f"GPS is false, and is ignored: {told}") == 1
    assert_finishes(sky, (0, 0))
    assert not any(body.gps_is_shut_out for body in sky.bodies)


def test_gps_is_not_taken_away_from_a_person():
    sky = cruising()
    sky.bodies[0].take_over()
    sky.run(3)
    for body in sky.bodies:
        body.false_gps = np.array([0, 30.0, 0])
    sky.run(3)
    assert [body.gps_is_shut_out for body in sky.bodies] == [False, True]


def test_a_fix_after_a_long_outage_is_allowed_the_drift_of_vision():
    def verdict(off_m):
        check = GpsCheck()
        check.believes(0.0, EARTH, 0j, None, 0)
        for t_s in (600.0, 600.5):
            check.believes(t_s, displaced(EARTH, raised(off_m, 0)), 0j, None, 0)
        return check.verdict

    assert (verdict(10), verdict(40)) == ("", "it came back 40 m off")


def test_gps_is_believed_again_when_the_ranges_show_that_vision_was_wrong():
    sky = cruising(goal=(80, 0))
    liar = sky.estimators[1]

    def drift():
        liar.position_error = liar.position_error + (0, 0.045, 0) * np.array(not liar.resets)

    sky.run(30, each_tick=drift)
    assert liar.resets and not sky.bodies[1].gps_is_shut_out
    assert math.dist(sky.bodies[1].p[:2], LINE[1]) > 20


@settings(max_examples=30)
@given(st.floats(-5, 5), st.floats(0.7, 1.3), st.floats(0, 8), st.floats(-0.05, 0.05), st.floats(0, math.tau))
def test_an_honest_gps_is_believed_whatever_the_compass_and_a_walk_is_caught(
    turn_deg, scale, speed, curve, way
):
    check, place = GpsCheck(), 0j

    def fly(first_s, last_s, walk_m_s):
        nonlocal place
        for t_s in np.arange(first_s, last_s, 0.2):
            place += cmath.rect(speed * 0.2, curve * t_s)
            error = cmath.rect(0.7, t_s / 10) + cmath.rect(walk_m_s * (t_s - first_s), way)
            fix = displaced(EARTH, raised(place + error, 0))
            check.believes(t_s, fix, place * cmath.rect(scale, math.radians(turn_deg)), None, 0)

    fly(0, 60, 0.0)
    assert not check.verdict
    fly(60, 75, 1.0)
    assert check.verdict
