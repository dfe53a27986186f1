"""Flights in which nothing goes wrong."""

import itertools
import math
from pathlib import Path

import numpy as np
import pytest

from formation.autopilot import Command, Control
from formation.geometry import angle_for, displaced
from formation.mission_files import Mission, Waypoint
from formation.settings import FlightSettings, FormationSettings, Limits, SafetySettings
from formation.steps import FormUp, GoTo, Hold, Land, SetAngle, SetBaseline, TakeOff
from hil.point_mass.autopilot import EARTH
from onboard.flight.state import Phase
from onboard.link.channel import Conditions
from onboard.runtime.script import Script, fly_tasks
from onboard.slam.estimate import State, Status
from tests.onboard.flight.skies import DT, NO_SWEEP, Sky, give
from userfiles.errors import InputError


def test_a_pair_keeps_its_angle_and_limits_over_a_slow_lossy_link():
    steps = [TakeOff(20), FormUp(), GoTo(30, 20, 50, heading_deg=45), GoTo(0, 0, 25), Land()]
    sky = Sky(steps, link=Conditions(delay_s=0.2, loss=0.3))
    sky.run_to_step(2)
    errors, setpoints = [], []
    while sky.aircraft[0].logic.state.steps_done < 4:
        sky.tick()
        errors.append(angle_for(sky.centre()[2], sky.distance()) - 10)
        setpoints.append(sky.bodies[1].setpoint.v_L)
    assert np.median(np.abs(errors)) < 0.2
    assert np.abs(errors).max() < 1.5
    assert np.linalg.norm(np.diff(setpoints, axis=0), axis=1).max() / DT < 2.5 * 1.01
    assert np.array(setpoints)[:, 2].max() <= 3.0 + 1e-9
    sky.run_to_end()
    assert (sky.phases(), sky.causes()) == ([Phase.LANDED] * 2, ["", ""])
    assert sky.aircraft[1].logic.state.steps_done == len(steps)
    assert sky.distance() == pytest.approx(5, abs=0.3)
    assert sky.closest_m > 3


@pytest.mark.parametrize("places", [((0, -3.5), (0, 3.5)), ((0, 3.5), (0, -3.5)), ((4, 1), (-3, -2))])
def test_forming_up_never_crosses_and_sweeps_the_baseline_once(places):
    sky = Sky([TakeOff(20), FormUp(), FormUp(), Land()], places)
    apart = np.subtract(places[1], places[0])
    distances = []
    while sky.aircraft[0].logic.state.steps_done < 3:
        sky.tick()
        distances.append(sky.distance())
        assert (sky.bodies[1].p - sky.bodies[0].p)[:2] @ apart > 0
    formed = next(k for k, distance in enumerate(distances) if distance < 4)
    wide = np.array(distances[formed:]) > 6
    assert np.count_nonzero(np.diff(wide)) == 2
    assert min(distances) > 3.2


@pytest.mark.parametrize(("shape", "count"), [("line", 3), ("ring", 4), ("ring", 6)])
def test_a_team_takes_its_slots_from_a_scattered_start(shape, count):
    places = [(9, 2), (-8, 1), (0, -1), (1, 9), (-1, -9), (8, -8)][:count]
    settings = FlightSettings(formation=FormationSettings(shape=shape, baseline_m=5, sweep_m=0))
    sky = Sky([TakeOff(15), FormUp(), Hold(2), Hold(9)], places, settings)
    sky.run_to_step(3)
    distances = sorted(sky.distance(a, b) for a, b in itertools.combinations(range(count), 2))
    assert distances[: count - (shape == "line")] == pytest.approx([5] * (count - (shape == "line")), abs=0.2)
    assert sky.closest_m > 3.5


def test_neither_gps_wander_nor_a_reset_of_px4_moves_the_aircraft():
    sky = Sky([TakeOff(20), FormUp(), Hold(60)], settings=NO_SWEEP)
    sky.run_to_step(2)
    sky.run(3)
    aircraft, start = sky.bodies[1], sky.bodies[1].p
    furthest_m = 0.0
    for tick in range(200):
        aircraft.T_L = aircraft.T_L.shifted(np.array([0.1 * DT, 0, 0] if tick < 150 else [0, 0, 0]))
        if tick == 170:
            sent, px4 = sky.odometry[1][-1]
            assert math.dist(sent, px4) < 0.3  # so the reset on losing GPS is small
            aircraft.gps = False
            aircraft.reset_position(np.array([3.0, -2.0, 1.0]))
        sky.tick()
        furthest_m = max(furthest_m, math.dist(aircraft.p, start))
    assert furthest_m < 0.2


def test_a_mission_is_flown_where_it_lies_on_earth():
    def waypoint(east_m, north_m, **rest):
        there = displaced(EARTH, np.array([east_m, north_m, 0.0]))
        return Waypoint("item", (there.latitude_deg, there.longitude_deg), **rest)

    waypoints = (waypoint(30, 0, altitude_m=25.0), waypoint(30, 30, altitude_m=518.0, above_sea=True))
    sky = Sky(
        [TakeOff(20), Mission(Path("a.plan"), waypoints, "hold", ()), Hold(2), Hold(9)], ((5, 5), (5, 12))
    )
    sky.run_to_step(3)
    assert math.dist(sky.centre(), (30, 30, 30)) < 4  # the GPS's error and the compass's


def test_a_mission_that_asks_for_an_absurd_speed_is_flown_within_the_limits():
    climb = Waypoint("item", None, 30.0, speed_m_s=500.0)  # as if in cm/s
    sky = Sky([TakeOff(20), Mission(Path("a.plan"), (climb,), "hold", ()), Hold(9)])
    sky.run_to_step(2)
    assert sky.said(1).count("in formation") == 1


