"""One flight for each row of the safety table."""

import math

import numpy as np
import pytest
from msgspec.structs import replace

from formation.autopilot import Command, Control
from formation.settings import FlightSettings, FormationSettings, SafetySettings
from formation.steps import GoTo, Hold, Land, TakeOff
from onboard.flight.state import Phase
from onboard.flight.team.messages import Header, Progress, encode, wrap
from onboard.link.channel import Conditions, Outage
from onboard.runtime.script import Script
from tests.onboard.flight.skies import DT, NO_SWEEP, Sky, assert_finishes, cruising


@pytest.mark.parametrize("silent", [None, 0, 1])
def test_a_lost_link_stops_both_and_its_return_resumes_the_mission(silent):
    sky = cruising(goal=(0, 25))
    sky.air.conditions = Conditions(0.2, outages=(Outage(sky.t_s, sky.t_s + 10, sender=silent),))
    sky.run(8)
    assert sky.phases() == [Phase.HOLDING] * 2
    assert max(np.linalg.norm(each.v) for each in sky.bodies) < 0.2
    assert_finishes(sky, (0, 25))


def test_a_link_that_stays_lost_ends_in_a_landing():
    sky = cruising(hold_timeout_s=5)
    sky.air.conditions = Conditions(loss=1.0)
    sky.run_to_end()
    assert sky.causes() == ["held too long: no link from uav1", "held too long: no link from uav0"]
    assert sky.closest_m > 3


def test_a_new_epoch_makes_no_step_in_the_odometry_and_keeps_the_goal():
    sky = cruising()
    sent = len(sky.odometry[0])
    sky.lose_the_map()
    sky.run(0.8)
    assert len(sky.odometry[0]) == sent
    assert sky.causes()[0] == "vision lost"
    assert_finishes(sky)
    for odometry in sky.odometry:
        assert max(math.dist(sent, px4) for sent, px4 in odometry) < 0.05


def test_a_step_in_the_estimate_does_not_reach_px4():
    sky = cruising()
    sky.estimators[0].position_error = np.array([0.7, 0, 0])
    sky.run(1)
    errors = np.array([sent - px4 for sent, px4 in sky.odometry[0]])
    assert np.linalg.norm(np.diff(errors, axis=0), axis=1).max() < 0.06


@pytest.mark.parametrize(("drift_m_s", "cause"), [((0, 0, 1.2), "barometer"), ((0, 3, 0), "ranges")])
def test_an_estimate_that_drifts_away_is_caught_and_restarted(drift_m_s, cause):
    sky = cruising(goal=(60, 0), rate_hz=30)
    lying = sky.estimators if cause == "barometer" else sky.estimators[1:]
    for _ in range(round(12 / sky.dt)):
        for each in lying:
            if not each.resets and each.position_error[1] < 2.5:
                each.position_error = each.position_error + np.multiply(drift_m_s, sky.dt)
        sky.tick()
    assert all(each.resets for each in lying)
    assert any(cause in notice for notice in sky.said())
    assert_finishes(sky, (60, 0))


def test_a_new_map_that_climbs_at_another_rate_is_dropped_before_it_is_flown_on():
    sky = cruising(goal=(60, 0))
    lying = sky.estimators[1]
    lying.restart("a test")
    lying.velocity_error = np.array([0.0, 0.0, 4.0])
    for _ in range(round(5 / sky.dt)):
        sky.tick()
    assert lying.resets == 2
    assert any("vision's climb disagrees" in notice for notice in sky.said())
    assert_finishes(sky, (60, 0))


@pytest.mark.parametrize("guard", [True, False])
def test_the_guard_keeps_them_apart_with_no_vision_no_link_and_ranges_on_one_side(guard):
    sky = cruising(separation_guard=guard)
    sky.air.conditions = Conditions(loss=1.0)
    for each in sky.estimators:
        each.blind = True
    sky.aircraft[1].hears_ranges = False
    sky.run(4)
    for _ in range(round(8 / DT)):  # PX4's position runs away, and takes uav1 towards uav0
        sky.bodies[1].T_L = sky.bodies[1].T_L.shifted(np.array([0, 0.6 * DT, 0]))
        sky.tick()
    assert (sky.closest_m > 2) == guard


def test_a_hang_brakes_within_half_a_second_and_the_flight_resumes():
    sky = cruising()
    sky.aircraft[1].hung, sky.bodies[1].commands = True, []
    sky.run(0.5)
    assert sky.bodies[1].setpoint.p_L is None
    assert not sky.bodies[1].setpoint.v_L.any()
    sky.run(3)
    assert sky.bodies[1].control is Control.FAILSAFE
    sky.aircraft[1].hung = False
    assert_finishes(sky)
    assert Command.ARM not in sky.bodies[1].commands


