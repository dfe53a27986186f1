"""USB and other Video4Linux cameras, through OpenCV."""

import math
import time
from collections.abc import Callable
from typing import Annotated, Any

from msgspec import Meta

from drivers.camera.base import CameraDriver, CameraSource, ExposureUs, Side, mid_exposure_ns
from drivers.clock import Clock
from drivers.samples import Frame
from drivers.source import DeviceError, Source

_MANUAL_EXPOSURE = 1  # V4L2_EXPOSURE_MANUAL
_EXPOSURE_UNIT_US = 100
_OLDEST_STAMP_NS = 10**9
# A frame is taken if it is early by no more than this share of the camera's own period. With a half,
# jitter would decide which frames of a 30 Hz camera are taken for 20 Hz.
_EARLY_SHARE = 0.7


class V4l2Camera(CameraDriver, frozen=True, kw_only=True, tag="v4l2"):
    device: str = "/dev/video0"
    resolution: tuple[Side, Side] = (640, 480)
    pixel_format: Annotated[str, Meta(min_length=4, max_length=4)] | None = None  # GREY, YUYV, MJPG
    exposure_us: ExposureUs | None = None  # automatic if left out; the stamp then moves with the light
    focus: Annotated[int, Meta(ge=0)] | None = 0  # in the camera's own steps, from far. None leaves it alone

    def source(self, clock: Clock, on_frame: Callable[[Frame], None], readout_time_s: float) -> Source:
        return _V4l2Source(self, clock, on_frame, readout_time_s)


class _V4l2Source(CameraSource):
    def __init__(
        self, settings: V4l2Camera, clock: Clock, on_frame: Callable[[Frame], None], readout_time_s: float
    ) -> None:
        super().__init__(settings.device, clock, on_frame)
        self._settings, self._readout_time_s = settings, readout_time_s

    def _stream(self) -> None:
        import cv2  # slow to load, and reading a vehicle file should not need it

        open(self._settings.device, "rb").close()  # OpenCV would not say why it cannot
        capture = cv2.VideoCapture(self._settings.device, cv2.CAP_V4L2)
        try:
            if not capture.isOpened():
                raise DeviceError("it is busy, or is not a camera. See `v4l2-ctl --list-devices`.")
            self._configure(capture, cv2)
            self._take_frames(capture, cv2)
        except cv2.error:
            raise DeviceError("its frames do not decode. Try another pixel_format.") from None
        finally:
            capture.release()

    def _configure(self, capture: Any, cv2: Any) -> None:
        settings = self._settings
        if settings.pixel_format:
            capture.set(cv2.CAP_PROP_FOURCC, cv2.VideoWriter.fourcc(*settings.pixel_format))
        capture.set(cv2.CAP_PROP_FRAME_WIDTH, settings.resolution[0])
        capture.set(cv2.CAP_PROP_FRAME_HEIGHT, settings.resolution[1])
        capture.set(cv2.CAP_PROP_FPS, settings.rate_hz)
        capture.set(cv2.CAP_PROP_AUTOFOCUS, 0)
        if settings.focus is not None:  # else it stays wherever autofocus left it
            capture.set(cv2.CAP_PROP_FOCUS, settings.focus)
        if settings.exposure_us is not None:
            capture.set(cv2.CAP_PROP_AUTO_EXPOSURE, _MANUAL_EXPOSURE)
            if not capture.set(cv2.CAP_PROP_EXPOSURE, max(1, settings.exposure_us // _EXPOSURE_UNIT_US)):
                raise DeviceError("it does not take a fixed exposure. Leave exposure_us out.")

    def _take_frames(self, capture: Any, cv2: Any) -> None:
        """A USB camera has a few fixed rates. Only the frames nearest to ours are decoded."""
        period_ns = 1e9 / self._settings.rate_hz
        taken_ns = previous_ns = -math.inf
        while not self._stopping.is_set():
            start_ns = self._grab(capture, cv2)
            leeway_ns = _EARLY_SHARE * (start_ns - previous_ns)
            if start_ns - taken_ns + leeway_ns >= period_ns:
                self._deliver(self._decode(capture, cv2, start_ns))
                taken_ns = start_ns
            previous_ns = start_ns

    def _grab(self, capture: Any, cv2: Any) -> int:
        """The kernel's stamp on the next buffer, unless this camera's driver uses another clock, or none."""
        if not capture.grab():
            raise DeviceError("frames have stopped. Check the cable.")
        arrival_ns, start_ns = time.monotonic_ns(), round(capture.get(cv2.CAP_PROP_POS_MSEC) * 1e6)
        return start_ns if 0 <= arrival_ns - start_ns < _OLDEST_STAMP_NS else arrival_ns

    def _decode(self, capture: Any, cv2: Any, start_ns: int) -> Frame:
        image = capture.retrieve()[1]
        if image is None:
            raise DeviceError("frames have stopped. Check the cable.")
        height, width = image.shape[:2]
        if (width, height) != self._settings.resolution:
            raise DeviceError(
                f"it offers {width}x{height} instead. Use that resolution, and calibrate at it."
            )
        t_ns = mid_exposure_ns(start_ns, self._settings.exposure_us or 0, self._readout_time_s)
        grey = image if image.ndim == 2 else cv2.cvtColor(image, cv2.COLOR_BGR2GRAY)
        return Frame(self._from_monotonic(t_ns), grey)
