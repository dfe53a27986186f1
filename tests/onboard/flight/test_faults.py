"""One flight for each row of the safety table."""

import math

import numpy as np
import pytest

from formation.autopilot import Command, Mode
from formation.settings import FlightSettings, FormationSettings, SafetySettings
from formation.steps import GoTo, Land, TakeOff
from onboard.flight.state import Phase
from onboard.link.channel import Conditions, Outage
from tests.onboard.flight.toy import DT, Sky

LINE = ((0, -3.5), (0, 3.5), (0, 10.5), (0, -10.5))


def cruising(count: int = 2, goal: tuple[float, float] = (60, 0), **safety) -> Sky:
    """At 20 m, 3.5 m apart, at full speed. North is along the baseline, and east across it."""
    settings = FlightSettings(formation=FormationSettings(sweep_m=0), safety=SafetySettings(**safety))
    sky = Sky([TakeOff(20), GoTo(*goal), Land()], LINE[:count], settings)
    sky.run(40, until=lambda: math.hypot(*sky.centre()[:2]) > 0.3 * min(math.hypot(*goal), 60))
    assert sky.phases() == [Phase.FORMATION] * count
    return sky


def assert_finishes(
    sky: Sky, goal: tuple[float, float] = (60, 0), aircraft: tuple[int, ...] = (0, 1)
) -> None:
    sky.run_to_end()
    assert [(sky.phases()[k], sky.causes()[k]) for k in aircraft] == [(Phase.LANDED, "")] * len(aircraft)
    assert math.dist(np.mean([sky.aircraft[k].p[:2] for k in aircraft], axis=0), goal) < 7
    assert sky.closest_m > 2


@pytest.mark.parametrize("silent", [None, 0, 1])
def test_a_lost_link_stops_both_and_its_return_resumes_the_mission(silent):
    sky = cruising(goal=(0, 25))
    sky.channel.conditions = Conditions(0.2, outages=(Outage(sky.t_s, sky.t_s + 10, sender=silent),))
    sky.run(8)
    assert sky.phases() == [Phase.HOLDING] * 2
    assert max(np.linalg.norm(each.v) for each in sky.aircraft) < 0.2
    assert_finishes(sky, (0, 25))


def test_a_link_that_stays_lost_ends_in_a_landing():
    sky = cruising(hold_timeout_s=5)
    sky.channel.conditions = Conditions(loss=1.0)
    sky.run_to_end()
    assert sky.causes() == ["held too long: no link from uav1", "held too long: no link from uav0"]
    assert sky.closest_m > 3


def test_a_new_epoch_makes_no_step_in_the_odometry_and_keeps_the_goal():
    sky = cruising()
    sent = len(sky.aircraft[0].odometry)
    sky.reinitialise()
    sky.run(0.9)
    assert len(sky.aircraft[0].odometry) == sent
    assert sky.causes()[0] == "vision lost"
    assert_finishes(sky)
    for each in sky.aircraft:
        assert max(math.dist(sent, px4) for sent, px4 in each.odometry) < 0.05


def test_a_step_in_the_estimate_does_not_reach_px4():
    sky = cruising()
    sky.aircraft[0].vision_error = np.array([0.7, 0, 0])
    sky.run(1)
    errors = np.array([sent - px4 for sent, px4 in sky.aircraft[0].odometry])
    assert np.linalg.norm(np.diff(errors, axis=0), axis=1).max() < 0.06


@pytest.mark.parametrize(("drift_m_s", "cause"), [((0, 0, 1.2), "barometer"), ((0, 3, 0), "ranges")])
def test_an_estimate_that_drifts_away_is_caught_and_restarted(drift_m_s, cause):
    sky = cruising()
    for _ in range(round(12 / DT)):
        for each in sky.aircraft if cause == "barometer" else sky.aircraft[1:]:
            each.vision_error = each.vision_error + np.multiply(drift_m_s, DT) * (sky.epoch == 1)
        if cause == "ranges" and sky.aircraft[1].vision_error[1] > 2.5:
            drift_m_s = (0, 0, 0)
        sky.tick()
    assert sky.epoch > 1
    assert any(cause in notice for each in sky.aircraft for notice in each.notices)
    assert_finishes(sky)


@pytest.mark.parametrize("guard", [True, False])
def test_the_guard_keeps_them_apart_with_no_vision_no_link_and_ranges_on_one_side(guard):
    sky = cruising(separation_guard=guard)
    sky.channel.conditions = Conditions(loss=1.0)
    for each in sky.aircraft:
        each.blind = True
    sky.aircraft[1].hears_ranges = False
    sky.run(4)
    for _ in range(round(8 / DT)):  # PX4's position runs away, and takes uav1 towards uav0
        sky.aircraft[1].T_L = sky.aircraft[1].T_L.shifted(np.array([0, 0.6 * DT, 0]))
        sky.tick()
    assert (sky.closest_m > 2) == guard


def test_a_hang_brakes_within_half_a_second_and_the_flight_resumes():
    sky = cruising()
    sky.aircraft[1].hung = True
    sky.run(0.5)
    assert sky.aircraft[1].setpoint.p_L is None
    assert not sky.aircraft[1].setpoint.v_L.any()
    sky.run(3)
    assert sky.aircraft[1].mode is not Mode.OFFBOARD
    sky.aircraft[1].hung = False
    assert_finishes(sky)
    assert sky.aircraft[1].commands.count(Command.OFFBOARD) == 1


