"""Sets the live bench up, steps it in real time, and clears it away. See docs/live-bench.md."""

import itertools
import math
import random
import secrets
import shlex
import socket
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from hil.autopilot.fleet import GROUND_STATION_PORT, open_autopilots
from hil.faults import LOCKSTEP_ONLY, Kind, link_conditions
from hil.live.harness import IMU_RATES_HZ, KEY_FILE, Harness
from hil.live.process import FlightProcess
from hil.live.relays import LOOPBACK, RadioRelay, free_port
from hil.live.script import script_for
from hil.operator import Operator
from hil.scenario import Scenario, check_steps
from hil.sensors.camera import Shot
from hil.settings import LinkSettings
from hil.world import Readings, World
from onboard.records.logs.truth import TruthWriter
from onboard.records.report.run_folder import new_run
from onboard.runtime.environment import (
    CLOCK_VARIABLE,
    clock_setting,
    real_time,
    tune_interpreter,
    wall_less_monotonic_ns,
)
from onboard.vehicle import KEY_BYTES, Vehicle
from userfiles.errors import InputError

_STEPS_IN_A_TURN = 2  # fewer wake-ups for every process, at the price of a USB-like bunching of samples
_REVIEW_NS = 200_000_000
_START_LIMIT_S, _REMOTE_START_LIMIT_S = 180.0, 1800.0
_REMOTE_LINK_PORT = 7447
_REMOTE_FAREWELL_S = 5.0  # for another computer to hear that PX4 has disarmed, and close its log
_LINK_FAULTS = (Kind.LINK_DOWN, Kind.PAIR_LINK_DOWN, Kind.LINK_DELAY, Kind.LINK_LOSS)
_PROCESS_FAULTS = (Kind.KILL, Kind.HANG, Kind.DISK_FULL)


@dataclass(frozen=True)
class Attachments:
    """What takes the place of the bench's own parts."""

    script: Path | None = None  # flown instead of the scenario's steps
    px4: Path | None = None  # a SITL build, instead of the embedded autopilot
    serial: Sequence[str] = ()  # autopilots in HITL, for the first aircraft
    remote: Mapping[int, str] = field(default_factory=dict)  # the computers that run these aircraft
    ground_station_port: int = GROUND_STATION_PORT
    team: Sequence[Vehicle] = ()  # the user's own vehicle files, of every aircraft
    attended: bool = False  # the user starts each flight process


@dataclass(frozen=True)
class Outcome:
    failure: str  # empty if every flight process ended well
    worst_lag_s: float  # behind real time
    skipped_frames: int


def fly_live(
    scenario: Scenario,
    out: Path,
    attachments: Attachments,
    say: Callable[[str], None],
    show: Callable[[World], None] = lambda world: None,
) -> Outcome:
    """Writes the logs and the truth into `out`. The estimator's kernels should be compiled already.

    `say` gets the flight processes' output, and `show` is called five times a second.
    """
    if scenario.imu.rate_hz not in IMU_RATES_HZ:
        raise InputError(
            scenario.name, "the live bench's IMU cannot run at that rate", "Give 100 or 200.", "imu.rate_hz"
        )
    _check_faults(scenario, attachments)
    if not attachments.script:
        check_steps(scenario)
    # Ctrl-C is a usual way to end a live run, so what has been flown by then replaces an earlier one.
    with new_run(out), suppress(KeyboardInterrupt), ExitStack() as parts:
        return _Bench(scenario, out.absolute(), attachments, say, parts).run(show)
    raise KeyboardInterrupt


def _check_faults(scenario: Scenario, attachments: Attachments) -> None:
    """A fault that was left out in silence would pass for one that was survived."""
    everyone = range(scenario.aircraft)
    not_ours = set(everyone if attachments.attended else attachments.remote)
    for fault in scenario.faults:
        if fault.kind in LOCKSTEP_ONLY:
            where = ""
        elif fault.kind in _PROCESS_FAULTS and not_ours & set(fault.aircraft or everyone):
            where = " in a process that it has not started"
        elif fault.kind in _LINK_FAULTS and attachments.remote:
            where = " on the link to another computer"
        else:
            continue
        cause = f"the live bench cannot make the fault {fault.kind.value}{where}"
        raise InputError(scenario.name, cause, "Fly it with longbase sim.", "faults")


