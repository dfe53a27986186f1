"""Coming home: together where they can, else alone, above the way out, and inside the fence."""

import math
from pathlib import Path

import numpy as np
import pytest

from formation.autopilot import Control, Directive
from formation.fence import Circle, Fence, Zone
from formation.geometry import displaced, level_of, raised
from formation.mission_files import Mission, Waypoint
from formation.settings import FlightSettings, Limits, SafetySettings
from formation.steps import GoTo, Hold, Land, ReturnHome, TakeOff
from hil.point_mass.autopilot import EARTH
from onboard.flight.navigation.battery import BatteryGauge
from onboard.flight.state import Phase
from onboard.flight.team.itinerary import Itinerary
from onboard.link.channel import Conditions
from onboard.runtime.script import Script
from tests.onboard.flight.skies import LINE, NO_SWEEP, Sky, assert_finishes, assert_home, cruising, far_out
from userfiles.errors import InputError


def heights_on_the_way(sky):
    """Each aircraft's, while it crosses the ground between 60 and 20 m out."""
    heights = [[] for _ in sky.bodies]

    def note():
        for body, each in zip(sky.bodies, heights, strict=True):
            if 20 < body.p[0] < 60:
                each.append(body.p[2])

    sky.run(120, until=lambda: max(body.p[0] for body in sky.bodies) < 20, each_tick=note)
    return heights


def test_a_low_battery_brings_both_home_in_formation_above_the_way_out():
    sky = far_out(gps=False)
    sky.bodies[1].battery_pct = 24  # enough where it is, but not to get home with 20
    heights = heights_on_the_way(sky)
    assert sky.phases() == [Phase.RETURNING] * 2
    assert min(map(min, heights)) > 43.5
    assert abs(sky.bodies[0].p[2] - sky.bodies[1].p[2]) < 0.5
    assert_home(sky)
    assert [each.companion.failure for each in sky.aircraft] == ["uav1: battery low"] * 2


def test_a_battery_that_will_not_last_lands_at_once_and_the_other_goes_home():
    sky = far_out()
    sky.bodies[1].battery_pct = 11
    assert_home(sky, aircraft=[0])
    assert sky.causes()[1] == "battery too low to get home" and sky.bodies[1].p[0] > 80


def test_the_way_home_costs_more_into_the_wind_and_a_step_of_the_gauge_is_no_drain():
    gauge = BatteryGauge()

    def cost(wind):
        return gauge.cost_pct([500 + 0j], 5.0, wind, 0.0, 30.0, Limits())

    assert cost(-8) > 1.3 * cost(8)
    before = cost(0)
    gauge.add(0.1, 90, 0)
    gauge.add(0.1, 30, 0)
    assert cost(0) == pytest.approx(before, rel=0.01)
    for k in range(30):
        gauge.add(1.0, 29 - k, 0)
    assert cost(0) > 3 * before


@pytest.mark.parametrize("count", [2, 3])
def test_with_no_link_no_ranges_and_no_gps_each_goes_home_at_a_height_of_its_own(count):
    sky = far_out(count, gps=False, hold_timeout_s=5)
    sky.air.conditions = Conditions(loss=1.0)
    for each in sky.aircraft:
        each.hears_ranges = False
    levels = [np.median(each) for each in heights_on_the_way(sky)]
    assert levels[0] > 45 and min(np.diff(levels)) > 3.5
    assert_home(sky, within_m=10)


def test_an_aircraft_with_no_camera_goes_home_on_gps():
    sky = far_out(hold_timeout_s=5)
    sky.estimators[0].blind = True
    assert_home(sky)


def test_a_team_that_can_spare_one_flies_on_while_that_one_goes_home():
    sky = far_out(3)
    sky.bodies[2].battery_pct = 24
    assert_home(sky, aircraft=[2], within_m=5)
    assert sky.causes() == ["", "", "battery low"]