def test_a_failsafe_that_we_did_not_see_coming_is_no_takeover():
    sky = cruising()
    sky.aircraft[0].deaf = True  # the wire to PX4's RX pin is loose
    sky.run(6)
    assert sky.causes() == ["PX4 is in its failsafe", "waiting for uav0"]
    sky.aircraft[0].deaf = False
    assert_finishes(sky)


@pytest.mark.parametrize(("lost_at_s", "holds"), [(20, True), (37, False)])
def test_losing_gps_stops_the_formation_only_while_px4_still_tests_its_navigation(lost_at_s, holds):
    sky = cruising(goal=(200, 0))
    sky.run(lost_at_s - sky.t_s)
    sky.aircraft[0].gps = False
    sky.run(2)
    assert (np.linalg.norm(sky.aircraft[0].v) < 1) == holds
    sky.run(7)
    assert sky.phases() == [Phase.FORMATION] * 2


def test_an_aircraft_that_is_speeding_up_is_held_before_px4_doubts_its_navigation():
    sky = Sky(
        [TakeOff(12), GoTo(60, 0), Land()], settings=FlightSettings(formation=FormationSettings(sweep_m=0))
    )
    sky.run(40, until=lambda: sky.phases() == [Phase.FORMATION] * 2)
    sky.aircraft[0].gps, speeds = False, []
    for _ in range(round(7 / DT)):
        sky.tick()
        speeds.append(np.linalg.norm(sky.aircraft[0].v))
    assert 0.7 < max(speeds) < 1  # PX4 objects at 1.5, and a real aircraft overshoots more than this one


@pytest.mark.parametrize("baseline_m", [3, 5, 9])
def test_an_aircraft_stops_clear_of_one_that_hangs_ahead_of_it(baseline_m):
    settings = FlightSettings(formation=FormationSettings(baseline_m=baseline_m))
    sky = Sky([TakeOff(15), GoTo(0, 200)], settings=settings, link=Conditions(delay_s=0.2))
    sky.run(40, until=lambda: sky.centre()[1] > 2 * baseline_m)
    assert sky.aircraft[0].v[1] > 0.5
    sky.aircraft[1].hung = True
    sky.run(6)
    assert sky.closest_m > 2.2


@pytest.mark.parametrize("index", [0, 1])
def test_a_process_that_restarts_in_the_air_picks_up_the_mission(index):
    sky = cruising()
    sky.aircraft[index].hung = True
    sky.run(4)
    sky.boot(index)
    sky.reinitialise()
    assert_finishes(sky)


@pytest.mark.parametrize("restart", [False, True])
def test_after_a_takeover_we_command_nothing_and_the_peer_holds(restart):
    sky = cruising()
    taken = sky.aircraft[0]
    taken.wanted_mode, taken.commands = Mode.OTHER, []
    sky.run(1)
    if restart:
        sky.boot(0)
    sky.run(5)
    assert sky.phases() == [Phase.RELEASED, Phase.HOLDING]
    assert sky.causes()[1] == "uav0 is flown by hand"
    taken.wanted_mode = Mode.OFFBOARD
    sky.run(2)
    assert taken.orders.setpoint is None
    assert taken.commands == []
    assert taken.orders.odometry  # the person may be flying on it


def test_a_low_battery_on_one_lands_both():
    sky = cruising()
    sky.aircraft[1].battery_pct = 10
    sky.run_to_end()
    assert sky.causes() == ["uav1 is landing", "battery low"]
    assert sky.phases() == [Phase.LANDED] * 2
    assert sky.closest_m > 3


def test_an_aircraft_blown_to_the_fence_lands():
    sky = cruising(goal=(30, 0), fence_radius_m=48)
    sky.aircraft[0].drift = np.array([25.0, 0, 0])
    sky.run(4)
    assert (sky.phases()[0], sky.causes()[0]) == (Phase.LANDING, "at the fence")


def test_a_script_that_gives_no_more_steps_is_landed():
    sky = Sky([TakeOff(15)], settings=FlightSettings(safety=SafetySettings(hold_timeout_s=5)))
    sky.run_to_end()
    assert "a flight script has stalled" in sky.causes()
    assert sky.phases() == [Phase.LANDED] * 2


def test_without_ranges_the_formation_holds():
    sky = cruising()
    for each in sky.aircraft:
        each.hears_ranges = False
    sky.run(4)
    assert sky.causes() == ["no UWB ranges"] * 2


@pytest.mark.parametrize(("index", "how"), [(0, "hung"), (2, "battery")])
def test_three_finish_the_mission_when_a_fourth_drops_out(index, how):
    sky = cruising(4)
    if how == "hung":
        sky.aircraft[index].hung = True
    else:
        sky.aircraft[index].battery_pct = 5
    assert_finishes(sky, aircraft=tuple(k for k in range(4) if k != index))


def test_an_aircraft_that_was_cut_off_rejoins_its_team():
    sky = cruising(3, goal=(120, 0))
    start_s = sky.t_s
    cut = (Outage(start_s, start_s + 12, sender=0), Outage(start_s, start_s + 12, receiver=0))
    sky.channel.conditions = Conditions(0.02, outages=cut)
    sky.run(11)
    assert sky.pilots[1].state.members == (1, 2)
    assert sky.phases() == [Phase.HOLDING, Phase.FORMATION, Phase.FORMATION]
    assert_finishes(sky, (120, 0), (0, 1, 2))
