"""The IMU's readings through a calibration, and what they add up to between any two instants."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.spatial.transform import Rotation

from onboard.slam.arrays import Array

_STEPS = 12  # in each interval
_GAP_PERIODS = 4


class Increments(NamedTuple):
    """Over each interval, in the IMU's axes at its start, and without gravity."""

    R: Rotation
    v: Array
    p: Array


class ImuRecord:
    """Times are in seconds from `origin_ns`."""

    def __init__(self, t_ns: Array, gyro: Array, accel: Array) -> None:
        self.origin_ns = int(t_ns[0])
        self.t_s, self.gyro = (t_ns - t_ns[0]) * 1e-9, gyro
        self._totals = cumulative_trapezoid(np.hstack([gyro, accel]), self.t_s, axis=0, initial=0)
        periods_s = np.diff(self.t_s)
        self._gaps_so_far = np.r_[0, np.cumsum(periods_s > _GAP_PERIODS * np.median(periods_s))]

    def seconds(self, t_ns: list[int]) -> Array:
        """Stamps, as this record counts its times."""
        return (np.array(t_ns) - self.origin_ns) * 1e-9

    def covers(self, start_s: Array, end_s: Array) -> Array:
        """Whether there are readings all through each interval."""
        gaps = np.interp(end_s, self.t_s, self._gaps_so_far) - np.interp(start_s, self.t_s, self._gaps_so_far)
        return (start_s >= 0) & (end_s <= self.t_s[-1]) & (gaps == 0)

    def means(self, start_s: Array, end_s: Array) -> tuple[Array, Array]:
        """The angular rate and the specific force. Unlike readings, these vary smoothly with the times."""
        sums = [np.interp(end_s, self.t_s, x) - np.interp(start_s, self.t_s, x) for x in self._totals.T]
        means = np.stack(sums, axis=-1) / (end_s - start_s)[..., None]
        return means[..., :3], means[..., 3:]

    def increments(self, start_s: Array, end_s: Array, biases: Array, gyro_gain: Array) -> Increments:
        """`biases` are the gyro's and then the accelerometer's, for each interval."""
        edges_s = np.linspace(start_s, end_s, _STEPS + 1)
        rates, forces = self.means(edges_s[:-1], edges_s[1:])
        dt = ((end_s - start_s) / _STEPS)[:, None]
        R, v, p = Rotation.identity(len(dt)), np.zeros((len(dt), 3)), np.zeros((len(dt), 3))
        for rate, force in zip(rates @ gyro_gain - biases[:, :3], forces - biases[:, 3:], strict=True):
            half_turn = Rotation.from_rotvec(rate * dt / 2)
            midway = R * half_turn
            gained = midway.apply(force) * dt
            R, v, p = midway * half_turn, v + gained, p + (v + gained / 2) * dt
        return Increments(R, v, p)