def test_a_failsafe_that_we_did_not_see_coming_is_no_takeover():
    sky = cruising()
    sky.bodies[0].deaf = True  # the wire to PX4's RX pin is loose
    sky.run(6)
    assert sky.causes() == ["the autopilot is in its failsafe", "uav0: the autopilot is in its failsafe"]
    sky.bodies[0].deaf = False
    assert_finishes(sky)


def test_the_formation_stops_for_as_long_as_an_autopilot_must_be_kept_slow():
    sky = cruising(goal=(200, 0))
    sky.bodies[0].speed_limit_m_s = 0.7
    sky.run(6)
    assert sky.speed(0) < 0.2 and sky.phases() == [Phase.HOLDING] * 2
    sky.bodies[0].speed_limit_m_s = math.inf
    sky.run(2)
    assert sky.phases() == [Phase.FORMATION] * 2


def test_an_aircraft_that_is_speeding_up_is_held_at_its_autopilots_limit():
    sky = Sky([TakeOff(12), GoTo(60, 0), Land()], settings=NO_SWEEP, rate_hz=30)
    sky.run(40, until=lambda: sky.phases() == [Phase.FORMATION] * 2)
    sky.bodies[0].speed_limit_m_s, speeds = 0.7, []
    sky.run(7, each_tick=lambda: speeds.append(sky.speed(0)))
    assert 0.7 < max(speeds) < 1  # PX4 objects at 1.5, and a real aircraft overshoots more than this one


@pytest.mark.parametrize("baseline_m", [3, 5, 9])
def test_an_aircraft_stops_clear_of_one_that_hangs_ahead_of_it(baseline_m):
    settings = FlightSettings(formation=FormationSettings(baseline_m=baseline_m))
    sky = Sky([TakeOff(15), GoTo(0, 200), Land()], settings=settings, link=Conditions(delay_s=0.2))
    sky.run(40, until=lambda: sky.centre()[1] > 2 * baseline_m)
    assert sky.bodies[0].v[1] > 0.5
    sky.aircraft[1].hung = True
    sky.run(6)
    assert sky.closest_m > 2.2


@pytest.mark.parametrize("index", [0, 1])
def test_a_process_that_restarts_in_the_air_picks_up_the_mission(index):
    sky = cruising(transmitters=False)
    sky.aircraft[index].kill()
    sky.run(4)
    sky.restart(index)
    sky.lose_the_map()
    assert_finishes(sky)


@pytest.mark.parametrize("restart", [False, True])
def test_after_a_takeover_we_command_nothing_and_the_peer_holds(restart):
    sky = cruising()
    taken, body = sky.aircraft[0], sky.bodies[0]
    body.take_over()
    body.commands = []
    sky.run(1)
    body.control = Control.FAILSAFE  # so that it is we who must remember
    body.transmitter, body.push = False, np.array([0, 0, 0.7])
    if restart:
        sky.restart(0)
    sky.run(5)
    assert sky.phases() == [Phase.RELEASED, Phase.HOLDING]
    assert sky.causes()[1] == "uav0: a pilot took over"
    assert (taken.orders.setpoint, body.commands, body.control) == (None, [], Control.FAILSAFE)
    assert taken.orders.odometry  # the person may be flying on it


def test_an_aircraft_blown_at_the_fence_turns_home_and_lands_if_it_is_blown_beyond():
    sky = cruising(goal=(30, 0), fence_radius_m=48)
    sky.bodies[0].push = np.array([25.0, 0, 0])
    sky.run(4)
    assert [text for text in sky.said(0) if "fence" in text] == [
        "returning: at the fence",
        "landing: beyond the fence: at the fence",
    ]


def test_a_script_that_gives_no_more_steps_is_landed():
    def dawdling(runner):
        with Script(runner) as script:
            script.takeoff(15)
            runner.wait(lambda: False)

    sky = Sky(dawdling, settings=FlightSettings(safety=SafetySettings(hold_timeout_s=5)))
    sky.run_to_end()
    assert "a flight script has stalled" in sky.causes()
    assert sky.phases() == [Phase.LANDED] * 2


def test_without_ranges_the_formation_holds():
    sky = cruising()
    for each in sky.aircraft:
        each.hears_ranges = False
    sky.run(4)
    assert sky.causes() == ["no UWB range to uav1", "no UWB range to uav0"]


