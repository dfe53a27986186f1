"""The closed loop in lockstep: the flight's own estimator, loop and script, with no socket or wall clock.

Aircraft exchange only bytes, and each speaks to its autopilot in the MAVLink fields that it would send.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20.common import MAV_COMP_ID_AUTOPILOT1

from drivers.clock import Clock
from drivers.samples import ImuSample, RangeSample
from formation.legs import load
from formation.px4.client import Px4Client
from formation.px4.messages import Fields, directive_of
from hil import disk
from hil.autopilot.commander import FlightMode
from hil.autopilot.core import autopilot_for
from hil.autopilot.session import Session
from hil.companion import Companion, Program, program_in
from hil.faults import Kind, link_conditions
from hil.operator import Operator
from hil.scenario import Scenario, check_steps
from hil.sensors.camera import Shot
from hil.world import Readings, World
from onboard.agent import Agent, warm_up
from onboard.flight.checkpoint import Checkpoint
from onboard.flight.logic import FlightLogic
from onboard.flight.state import FlightState, Orders, Phase
from onboard.link.channel import Channel
from onboard.link.endpoint import Endpoint
from onboard.records.logs.messages import Command
from onboard.records.logs.recorder import Images, Recorder
from onboard.records.logs.truth import TruthWriter
from onboard.records.report.run import finish_run
from onboard.records.report.run_folder import new_run
from onboard.records.report.summary import Summary
from onboard.replay import Progress
from onboard.runtime.estimator_threads import IMU_PATIENCE_NS, QUEUED_FRAMES, QUEUED_SAMPLES
from onboard.runtime.logbook import Logbook
from onboard.runtime.loop import FlightLoop
from onboard.runtime.script import fly_tasks
from onboard.slam.arrays import Array
from onboard.slam.estimate import Estimate, Status
from onboard.slam.places.store import Keepsake
from onboard.slam.settings import PRESETS, SlamSettings

REVIEW_PERIOD_NS = 200_000_000  # how often to ask whether the flight is over

_KEY = b"the packets never leave this process"
_TICK_NS = 24_000_000


class _SteppedEstimator:
    """The agent as the flight loop sees it, when there are no threads between them."""

    def __init__(self, agent: Agent, recorder: Recorder, clock: Clock) -> None:
        self._agent, self._recorder, self._clock = agent, recorder, clock

    @property
    def latest(self) -> tuple[Estimate | None, Status]:
        return self._agent.predict(), self._agent.status

    def start(self) -> None:
        self._agent.start()
        self._recorder.start(self._clock())

    def restart(self, cause: str) -> None:
        self._agent.restart(cause)
        self._recorder.restart(self._clock(), cause)

    def stop(self) -> None:
        self._agent.stop()
        self._recorder.stop(self._clock())


class Aircraft:
    """One aircraft's autopilot and flight software."""

    def __init__(
        self,
        index: int,
        scenario: Scenario,
        settings: SlamSettings,
        program: Program,
        world: World,
        recorder: Recorder,
        folder: Path,
    ) -> None:
        self.index, self._scenario, self._settings, self._program = index, scenario, settings, program
        self._world, self._payload, self.recorder = world, world.aircraft[index], recorder
        self.autopilot = autopilot_for(scenario, index)
        self._session = Session(self.autopilot, to_companion=True)
        self.connected = True  # by the cable to the autopilot
        self._folder, self.disk_filled = folder, False
        self._operator = Operator(index)
        self._boots = 0
        self._starved_until_ns = 0
        self._killed = False
        self._checkpoint: Checkpoint | None = None
        self._keepsakes: list[Keepsake] = []
        self.orders: Orders | None = None  # of this step, if the flight loop had a turn
        self.upset_ns: int | None = None  # when its software last stopped, or else its flight was given up
        self._boot()

    @property
    def logic(self) -> FlightLogic:
        return self.companion.loop.logic

    @property
    def running(self) -> bool:
        return self.companion.running

    @property
    def stopped(self) -> bool:
        """Its software is dead or hung."""
        return self._killed or (self.running and self._world.faults.active(Kind.HANG, self.index) is not None)

    @property
    def finished(self) -> bool:
        """Nothing more will come of it: its process has ended, or it is down or in a person's hands."""
        commander = self.autopilot.commander
        if not self.stopped:
            return self.logic.phase is Phase.RELEASED or not (self.running or commander.armed)
        stop = self._world.faults.active(Kind.KILL if self._killed else Kind.HANG, self.index)
        for_good = stop is not None and stop.for_s is None
        hovers = commander.mode is FlightMode.POSITION and commander.stick is not None
        return not commander.armed or (for_good and hovers and self.autopilot.navigation.on_gps)

    def switch_off(self) -> None:
        self.companion.kill()

    def step(self, readings: Readings) -> Array:
        """Take one step's readings, and give the motor commands."""
        now_ns, faults = self._clock(), self._world.faults
        motors = self.autopilot.step(readings.autopilot)
        telemetry, self.connected = self._session.poll(), readings.autopilot.companion_connected
        self.orders = None
        if not self.disk_filled and faults.active(Kind.DISK_FULL, self.index):
            self.disk_filled = True
            disk.fill_for_log(self._folder, self.index)
        self._kill_or_restart(now_ns)
        if self._world.t_ns % REVIEW_PERIOD_NS == 0:
            self._hear_operator()
        if not (self.stopped or self.companion.failure):
            self.upset_ns = None
        elif self.upset_ns is None:
            self.upset_ns = self._world.t_ns
        if not self.running:
            return motors
        if self.connected:
            for name, fields in telemetry:
                self._px4.receive(name, fields)
        self._samples.extend((*readings.imu, *readings.ranges))
        self._shots.extend(readings.shots)
        for measured in readings.ranges:
            self.companion.loop.add_range(measured)
        if now_ns < self._starved_until_ns:
            return motors
        wait_ns = round(faults.amount(Kind.STARVED, self.index) * 1e9)
        if not faults.active(Kind.ESTIMATOR_HANG, self.index):
            self._estimate(now_ns, starved=wait_ns > 0)
        if self._world.t_ns % _TICK_NS == 0:
            self._starved_until_ns = now_ns + wait_ns
            self.orders = self.companion.step(ticks=not faults.active(Kind.HANG, self.index))
            self.recorder.link(now_ns, self.link)
        return motors

    def _hear_operator(self) -> None:
        for fields in self._operator.commands(self._world.faults):
            if fields["target_component"] == MAV_COMP_ID_AUTOPILOT1:
                self._session.receive("COMMAND_LONG", fields)
            elif self.running and self.connected and (directive := directive_of(fields)) is not None:
                self.companion.loop.direct(directive)

    def _kill_or_restart(self, now_ns: int) -> None:
        dead = self._world.faults.active(Kind.KILL, self.index) is not None
        if dead and self.running:
            self._killed = True
            self.companion.kill()
        elif self._killed and not dead:
            self._killed = False
            self.recorder.command(Command(now_ns, "reboot", ""))
            self._boot()

    def _clock(self) -> int:
        return self._payload.clock.local(self._world.t_ns)

    def _boot(self) -> None:
        index, payload = self.index, self._payload
        peers = [peer for peer in range(self._scenario.aircraft) if peer != index]
        self._boots += 1
        self.link = Endpoint(index, peers, _KEY, self._boots)
        self.agent = Agent(index, peers, payload.rig, self._settings, self.link, self._keepsakes)
        self._px4 = Px4Client(self._send, self._clock, index + 1)
        flight = self._scenario.flight
        loop = FlightLoop(
            FlightLogic(index, peers, payload.rig, payload.T_BS, flight, self.link, self._checkpoint),
            self._px4,
            _SteppedEstimator(self.agent, self.recorder, self._clock),
            self._clock,
            partial(setattr, self, "_checkpoint"),
            Logbook(self.recorder),
        )
        self.companion = Companion(loop, self._clock, self._program)
        self._shots: deque[Shot] = deque(maxlen=QUEUED_FRAMES)
        self._samples: deque[ImuSample | RangeSample] = deque(maxlen=QUEUED_SAMPLES)
        self._imu_ns = 0

    def _is_due(self, shot: Shot, now_ns: int) -> bool:
        covered = self._imu_ns >= self.agent.estimator.imu_needed_ns(shot.t_ns)
        return covered or now_ns - shot.t_ns >= IMU_PATIENCE_NS

    def _estimate(self, now_ns: int, starved: bool) -> None:
        agent, recorder = self.agent, self.recorder
        while self._samples:
            sample = self._samples.popleft()
            if isinstance(sample, ImuSample):
                self._imu_ns = sample.t_ns
                agent.add_imu(sample)
                recorder.imu(sample)
            else:
                agent.add_range(sample)
                recorder.range(sample)
        while self._shots and self._is_due(self._shots[0], now_ns):
            frame = self._payload.camera.develop(self._shots.popleft())
            if starved:  # the back thread is a frame behind
                agent.work(now_ns)
            started_s = time.perf_counter()
            estimate = agent.track(frame)
            recorder.tracked(frame, estimate, agent.status, time.perf_counter() - started_s)
            if not starved:
                agent.work(now_ns)
            recorder.view(agent.view())
            self._keepsakes += agent.take_keepsakes()

    def _send(self, name: str, fields: Fields) -> None:
        if self.connected:
            self._session.receive(name, fields)


