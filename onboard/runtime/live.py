"""The live runner: sensors, link, estimator, flight loop and PX4 on threads. See docs/flight-scripts.md."""

import secrets
import threading
import time
import traceback
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Self

from drivers.camera.bench import BenchCamera
from drivers.samples import Frame, ImuSample, RangeSample
from formation.autopilot import Notice, Severity
from formation.px4 import NoAutopilot, Px4
from formation.px4.component import Component
from formation.px4.ground_station import TURN_S, GroundStation
from onboard.agent import Agent
from onboard.flight.checkpoint import Checkpoint
from onboard.flight.logic import FlightLogic
from onboard.flight.state import FlightError, FlightState
from onboard.flight.team.membership import majority_of
from onboard.link.endpoint import Endpoint
from onboard.link.transport import ZenohLink
from onboard.records.logs.recorder import Recorder
from onboard.runtime.checkpoint_file import CheckpointFile
from onboard.runtime.environment import flight_clock, real_time, tune_interpreter
from onboard.runtime.estimator_threads import EstimatorThreads
from onboard.runtime.logbook import Logbook, flight_folder
from onboard.runtime.loop import FlightLoop
from onboard.runtime.places_file import PlacesFile
from onboard.setup.preflight import SensorWatch, Verdict, preflight
from onboard.setup.watch import wait_until
from onboard.slam.settings import PRESETS, SlamSettings
from onboard.vehicle import Vehicle

_TICK_S, _WATCHDOG_S, _CHECKPOINT_S, _HEALTH_S, _POLL_S = 0.025, 0.05, 0.1, 2.0, 0.05
_PLACES_S = 0.5
_AUTOPILOT_WAIT_S, _PEER_WAIT_S = 30.0, 120.0
_FAREWELL_S = 0.5  # for the last reports and texts to go out