@pytest.mark.parametrize(("index", "how"), [(0, "hung"), (2, "battery")])
def test_three_finish_the_mission_when_a_fourth_drops_out(index, how):
    sky = cruising(4)
    if how == "hung":
        sky.aircraft[index].hung = True
    else:
        sky.bodies[index].battery_pct = 5
    assert_finishes(sky, aircraft=tuple(k for k in range(4) if k != index))


def test_an_aircraft_that_was_cut_off_rejoins_its_team():
    sky = cruising(3, goal=(120, 0))
    start_s = sky.t_s
    cut = (Outage(start_s, start_s + 12, sender=0), Outage(start_s, start_s + 12, receiver=0))
    sky.air.conditions = Conditions(0.02, outages=cut)
    sky.run(11)
    assert sky.aircraft[1].logic.state.members == (1, 2)
    assert sky.phases() == [Phase.HOLDING, Phase.FORMATION, Phase.FORMATION]
    assert_finishes(sky, (120, 0), (0, 1, 2))


def test_a_fault_that_comes_and_goes_ends_in_a_landing():
    sky = Sky(
        [TakeOff(15), Hold(200), Land()], settings=FlightSettings(safety=SafetySettings(hold_timeout_s=8))
    )
    sky.run(15)

    def flicker():
        sky.bodies[0].deaf = sky.t_s % 6 < 3

    sky.run(90, until=lambda: Phase.LANDING in sky.phases(), each_tick=flicker)
    assert any(cause.startswith("held too long") for cause in sky.causes())
    assert sky.said(0).count("in formation") > 2


def test_a_lost_transmitter_sends_the_team_home():
    sky = cruising()
    sky.bodies[1].transmitter_lost = True
    sky.run(3)
    assert sky.phases() == [Phase.RETURNING] * 2
    assert sky.causes()[0] == "uav1: the safety pilot's transmitter is lost"


def test_one_pair_of_a_team_that_has_no_range_is_not_flown_together(monkeypatch):
    sky = cruising(3, goal=(60, 0))
    for ours, theirs in ((0, 2), (2, 0)):
        loop = sky.aircraft[ours].companion.loop
        monkeypatch.setattr(
            loop,
            "add_range",
            lambda sample, add=loop.add_range, lost=theirs: sample.peer == lost or add(sample),
        )
    sky.run(4)
    assert sky.causes() == ["uav2: no UWB range to uav0"] * 2 + ["no UWB range to uav0"]
    assert_finishes(sky, (60, 0))
    assert sky.aircraft[0].logic.state.members == (0, 1)


def test_a_team_that_is_cut_in_half_does_not_fly_on():
    sky = cruising(4, hold_timeout_s=10)
    across = [(a, b) for a in range(4) for b in range(4) if (a in (0, 3)) != (b in (0, 3))]
    sky.air.conditions = Conditions(outages=tuple(Outage(0, math.inf, *link) for link in across))
    sky.run(13)
    assert sky.phases() == [Phase.RETURNING] * 4
    assert all(sky.said(index).count("in formation") == 1 for index in range(4))


def test_a_process_that_starts_in_the_air_with_no_checkpoint_lands():
    sky = cruising()
    sky.aircraft[0].checkpoint = None
    sky.restart(0)
    sky.run(1)
    assert sky.phases() == [Phase.LANDING, Phase.RETURNING]
    assert "no record of the take-off" in sky.causes()[0]


def test_aircraft_that_came_down_while_their_software_was_dead_stay_down():
    sky = cruising(transmitters=False)
    for each in sky.aircraft:
        each.kill()
    sky.run(35)
    for each in sky.aircraft:
        sky.restart(each.index)
    sky.run(6)
    assert not any(body.armed for body in sky.bodies)
    assert sky.causes() == ["the last flight ended while the software was down"] * 2
    assert [each.checkpoint for each in sky.aircraft] == [None, None]


def test_a_wait_on_the_ground_ends_with_its_cause():
    sky = Sky([TakeOff(15), Land()], rate_hz=4)
    sky.aircraft[1].kill()
    sky.run(295)
    assert (sky.phases()[0], sky.causes()[0]) == (Phase.WAITING, "no link from uav1")
    sky.run(10)
    assert str(sky.aircraft[0].companion.error) == "uav0: no link from uav1"


def test_a_plan_for_aircraft_that_are_not_ours_is_ignored():
    sky = cruising()
    leader = sky.aircraft[0].logic.team.shared
    strange = replace(leader.plan, progress=Progress(80, 1, 1), slots=(0, 4), members=(0, 4))
    report = replace(sky.aircraft[1].logic.situation.reports[0], plan=strange)
    sky.air.carry(0, 1, wrap(Header(0, 10**6, sky.aircraft[0].clock()), encode(report)))
    assert_finishes(sky)
