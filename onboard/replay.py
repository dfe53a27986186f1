"""Runs the estimator over a recording, all aircraft in lockstep. The result repeats to the bit."""

import gc
import time
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from drivers.samples import Frame, ImuSample
from onboard.agent import Agent, warm_up
from onboard.link.channel import PERFECT, Channel, Conditions
from onboard.link.endpoint import Endpoint
from onboard.records.logs.messages import Command
from onboard.records.logs.recorder import Images, Recorder
from onboard.records.logs.truth import write_truth
from onboard.records.recordings.recording import AircraftRecording, Recording, Shot
from onboard.records.report.run import finish_run
from onboard.records.report.run_folder import new_run
from onboard.records.report.summary import Summary
from onboard.slam.estimate import Estimate
from onboard.slam.places.store import Keepsake
from onboard.slam.settings import PRESETS, SlamSettings
from userfiles.errors import InputError

Progress = Callable[[str, float | None], None]  # the stage, and the share of it done if that is known
Watch = Callable[[Agent, Frame, Estimate | None], None]

_KEY = b"the packets never leave this process"
_LINK_HEAD_START_NS = range(-2_000_000_000, 0, 100_000_000)  # aircraft are linked before they take off


class _Aircraft:
    """One agent, fed from its recording as its drivers would feed it."""

    def __init__(
        self, recording: AircraftRecording, peers: list[int], settings: SlamSettings, recorder: Recorder
    ) -> None:
        self.recording, self.recorder = recording, recorder
        self._peers, self._settings = peers, settings
        self._imu_t_ns = recording.imu_t_ns.data  # a memoryview, which gives plain integers
        self._range_t_ns = [sample.t_ns for sample in recording.ranges]
        self._command_t_ns = [command.t_ns for command in recording.commands]
        self._imu_fed = self._ranges_fed = self._commands_fed = 0
        self._aims = deque(recording.formation)  # passed on, so that the angle is judged as it was in flight
        self._keepsakes: list[Keepsake] = []  # which a flight keeps on its disk
        self._boot(session=0)

    def track(self, shot: Shot, now_ns: int) -> tuple[Frame, Estimate | None]:
        self._feed(now_ns, max(now_ns, self.agent.estimator.imu_needed_ns(shot.t_ns)))
        frame = self.recording.frame(shot)
        started_s = time.perf_counter()
        estimate = self.agent.track(frame)
        self.recorder.tracked(frame, estimate, self.agent.status, time.perf_counter() - started_s)
        return frame, estimate

    def work(self, now_ns: int) -> None:
        self.agent.work(now_ns)
        self.recorder.view(self.agent.view())
        self._keepsakes += self.agent.take_keepsakes()

    def _boot(self, session: int) -> None:
        self.link = Endpoint(self.recording.index, self._peers, _KEY, session)
        self.agent = Agent(
            self.recording.index, self._peers, self.recording.rig, self._settings, self.link, self._keepsakes
        )

    def _feed(self, now_ns: int, imu_ns: int) -> None:
        """All up to now, and the IMU to just past `imu_ns`, which a flight would have waited for."""
        recording = self.recording
        until = bisect_right(self._command_t_ns, now_ns)
        for number in range(self._commands_fed, until):
            self._obey(recording.commands[number], number)
        self._commands_fed = until
        until = bisect_left(self._imu_t_ns, imu_ns) + 1
        rows = slice(self._imu_fed, until)
        for sample in map(ImuSample, self._imu_t_ns[rows], recording.gyro[rows], recording.accel[rows]):
            self.agent.add_imu(sample)
            self.recorder.imu(sample)
        self._imu_fed = until
        until = bisect_right(self._range_t_ns, now_ns)
        for measured in recording.ranges[self._ranges_fed : until]:
            self.agent.add_range(measured)
            self.recorder.range(measured)
        self._ranges_fed = until
        while self._aims and self._aims[0].t_ns <= now_ns:
            aim = self._aims.popleft()
            self.recorder.formation(aim.t_ns, aim.phase, aim.baseline_goal_m, aim.target_angle_deg)

    def _obey(self, command: Command, number: int) -> None:
        self.recorder.command(command)
        match command.name:
            case "start":
                self.agent.start()
            case "stop":
                self.agent.stop()
            case "restart":
                self.agent.restart(command.cause)
            case "reboot":
                self._boot(session=number + 1)


def replay(
    recording: Recording,
    out: Path,
    settings: SlamSettings | None = None,
    conditions: Conditions = PERFECT,
    report: bool = False,
    images: Images = "none",
    progress: Progress = lambda stage, share: None,
    watch: Watch | None = None,
) -> Summary:
    """Write a run folder. Without `settings` it uses those that were flown, or else the default.

    `watch` is called after each frame has been tracked and the work that follows it is done.
    """
    if recording.settings is not None and out.resolve() == recording.path.resolve():
        raise InputError(out, "holds the logs being replayed, which would be lost", "Choose another folder.")
    with new_run(out):
        write_logs(recording, out, settings, conditions, images, progress, watch)
        for index, aircraft in recording.aircraft.items():
            if aircraft.truth:
                write_truth(out, index, aircraft.truth)
        progress("Writing the report" if report else "Summing up", None)
        return finish_run(out, report)


def write_logs(
    recording: Recording,
    out: Path,
    settings: SlamSettings | None = None,
    conditions: Conditions = PERFECT,
    images: Images = "none",
    progress: Progress = lambda stage, share: None,
    watch: Watch | None = None,
) -> None:
    """The replay itself, which never touches the truth."""
    settings = settings or recording.settings or PRESETS["default"]
    warm_up(settings, lambda share: progress("Loading the kernels (the first time, compiling them)", share))
    with ExitStack() as stack:
        team = {}
        for index, each in recording.aircraft.items():
            peers = [peer for peer in recording.aircraft if peer != index]
            title = recording.path.resolve().name
            recorder = stack.enter_context(
                Recorder(out, index, peers, each.rig, settings, "replay", title, images)
            )
            team[index] = _Aircraft(each, peers, settings, recorder)
        gc.freeze()  # so that a collection in mid-flight does not walk all that has been loaded
        stack.callback(gc.unfreeze)
        _fly(team, Channel(conditions, start_ns=recording.start_ns), recording.start_ns, progress, watch)
    for aircraft in team.values():
        if aircraft.recorder.failure:
            raise OSError(aircraft.recorder.failure)


def _fly(
    team: dict[int, _Aircraft], channel: Channel, start_ns: int, progress: Progress, watch: Watch | None
) -> None:
    def local_ns(index: int, shared_ns: int) -> int:
        return team[index].recording.clock.local_ns(shared_ns)

    def exchange(shared_ns: int) -> None:
        channel.exchange({index: aircraft.link for index, aircraft in team.items()}, shared_ns, local_ns)

    for early_ns in _LINK_HEAD_START_NS:
        exchange(start_ns + early_ns)
    shots = sorted(
        (aircraft.recording.shared_ns(shot), index, number)
        for index, aircraft in team.items()
        for number, shot in enumerate(aircraft.recording.shots)
    )
    for done, (shared_ns, index, number) in enumerate(shots, 1):
        aircraft, now_ns = team[index], local_ns(index, shared_ns)
        frame, estimate = aircraft.track(aircraft.recording.shots[number], now_ns)
        exchange(shared_ns)
        aircraft.recorder.link(now_ns, aircraft.link)
        aircraft.work(now_ns)
        exchange(shared_ns)
        if watch:
            watch(aircraft.agent, frame, estimate)
        progress("Replaying", done / len(shots))
