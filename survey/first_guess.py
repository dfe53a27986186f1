"""Keyframes at the poses that the live estimator gave them, which is where refinement starts."""

from functools import reduce
from itertools import pairwise
from operator import add
from pathlib import Path

import numpy as np
from scipy.sparse.csgraph import connected_components

from onboard.records.recordings.recording import Recording
from onboard.slam.arrays import Array
from onboard.slam.geometry import rotation
from survey import NoMap
from survey.flight import MOST_KEYFRAMES, Aircraft, Flight, Keyframes
from survey.live import Live, Track

_KEYFRAME_INTERVAL_S = (0.5, 1.0)  # the longer on long flights; the ranges' spline allows no more
_BREAK_NS = 1_500_000_000  # without a pose for this long, an aircraft may have come back in a new frame
_SAME_FRAME_NS = 12_000_000  # the time offset in use moves a little between two logged values of it
_FEWEST_KEYFRAMES = 3


def first_guess(recording: Recording, live: dict[int, Live], scratch: Path) -> Flight:
    team = {index: Aircraft(each, scratch) for index, each in recording.aircraft.items()}
    flown_s = sum(each.shots[-1].t_ns - each.shots[0].t_ns for each in recording.aircraft.values()) * 1e-9
    interval_s = float(np.clip(flown_s / MOST_KEYFRAMES, *_KEYFRAME_INTERVAL_S))
    stretches = [
        (stretch.epoch[0], keyframes)
        for index, aircraft in team.items()
        for stretch in _stretches(live[index].track)
        if (keyframes := _keyframes(aircraft, live[index], stretch, recording.start_ns, interval_s))
    ]
    if len({keyframes.aircraft[0] for _, keyframes in stretches}) < 2:
        causes = [f" (the last cause: {each.last_cause})" for each in live.values() if each.last_cause]
        last_cause = causes[-1] if causes else ""
        raise NoMap(f"the estimator never tracked two aircraft while images were recorded{last_cause}")
    _number_pieces(stretches)
    return Flight(team, reduce(add, (keyframes for _, keyframes in stretches)), scratch)


def _stretches(track: Track) -> list[Track]:
    """Runs of poses in one frame, with no break."""
    breaks = np.flatnonzero((np.diff(track.epoch) != 0) | (np.diff(track.t_ns) > _BREAK_NS)) + 1
    return [track[first:end] for first, end in pairwise([0, *breaks, len(track)]) if end > first]


def _keyframes(
    aircraft: Aircraft, live: Live, stretch: Track, start_ns: int, interval_s: float
) -> Keyframes | None:
    """Evenly spaced frames of one stretch. The aircraft takes the calibration that the stretch ended with."""
    recording, t_ns, mounts = aircraft.recording, stretch.t_ns, live.mounts
    clouds = live.clouds[(live.clouds.t_ns >= t_ns[0]) & (live.clouds.t_ns <= t_ns[-1])]
    if not mounts or not clouds:
        return None
    mount = _nearest(mounts.t_ns, t_ns)
    stamps_ns = t_ns - np.rint(mounts.time_offset_s[mount] * 1e9).astype(np.int64)
    shots_ns = np.array([each.t_ns for each in recording.shots])
    shot = _nearest(shots_ns, stamps_ns)
    pictured = np.flatnonzero(np.abs(shots_ns[shot] - stamps_ns) < _SAME_FRAME_NS)
    t_s = np.array([recording.shared_ns(recording.shots[each]) - start_ns for each in shot]) * 1e-9
    rows = pictured[on_the_beat(t_s[pictured], interval_s)]
    if len(rows) < _FEWEST_KEYFRAMES:
        return None

    mounts, ground_W = mounts[mount[rows]], clouds.ground_W[_nearest(clouds.t_ns, t_ns[rows])]
    T_WC = np.array([stretch.T_WS(row) for row in rows]) @ mounts.T_SC
    turn = rotation.log(mounts.T_SC[-1, :3, :3] @ aircraft.rig.T_SC[:3, :3].T)
    aircraft.calibration[:] = *turn, mounts.time_offset_s[-1]
    return Keyframes(
        aircraft=np.full(len(rows), recording.index),
        shot=shot[rows],
        t_s=t_s[rows],
        piece=np.zeros(len(rows), int),
        T_WC=T_WC,
        motion=np.pad(stretch.v_W[rows], ((0, 0), (0, 6))),
        ground_C=(ground_W - T_WC[:, None, :3, 3]) @ T_WC[:, :3, :3],
    )


def on_the_beat(t_s: Array, interval_s: float) -> Array:
    """The frame nearest to each beat of the shared clock, so that a pair sees one sway and one shadow."""
    beats = np.rint(t_s / interval_s)
    misses = np.abs(t_s / interval_s - beats)
    order = np.lexsort((misses, beats))
    return order[np.unique(beats[order], return_index=True)[1]]


def _nearest(ascending: Array, values: Array) -> Array:
    return np.searchsorted(ascending[:-1] + np.diff(ascending) // 2, values)


def _number_pieces(stretches: list[tuple[int, Keyframes]]) -> None:
    """Stretches are in one frame if they have the same epoch at the same time."""
    epoch, begins, ends = np.array([(epoch, each.t_s[0], each.t_s[-1]) for epoch, each in stretches]).T
    together = (epoch == epoch[:, None]) & (begins <= ends[:, None]) & (ends >= begins[:, None])
    for (_, keyframes), piece in zip(stretches, connected_components(together)[1], strict=True):
        keyframes.piece[:] = piece
