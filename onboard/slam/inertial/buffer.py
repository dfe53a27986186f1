"""The last few seconds of IMU samples, cleaned, with their noise as it really is."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drivers.samples import ImuSample
from onboard.slam.arrays import Array, Vec3, kernel, median, subroutine
from onboard.slam.rig import ImuNoise

GRAVITY = (0.0, 0.0, -9.81)
GRAVITY_W = np.array(GRAVITY)

_CAPACITY = 8192
_SPECTRUM_SAMPLES = 128
_TAPER = np.hanning(_SPECTRUM_SAMPLES)[:, None]
_MOTION_BAND_HZ = 10.0  # below this, the signal is flight and not noise
_TYPICAL_SPAN_S = 0.3
# Limits in rad/s and m/s², each raised by the vibration. A leap is judged at once, against the sample
# before; a peak is judged one sample later, against both neighbours, and so can be far smaller.
_LEAP, _PEAK = np.array([1.5, 12.0]), np.array([0.04, 1.0])
_VIBRATION_SIGMAS = 6.0
RATE_WINDOW_NS = 25_000_000
_GAP_S = 0.025
_DROPPED, _KEPT, _HELD = range(3)  # what became of a sample
_UNSEEN_RATE, _UNSEEN_FORCE = 0.3, 2.0  # how far the motion may stray in a gap, rad/s and m/s²


class ImuSpan(NamedTuple):
    """The IMU between two instants, as steps: each one's length and mean reading (gyro, accel)."""

    dt: Array
    readings: Array
    densities: Array  # of white noise and of bias walk: gyro, accel, gyro, accel


@kernel
def _steps(stamps: Array, readings: Array, from_ns: int, to_ns: int) -> tuple[Array, Array, float]:
    """Trapezoids between two instants, and the mean length of the gaps that they lie in.

    Beyond the samples, the nearest one is held.
    """
    first = end = len(stamps)
    while first > 0 and stamps[first - 1] > from_ns:
        first -= 1
    while end > 0 and stamps[end - 1] >= to_ns:
        end -= 1
    count = max(end - first + 1, 0) if to_ns > from_ns else 0
    dt, means, gap_s = np.empty(count), np.empty((count, 6)), 0.0
    for step in range(count):
        older, newer = max(first + step - 1, 0), min(first + step, len(stamps) - 1)
        start = (from_ns if step == 0 else stamps[older]) - stamps[older]
        stop = (to_ns if step == count - 1 else stamps[newer]) - stamps[older]
        spacing = stamps[newer] - stamps[older]
        dt[step] = (stop - start) * 1e-9
        gap_s += max((spacing or start + stop) * 1e-9 - _GAP_S, 0.0) * (stop - start) / (to_ns - from_ns)
        share = (start + stop) / (2 * max(spacing, 1))
        for axis in range(6):
            rise = readings[newer, axis] - readings[older, axis]
            means[step, axis] = readings[older, axis] + share * rise
    return dt, means, gap_s