class LiveFlight:
    """Inside a `with` block the aircraft has passed its preflight check, and its loop is ticking.

    The estimator's kernels must be warm.
    """

    def __init__(self, vehicle: Vehicle) -> None:
        self.index, self._vehicle = vehicle.index, vehicle
        self._clock, self._rig = flight_clock(), vehicle.read_rig()
        self._endpoint = Endpoint(
            vehicle.index, vehicle.peer_indices, vehicle.read_key(), secrets.randbits(32)
        )
        self._loop: FlightLoop | None = None
        self._watch = SensorWatch()
        self._problems: dict[str, str] = {}
        self._dropped_frames = 0
        self._stopping = threading.Event()
        self._resources = ExitStack()

    def __enter__(self) -> Self:
        with ExitStack() as resources:
            self._open(resources)
            self._check()
            self._resources = resources.pop_all()
        return self

    def __exit__(self, *_: object) -> None:
        with self._resources:
            time.sleep(_FAREWELL_S)

    @property
    def loop(self) -> FlightLoop:
        assert self._loop is not None
        return self._loop

    @property
    def state(self) -> FlightState:
        return self._loop.state if self._loop else self._new_logic(None).state

    def wait(self, until: Callable[[], object]) -> None:
        while not until():
            time.sleep(_POLL_S)

    def say(self, text: str) -> None:
        with suppress(OSError):  # a terminal that has gone must not end the flight
            print(f"uav{self.index}: {text}", flush=True)

    def _new_logic(self, checkpoint: Checkpoint | None) -> FlightLogic:
        vehicle = self._vehicle
        peers, settings = vehicle.peer_indices, vehicle.flight
        return FlightLogic(self.index, peers, self._rig, vehicle.T_BS, settings, self._endpoint, checkpoint)

    def _in_air(self) -> bool:
        telemetry = self._px4.telemetry()
        return telemetry is not None and telemetry.in_air

    def _open(self, resources: ExitStack) -> None:
        vehicle, clock, settings = self._vehicle, self._clock, PRESETS[self._vehicle.estimator]
        with real_time() as allowed:
            self._connect(resources)
        wait_until(self._px4.telemetry, 2.0)
        self._recorder = resources.enter_context(self._open_log(settings))
        if not allowed:
            self._recorder.event(clock(), "running without real-time priority")
        checkpoints = CheckpointFile(self.folder, vehicle.index)
        places = PlacesFile(self.folder, vehicle.index)
        checkpoint = checkpoints.read()
        if checkpoint is None:  # places are of use only in the flight that saw them
            places.discard()
        agent = Agent(vehicle.index, vehicle.peer_indices, self._rig, settings, self._endpoint, places.read())
        self._estimator = EstimatorThreads(agent, self._recorder, clock)
        logic, logbook = self._new_logic(checkpoint), Logbook(self._recorder)
        resources.callback(checkpoints.flush)
        resources.callback(lambda: None if logic.checkpoint else places.discard())
        self._loop = FlightLoop(logic, self._px4, self._estimator, clock, checkpoints.keep, logbook)
        tune_interpreter()

        self._sensors = vehicle.open_sensors(clock, self._on_frame, self._on_imu, self._on_range)
        with real_time():
            resources.enter_context(self._sensors)
            if imu := self._sensors.autopilot_imu:
                self._px4.stream_imu(imu.rate_hz, imu.feed)
            self._start_thread(resources, "tracking", self._estimator.track_once, 0.0)
            self._start_thread(resources, "flight", self.loop.tick, _TICK_S)
            self._start_thread(resources, "watchdog", self.loop.watch, _WATCHDOG_S)
        self._start_thread(resources, "checkpoint", checkpoints.flush, _CHECKPOINT_S)
        self._start_thread(resources, "places", lambda: places.append(agent.take_keepsakes()), _PLACES_S)
        self._start_thread(resources, "mapping", self._estimator.work_once, 0.0)
        self._start_thread(resources, "ground station", self._report_once, TURN_S)
        self._start_thread(resources, "health", self._inspect_once, _HEALTH_S)

    def _connect(self, resources: ExitStack) -> None:
        vehicle, clock = self._vehicle, self._clock
        # Of each pair the lower number connects, so that there is one connection to lose and make again.
        later_peers = [peer.endpoint for peer in vehicle.peers if peer.index > vehicle.index]
        self._link = resources.enter_context(
            ZenohLink(self._endpoint, [vehicle.link.listen], later_peers, clock)
        )
        try:
            self._px4 = resources.enter_context(Px4(vehicle.autopilot.connection, clock, _AUTOPILOT_WAIT_S))
        except NoAutopilot as error:
            raise FlightError(str(error)) from None
        component = self._px4.component
        if url := vehicle.autopilot.ground_station:
            component = resources.enter_context(closing(Component(url, component.system_id)))
        self._ground_station = GroundStation(component, vehicle.flight.formation)

    def _open_log(self, settings: SlamSettings) -> Recorder:
        vehicle = self._vehicle
        on_bench, logging = isinstance(vehicle.camera, BenchCamera), vehicle.logging
        self.folder = logging.folder if on_bench else flight_folder(logging.folder, self._in_air())
        return Recorder(
            self.folder,
            vehicle.index,
            vehicle.peer_indices,
            self._rig,
            settings,
            source="hil" if on_bench else "fly",
            images=logging.images,
            image_limit_mb=logging.image_limit_mb,
            background=True,
        )

    def _start_thread(
        self, resources: ExitStack, name: str, turn: Callable[[], object], period_s: float
    ) -> None:
        thread = threading.Thread(target=self._repeat, args=(name, turn, period_s), name=name, daemon=True)
        thread.start()
        resources.callback(thread.join, 2.0)
        resources.callback(self._stopping.set)

    def _check(self) -> None:
        """No step can be submitted before this has passed, and the logic never arms without one."""
        vehicle, peers = self._vehicle, self._vehicle.peer_indices
        if self._in_air():
            self.loop.notify(Notice(Severity.WARNING, "the flight software has started in the air"))
            return
        endpoint = self._endpoint
        needed = len(peers) if vehicle.flight.muster_s is None else majority_of(len(peers) + 1) - 1
        wait_until(
            lambda: sum(map(endpoint.connected, peers)) >= needed or endpoint.counters["unauthentic"],
            _PEER_WAIT_S,
        )
        findings = preflight(vehicle, self._clock, self._sensors, self._watch, endpoint, self._px4)
        failures = [finding for finding in findings if finding.verdict is Verdict.FAIL]
        for finding in findings:
            if finding.verdict is not Verdict.PASS:
                severity = Severity.CRITICAL if finding in failures else Severity.WARNING
                self.loop.notify(Notice(severity, str(finding)))
        if failures:
            time.sleep(_FAREWELL_S)
            raise FlightError("the preflight check failed: " + ", ".join(each.name for each in failures))
        self.loop.notify(Notice(Severity.INFO, "preflight check passed"))

    def _on_frame(self, frame: Frame) -> None:
        self._watch.frame(frame)
        self._estimator.add_frame(frame)

    def _on_imu(self, sample: ImuSample) -> None:
        self._watch.imu(sample)
        self._estimator.add_sample(sample)

    def _on_range(self, sample: RangeSample) -> None:
        self._watch.range(sample)
        self.loop.add_range(sample)
        if self._vehicle.owns_range(sample.peer):
            self._estimator.add_sample(sample)
        else:
            self._recorder.range(sample, fed=False)

    def _repeat(self, name: str, turn: Callable[[], object], period_s: float) -> None:
        """An error must not end a thread in flight: the next turn may work, and the rest rely on it."""
        due = time.monotonic()
        while not self._stopping.is_set():
            try:
                turn()
            except Exception as error:
                self._survive(name, error)
            if period_s:
                due = max(due + period_s, time.monotonic())
                self._stopping.wait(due - time.monotonic())

    def _survive(self, name: str, error: Exception) -> None:
        cause = f"internal error in {name}: {error!r}"
        if name not in self._problems:
            self._problems[name] = cause
            self._recorder.event(self._clock(), traceback.format_exc(), "error")
            self.loop.notify(Notice(Severity.CRITICAL, cause))
        if name == "flight":
            self.loop.breakdown = self.loop.breakdown or cause
            self.loop.logic.abort(cause)
        elif name in ("tracking", "mapping"):
            self._estimator.restart(cause)
            time.sleep(_TICK_S)

    def _report_once(self) -> None:
        for _ in range(len(self.loop.notices)):
            notice = self.loop.notices.popleft()
            self._ground_station.downlink.tell(notice)
            self.say(notice.text)
        state = self.state
        values = {
            "baseline": state.baseline_m,
            "angle": state.angle_deg,
            "depth": state.depth_m,
            "quality": state.quality,
            "link": state.link_quality,
        }
        self._ground_station.turn(values, self.loop.tune)
        for directive in self._ground_station.take_directives():
            self.loop.direct(directive)

    def _inspect_once(self) -> None:
        """Say when a part stops working, and when it works again. The logic notices the effects by itself."""
        dropped, self._dropped_frames = self._dropped_frames, self._estimator.dropped_frames
        problems = {name: health.problem for name, health in self._sensors.health().items() if health.samples}
        problems["link"] = self._link.problem
        problems["log"] = self._recorder.failure
        problems["processor"] = "overloaded: dropping frames" if self._dropped_frames > dropped + 2 else ""
        for name, problem in problems.items():
            if problem != self._problems.get(name, ""):
                self._problems[name] = problem
                severity = Severity.WARNING if problem else Severity.INFO
                self.loop.notify(Notice(severity, problem or f"{name} is well again"))
