"""A refined pose for each frame: the IMU's motion, bent to pass through the keyframes."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from formation.quaternion import quaternion_xyzw
from onboard.records.logs.writer import TRAJECTORY_HEADER, tum_line
from onboard.slam.arrays import Array, Table
from onboard.slam.geometry import rotation
from survey.flight import Aircraft, Flight
from survey.inertial import ImuState

_OVERHANG_NS = 2_000_000_000  # how far the IMU alone goes beyond the keyframes, as over initialisation


@dataclass
class Trajectory(Table):
    """The IMU's pose at each frame, stamped on its own clock."""

    t_ns: Array
    p_WS: Array
    q_WS: Array  # x, y, z, w

    def write_tum(self, path: Path) -> None:
        with path.open("w") as file:
            file.write(TRAJECTORY_HEADER)
            for t_ns, p_WS, q_WS in zip(self.t_ns, self.p_WS, self.q_WS, strict=True):
                file.write(tum_line(int(t_ns), p_WS.tolist(), q_WS.tolist()))


def trajectory(flight: Flight, index: int) -> Trajectory:
    count = len(flight.aircraft[index].recording.shots)
    frames = Trajectory(np.zeros(count, np.int64), np.full((count, 3), np.nan), np.zeros((count, 4)))
    for states in _states(flight, index):
        for shot, state in states.items():
            frames.t_ns[shot], frames.p_WS[shot] = state.t_ns, state.p_WS
            frames.q_WS[shot] = quaternion_xyzw(state.R_WS)
    return frames[np.isfinite(frames.p_WS[:, 0])]


def _states(flight: Flight, index: int) -> Iterator[dict[int, ImuState]]:
    """By shot, a few at a time."""
    aircraft, shots, linked = flight.aircraft[index], flight.keyframes.shot, set(flight.links().tolist())
    for k in np.flatnonzero(flight.keyframes.aircraft == index).tolist():
        start = flight.state(k)
        yield {shots[k]: start}
        if k - 1 not in linked:
            yield _beyond(aircraft, start, range(shots[k] - 1, -1, -1))
        if k in linked:
            yield _between(aircraft, start, flight.state(k + 1), range(shots[k] + 1, shots[k + 1]))
        else:
            yield _beyond(aircraft, start, range(shots[k] + 1, len(aircraft.recording.shots)))


def _beyond(aircraft: Aircraft, start: ImuState, shots: range) -> dict[int, ImuState]:
    states, state = {}, start
    for shot in shots:
        if abs(aircraft.imu_time_ns(shot) - start.t_ns) > _OVERHANG_NS:
            break
        state = states[shot] = aircraft.imu.carry(state, aircraft.imu_time_ns(shot))
    return states


def _between(aircraft: Aircraft, start: ImuState, end: ImuState, shots: range) -> dict[int, ImuState]:
    """What dead reckoning misses the end by is spread as white noise would most likely have made it."""
    states, state = {}, start
    for shot in shots:
        state = states[shot] = aircraft.imu.carry(state, aircraft.imu_time_ns(shot))
    arrived, span_ns = aircraft.imu.carry(state, end.t_ns), end.t_ns - start.t_ns
    turn, shift = rotation.log(end.R_WS @ arrived.R_WS.T), end.p_WS - arrived.p_WS
    slope = (end.v_W - arrived.v_W) * span_ns * 1e-9
    for shot, state in states.items():
        u = (state.t_ns - start.t_ns) / span_ns
        p_WS = state.p_WS + u * u * ((3 - 2 * u) * shift + (u - 1) * slope)
        states[shot] = state._replace(R_WS=rotation.exp(u * turn) @ state.R_WS, p_WS=p_WS)
    return states