class _Bench:
    def __init__(
        self,
        scenario: Scenario,
        out: Path,
        attachments: Attachments,
        say: Callable[[str], None],
        parts: ExitStack,
    ) -> None:
        self._scenario, self._remote, self._team = scenario, attachments.remote, attachments.team
        self._waits = bool(attachments.remote or attachments.attended)  # for processes that are not ours
        self._world = world = World(scenario)
        self._motors = [np.zeros(4)] * scenario.aircraft
        self._warm_up()
        self._autopilots = parts.enter_context(
            open_autopilots(
                scenario, attachments.px4, attachments.serial, attachments.ground_station_port, out / "bench"
            )
        )
        self._truth = [parts.enter_context(TruthWriter(out, index)) for index in range(scenario.aircraft)]
        self._harnesses: list[Harness] = []
        for index, (payload, autopilot) in enumerate(zip(world.aircraft, self._autopilots, strict=True)):
            host = _our_address(self._remote[index]) if index in self._remote else None
            with real_time():
                harness = Harness(index, scenario, payload, self._world_clock, autopilot.companion_port, host)
            self._harnesses.append(parts.enter_context(closing(harness)))
        self._radios: list[RadioRelay] = []
        self._operators = [Operator(index) for index in range(scenario.aircraft)]
        vehicles = self._write_vehicles(out, parts)

        script = out / "bench" / "flight.py"
        script.write_text(script_for(scenario.steps), encoding="utf-8")
        script = (attachments.script or script).absolute()
        tune_interpreter()
        self._start_ns = time.monotonic_ns() - world.t_ns
        self._unfinished_s = 0.0  # when a flight was last seen to be going on
        self._taken_over: set[int] = set()
        self._failures: dict[int, str] = {}  # of each aircraft, the earliest first
        self._processes: dict[int, FlightProcess] = {}
        wall_ns = self._start_ns + wall_less_monotonic_ns()
        for index, vehicle in enumerate(vehicles):
            clock = world.aircraft[index].clock
            setting = clock_setting(wall_ns, clock.offset_ns, clock.drift)
            if index in self._remote:
                command = shlex.join(["longbase", "fly", vehicle.name, "--script", script.name])
                say(f"Copy {vehicle.parent} and {script} to {self._remote[index]}, and run there:")
                say(f"  {CLOCK_VARIABLE}={setting} {command}")
            elif attachments.attended:
                say(f"For uav{index}, in a terminal of its own:\n  export {CLOCK_VARIABLE}={setting}")
                say(f"  longbase check {vehicle}\n  longbase fly {vehicle} --mission FILE")
            else:
                fly = [sys.executable, "-m", "longbase.cli", "fly", str(vehicle), "--script", str(script)]
                process = FlightProcess(fly, {CLOCK_VARIABLE: setting}, say)
                self._processes[index] = parts.enter_context(closing(process))

    def run(self, show: Callable[[World], None]) -> Outcome:
        world, worst_lag_ns = self._world, 0
        while True:
            with real_time():  # not over the review, where a restarted flight process would inherit it
                lag_ns = self._run_for(_REVIEW_NS)
            just_armed = 0 <= world.flight_s < 0.3  # a lag while starting up has then done no harm
            worst_lag_ns = 0 if just_armed else max(worst_lag_ns, lag_ns)
            show(world)
            if (failure := self._review()) is not None:
                skipped = sum(harness.skipped_frames for harness in self._harnesses)
                return Outcome(failure, worst_lag_ns * 1e-9, skipped)

    def _run_for(self, duration_ns: int) -> int:
        """Gives the most that it fell behind real time."""
        world, until_ns, worst_lag_ns = self._world, self._world.t_ns + duration_ns, 0
        while world.t_ns < until_ns:
            # The world is worked out ahead, so that its samples can leave on time.
            turn = [self._step() for _ in range(_STEPS_IN_A_TURN)]
            lag_ns = self._world_clock() - world.t_ns
            if lag_ns < 0:
                time.sleep(-lag_ns * 1e-9)
            worst_lag_ns = max(worst_lag_ns, lag_ns)
            self._deliver(turn)
        return worst_lag_ns

    def _world_clock(self) -> int:
        return time.monotonic_ns() - self._start_ns

    def _warm_up(self) -> None:
        """Compile the bench's own kernels before real time begins."""
        world = self._world
        shots: list[Shot] = []
        while not shots and world.t_ns < 2e9:
            shots = world.step(self._motors)[0].shots
        for shot in shots:
            world.aircraft[0].camera.develop(shot)
        world.aircraft[0].camera.depth_m(world.t_ns)

    def _write_vehicles(self, out: Path, parts: ExitStack) -> list[Path]:
        folder, scenario, indices = out / "bench", self._scenario, range(self._scenario.aircraft)
        folder.mkdir(exist_ok=True)
        (key := folder / KEY_FILE).touch(0o600)
        key.write_text(secrets.token_hex(KEY_BYTES))
        parts.callback(key.unlink, missing_ok=True)

        ours = _our_address(next(iter(self._remote.values()))) if self._remote else LOOPBACK
        ports = [_REMOTE_LINK_PORT + index if index in self._remote else free_port(ours) for index in indices]
        listens = [f"tcp/{self._remote.get(index, ours)}:{ports[index]}" for index in indices]
        routes = {(a, b): listens[b] for a, b in itertools.permutations(indices, 2)}
        impaired = scenario.link != LinkSettings() or any(
            each.kind in _LINK_FAULTS for each in scenario.faults
        )
        if impaired and not self._remote:
            for a, b in itertools.combinations(indices, 2):
                radio = RadioRelay(a, b, ports[b], random.Random(f"{scenario.seed} {a} {b}"))
                self._radios.append(parts.enter_context(closing(radio)))
                routes[a, b] = f"tcp/{LOOPBACK}:{radio.port}"
        return [
            harness.write_vehicle(
                folder,
                listens[a],
                {b: routes[a, b] for b in indices if b != a},
                Path("logs") if harness.remote else out,
                self._team[a] if self._team else None,
            )
            for a, harness in enumerate(self._harnesses)
        ]

    def _step(self) -> list[Readings]:
        readings = self._world.step(self._motors)
        self._motors = [
            each.step(read.autopilot) for each, read in zip(self._autopilots, readings, strict=True)
        ]
        self._world.write_truth(self._truth)
        return readings

    def _deliver(self, turn: Sequence[Sequence[Readings]]) -> None:
        world, harnesses = self._world, self._harnesses
        for harness in harnesses:
            harness.send_imu([sample for readings in turn for sample in readings[harness.index].imu])
        for readings in turn:
            for harness, read in zip(harnesses, readings, strict=True):
                for shot in read.shots:
                    harness.shoot(shot)
                for sample in read.ranges:  # both LinkTrack modules report each exchange
                    world_ns = harness.payload.clock.world(sample.t_ns)
                    harness.send_range(world_ns, sample.peer, sample.range_m)
                    harnesses[sample.peer].send_range(world_ns, harness.index, sample.range_m)
        for harness in harnesses:
            harness.pump(world.faults)
        for radio in self._radios:
            radio.pump(world.t_ns * 1e-9, link_conditions(self._scenario.link, world.faults))

    def _review(self) -> str | None:
        """Apply the faults of processes. When the run is over, gives why it failed, or an empty string."""
        world, faults = self._world, self._world.faults
        for operator, autopilot in zip(self._operators, self._autopilots, strict=True):
            for fields in operator.commands(faults):
                autopilot.command(fields)
        for index, process in self._processes.items():
            process.set_killed(bool(faults.active(Kind.KILL, index)))
            process.set_frozen(bool(faults.active(Kind.HANG, index)))
            if faults.active(Kind.DISK_FULL, index):
                process.fill_disk()
            if faults.active(Kind.TAKEOVER, index):
                self._taken_over.add(index)
            if process.exit_code:
                self._failures[index] = process.last_line.removeprefix("Failed: ") or f"uav{index} died"
        failures = list(self._failures.values())
        if world.accident:
            return world.accident
        if world.flight_s == -math.inf:
            limit_s = _REMOTE_START_LIMIT_S if self._waits else _START_LIMIT_S
            if failures or world.t_ns > limit_s * 1e9:
                return failures[0] if failures else f"no aircraft had armed after {limit_s:.0f} s"
            exit_codes = {each.exit_code for each in self._processes.values()}
            return "" if exit_codes == {0} else None  # scripts may end without a take-off
        if world.flight_s > self._scenario.time_limit_s:
            return f"still flying at the time limit of {self._scenario.time_limit_s:g} s"
        if not all(map(self._has_ended, range(len(self._motors)))):
            self._unfinished_s = world.flight_s
        elif not self._waits or world.flight_s > self._unfinished_s + _REMOTE_FAREWELL_S:
            takeovers = [f"uav{index}: a pilot took over" for index in sorted(self._taken_over)]
            return "; ".join(dict.fromkeys([*failures, *takeovers]))  # a shared cause is given once
        return None

    def _has_ended(self, index: int) -> bool:
        process = self._processes.get(index)
        gone = process is None or process.exit_code is not None or self._is_dead_for_good(index)
        return index in self._taken_over or (gone and not self._motors[index].any())

    def _is_dead_for_good(self, index: int) -> bool:
        faults = (self._world.faults.active(kind, index) for kind in (Kind.KILL, Kind.HANG))
        return any(fault and fault.for_s is None for fault in faults)


def _our_address(peer: str) -> str:
    """The one that `peer` reaches us on. Nothing is sent to find it."""
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.connect((peer, _REMOTE_LINK_PORT))
            return str(probe.getsockname()[0])
    except OSError as error:
        raise InputError(
            "--remote", f"there is no way to {peer} ({error.strerror})", "Give its IPv4 address."
        ) from None
