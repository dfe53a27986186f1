"""PX4's own IMU, from the HIGHRES_IMU messages on the autopilot's link.

It saves buying an IMU, at a price. PX4 subtracts its own bias estimates, which our odometry drives, so
the biases that we see move. And a stream slower than IMU_INTEG_RATE skips samples rather than
averaging them, which aliases vibration.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Annotated

import numpy as np
from msgspec import Meta

from drivers.clock import Clock, DeviceClock
from drivers.device import Driver
from drivers.parser import BadFrame, imu_reading
from drivers.samples import ImuSample
from drivers.source import Health

_FLU_FROM_FRD = np.array([1.0, -1.0, -1.0])
_SILENCE_NS = 10**9


class Px4Imu(Driver, frozen=True, kw_only=True, tag="px4"):
    rate_hz: Annotated[int, Meta(ge=50, le=1000)] = 200  # PX4's IMU_INTEG_RATE


class AutopilotImu:
    """Has no thread: whoever holds the MAVLink connection feeds it. Its axes are forward-left-up."""

    def __init__(self, settings: Px4Imu, clock: Clock, on_imu: Callable[[ImuSample], None]) -> None:
        # At the exact rate PX4 skips every sample that is a little early. Far above it, PX4 slows all its
        # other streams, for it budgets the link by the rates asked for and not by what it sends.
        self.rate_hz = 1.5 * settings.rate_hz
        self._clock, self._on_imu = clock, on_imu
        self._device_clock = DeviceClock()
        self._health = Health()

    def feed(self, time_usec: int, accel_frd: Sequence[float], gyro_frd: Sequence[float]) -> None:
        """Call as each message arrives."""
        arrival_ns = self._clock()
        try:
            reading = imu_reading(None, gyro_frd, accel_frd)
        except BadFrame:
            self._health.bad_frames += 1
            return
        if (t_ns := self._device_clock.to_host(time_usec * 1000, arrival_ns)) is not None:
            self._health.count(t_ns)
            self._on_imu(ImuSample(t_ns, _FLU_FROM_FRD * reading.gyro, _FLU_FROM_FRD * reading.accel))

    def health(self) -> Health:
        health = replace(self._health, clock_restarts=self._device_clock.restarts)
        if health.last_t_ns is None or self._clock() - health.last_t_ns > _SILENCE_NS:
            health.problem = "PX4: no HIGHRES_IMU messages. Check the autopilot's link and its data rate."
        return health