def test_a_setting_changed_on_the_follower_moves_both():
    sky = Sky([TakeOff(30), FormUp(), Hold(60)], settings=NO_SWEEP, link=Conditions(0.1, loss=0.3))
    sky.run_to_step(2)
    with pytest.raises(ValueError, match="angle_deg"):
        sky.aircraft[1].companion.loop.tune(angle_deg=math.nan)
    sky.aircraft[1].companion.loop.tune(angle_deg=16)
    sky.run(10)
    assert angle_for(sky.centre()[2], sky.distance()) == pytest.approx(16, abs=0.3)
    assert sky.aircraft[0].companion.loop.tune().angle_deg == 16


def test_a_step_waits_until_every_script_has_given_it():
    def program(runner):
        with Script(runner) as script:
            script.takeoff(20)
            script.form_up()
            runner.wait(lambda: script.index == 0 or go)
            script.go_to(north_m=20)
            script.hold(9)

    go, sky = [], Sky(program, settings=NO_SWEEP)
    sky.run_to_step(2)
    sky.run(5)
    assert abs(sky.centre()[1]) < 0.3
    go.append(True)
    sky.run_to_step(3)
    assert sky.centre()[1] > 18


def test_scripts_that_differ_land():
    sky = Sky(lambda runner: fly_tasks(runner, [TakeOff(15), GoTo(north_m=20 - 40 * runner.index)]))
    sky.run_to_end()
    assert all(cause.endswith("the aircraft differ on step 2") for cause in sky.causes())
    assert abs(sky.centre()[1]) < 1


def test_aircraft_that_differ_on_the_take_off_do_not_arm():
    sky = Sky(lambda runner: fly_tasks(runner, [TakeOff(15 + runner.index)]))
    sky.run(5)
    assert sky.causes() == ["the aircraft differ on step 1"] * 2
    assert not any(body.commands for body in sky.bodies)


@pytest.mark.parametrize(
    ("theirs", "cause"),
    [
        (FlightSettings(limits=Limits(acceleration_m_s2=4)), "flight.limits differs from uav1's"),
        (FlightSettings(vision_height_m=12, safety=SafetySettings(min_battery_pct=30)), ""),
    ],
)
def test_settings_that_the_plan_rests_on_must_be_the_same(theirs, cause):
    sky = Sky([TakeOff(15), Land()])
    sky.aircraft[1].settings = theirs
    sky.restart(1)
    sky.run(4)
    assert sky.causes()[0] == cause
    assert sky.bodies[0].armed == (not cause)


@pytest.mark.parametrize("widening", [GoTo(altitude_m=100), SetBaseline(20), SetAngle(40), FormUp()])
def test_a_step_that_widens_the_formation_into_the_fence_is_refused(widening):
    near_the_fence = [TakeOff(20), GoTo(east_m=492)]
    give([*near_the_fence, GoTo(altitude_m=25), Land()])
    with pytest.raises(InputError, match=r"step 3.*beyond the fence"):
        give([*near_the_fence, widening])


def test_estimate_only_sends_the_autopilot_nothing_and_ends_when_the_person_has_landed():
    def observing(runner):
        with Script(runner) as script:
            script.observe()

    sky = Sky(observing, settings=FlightSettings(estimate_only=True))
    for body in sky.bodies:
        sky.run(0.5)
        body.control, body.sticks = Control.PERSON, np.array([0, 0, 3.0])
    sky.run(8)
    assert sky.aircraft[0].logic.state.baseline_m == pytest.approx(sky.distance(), abs=0.1)
    for body in sky.bodies:
        body.sticks = np.array([0, 0, -3.0])
    sky.run(14)
    assert [(each.companion.running, each.companion.error) for each in sky.aircraft] == [(False, None)] * 2
    assert not any(body.commands or body.setpoint or body.odometry for body in sky.bodies)


def test_aircraft_that_stand_too_close_do_not_arm():
    sky = Sky([TakeOff(20)], ((0, 0), (0, 1.5)))
    sky.run(5)
    assert sky.causes() == ["too close to uav1", "too close to uav0"]
    assert not any(Command.ARM in each.commands for each in sky.bodies)


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (GoTo(altitude_m=150), "altitude of 150 m"),
        (GoTo(400, 400), "beyond the fence"),
        (GoTo(east_m=494), "beyond the fence"),
        (SetBaseline(2), "baseline of 2 m"),
        (TakeOff(), "out of order"),
    ],
)
def test_a_step_that_cannot_be_flown_is_refused_when_given(step, cause):
    with pytest.raises(InputError, match=f"step 2: .*{cause}"):
        give([TakeOff(20), step])


def test_a_mission_beyond_the_fence_stops_the_take_off():
    far = Mission(Path("far.plan"), (Waypoint("item 1", (47.5, 8.5), 30.0),), "hold", ())
    sky = Sky([TakeOff(20), far])
    sky.run(4)
    assert "beyond the fence" in sky.causes()[0]
    assert not any(each.commands for each in sky.bodies)


def test_a_tracking_estimators_complaint_is_announced_once():
    logic, slow = Sky([]).aircraft[0].logic, Status(State.TRACKING, "short of time")
    statuses = [Status(State.TRACKING), slow, Status(State.COASTING, "blur"), slow, Status(State.TRACKING)]
    texts = [
        each.text for k, status in enumerate(statuses) for each in logic.step(k, None, None, status).notices
    ]
    assert texts == ["vision tracking", "vision tracking: short of time", "vision tracking"]


def test_aircraft_that_stand_near_each_other_climb_at_full_speed():
    sky = Sky([TakeOff(20), Land()], ((0, 0), (0, 3.2)))
    sky.run(6)
    assert all(body.v[2] > 2.7 for body in sky.bodies)
