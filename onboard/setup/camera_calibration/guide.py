"""Records a calibration from the aircraft's own sensors, and tells the user how to move meanwhile."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from drivers.samples import Frame
from onboard.setup.camera_calibration.calibrate import Footage
from onboard.setup.camera_calibration.coverage import Coverage, is_too_fast
from onboard.setup.camera_calibration.footage import SEARCH_PERIOD_NS
from onboard.setup.camera_calibration.imu_record import ImuRecord
from onboard.setup.camera_calibration.target import Target, View
from onboard.setup.collect.recording import recording_sensors
from onboard.slam.arrays import Array, Mat3
from onboard.vehicle import Vehicle

_VIEWS_WANTED = 300
_LOST_NS = 1_000_000_000
_RATE_SAMPLES = 10


class Guide:
    def __init__(self, target: Target, size: tuple[int, int], R_BS: Mat3) -> None:
        self.views: list[View] = []
        self.images = 0
        self.advice = ""
        self._target, self._coverage = target, Coverage(size, R_BS)

    def look(self, frame: Frame, rate_S: Array) -> None:
        self.images += 1
        too_fast = is_too_fast(rate_S)
        if not too_fast and (view := self._target.find(frame.image, frame.t_ns)):
            self.views.append(view)
            self._coverage.add_view(view)
            self._coverage.add_rate(rate_S)
        if too_fast:
            self.advice = "too fast"
        elif not self.views or frame.t_ns - self.views[-1].t_ns > _LOST_NS:
            self.advice = "the target is not in view, or is too far off"
        else:
            self.advice = next(iter(self._coverage.missing()), "keep moving")

    @property
    def shares(self) -> dict[str, float]:
        """Of all that is needed, how much has been shown."""
        coverage = self._coverage
        return {
            "image": coverage.image_share,
            "slant": coverage.slant_share,
            **dict(zip(("roll", "pitch", "yaw"), coverage.turn_shares.tolist(), strict=True)),
            "views": min(len(self.views) / _VIEWS_WANTED, 1.0),
        }


def record_guided(
    vehicle: Vehicle, target: Target, folder: Path, longest_s: float, show: Callable[[Guide], None]
) -> Footage:
    """Until nothing is missing or the time is up. The recording stays in `folder`."""
    with recording_sensors(vehicle, folder) as recording:
        frame = recording.next_frame()
        height, width = frame.image.shape
        guide = Guide(target, (width, height), vehicle.T_BS[:3, :3])
        end_ns = frame.t_ns + longest_s * 1e9
        while frame.t_ns < end_ns and min(guide.shares.values()) < 1:
            recording.keep(frame)
            guide.look(frame, np.mean([each.gyro for each in recording.samples[-_RATE_SAMPLES:]], axis=0))
            show(guide)
            frame = recording.newest_frame(after_ns=frame.t_ns + SEARCH_PERIOD_NS)
    t_ns, gyro, accel = zip(*((each.t_ns, each.gyro, each.accel) for each in recording.samples), strict=True)
    imu = ImuRecord(np.array(t_ns), np.array(gyro), np.array(accel))
    return Footage((width, height), guide.views, guide.images, imu, recording.readout_in_stamps_s)
