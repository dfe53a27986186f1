"""One aircraft's IMU over a whole flight, and dead reckoning through it in either direction."""

from bisect import bisect_left, bisect_right
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from drivers.samples import ImuSample
from onboard.records.recordings.recording import AircraftRecording
from onboard.slam.arrays import Array, Mat3, Vec3, kernel
from onboard.slam.geometry.triples import apply, exp, matrix, product, put_matrix, scaled, vector
from onboard.slam.inertial.buffer import GRAVITY_W, ImuBuffer, ImuSpan
from survey.shelf import Shelf

_BATCH = 128  # samples that share one measurement of the noise
_CACHED_BATCHES = 16
_HELD_NS = 1_000_000_000  # beyond its end the last sample is held, with the noise of a gap this long
_RATE_WINDOW_NS = 25_000_000


class ImuState(NamedTuple):
    t_ns: int
    R_WS: Mat3
    p_WS: Vec3
    v_W: Vec3
    bias: Array  # gyro, accelerometer


class ImuRecord:
    """The samples as the live estimator takes them: without spikes, and with their measured noise."""

    def __init__(self, recording: AircraftRecording, scratch: Path) -> None:
        buffer, stamps = ImuBuffer(recording.rig.imu), recording.imu_t_ns
        batches: Shelf[ImuSpan] = Shelf(scratch)
        self._starts_ns = starts_ns = [int(stamps[0])]
        for row, t_ns in enumerate(map(int, stamps), 1):
            buffer.add(ImuSample(t_ns, recording.gyro[row - 1], recording.accel[row - 1]))
            if buffer.newest_ns is not None and (row % _BATCH == 0 or row == len(stamps)):
                batches.append(buffer.span(starts_ns[-1], buffer.newest_ns))
                starts_ns.append(buffer.newest_ns)
        batches.append(buffer.span(starts_ns[-1], starts_ns[-1] + _HELD_NS))
        self._batch = lru_cache(_CACHED_BATCHES)(batches.__getitem__)

    def span(self, from_ns: int, to_ns: int) -> ImuSpan:
        """Beyond the samples, the nearest step is held."""
        low = bisect_right(self._starts_ns, max(from_ns, self._starts_ns[0])) - 1
        high = max(bisect_left(self._starts_ns, to_ns), low + 1)
        steps_s, readings, densities = zip(*map(self._batch, range(low, high)), strict=True)
        ends_ns = self._starts_ns[low] + np.rint(np.concatenate(steps_s) * 1e9).astype(np.int64).cumsum()
        first, last = np.searchsorted(ends_ns[:-1], [from_ns + 1, to_ns])
        dt = np.diff(np.r_[from_ns, ends_ns[first:last], to_ns]) * 1e-9
        return ImuSpan(dt, np.vstack(readings)[first : first + len(dt)], np.max(densities, axis=0))

    def rate(self, t_ns: int) -> Vec3:
        """The gyro's reading around an instant, averaged over rotor vibration."""
        dt, readings, _ = self.span(t_ns - _RATE_WINDOW_NS // 2, t_ns + _RATE_WINDOW_NS // 2)
        return dt @ readings[:, :3] / dt.sum()

    def carry(self, state: ImuState, to_ns: int) -> ImuState:
        """The state at an earlier or a later time."""
        dt, readings, _ = self.span(*sorted((state.t_ns, to_ns)))
        if to_ns < state.t_ns:
            dt, readings = -dt[::-1], readings[::-1]
        R_WS, p_WS, v_W = state.R_WS.copy(), state.p_WS.copy(), state.v_W.copy()
        _reckon(R_WS, p_WS, v_W, dt, np.ascontiguousarray(readings - state.bias))
        return ImuState(to_ns, R_WS, p_WS, v_W, state.bias)


@kernel
def _reckon(R_WS: Mat3, p_WS: Vec3, v_W: Vec3, dt: Array, readings: Array) -> None:
    """The midpoint rule, which runs backwards exactly when the steps are negative."""
    for step in range(len(dt)):
        half_turn = exp(scaled(vector(readings[step], 0), dt[step] / 2))
        R_middle = product(matrix(R_WS, 0, 0), half_turn)
        force_W = apply(R_middle, vector(readings[step], 3))
        for axis in range(3):
            gained = (force_W[axis] + GRAVITY_W[axis]) * dt[step]
            p_WS[axis] += (v_W[axis] + gained / 2) * dt[step]
            v_W[axis] += gained
        put_matrix(R_WS, 0, 0, product(R_middle, half_turn), 1.0)
