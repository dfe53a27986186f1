"""What every runner tells of one aircraft's flight. It becomes uavN.mcap and uavN.tum."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Literal, Self

from drivers.samples import Frame, ImuSample, RangeSample
from onboard.link.endpoint import Endpoint
from onboard.records.logs import convert, messages
from onboard.records.logs.header import LogHeader
from onboard.records.logs.spool import Spool
from onboard.records.logs.writer import LogWriter
from onboard.slam.arrays import Array
from onboard.slam.estimate import Estimate, MapView, Status
from onboard.slam.rig import Rig
from onboard.slam.settings import SlamSettings

Images = Literal["none", "jpeg", "png"]

FLUSH_PERIOD_S = 0.5
RESERVED_BYTES = 200_000_000  # images stop with this much free, so that the rest of the log goes on
_CLOSE_TIMEOUT_S = 10.0


class _Every:
    """True at most once a period."""

    def __init__(self, period_s: float) -> None:
        self._period_ns = round(period_s * 1e9)
        self._last_ns: int | None = None

    def __call__(self, t_ns: int) -> bool:
        if self._last_ns is not None and abs(t_ns - self._last_ns) < self._period_ns:
            return False
        self._last_ns = t_ns
        return True


class Recorder:
    """With `background`, any thread may call it and none waits; without, it writes as it is called."""

    def __init__(
        self,
        folder: Path,
        index: int,
        peers: Sequence[int],
        rig: Rig,
        settings: SlamSettings,
        source: messages.Source,
        title: str = "",
        images: Images = "none",
        image_limit_mb: float = 4000,
        background: bool = False,
    ) -> None:
        self._name = f"uav{index}"
        self._log = LogWriter(folder, LogHeader(source, title, index, tuple(peers), rig, settings))
        self._images = images
        self._image_allowance = image_limit_mb * 1e6
        self._newest_ns = 0
        self._epoch = 0
        self._status: Status | None = None
        self._view: MapView | None = None
        self._link: tuple[int, Endpoint] | None = None
        self._logged_drops = 0
        self._closed = False
        self._flush_due, self._link_due = _Every(FLUSH_PERIOD_S), _Every(0.5)
        self._cloud_due, self._snapshot_due = _Every(1.0), _Every(5.0)
        self._spool = Spool(self._flush_spooled, FLUSH_PERIOD_S) if background else None

    @property
    def dropped(self) -> int:
        """Records lost because the disk did not keep up."""
        return self._spool.dropped if self._spool else 0

    @property
    def failure(self) -> str:
        """Why the log has ended early or has holes, or nothing."""
        return self._log.failure or (self._spool.failure if self._spool else "")

    def imu(self, sample: ImuSample) -> None:
        self._write(messages.Imu(int(sample.t_ns), sample.gyro.tolist(), sample.accel.tolist()))

    def range(self, sample: RangeSample, fed: bool = True) -> None:
        """`fed` says whether the estimator was given it."""
        self._write(messages.Range(int(sample.t_ns), sample.peer, sample.range_m, fed))

    def tracked(self, frame: Frame, estimate: Estimate | None, status: Status, latency_s: float) -> None:
        """The outcome of one call to `Agent.track`."""
        t_ns, state = int(frame.t_ns), status.state.value
        if self._images != "none":
            self._run_image_job(partial(self._write_image, frame))
        self._write(messages.FrameResult(t_ns, state, estimate is not None, 1e3 * latency_s))
        if status != self._status:
            self._status = status
            self._write(messages.StatusChange(t_ns, state, status.cause, status.resets))
        if estimate is not None:
            self._epoch = estimate.epoch
            motion = convert.motion(estimate)
            self._write(motion)
            self._write(convert.frame_transform(motion, self._name))

    def view(self, view: MapView | None) -> None:
        """Logged only when it is a new one."""
        if view is None or view is self._view:
            return
        self._view, epoch = view, self._epoch
        self._write(convert.keyframe(view))
        if view.closure:
            self._write(convert.closure(view.t_ns, view.closure))
        if self._cloud_due(view.t_ns):
            self._write(convert.point_cloud(view))
        if self._snapshot_due(view.t_ns):
            self._run_image_job(lambda: self._log.write(convert.snapshot(view, epoch)))

    def link(self, now_ns: int, endpoint: Endpoint) -> None:
        """Traffic, and the clock relation that replay needs. Logged twice a second."""
        self._link = (now_ns, endpoint)
        if self._link_due(now_ns):
            self._write(convert.link(now_ns, endpoint))

    def start(self, t_ns: int) -> None:
        self.command(messages.Command(t_ns, "start", ""))

    def stop(self, t_ns: int) -> None:
        self.command(messages.Command(t_ns, "stop", ""))

    def restart(self, t_ns: int, cause: str) -> None:
        self.command(messages.Command(t_ns, "restart", cause))

    def command(self, command: messages.Command) -> None:
        self._write(command)

    def formation(
        self, t_ns: int, phase: str, baseline_goal_m: float, target_angle_deg: float | None = None
    ) -> None:
        """The angle is judged against the truth over the stretches that have a target."""
        target = math.nan if target_angle_deg is None else target_angle_deg
        self._write(messages.Formation(t_ns, phase, baseline_goal_m, target))

    def autopilot(self, exchange: messages.Autopilot) -> None:
        self._write(exchange)

    def event(self, t_ns: int, text: str, level: messages.Level = "info") -> None:
        self._write(self._event(t_ns, text, level))

    def gps_origin(
        self,
        t_ns: int,
        latitude_deg: float,
        longitude_deg: float,
        altitude_m: float,
        T_EW: Array | None = None,
        scale: float = 1.0,
        north_sigma_rad: float = math.nan,
    ) -> None:
        """`T_EW` places the estimator's present frame in east-north-up at that origin."""
        flat = [] if T_EW is None else T_EW.ravel().tolist()
        place = latitude_deg, longitude_deg, altitude_m
        self._write(messages.GpsOrigin(t_ns, *place, self._epoch, flat, scale, north_sigma_rad))

    def close(self) -> None:
        if self._closed:
            return
        if self._link:
            self._write(convert.link(*self._link))
        self._closed = True
        if self._spool is None or self._spool.close(_CLOSE_TIMEOUT_S):
            self._write_drops()
            self._log.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _write(self, message: messages.Message) -> None:
        if self._closed:
            return
        self._newest_ns = message.t_ns
        if self._spool:
            self._spool.put(partial(self._log.write, message))
            return
        self._log.write(message)
        if self._flush_due(self._newest_ns):
            self._log.flush()

    def _run_image_job(self, job: Callable[[], None]) -> None:
        if self._closed:
            return
        if self._spool:
            self._spool.put(job, holds_image=True)
        else:
            job()

    def _event(self, t_ns: int, text: str, level: messages.Level) -> messages.Log:
        return messages.Log(messages.Time.of(int(t_ns)), messages.LOG_LEVELS[level], text, self._name)

    # The rest runs on the thread that writes.

    def _write_image(self, frame: Frame) -> None:
        if self._images == "none" or self._log.failure:
            return
        data = convert.compress(frame.image, self._images)
        self._image_allowance -= len(data) * 4 / 3  # base64, should compression win none of it back
        if self._image_allowance < 0 or self._log.free_bytes() < RESERVED_BYTES:
            cause = "their limit is reached" if self._image_allowance < 0 else "the disk is nearly full"
            self._log.write(self._event(frame.t_ns, f"Images are no longer logged: {cause}", "warning"))
            self._images = "none"
        else:
            stamp = messages.Time.of(int(frame.t_ns))
            self._log.write(messages.CompressedImage(stamp, self._name, data, self._images))

    def _flush_spooled(self) -> None:
        self._write_drops()
        self._log.flush(to_disk=True)

    def _write_drops(self) -> None:
        if self.dropped > self._logged_drops:
            self._logged_drops = self.dropped
            self._log.write(messages.Dropped(self._newest_ns, self._logged_drops))
