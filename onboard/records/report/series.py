"""A run's logs as arrays on one time axis, ready to draw."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onboard.records.logs import messages
from onboard.records.logs.reader import FlightLog
from onboard.records.logs.timeline import ClockRelation, relate_clocks
from onboard.records.report.evaluation import Evaluation
from onboard.slam.arrays import Array

GAP_S = 0.5  # a line is broken where poses are further apart than this


@dataclass
class Track:
    """One aircraft. Positions are in the truth's frame if there is one, else in the shared frame."""

    index: int
    log: FlightLog
    clock: ClockRelation
    start_ns: int
    alignments: dict[int, tuple[Array, Array]]

    @property
    def name(self) -> str:
        return f"uav{self.index}"

    def seconds(self, t_ns: Array | list[int]) -> Array:
        """From the run's first frame."""
        return np.array([self.clock.shared_ns(int(each)) - self.start_ns for each in t_ns]) * 1e-9

    def series(self, kind: type[messages.Message], field: str) -> tuple[Array, Array]:
        """The times and values of one field."""
        found = self.log[kind]
        return self.seconds([each.t_ns for each in found]), np.array([getattr(each, field) for each in found])

    @cached_property
    def t_s(self) -> Array:
        return self.seconds([each.t_ns for each in self.log[messages.Motion]])

    @cached_property
    def epoch(self) -> Array:
        return np.array([each.epoch for each in self.log[messages.Motion]], np.int64)

    @cached_property
    def depth_m(self) -> Array:
        return np.array([each.depth_m if each.depth_m > 0 else np.nan for each in self.log[messages.Motion]])

    @cached_property
    def position(self) -> Array:
        position = np.reshape([each.p_WS for each in self.log[messages.Motion]], (-1, 3))
        for epoch in np.unique(self.epoch).tolist():
            position[self.epoch == epoch] = self._aligned(position[self.epoch == epoch], epoch)
        return position

    @cached_property
    def camera_position(self) -> Array:
        """In the shared frame."""
        motions = self.log[messages.Motion]
        p_WS = np.reshape([each.p_WS for each in motions], (-1, 3))
        q_WS = np.reshape([each.q_WS for each in motions], (-1, 4))
        p_SC = self.log.header.rig.T_SC[:3, 3]
        xyz, w = q_WS[:, :3], q_WS[:, 3:]
        return p_WS + p_SC + 2 * np.cross(xyz, np.cross(xyz, p_SC) + w * p_SC)  # p_SC, turned by q_WS

    def broken(self, values: Array) -> Array:
        """One value for each pose, with a NaN wherever a line should not be drawn through."""
        breaks = np.flatnonzero((np.diff(self.t_s) > GAP_S) | (np.diff(self.epoch) != 0)) + 1
        return np.insert(values.astype(float), breaks, np.nan, axis=0)

    def map_points(self) -> Array:
        clouds = [np.empty((0, 3))]
        for cloud in self.log[messages.PointCloud] if len(self.t_s) else ():
            nearest = np.argmin(np.abs(self.t_s - self.seconds([cloud.t_ns])))
            clouds.append(
                self._aligned(np.frombuffer(cloud.data, "<f4").reshape(-1, 3), int(self.epoch[nearest]))
            )
        points = np.vstack(clouds)
        return points[np.isfinite(points).all(axis=1)]

    def closures(self) -> Array:
        """The two ends of each."""
        ends = [
            self._aligned(np.array([each.p_WC, each.place_p_WC]), each.epoch)
            for each in self.log[messages.Closure]
        ]
        return np.reshape(ends, (-1, 2, 3))

    def baseline_m(self, team: list["Track"]) -> Array:
        """To the nearest peer at each pose, as estimated; NaN where none has a pose in the same frame."""
        nearest = np.full(len(self.t_s), np.nan)
        for peer in team:
            if peer is not self and len(peer.t_s):
                after = np.minimum(np.searchsorted(peer.t_s, self.t_s), len(peer.t_s) - 1)
                together = (np.abs(peer.t_s[after] - self.t_s) < GAP_S) & (peer.epoch[after] == self.epoch)
                there = np.column_stack(
                    [np.interp(self.t_s, peer.t_s, axis) for axis in peer.camera_position.T]
                )
                distance = np.linalg.norm(there - self.camera_position, axis=1)
                nearest = np.fmin(nearest, np.where(together, distance, np.nan))
        return nearest

    def _aligned(self, points: Array, epoch: int) -> Array:
        R, shift = self.alignments.get(epoch, (np.eye(3), np.zeros(3)))
        return points @ R.T + shift


def tracks_of(logs: dict[int, FlightLog], evaluation: Evaluation | None) -> list[Track]:
    """Aircraft that never heard each other are drawn as if they had started together."""
    first_ns = {
        index: min((found[0].t_ns for kind in messages.TOPICS if (found := log[kind])), default=0)
        for index, log in logs.items()
    }
    first_ns |= {index: found[0].t_ns for index, log in logs.items() if (found := log[messages.FrameResult])}
    clocks = relate_clocks(logs)
    start_ns = min(clock.shared_ns(first_ns[index]) for index, clock in clocks.items())
    alignments = evaluation.alignments if evaluation else {}
    return [
        Track(
            index, log, clocks.get(index, ClockRelation(0, first_ns[index] - start_ns)), start_ns, alignments
        )
        for index, log in logs.items()
    ]
