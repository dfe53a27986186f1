import subprocess
import sys

import numpy as np
import pytest
from msgspec.structs import replace

from formation.settings import FlightSettings
from formation.steps import FlyMission, FormUp, GoTo, Land, TakeOff
from hil.autopilot.commander import FlightMode
from hil.experiments.faults import cases
from hil.faults import Fault, Kind
from hil.live.script import script_for
from hil.lockstep import fly
from hil.scenario import load_scenario
from hil.settings import CameraSettings
from onboard.records.logs.messages import Log
from onboard.records.logs.reader import read_logs
from userfiles.errors import InputError
from userfiles.structs import dump


def longbase(*arguments):
    command = [sys.executable, "-m", "longbase.cli", *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, check=False)


def brief(**changes):
    """Just long enough for the estimator to start and track."""
    return replace(
        load_scenario("short"),
        camera=CameraSettings(resolution=(376, 240)),
        steps=(TakeOff(altitude_m=20), FormUp(), Land()),
        **{"time_limit_s": 13.0} | changes,
    )


def test_the_short_scenario_flies_and_lands_on_vision(tmp_path):
    on_vision_alone = []

    def watch(world, team):
        if all(each.autopilot.commander.armed and not each.autopilot.navigation.on_gps for each in team):
            on_vision_alone.append(np.mean([body.p_W for body in world.bodies], 0))

    outcome = fly(load_scenario("short"), tmp_path, watch=watch)
    assert outcome.failure == ""
    assert on_vision_alone[0][2] > 20 and np.linalg.norm(on_vision_alone[-1] - (0, 20, 0)) < 2.5
    truth = outcome.summary.truth
    assert truth.ate_m < 0.3 and truth.min_separation_m > 2 and abs(truth.angle_deg.median - 10) < 1


def test_the_command_repeats_a_flight_to_the_bit_and_fails_one_that_runs_out_of_time(tmp_path):
    (tmp_path / "brief.yaml").write_text(dump(brief()))
    result = longbase("sim", tmp_path / "brief.yaml", "--seed", 5, "--no-report", "--out", tmp_path / "a")
    assert result.returncode == 1 and "at the time limit of 13 s" in result.stderr
    fly(brief(seed=5), tmp_path / "b")
    for name in ("uav0.tum", "uav1.tum", "truth/uav0.csv", "truth/uav1.csv"):
        first, second = ((tmp_path / run / name).read_text() for run in "ab")
        assert first == second and first.count("\n") > 20


def test_a_hung_loop_leaves_its_aircraft_to_the_autopilot(tmp_path):
    hang = Fault(Kind.HANG, at_s=4, aircraft=(1,))
    modes = []

    def watch(world, team):
        if world.flight_s > 5.2:
            modes.append([each.autopilot.commander.failsafe for each in team])

    scenario = replace(brief(faults=(hang,), time_limit_s=9.0), flight=FlightSettings())
    assert fly(scenario, tmp_path, watch=watch).failure
    assert modes and all(each == [False, True] for each in modes)


def test_a_full_disk_ends_that_log_and_not_the_flight(tmp_path):
    outcome = fly(
        replace(cases.CLOSE, faults=(Fault(Kind.DISK_FULL, 9, aircraft=(1,)),), time_limit_s=15), tmp_path
    )
    assert [state.phase.value for state in outcome.states] == ["in formation"] * 2
    whole, cut = ((tmp_path / f"uav{index}.tum").read_text().count("\n") for index in (0, 1))
    assert 5 < cut < whole - 20


def test_bad_input_exits_with_2_and_keeps_the_earlier_run(tmp_path):
    (tmp_path / "uav0.tum").write_text("earlier")
    (tmp_path / "far.yaml").write_text(
        "version: 1\nsteps: [{do: take_off}, {do: go_to, north_m: 9000}, {do: land}]"
    )
    for scenario, cause in (("missing.yaml", "no such file"), ("far.yaml", "fence")):
        result = longbase("sim", tmp_path / scenario, "--out", tmp_path)
        assert result.returncode == 2 and cause in result.stderr and "Traceback" not in result.stderr
    assert (tmp_path / "uav0.tum").read_text() == "earlier"


def test_three_aircraft_finish_the_mission_when_the_leader_of_four_dies(tmp_path):
    scenario = replace(
        cases.CLOSE,
        aircraft=4,
        steps=(TakeOff(altitude_m=14), GoTo(0, 10), Land()),
        faults=(Fault(Kind.KILL, at_s=11.5, aircraft=(0,)),),
    )
    outcome = fly(scenario, tmp_path)
    assert outcome.failure == ""
    assert [(state.members, state.steps_done) for state in outcome.states[1:]] == [((1, 2, 3), 3)] * 3
    assert outcome.summary.truth.min_separation_m > 2


def test_a_starved_estimator_says_so_in_the_log(tmp_path):
    fly(replace(cases.CLOSE, faults=(Fault(Kind.STARVED, at_s=9, size=0.25),), time_limit_s=17), tmp_path)
    texts = [event.message for event in read_logs(tmp_path, {Log})[0][Log]]
    assert any(text.startswith("vision tracking: short of processor time") for text in texts), texts


def test_a_mission_file_is_flown_by_a_users_script(tmp_path):
    start = cases.CLOSE.start
    row = f"1\t0\t3\t16\t0\t0\t0\t0\t{start.latitude_deg + 12 / 111_195}\t{start.longitude_deg}\t14\t1"
    (mission := tmp_path / "north.waypoints").write_text(f"QGC WPL 110\n{row}\n")
    (script := tmp_path / "flight.py").write_text(script_for([TakeOff(14), FlyMission(str(mission))]))
    places = []
    outcome = fly(
        cases.CLOSE, tmp_path, script=script, watch=lambda world, _: places.append(world.bodies[0].p_W[1])
    )
    assert outcome.failure == "" and 9 < places[-1] < 15


def test_a_scenario_takes_off_for_a_mission_file_unless_that_leaves_the_fence(tmp_path):
    def with_a_mission(north_m):
        start = cases.CLOSE.start
        place = f"{start.latitude_deg + north_m / 111_195}\t{start.longitude_deg}"
        (file := tmp_path / "north.waypoints").write_text(
            f"QGC WPL 110\n1\t0\t3\t16\t0\t0\t0\t0\t{place}\t14\t1\n"
        )
        return replace(cases.CLOSE, steps=(TakeOff(14), FlyMission(str(file)), Land()), time_limit_s=7)

    assert "still taking off at the time limit" in fly(with_a_mission(12), tmp_path).failure
    with pytest.raises(InputError, match="beyond the fence"):
        fly(with_a_mission(120), tmp_path)


def test_a_person_who_takes_the_sticks_while_the_software_is_dead_keeps_the_aircraft(tmp_path):
    faults = (Fault(Kind.KILL, 3, 4, (0,)), Fault(Kind.TAKEOVER, 4.5, 1, (0,)))
    modes = set()

    def watch(world, team):
        if world.flight_s > 4:
            modes.add(team[0].autopilot.commander.mode)

    outcome = fly(replace(cases.CLOSE, faults=faults, time_limit_s=14), tmp_path, watch=watch)
    assert modes == {FlightMode.POSITION}
    assert (outcome.states[0].phase.value, outcome.failure) == ("released", "uav0: a pilot took over")
