"""One aircraft's estimator. It owns no clock, thread, socket or file.

`work` belongs to the back thread, `view` to either, and the rest to the tracking thread. The two share
only queues and whole objects that are swapped, never locks, so tracking cannot be made to wait.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from drivers.samples import Frame, ImuSample, RangeSample
from onboard.slam.backend import Backend, Outbox
from onboard.slam.estimate import Estimate, MapView, State, Status
from onboard.slam.inertial.buffer import RATE_WINDOW_NS, ImuBuffer
from onboard.slam.mapping.probation import MOVING_GROUND
from onboard.slam.messages import Message
from onboard.slam.places.atlas import Atlas
from onboard.slam.places.store import Keepsake
from onboard.slam.rig import Rig
from onboard.slam.screening import FreezeWatch, StampGate
from onboard.slam.settings import SlamSettings
from onboard.slam.tracking.handoff import RawFrame, Snapshot
from onboard.slam.tracking.tracker import SENSOR_SILENCE_NS, Tracker
from onboard.slam.window.variables import MAX_AIRCRAFT

_LONGEST_COAST_NS = 3_000_000_000
_LONGEST_STALL_NS = 5_000_000_000
_RANGE_SKEW_NS = 2_000_000_000
_RAW_FRAME_QUEUE = 8
_KEYFRAME_QUEUE = 2  # a back thread that falls behind gets fewer keyframes, not a backlog
_FEW_STILL_POINTS, _MANY_STILL_POINTS = 25, 50
_MAYBE_ADRIFT = "this map was begun where the ground was moving: it may drift with the water"
_NO_POINTS = "too few points in view: blank, blurred or featureless images"
_FROZEN = "the camera repeats one image: it is blank or frozen"


class Estimator:
    def __init__(
        self, index: int, rig: Rig, settings: SlamSettings, keepsakes: Iterable[Keepsake] = ()
    ) -> None:
        """`keepsakes` are those of the process before this one, in the same flight."""
        self._index, self._rig, self._settings = index, rig, settings
        self._atlas = Atlas(keepsakes)
        self.keepsakes = self._atlas.store.keepsakes
        self._imu = ImuBuffer(rig.imu, settings.measure_imu_noise)
        self._backend: Backend | None = None
        self._tracker: Tracker | None = None
        self._imu_gate, self._frame_gate, self._freezes = StampGate(), StampGate(), FreezeWatch()
        self._loss = ""  # why the last map was dropped
        self._last_raw_ns: int | None = None
        self._resets = 0
        self.status = Status(State.IDLE)

    def start(self) -> None:
        if self._backend is None:
            self._backend = Backend(self._index, self._rig, self._settings, self._atlas)
            self.status = Status(State.INITIALISING, self._backend.cause, self._resets)

    def stop(self) -> None:
        """Drop the map and go idle, as when the ground is too near to see."""
        self._backend = self._tracker = self._last_raw_ns = None
        self._loss = ""
        self.status = Status(State.IDLE, "", self._resets)

    def restart(self, cause: str) -> None:
        """Drop the map and initialise again."""
        self._resets += self._tracker is not None
        self._backend, self._tracker = Backend(self._index, self._rig, self._settings, self._atlas), None
        self._last_raw_ns, self._loss = None, cause
        self.status = Status(State.LOST, cause, self._resets)

    def add_imu(self, sample: ImuSample) -> None:
        if self._freezes.imu_is_frozen(sample) or not self._imu_gate.admits(sample.t_ns):
            return
        if self._imu_gate.went_back:
            self._imu = ImuBuffer(self._rig.imu, self._settings.measure_imu_noise)
            if self._backend:
                self.restart("the IMU's clock stepped back")
        self._imu.add(sample)
        if self._backend and sample.t_ns - (self._frame_gate.newest_ns or sample.t_ns) > SENSOR_SILENCE_NS:
            self._go_without(sample.t_ns, "no images from the camera")

    def add_range(self, sample: RangeSample) -> None:
        plausible = math.isfinite(sample.range_m) and sample.range_m > 0 and 0 <= sample.peer < MAX_AIRCRAFT
        timely = abs(sample.t_ns - (self._imu.newest_ns or sample.t_ns)) < _RANGE_SKEW_NS
        if self._backend and plausible and timely and sample.peer != self._index:
            self._backend.ranges.append(sample)

    def imu_needed_ns(self, stamp_ns: int) -> int:
        """How far the IMU's samples should reach before the frame with this stamp is tracked."""
        snapshot = self._backend.snapshot if self._backend else None
        offset_s = snapshot.time_offset_s if snapshot else self._rig.time_offset_s
        # A rolling shutter is undone with the rate around the frame. A late one passes for a turned camera.
        lead_ns = RATE_WINDOW_NS // 2 if self._rig.readout_time_s else 0
        return stamp_ns + round(offset_s * 1e9) + lead_ns

    def track(self, frame: Frame) -> Estimate | None:
        backend = self._backend
        if not self._frame_gate.admits(frame.t_ns):
            return None
        if self._settings.loop_closure and not self._fault(frame):
            self._atlas.glimpses.add(frame, self._imu)
        if backend is None:
            return None
        if fault := backend.fault or self._fault(frame):
            self.restart(fault)
            return None
        if frozen := self._freezes.camera_is_frozen(frame):
            frame = replace(frame, image=np.zeros_like(frame.image))
        estimate = self._track_map(backend, frame)
        if estimate and backend.snapshot:
            self._report(frame.t_ns, estimate, backend.snapshot, frozen)
        elif self._tracker is None:
            self._go_without(frame.t_ns, _FROZEN if frozen else backend.cause)
        if backend.wants_frames:
            self._queue_raw(backend, frame, estimate)
        return estimate if self._tracker else None

    def predict(self) -> Estimate | None:
        """The last estimate, carried by the IMU to its newest sample."""
        return self._tracker.predict() if self._tracker else None

    def view(self) -> MapView | None:
        backend = self._backend
        return backend.view if backend else None

    def work(
        self, inbox: Sequence[tuple[int, Message]], heard: Sequence[int], now_ns: int
    ) -> tuple[bool, Outbox]:
        """Map and optimise. `heard` are the peers on the link. Returns "busy", and what to send."""
        backend = self._backend
        return backend.work(inbox, heard, now_ns) if backend else (False, [])

    def _fault(self, frame: Frame) -> str:
        """What makes any map impossible."""
        if frame.image.shape != self._rig.lens.resolution[::-1]:
            return "the image's size is not the calibration's"
        if self._frame_gate.went_back:
            return "the camera's clock stepped back"
        if self._imu.newest_ns is None or frame.t_ns - self._imu.newest_ns > SENSOR_SILENCE_NS:
            return "no fresh samples from the IMU"
        if self._tracker and frame.t_ns - self._tracker.last_keyframe_ns > _LONGEST_STALL_NS:
            return "mapping has stalled"
        return ""

    def _track_map(self, backend: Backend, frame: Frame) -> Estimate | None:
        if (snapshot := backend.snapshot) is None:
            return None
        tracker = self._tracker = self._tracker or Tracker(self._settings, self._imu, snapshot)
        estimate = tracker.track(frame, snapshot)
        if len(backend.keyframes) < _KEYFRAME_QUEUE and (keyframe := tracker.take_keyframe()):
            backend.imu_noise_ratio = self._imu.noise_ratio
            backend.keyframes.append(keyframe)
        return estimate

    def _report(self, t_ns: int, estimate: Estimate, snapshot: Snapshot, frozen: bool) -> None:
        scarcity = MOVING_GROUND if snapshot.ground_moves else _NO_POINTS
        enough = _MANY_STILL_POINTS if self.status.cause == MOVING_GROUND else _FEW_STILL_POINTS
        if estimate.state is not State.TRACKING:
            self._go_without(t_ns, _FROZEN if frozen else scarcity)
        elif snapshot.ground_moves and estimate.tracked_points < enough:
            self.status = Status(State.TRACKING, MOVING_GROUND, self._resets)
        elif self._loss == MOVING_GROUND:
            self.status = Status(State.TRACKING, _MAYBE_ADRIFT, self._resets)
        else:
            self.status = Status(State.TRACKING, snapshot.warning, self._resets)

    def _go_without(self, t_ns: int, cause: str) -> None:
        """There is no fix at this instant: coast while we may, and say what stands in the way."""
        if self._tracker and t_ns - self._tracker.last_fix_ns > _LONGEST_COAST_NS:
            self.restart(cause)
        elif self._tracker:
            self.status = Status(State.COASTING, cause, self._resets)
        elif self.status.state is State.LOST and self._resets:
            both = self._loss if cause == self._loss else f"{self._loss}; now {cause}"
            self.status = Status(State.LOST, both, self._resets)
        else:
            self.status = Status(State.INITIALISING, cause, self._resets)

    def _queue_raw(self, backend: Backend, frame: Frame, estimate: Estimate | None) -> None:
        if len(backend.raw_frames) >= _RAW_FRAME_QUEUE:
            return
        t_ns, last_ns = frame.t_ns + round(self._rig.time_offset_s * 1e9), self._last_raw_ns
        imu = self._imu.span(last_ns, t_ns) if last_ns and t_ns - last_ns < SENSOR_SILENCE_NS else None
        T_WC = self._tracker.T_WC if self._tracker and estimate else None
        backend.raw_frames.append(RawFrame(frame.t_ns, frame.image, self._imu.rate(t_ns), imu, T_WC))
        self._last_raw_ns = t_ns
