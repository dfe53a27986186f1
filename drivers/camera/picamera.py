"""Raspberry Pi cameras, through picamera2."""

from collections.abc import Callable
from typing import Annotated, Any

from msgspec import Meta

from drivers.camera.base import CameraDriver, CameraSource, ExposureUs, Side, mid_exposure_ns
from drivers.clock import Clock
from drivers.samples import Frame
from drivers.source import DeviceError, Source

_FRAME_TIMEOUT_S = 2.0


class PiCamera(CameraDriver, frozen=True, kw_only=True, tag="picamera2"):
    number: Annotated[int, Meta(ge=0, le=7)] = 0
    resolution: tuple[Side, Side] = (728, 544)  # half of the Global Shutter Camera's
    sensor_mode: tuple[Side, Side] | None = None  # by default the smallest that sees the whole width
    # Left out, exposure and gain are automatic, with short exposures preferred to keep blur down.
    exposure_us: ExposureUs | None = None
    gain: Annotated[float, Meta(ge=1, le=32)] | None = None

    def source(self, clock: Clock, on_frame: Callable[[Frame], None], readout_time_s: float) -> Source:
        return _PiCameraSource(self, clock, on_frame, readout_time_s)


class _PiCameraSource(CameraSource):
    def __init__(
        self, settings: PiCamera, clock: Clock, on_frame: Callable[[Frame], None], readout_time_s: float
    ) -> None:
        super().__init__(f"Pi camera {settings.number}", clock, on_frame)
        self._settings, self._readout_time_s = settings, readout_time_s

    def _stream(self) -> None:
        try:
            import libcamera
            import picamera2
        except (ImportError, ValueError) as error:  # ValueError: built for another numpy
            fix = "Install it with apt, and use the system's Python and numpy (docs/raspberry-pi.md)."
            raise DeviceError(f"picamera2 does not load ({error}). {fix}") from None
        try:
            camera = picamera2.Picamera2(self._settings.number)
        except (IndexError, RuntimeError) as error:
            fix = "Check the ribbon cable, and that no other program is using it."
            raise DeviceError(f"it does not open ({error}). {fix}") from None
        try:
            self._configure(camera, libcamera)
            camera.start()
            while not self._stopping.is_set():
                self._deliver(self._capture(camera, picamera2.MappedArray))
        except TimeoutError:
            camera.cancel_all_and_flush()  # or closing would wait for the frame too
            raise DeviceError("frames have stopped. Check the ribbon cable.") from None
        except RuntimeError as error:
            raise DeviceError(f"{error}. Check the camera's settings in the vehicle file.") from None
        finally:
            camera.close()

    def _configure(self, camera: Any, libcamera: Any) -> None:
        settings = self._settings
        period_us = round(1e6 / settings.rate_hz)
        wanted = {
            "FrameDurationLimits": (period_us, period_us),
            "AeExposureMode": libcamera.controls.AeExposureModeEnum.Short,
            # On a Pi 5 any noise reduction blends earlier frames in, which drags moving corners back.
            "NoiseReductionMode": libcamera.controls.draft.NoiseReductionModeEnum.Off,
            "ExposureTime": settings.exposure_us,
            "AnalogueGain": settings.gain,
        }
        if "AfMode" in camera.camera_controls:  # a lens that refocuses would spoil its calibration
            wanted |= {"AfMode": libcamera.controls.AfModeEnum.Manual, "LensPosition": 0.0}
        camera.configure(
            camera.create_video_configuration(
                main={"size": settings.resolution, "format": "YUV420"},
                sensor=self._sensor(camera.sensor_modes),
                colour_space=libcamera.ColorSpace.Sycc(),  # full range; video's default is 16 to 235
                controls={name: value for name, value in wanted.items() if value is not None},
            )
        )
        width, height = camera.camera_configuration()["main"]["size"]
        if (width, height) != settings.resolution:
            raise DeviceError(
                f"it offers {width}x{height} instead. Use that resolution, and calibrate at it."
            )

    def _sensor(self, modes: list[dict[str, Any]]) -> dict[str, Any]:
        """Left to itself, picamera2 takes the mode nearest in size, which may be a crop of half the view."""
        settings = self._settings
        fit = [
            mode
            for mode in modes
            if mode["fps"] >= settings.rate_hz
            and settings.sensor_mode in (None, tuple(mode["size"]))
            and all(side >= wanted for side, wanted in zip(mode["size"], settings.resolution, strict=True))
        ]
        if not fit and settings.sensor_mode is None:
            return {}  # picamera2 then scales the image up, or slows down
        if not fit:
            offered = ", ".join("{}x{} to {:.0f} Hz".format(*mode["size"], mode["fps"]) for mode in modes)
            raise DeviceError(f"it has only {offered}. Change the resolution, rate_hz or sensor_mode.")
        best = min(fit, key=lambda mode: (-mode["crop_limits"][2], mode["size"][0], -mode["bit_depth"]))
        return {"output_size": best["size"], "bit_depth": best["bit_depth"]}

    def _capture(self, camera: Any, mapped_array: Any) -> Frame:
        width, height = self._settings.resolution
        request = camera.capture_request(wait=_FRAME_TIMEOUT_S)
        try:
            metadata = request.get_metadata()
            with mapped_array(request, "main", write=False) as mapped:
                image = mapped.array[:height, :width].copy()  # the Y plane, less each row's padding
        finally:
            request.release()
        # The Pi's drivers stamp the start of readout, whatever libcamera's documentation says.
        t_ns = mid_exposure_ns(metadata["SensorTimestamp"], metadata["ExposureTime"], self._readout_time_s)
        return Frame(self._from_monotonic(t_ns), image)