Watch = Callable[[World, Sequence[Aircraft]], None]


@dataclass(frozen=True)
class Outcome:
    """`failure` is empty if every aircraft that was meant to flew all its steps and landed."""

    summary: Summary
    failure: str
    states: list[FlightState]
    remarks: list[str]  # of the scripts, each once


def fly(
    scenario: Scenario,
    out: Path,
    report: bool = False,
    settings: SlamSettings | None = None,
    images: Images = "none",
    progress: Progress = lambda stage, share: None,
    watch: Watch | None = None,
    script: Path | None = None,
) -> Outcome:
    """Write a run folder. All of it but the latencies repeats to the bit.

    `settings` stands in for the scenario's preset. `watch` is called after every step of the world.
    `script` is flown in place of the scenario's steps.
    """
    settings = settings or PRESETS[scenario.preset]
    program = program_in(script) if script else None
    if not script:
        check_steps(scenario)
    autopilot_for(scenario, 0)  # a wrong parameter should show before anything slow
    progress("Making the terrain", None)
    world = World(scenario)
    progress("Loading the kernels (the first time, compiling them)", None)
    warm_up(settings)
    with new_run(out), ExitStack() as stack:
        team = stack.enter_context(boarded(scenario, settings, world, out, images, program))
        truth = [stack.enter_context(TruthWriter(out, each.index)) for each in team]
        for t_ns in steps(scenario, world, team):
            world.write_truth(truth)
            if watch:
                watch(world, team)
            if t_ns % REVIEW_PERIOD_NS == 0:
                done = min(each.logic.steps_done for each in team)
                progress("Flying", None if script else done / len(scenario.steps))
                if world.accident or all(each.finished for each in team):
                    break
        failure = world.accident or _failure(team, scenario)  # before the scripts are switched off
        stack.close()
        for aircraft in team:
            if aircraft.recorder.failure and not aircraft.disk_filled:
                raise OSError(aircraft.recorder.failure)
    progress("Writing the report" if report else "Summing up", None)
    remarks = list(dict.fromkeys(text for each in team for text in each.companion.remarks))
    return Outcome(finish_run(out, report), failure, [each.logic.state for each in team], remarks)


