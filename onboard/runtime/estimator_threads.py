"""Runs the agent live: a tracking thread that never waits, and a back thread for the rest."""

import threading
import time
from collections import deque
from collections.abc import Callable

from drivers.clock import Clock
from drivers.samples import Frame, ImuSample, RangeSample
from onboard.agent import Agent
from onboard.records.logs.recorder import Recorder
from onboard.slam.estimate import Estimate, Status

_PREDICT_S = 0.02
IMU_PATIENCE_NS = 30_000_000  # a frame waits this long for the IMU to catch up with it
_BACK_IDLE_S = 0.01
_STARVED_NS = 300_000_000  # a turn of the back thread that has taken this long is not getting the processor
_THINNED_NS = 90_000_000  # between the frames that are tracked meanwhile
QUEUED_SAMPLES, QUEUED_FRAMES = 2000, 2


class EstimatorThreads:
    """Any thread may add samples and read `latest`. When a queue is full its oldest gives way."""

    def __init__(self, agent: Agent, recorder: Recorder, clock: Clock) -> None:
        self.latest: tuple[Estimate | None, Status] = (None, agent.status)
        self.dropped_frames = 0
        self._agent, self._recorder, self._clock = agent, recorder, clock
        self._samples: deque[ImuSample | RangeSample] = deque(maxlen=QUEUED_SAMPLES)
        self._frames: deque[tuple[Frame, int]] = deque(maxlen=QUEUED_FRAMES)  # with the time that each came
        self._requests: deque[Callable[[], None]] = deque(maxlen=8)
        self._frame_came = threading.Event()
        self._sample_came = threading.Event()
        self._imu_ns = self._frame_ns = 0  # of the newest sample fed, and the newest frame taken
        self._back_turn_ns: int | None = None  # when its latest began

    def add_sample(self, sample: ImuSample | RangeSample) -> None:
        self._samples.append(sample)
        self._sample_came.set()

    def add_frame(self, frame: Frame) -> None:
        """Tracking outranks mapping, but cannot live without it. So it gives up frames while that starves."""
        now_ns = self._clock()
        starved = self._back_turn_ns is not None and now_ns - self._back_turn_ns > _STARVED_NS
        if starved and 0 < frame.t_ns - self._frame_ns < _THINNED_NS:
            self.dropped_frames += 1
            return
        self._frame_ns = frame.t_ns
        self.dropped_frames += len(self._frames) == QUEUED_FRAMES
        self._frames.append((frame, now_ns))
        self._frame_came.set()

    def start(self) -> None:
        self._requests.append(self._start)

    def restart(self, cause: str) -> None:
        self._requests.append(lambda: self._restart(cause))

    def stop(self) -> None:
        self._requests.append(self._stop)

    def track_once(self) -> None:
        """One turn of the tracking thread."""
        if not self._frames:
            self._frame_came.wait(_PREDICT_S)
        self._frame_came.clear()
        while self._requests:
            self._requests.popleft()()
        self._feed()
        if self._frames:
            frame, came_ns = self._frames.popleft()
            self._await_imu(self._agent.estimator.imu_needed_ns(frame.t_ns), came_ns + IMU_PATIENCE_NS)
            estimate = self._agent.track(frame)
            self._recorder.tracked(frame, estimate, self._agent.status, (self._clock() - came_ns) * 1e-9)
        self.latest = (self._agent.predict(), self._agent.status)

    def work_once(self) -> None:
        """One turn of the back thread."""
        now_ns = self._back_turn_ns = self._clock()
        busy = self._agent.work(now_ns)
        self._recorder.view(self._agent.view())
        self._recorder.link(now_ns, self._agent.link)
        if not busy:
            time.sleep(_BACK_IDLE_S)

    def _await_imu(self, t_ns: int, deadline_ns: int) -> None:
        while self._imu_ns < t_ns and (left_ns := deadline_ns - self._clock()) > 0:
            self._sample_came.wait(left_ns * 1e-9)
            self._feed()

    def _feed(self) -> None:
        self._sample_came.clear()
        for _ in range(len(self._samples)):
            sample = self._samples.popleft()
            if isinstance(sample, ImuSample):
                self._imu_ns = sample.t_ns
                self._agent.add_imu(sample)
                self._recorder.imu(sample)
            else:
                self._agent.add_range(sample)
                self._recorder.range(sample)

    def _start(self) -> None:
        self._recorder.start(self._imu_ns)
        self._agent.start()

    def _restart(self, cause: str) -> None:
        self._recorder.restart(self._imu_ns, cause)
        self._agent.restart(cause)

    def _stop(self) -> None:
        self._recorder.stop(self._imu_ns)
        self._agent.stop()