@subroutine
def _leaps(readings: Array, row: int, limits: Array) -> bool:
    """Whether a row is too far from the one before it to be motion."""
    leaps = False
    for axis in range(6):
        leaps |= abs(readings[row, axis] - readings[row - 1, axis]) > limits[axis // 3]
    return leaps


@subroutine
def _flatten_peak(readings: Array, row: int, limits: Array) -> None:
    """If a row stands out beyond both its neighbours, put their mean in its place."""
    peaks = False
    for axis in range(6):
        before, value, after = readings[row - 1, axis], readings[row, axis], readings[row + 1, axis]
        peaks |= max(value - max(before, after), min(before, after) - value) > limits[axis // 3]
    for axis in range(6 if peaks else 0):
        readings[row, axis] = (readings[row - 1, axis] + readings[row + 1, axis]) / 2


@kernel
def _store(readings: Array, row: int, gyro: Vec3, accel: Vec3, limits: Array, may_leap: bool) -> int:
    """Write a sample into its row. `limits` are those of a leap and of a peak."""
    total = 0.0
    for axis in range(3):
        readings[row, axis], readings[row, 3 + axis] = gyro[axis], accel[axis]
        total += gyro[axis] + accel[axis]
    if not math.isfinite(total):
        return _DROPPED
    # Peaks go first, or the way back from one would pass for a leap, and the peak be held in its place.
    if row > 1:
        _flatten_peak(readings, row - 1, limits[1])
    if may_leap or row == 0 or not _leaps(readings, row, limits[0]):
        return _KEPT
    for axis in range(6):
        readings[row, axis] = readings[row - 1, axis]
    return _HELD


class ImuBuffer:
    """Drops samples that are out of order or not finite, and flattens lone spikes."""

    def __init__(self, noise: ImuNoise, measure_noise: bool = True) -> None:
        self.noise = noise
        self._stated = noise
        self._measure_noise = measure_noise
        self._stamps = np.zeros(_CAPACITY, np.int64)
        self._readings = np.zeros((_CAPACITY, 6))
        self._count = 0
        self._until_spectrum = _SPECTRUM_SAMPLES
        self._floor_variance: Array | None = None
        self._limits = np.array([_LEAP, _LEAP])  # until the vibration has been measured
        self._leapt = False
        self.newest_ns: int | None = None

    @property
    def noise_ratio(self) -> float:
        """Measured noise over the stated figure, for the worse of the two sensors."""
        stated = self._stated
        return max(self.noise.gyro_white / stated.gyro_white, self.noise.accel_white / stated.accel_white)

    def add(self, sample: ImuSample) -> None:
        if self._count == _CAPACITY:
            self._count = keep = _CAPACITY // 2
            self._stamps[:keep], self._readings[:keep] = self._stamps[keep:], self._readings[keep:]
        row = self._count
        if self.newest_ns is not None and sample.t_ns <= self.newest_ns:
            return
        # A second leap in a row is a real step, and is believed.
        outcome = _store(self._readings, row, sample.gyro, sample.accel, self._limits, self._leapt)
        if outcome == _DROPPED:
            return
        self._leapt = outcome == _HELD
        self._stamps[row] = self.newest_ns = sample.t_ns
        self._count += 1
        self._until_spectrum -= 1
        if self._until_spectrum == 0:
            self._until_spectrum = _SPECTRUM_SAMPLES
            self._measure()

    def span(self, from_ns: int, to_ns: int) -> ImuSpan:
        dt, readings, gap_s = _steps(
            self._stamps[: self._count], self._readings[: self._count], from_ns, to_ns
        )
        noise = self.noise
        gyro = math.sqrt(noise.gyro_white**2 + _UNSEEN_RATE**2 * gap_s)
        accel = math.sqrt(noise.accel_white**2 + _UNSEEN_FORCE**2 * gap_s)
        return ImuSpan(dt, readings, np.array([gyro, accel, noise.gyro_walk, noise.accel_walk]))

    def rate(self, t_ns: int) -> Vec3:
        """The gyro's reading around an instant, averaged over rotor vibration."""
        to_ns = min(t_ns + RATE_WINDOW_NS // 2, max(self.newest_ns or t_ns, t_ns))
        dt, readings, _ = self.span(to_ns - RATE_WINDOW_NS, to_ns)
        return dt @ readings[:, :3] / (RATE_WINDOW_NS * 1e-9)

    def _measure(self) -> None:
        """Raise the noise figures to what the spectrum shows. See docs/estimator.md#imu-noise."""
        recent = slice(self._count - _SPECTRUM_SAMPLES, self._count)
        period_s = float(median(np.diff(self._stamps[recent]))) * 1e-9
        readings = self._readings[recent] - self._readings[recent].mean(axis=0)
        power = np.abs(np.fft.rfft(readings * _TAPER, axis=0)) ** 2 / np.sum(_TAPER**2)
        frequencies = np.fft.rfftfreq(_SPECTRUM_SAMPLES, period_s)
        band = power[frequencies >= min(_MOTION_BAND_HZ, frequencies[-1] / 2)]
        by_sensor = band.reshape(-1, 2, 3).transpose(1, 0, 2).reshape(2, -1)
        total = by_sensor.mean(axis=1)
        self._limits = np.array([_LEAP, _PEAK]) + _VIBRATION_SIGMAS * np.sqrt(total)
        if not self._measure_noise:
            return
        # The median ignores the rotors' lines, which integrate to nothing but a ripple at a span's ends.
        floor = median(by_sensor) / np.log(2)
        variance = floor * period_s + (total - np.minimum(floor, total)) * period_s**2 / _TYPICAL_SPAN_S / 2
        previous = variance if self._floor_variance is None else self._floor_variance
        self._floor_variance = np.where(variance > 2 * previous, variance, 0.7 * previous + 0.3 * variance)
        gyro, accel = np.sqrt(self._floor_variance)
        self.noise = replace(
            self._stated,
            gyro_white=max(self._stated.gyro_white, float(gyro)),
            accel_white=max(self._stated.accel_white, float(accel)),
        )
