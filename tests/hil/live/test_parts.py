import random
import socket
import subprocess
import sys
from contextlib import closing

import pytest
from msgspec.structs import replace

from formation.steps import FlyMission, FormUp, GoTo, Hold, Land, SetAngle, SetBaseline, TakeOff
from hil.faults import Fault, Kind
from hil.live.launcher import Attachments, fly_live
from hil.live.process import FlightProcess
from hil.live.relays import RadioRelay
from hil.live.script import script_for
from hil.scenario import load_scenario
from longbase import Uav
from onboard.link.channel import Conditions, Outage
from onboard.setup.watch import wait_until
from userfiles.errors import InputError

SLEEPER = [sys.executable, "-c", "import os, time; print(os.getpid(), flush=True); time.sleep(60)"]


def is_running(pid: int) -> bool:
    state = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True).stdout
    return state.strip()[:1] not in ("", "Z")


def test_a_frozen_flight_process_dies_when_the_bench_is_killed():
    bench = f"""
import time
from hil.faults import Fault, Kind
from hil.live.launcher import Attachments, fly_live
from hil.live.process import FlightProcess
lines = []
process = FlightProcess({SLEEPER!r}, {{}}, lines.append)
while not lines:
    time.sleep(0.01)
process.set_frozen(True)
print(lines[0], flush=True)
time.sleep(60)
"""
    with subprocess.Popen([sys.executable, "-c", bench], stdout=subprocess.PIPE) as launcher:
        pid = int(launcher.stdout.readline())
        assert is_running(pid)
        launcher.kill()
    assert wait_until(lambda: not is_running(pid), 10)


def test_a_killed_process_starts_afresh_and_is_no_failure():
    pids = []
    with closing(FlightProcess(SLEEPER, {}, pids.append)) as process:
        assert wait_until(lambda: pids, 10)
        process.set_killed(True)
        assert wait_until(lambda: not is_running(int(pids[0])), 10)
        assert process.exit_code is None
        process.set_killed(False)
        assert wait_until(lambda: len(pids) == 2, 10)
    assert not is_running(int(pids[1]))


def test_the_radio_delays_and_holds_back_one_direction():
    with socket.create_server(("127.0.0.1", 0)) as server:
        relay = RadioRelay(0, 1, server.getsockname()[1], random.Random(0))
        with closing(relay), socket.create_connection(("127.0.0.1", relay.port), 5) as caller:
            one_way = Conditions(delay_s=1.0, outages=(Outage(0, 9, sender=1),))
            relay.pump(0.0, one_way)
            with server.accept()[0] as callee:
                caller.sendall(b"out")
                callee.sendall(b"back")
                callee.settimeout(0.05)
                caller.settimeout(0.05)
                relay.pump(0.0, one_way)
                with pytest.raises(TimeoutError):
                    callee.recv(9)
                relay.pump(2.0, one_way)
                assert callee.recv(9) == b"out"
                with pytest.raises(TimeoutError):
                    caller.recv(9)
                relay.pump(9.0, Conditions())
                assert caller.recv(9) == b"back"


def test_a_scenarios_script_gives_the_same_steps(monkeypatch):
    steps = [
        TakeOff(25),
        FormUp(baseline_m=4),
        GoTo(1, None, 30),
        SetAngle(9),
        SetBaseline(5),
        Hold(2),
        Land(),
    ]
    given = []
    monkeypatch.setattr(Uav, "__init__", lambda uav: setattr(uav, "_landed", False))
    monkeypatch.setattr(Uav, "__enter__", lambda uav: uav)
    monkeypatch.setattr(Uav, "__exit__", lambda *_: None)
    monkeypatch.setattr(Uav, "_do", lambda _, task: given.append(task))
    exec(script_for(steps), {})
    assert given == steps
    assert 'uav.fly("it\'s.plan")' in script_for([FlyMission("it's.plan")])


@pytest.mark.parametrize(
    ("fault", "attachments"),
    [
        (Fault(Kind.STARVED), Attachments()),
        (Fault(Kind.KILL), Attachments(attended=True)),
        (Fault(Kind.DISK_FULL, aircraft=(1,)), Attachments(remote={1: "127.0.0.2"})),
        (Fault(Kind.LINK_DOWN), Attachments(remote={1: "127.0.0.2"})),
    ],
)
def test_a_fault_that_the_live_bench_cannot_make_is_refused(tmp_path, fault, attachments):
    with pytest.raises(InputError, match=f"cannot make the fault {fault.kind.value}"):
        fly_live(replace(load_scenario(), faults=(fault,)), tmp_path, attachments, print)