def test_the_setting_keeps_the_landing_in_place():
    sky = far_out(on_fault="land")
    sky.bodies[1].battery_pct = 19
    sky.run_to_end()
    assert sky.causes() == ["uav1: battery low", "battery low"] and sky.centre()[0] > 80


def test_a_return_goes_on_after_a_restart():
    sky = far_out(hold_timeout_s=5)
    sky.air.conditions = Conditions(loss=1.0)
    sky.run(12)
    sky.restart(0)
    assert min(heights_on_the_way(sky)[0]) > 45
    assert_home(sky, within_m=10)


@pytest.mark.parametrize("on_fault", ["return", "land"])
def test_return_home_lands_each_where_it_took_off_though_they_have_changed_sides(on_fault):
    settings = FlightSettings(formation=NO_SWEEP.formation, safety=SafetySettings(on_fault=on_fault))
    sky = Sky([TakeOff(15), GoTo(30, 0, heading_deg=270), ReturnHome(), Land()], settings=settings)
    assert_home(sky, within_m=1)
    assert sky.causes() == ["", ""] and [each.companion.error for each in sky.aircraft] == [None, None]


def test_a_script_that_fails_is_brought_home():
    def faulty(runner):
        with Script(runner) as script:
            script.takeoff(15)
            script.go_to(30, 0)
            raise KeyError("typo")

    sky = Sky(faulty, settings=NO_SWEEP)
    assert_home(sky)
    assert "the script failed: 'typo'" in sky.causes()[0]


def with_lake(steps, lake, gps=False):
    sky = Sky(steps, settings=NO_SWEEP, transmitters=False)
    for each in sky.aircraft:
        each.estimator.lake, each.body.gps = lake, gps
    return sky


@pytest.mark.parametrize("altitude_m", [13, 25, 60])
def test_the_formation_turns_back_at_a_shore(altitude_m):
    sky = with_lake([TakeOff(altitude_m), GoTo(200, 0), Land()], Circle(260 + 0j, 200, False))
    assert_home(sky, within_m=4)
    assert all(cause.endswith("no ground to track ahead") for cause in sky.causes())


def test_a_river_whose_far_bank_is_in_view_is_crossed():
    sky = with_lake([TakeOff(40), GoTo(80, 0), Land()], Circle(40 + 0j, 12, False))
    assert_finishes(sky, (80, 0))


def test_a_lake_across_the_way_home_sends_it_back_the_way_it_came():
    steps = [TakeOff(20), GoTo(0, 90), GoTo(130, 90), GoTo(130, 0), ReturnHome()]
    sky, northmost = with_lake(steps, Circle(65 + 0j, 45, False)), []
    sky.run(120, until=lambda: "no ground to track ahead" in " ".join(sky.causes()))
    sky.run(60, each_tick=lambda: northmost.append(sky.centre()[1]))
    assert max(northmost) > 80
    assert_home(sky)


def on_earth(place):
    where = displaced(EARTH, raised(place, 0))
    return where.latitude_deg, where.longitude_deg


BARN = Zone(False, tuple(map(on_earth, (30 - 25j, 50 - 25j, 50 + 20j, 30 + 20j))))
FIELD = Zone(True, (on_earth(30 + 0j),), 110)


def mission(*places, zones=(BARN, FIELD), ending="return"):
    waypoints = (Waypoint(f"item {k + 1}", on_earth(place), 20) for k, place in enumerate(places))
    return Mission(Path("farm.plan"), tuple(waypoints), ending, (), zones, EARTH)


@pytest.mark.parametrize("alone", [False, True])
def test_the_way_home_goes_round_an_exclusion_zone(alone):
    sky = Sky([TakeOff(20), mission(10 + 45j, 80 + 45j, 80 + 0j, ending="hold"), Hold(5), ReturnHome()])
    fence, rooms = Fence.around(EARTH, [BARN], math.inf), []
    sky.run(120, until=lambda: sky.aircraft[0].logic.steps_done == 2)
    if alone:
        sky.air.conditions = Conditions(loss=1.0)

    def note():
        rooms.extend(fence.room_m(level_of(body.p)) for body in sky.bodies)

    sky.run(120, until=lambda: sky.centre()[0] < 5, each_tick=note)
    assert 1 < min(rooms) < 12
    assert_home(sky, within_m=10)


