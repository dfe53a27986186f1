import cmath
import math
from pathlib import Path

import numpy as np
import pytest

from formation.geometry import LevelTransform, displaced
from formation.mission_files import Mission, Waypoint
from formation.steps import FormUp, GoTo, Hold, Land, ReturnHome, TakeOff
from hil.point_mass.autopilot import EARTH
from hil.point_mass.estimator import Map
from onboard.flight.footholds import Bearings
from onboard.flight.navigation.georeference import Georeference
from onboard.flight.state import Phase
from tests.onboard.flight.skies import DT, LINE, NO_SWEEP, Sky, assert_home

BOTH = frozenset([0, 1])


def test_gps_teaches_north_and_that_outlasts_it_and_a_restart():
    there = displaced(EARTH, np.array([300.0, 0.0, 0.0]))
    mission = Mission(
        Path("a.plan"), (Waypoint("item", (there.latitude_deg, there.longitude_deg), 20.0),), "hold", ()
    )
    sky = Sky([TakeOff(20), mission, Hold(30)], settings=NO_SWEEP, seed=1)
    for body in sky.bodies:
        body.T_L = LevelTransform(math.radians(5), body.T_L.shift)
    sky.run(60, until=lambda: sky.centre()[0] > 120)
    sky.restart(0)
    for body in sky.bodies:
        body.gps = False
    sky.run_to_step(2)
    assert math.dist(sky.centre()[:2], (300, 0)) < 3  # by the compass alone it would be 26 m


def tie_after(fix_at, seconds, distrust_at=None):
    georeference = Georeference()
    for t_s in range(seconds):
        if t_s == distrust_at:
            georeference.distrust()
        elif distrust_at is None or t_s < distrust_at:
            georeference.add(t_s, 5.0 * t_s + 0j, fix_at(t_s), BOTH)
        georeference.advance(t_s, home_is_surveyed=True)
    return georeference.tie


def test_a_long_way_with_gps_shows_the_scale_too():
    tie = tie_after(lambda t_s: cmath.rect(5.05 * t_s, 0.1), 400)
    assert tie.turn == pytest.approx(0.1, abs=0.001) and 1.005 < tie.scale < 1.01


def test_fixes_from_just_before_gps_is_doubted_teach_nothing():
    tie = tie_after(lambda t_s: 5.0 * t_s + 0.5j * max(t_s - 50, 0), 90, distrust_at=58)
    assert abs(tie.turn) < 1e-6 and abs(tie.home) < 1e-3


def test_a_receiver_that_joins_or_leaves_turns_nothing():
    """Ours is 2.5 m from the middle of the pair, and reads 3 m further south than their mean."""
    georeference = Georeference()
    for t_s in range(30):
        if t_s in (0, 7):
            georeference.add(t_s, 0j, 0j, frozenset([0]))
        elif t_s < 7:
            georeference.add(t_s, -2.5 + 0j, -2.5 + 3j, BOTH)
        georeference.advance(t_s, home_is_surveyed=True)
    assert abs(georeference.tie.turn) < 0.005 and abs(georeference.tie.home - 3j) < 0.2


def test_a_slip_between_two_maps_is_not_taken_for_a_turn():
    georeference = Georeference()
    for t_s in range(90):
        if t_s == 50:
            georeference = georeference.carried_over(slipped=True)
        georeference.add(t_s, 5.0 * t_s + 20j * (t_s >= 50), 5.0 * t_s + 0j, BOTH)
        georeference.advance(t_s, home_is_surveyed=True)
    assert abs(georeference.tie.turn) < 0.002 and abs(georeference.tie.home + 20j) < 1


def test_a_frame_that_comes_back_on_other_ground_does_not_move_home():
    sky = Sky([TakeOff(20), FormUp(), GoTo(40, 0), Hold(25), ReturnHome()], settings=NO_SWEEP)
    sky.run_to_step(3)
    epoch, T_W = sky.estimators[0].map
    sky.lose_the_map()
    sky.run(8)
    look_alike = Map(epoch, T_W.shifted(np.array([45.0, 0, 0])))
    for estimator in sky.estimators:
        estimator.map = look_alike
    assert_home(sky, within_m=1)


def test_near_the_ground_an_aircraft_does_not_chase_its_landing_place():
    sky = Sky([TakeOff(15), ReturnHome()], settings=NO_SWEEP)
    sky.run(60, until=lambda: sky.phases()[0] is Phase.LANDING and sky.bodies[0].p[2] < 2.5)
    frames = sky.aircraft[0].logic.frames
    frames.footholds.note_false_step(
        frames.epoch, frames.T_HW, Bearings(frames.home + np.array([5.0, 0, 0]), 1, False)
    )
    assert_home(sky, within_m=0.5)


def test_each_aircraft_lands_on_its_own_take_off_point():
    pads = ((0, -6), (0, 6))
    sky = Sky([TakeOff(15), GoTo(20, 0), ReturnHome()], pads, NO_SWEEP)
    sky.run_to_end()
    assert max(math.dist(body.p[:2], pad) for body, pad in zip(sky.bodies, pads, strict=True)) < 0.3


def test_home_and_the_steps_come_back_with_the_frame():
    """Another map lies between, so that neither is simply the last one known."""
    sky = Sky([TakeOff(20), FormUp(), GoTo(60, 0), Hold(40), GoTo(0, 0), Land()], settings=NO_SWEEP)
    for body in sky.bodies:
        body.gps = False
    sky.run_to_step(2)
    start, first = sky.centre(), sky.estimators[0].map
    sky.run_to_step(3)
    sky.lose_the_map()
    for body in sky.bodies:  # by a gust that no sensor felt
        body.p, body.T_L = (
            body.p + np.array([0, 8.0, 0]),
            body.T_L.shifted(body.T_L.turn(np.array([0, -8.0, 0]))),
        )
    sky.run(12)
    assert sky.phases() == [Phase.FORMATION] * 2 and sky.estimators[0].map is not first
    for estimator in sky.estimators:
        estimator.map = first
    sky.run_to_step(5)
    assert math.dist(sky.centre()[:2], start[:2]) < 2
    frames = sky.aircraft[0].logic.frames
    assert np.linalg.norm(frames.position - frames.home) == pytest.approx(
        math.dist(sky.bodies[0].p, (*LINE[0], 0)), abs=0.5
    )


def test_home_follows_a_loop_closure():
    """Odometry drifts by 3 m, and the map does not."""
    sky = Sky([TakeOff(20), FormUp(), Hold(20), ReturnHome()], settings=NO_SWEEP)
    sky.run_to_step(2)
    for _ in range(100):
        for estimator in sky.estimators:
            estimator.T_OW[0, 3] += 0.3 * DT
        sky.tick()
    assert_home(sky, within_m=0.3)
