"""Records the camera and the IMU together, for the camera's calibration."""

import queue
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import cv2

from drivers.samples import Frame, ImuSample
from drivers.sensors import Sensors
from formation.px4 import NoAutopilot, Px4
from onboard.records.calibration.reader import read_camera
from onboard.setup.collect.waiting import TIMEOUT_S, NoData, require_samples
from onboard.vehicle import Vehicle
from userfiles.errors import InputError

STAMPS_FILE, STAMPS_VERSION = "stamps.yaml", 1

_IMU_HEADER = "timestamp,omega_x,omega_y,omega_z,alpha_x,alpha_y,alpha_z"
_QUEUED_FRAMES = 100
# Kalibr's bag creator takes a stamp's last nine digits as nanoseconds, and needs some before them.
_KALIBR_EPOCH_NS = 10**18


class CalibrationRecording:
    """cam0/*.png and imu0.csv, stamped as in flight. Kalibr reads this layout too."""

    def __init__(self, folder: Path, readout_in_stamps_s: float | None = None) -> None:
        if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
            raise InputError(folder, "is not an empty folder", "Name a new one.")
        self.readout_in_stamps_s = readout_in_stamps_s
        self.samples: list[ImuSample] = []
        self.kept = 0
        self._folder = folder
        self._arrived: queue.SimpleQueue[Frame] = queue.SimpleQueue()

    def add_frame(self, frame: Frame) -> None:
        """From the camera's thread."""
        if self._arrived.qsize() < _QUEUED_FRAMES:
            self._arrived.put(frame)

    def next_frame(self) -> Frame:
        try:
            return self._arrived.get(timeout=TIMEOUT_S)
        except queue.Empty:
            raise NoData("the camera's frames have stopped. Check its cable.") from None

    def newest_frame(self, after_ns: int) -> Frame:
        frame = self.next_frame()
        while frame.t_ns < after_ns or not self._arrived.empty():
            frame = self.next_frame()
        return frame

    def keep(self, frame: Frame) -> None:
        (self._folder / "cam0").mkdir(parents=True, exist_ok=True)
        png = cv2.imencode(".png", frame.image)[1]
        (self._folder / "cam0" / f"{_KALIBR_EPOCH_NS + frame.t_ns}.png").write_bytes(png.tobytes())
        self.kept += 1

    def close(self) -> None:
        if not self.kept:
            return
        rows = ([_KALIBR_EPOCH_NS + s.t_ns, *s.gyro.tolist(), *s.accel.tolist()] for s in self.samples.copy())
        lines = [_IMU_HEADER, *(",".join(map(str, row)) for row in rows)]
        (self._folder / "imu0.csv").write_text("\n".join(lines) + "\n", encoding="utf-8")
        if self.readout_in_stamps_s is not None:
            stamps = f"version: {STAMPS_VERSION}\nreadout_time: {self.readout_in_stamps_s}\n"
            (self._folder / STAMPS_FILE).write_text(stamps, encoding="utf-8")


@contextmanager
def recording_sensors(vehicle: Vehicle, folder: Path) -> Iterator[CalibrationRecording]:
    """The camera and the IMU run during the block. What it keeps is written however it ends."""
    try:
        readout_s = read_camera(vehicle.calibration.camera).readout_time_s
    except InputError:  # there is none yet, or it is the reason for calibrating
        readout_s = 0.0
    recording = CalibrationRecording(folder, readout_s if vehicle.camera.STAMPS_FIRST_ROW else None)
    sensors = Sensors(time.monotonic_ns)
    sensors.add_camera(vehicle.camera, recording.add_frame, readout_s)
    sensors.add_imu(vehicle.imu, recording.samples.append)
    with closing(recording), sensors, ExitStack() as stack:
        if imu := sensors.autopilot_imu:
            try:
                stack.enter_context(Px4(vehicle.autopilot.connection)).stream_imu(imu.rate_hz, imu.feed)
            except NoAutopilot as error:
                raise NoData(str(error)) from None
        require_samples(sensors)
        recording.newest_frame(after_ns=time.monotonic_ns())  # earlier ones may have no IMU round them
        yield recording


def record_every_frame(vehicle: Vehicle, folder: Path, duration_s: float) -> tuple[int, int]:
    """Gives how many frames and IMU samples."""
    with recording_sensors(vehicle, folder) as recording:
        end_ns = time.monotonic_ns() + duration_s * 1e9
        while (frame := recording.next_frame()).t_ns <= end_ns:
            recording.keep(frame)
    return recording.kept, len(recording.samples)