@pytest.mark.parametrize(
    ("places", "cause"),
    [
        ((80 + 0j,), "item 1.*crosses the plan's fence"),
        ((0 + 25j, 80 + 25j), "item 2.*within . m of the plan's fence"),
        ((-100 + 0j,), "crosses"),
    ],
)
def test_a_mission_that_does_not_fit_its_fence_is_refused_on_the_ground(places, cause):
    itinerary = Sky([]).aircraft[0].logic.team.itinerary
    with pytest.raises(InputError, match=cause):
        itinerary.foresee(mission(*places), EARTH)


def test_the_plans_fence_binds_the_steps_before_it_too():
    sky = Sky([TakeOff(20), GoTo(40, 0), mission(0 + 40j)])
    sky.run_to_end()
    assert "crosses the plan's fence" in sky.causes()[0] and sky.centre()[0] < 2


def test_a_step_that_was_refused_is_not_held_against_the_flight_once_the_origin_is_known():
    itinerary = Itinerary(FlightSettings(), aircraft=2)
    itinerary.foresee(mission(0 + 40j), origin=None)
    itinerary.add(TakeOff(20), origin=None)
    with pytest.raises(InputError, match="altitude of 150 m"):
        itinerary.add(GoTo(altitude_m=150), origin=None)
    itinerary.place(EARTH)
    assert itinerary.unflyable == ""


@pytest.mark.parametrize("told", [0, 1])
def test_the_operator_pauses_and_resumes_the_team_through_any_aircraft(told):
    sky = cruising(goal=(60, 0), hold_timeout_s=5)
    sky.aircraft[told].companion.loop.direct(Directive.PAUSE)
    sky.run(20)
    assert sky.causes() == ["paused by the operator"] * 2 and sky.speed(0) < 0.1
    sky.aircraft[1 - told].companion.loop.direct(Directive.RESUME)
    assert_finishes(sky, (60, 0))


@pytest.mark.parametrize(("directive", "ends_at_m"), [(Directive.RETURN, 0), (Directive.LAND, 23)])
def test_the_operator_returns_or_lands_the_team(directive, ends_at_m):
    sky = cruising(3, goal=(60, 0))
    sky.aircraft[2].companion.loop.direct(directive)
    sky.run_to_end()
    assert sky.centre()[0] == pytest.approx(ends_at_m, abs=5)
    assert all("the operator said" in cause for cause in sky.causes())


def test_a_pause_does_not_outlast_the_battery():
    sky = far_out()
    sky.aircraft[0].companion.loop.direct(Directive.PAUSE)
    sky.run(10)
    sky.bodies[1].battery_pct = 24
    assert_home(sky)


def test_px4s_own_pause_stops_the_team_until_offboard_is_chosen_again():
    sky = cruising(goal=(60, 0), hold_timeout_s=5)
    sky.bodies[1].control = Control.PAUSED
    sky.run(20)
    assert sky.phases() == [Phase.HOLDING] * 2 and sky.bodies[1].control is Control.PAUSED
    sky.bodies[1].control = Control.COMPANION
    assert_finishes(sky, (60, 0))


def test_return_chosen_on_the_leading_px4_finds_the_other_out_of_its_way():
    sky = cruising(goal=(0, 100))
    sky.run(10)
    sky.bodies[1].choose_return()
    sky.run(2)
    assert sky.phases() == [Phase.RETURNING, Phase.RELEASED]
    sky.run(60)
    assert sky.closest_m > 2 and math.dist(sky.bodies[0].p, (*LINE[0], 0)) < 3