@contextmanager
def boarded(
    scenario: Scenario,
    settings: SlamSettings,
    world: World,
    out: Path,
    images: Images = "none",
    program: Program | None = None,
) -> Iterator[list[Aircraft]]:
    """The team, switched on and logging to `out`."""
    program = program or partial(fly_tasks, tasks=[load(step, Path()) for step in scenario.steps])
    with ExitStack() as stack:
        team = []
        for index, payload in enumerate(world.aircraft):
            peers = [peer for peer in range(scenario.aircraft) if peer != index]
            recorder = Recorder(out, index, peers, payload.rig, settings, "sim", scenario.name, images)
            stack.enter_context(recorder)
            team.append(Aircraft(index, scenario, settings, program, world, recorder, out))
            stack.callback(team[-1].switch_off)
        yield team


def steps(scenario: Scenario, world: World, team: Sequence[Aircraft]) -> Iterator[int]:
    """Step the world, the aircraft and the radio up to the time limit, giving the time after each step."""

    def local_ns(index: int, world_ns: int) -> int:
        return world.aircraft[index].clock.local(world_ns)

    channel, motors = Channel(seed=scenario.seed), [np.zeros(4)] * len(team)
    while world.t_ns < scenario.time_limit_s * 1e9:
        readings = world.step(motors)
        motors = [aircraft.step(each) for aircraft, each in zip(team, readings, strict=True)]
        channel.conditions = link_conditions(scenario.link, world.faults)
        channel.exchange({each.index: each.link for each in team if each.running}, world.t_ns, local_ns)
        yield world.t_ns


def _failure(team: Sequence[Aircraft], scenario: Scenario) -> str:
    """The first cause. A team is meant to go on without a minority that the scenario has singled out."""
    short = [each for each in team if _shortfall(each, scenario)]
    singled_out = {index for fault in scenario.faults for index in fault.aircraft}
    if 2 * len(short) < len(team):
        short = [each for each in short if each.index not in singled_out]
    first = min(short, key=lambda each: math.inf if each.upset_ns is None else each.upset_ns, default=None)
    return _shortfall(first, scenario) if first else ""


def _shortfall(aircraft: Aircraft, scenario: Scenario) -> str:
    logic, name = aircraft.logic, f"uav{aircraft.index}"
    if aircraft.companion.failure or logic.phase is Phase.LANDED:
        return aircraft.companion.failure
    if aircraft.stopped:
        return f"{name}: its flight software stopped"
    if not aircraft.running:  # its script never asked for a take-off
        return ""
    cause = f" ({logic.cause})" if logic.cause else ""
    return f"{name} was still {logic.phase.value}{cause} at the time limit of {scenario.time_limit_s:g} s"
