"""What a flight script and `longbase fly` refuse on the ground. tests/hil/live flies them."""

import runpy
import signal
import subprocess
import sys
from contextlib import nullcontext, suppress
from types import SimpleNamespace

import pytest
from typer.testing import CliRunner

import longbase
from formation.settings import FlightSettings
from formation.steps import TakeOff
from hil.point_mass.sky import RIG
from longbase import InputError, Uav
from longbase.cli import build_app
from onboard.records.calibration.writer import camera_yaml
from onboard.runtime.environment import CLOCK_VARIABLE, VEHICLE_VARIABLE, clock_setting, flight_clock
from onboard.setup.team_files import write_team
from onboard.vehicle import load_vehicle


@pytest.fixture
def vehicle(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(VEHICLE_VARIABLE, "")
    write_team(tmp_path, 2)
    load_vehicle(tmp_path / "uav0.yaml").calibration.camera.write_text(camera_yaml(RIG))
    return tmp_path / "uav0.yaml"


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, longbase.cli; longbase.cli.build_app(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
    assert all(hasattr(longbase, name) for name in longbase.__all__)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda uav: uav.takeoff(float("nan")), "altitude_m=nan"),
        (lambda uav: uav.set_angle(90), "<= 45"),
        (lambda uav: uav.go_to(east_m="far"), "east_m='far'"),
        (lambda uav: uav.form_up(10, 5), "not both"),
    ],
)
def test_unsound_arguments_are_named(vehicle, call, named):
    with pytest.raises(InputError, match=named):
        call(Uav(vehicle))


def test_a_mission_that_the_script_flies_later_is_read_before_take_off(vehicle, tmp_path):
    (tmp_path / "loop.waypoints").write_text("QGC WPL 110\n1\t0\t3\t177\t1\t2\t0\t0\t0\t0\t0\t1\n")
    (script := tmp_path / "late.py").write_text("uav.takeoff()\nuav.fly('loop.waypoints')\n")
    with pytest.raises(InputError, match="jump"):
        runpy.run_path(str(script), {"uav": Uav(vehicle)})


@pytest.mark.parametrize(
    "later",
    ["if False:\n    uav.fly('gone.plan')", "if True:\n    raise SystemExit\nuav.fly('gone.plan')"],
)
def test_a_mission_in_a_branch_that_may_not_be_taken_gets_only_a_warning(vehicle, monkeypatch, capsys, later):
    taken = []
    monkeypatch.setattr(Uav, "_do", lambda _, step: taken.append(step))
    (script := vehicle.with_name("maybe.py")).write_text(f"uav.takeoff(30)\n{later}\n")
    with suppress(SystemExit):
        runpy.run_path(str(script), {"uav": Uav(vehicle)})
    assert taken == [TakeOff(30)]
    assert "if the script comes to fly gone.plan, it will fail" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        (["fly", "missing.yaml"], "missing.yaml"),
        (["fly", "uav0.yaml", "--mission", "missing.plan"], "missing.plan"),
        (["fly", "uav0.yaml", "--script", "uav0.yaml"], "Correct the script"),
        (["fly", "uav0.yaml", "--script", "flight.py"], "estimate_only"),
        (["hil", "--remote", "7=127.0.0.2"], "N=ADDRESS"),
    ],
)
def test_bad_input_is_refused_before_anything_is_opened(vehicle, arguments, named):
    with pytest.raises(InputError, match=named):
        CliRunner().invoke(build_app(), arguments, catch_exceptions=False)


def test_the_benchs_clock_has_its_offset_and_drift(monkeypatch):
    monkeypatch.setattr("time.monotonic_ns", lambda: 5 * 10**9)
    monkeypatch.setattr("time.time_ns", lambda: 1100 * 10**9)
    monkeypatch.setenv(CLOCK_VARIABLE, clock_setting(1000 * 10**9, 7 * 10**9, 20e-6))
    assert flight_clock()() == 107_002_000_000
    monkeypatch.setenv(CLOCK_VARIABLE, "noon")
    with pytest.raises(InputError, match=CLOCK_VARIABLE):
        flight_clock()


class Airborne(nullcontext):
    """A flight that is sent `signals`, one each time it is asked whether it is over, and then is."""

    def __init__(self, signals):
        super().__init__()
        self.signals, self.causes, self.said = list(signals), [], []
        self.loop, self.finished, self.say = self, False, self.said.append
        self.logic = SimpleNamespace(
            abort=lambda cause, *_: self.causes.append(cause),
            settings=FlightSettings(),
            frames=SimpleNamespace(armed=True),
        )

    @property
    def over(self):
        if self.signals and (number := self.signals.pop(0)):
            signal.raise_signal(number)
        return not self.signals

    def wait(self, until):
        while not until():
            pass


def airborne(vehicle, monkeypatch, *signals):
    vehicle.write_text(vehicle.read_text().replace("estimate_only: true", "estimate_only: false"))
    flight = Airborne(signals)
    monkeypatch.setattr("longbase.uav.LiveFlight", lambda *_: flight)
    monkeypatch.setattr("longbase.uav.warm_up_with_progress", lambda _: None)
    return flight


def test_a_plain_script_outlives_its_terminal_and_lands_when_it_is_terminated(vehicle, monkeypatch):
    flight = airborne(vehicle, monkeypatch, None, None, None)
    with pytest.raises(KeyboardInterrupt), Uav(vehicle):
        signal.raise_signal(signal.SIGHUP)
        signal.raise_signal(signal.SIGTERM)
    assert (flight.causes, flight.signals) == (["the script was stopped"], [])
    assert signal.getsignal(signal.SIGTERM) is signal.SIG_DFL


@pytest.mark.parametrize(
    ("second", "raised", "left"), [(None, ZeroDivisionError, 0), (signal.SIGTERM, KeyboardInterrupt, 2)]
)
def test_after_a_failure_it_takes_two_signals_to_quit_in_the_air(vehicle, monkeypatch, second, raised, left):
    flight = airborne(vehicle, monkeypatch, signal.SIGTERM, None, second, None, None)
    with pytest.raises(raised), Uav(vehicle):
        raise ZeroDivisionError
    assert len(flight.signals) == left
