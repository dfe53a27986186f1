"""One time axis for a set of logs, from the clock offsets that the link found in flight."""

from dataclasses import dataclass

import numpy as np

from onboard.records.logs.messages import Link
from onboard.records.logs.reader import FlightLog


@dataclass(frozen=True)
class ClockRelation:
    """An aircraft's clock reads `offset_ns` more than the shared one at `t_ns`, and gains `drift`."""

    t_ns: int = 0
    offset_ns: int = 0
    drift: float = 0.0

    def local_ns(self, shared_ns: int) -> int:
        return shared_ns + self.offset_ns + round(self.drift * (shared_ns - self.t_ns))

    def shared_ns(self, local_ns: int) -> int:
        unskewed_ns = local_ns - self.offset_ns
        return unskewed_ns - round(self.drift / (1 + self.drift) * (unskewed_ns - self.t_ns))


def relate_clocks(logs: dict[int, FlightLog]) -> dict[int, ClockRelation]:
    """The first aircraft's clock is the shared one. One that never heard any of the others is left out."""
    clocks = {min(logs): ClockRelation()}
    for _ in logs:  # each pass reaches the neighbours of those reached before
        for index in sorted(logs.keys() - clocks.keys()):
            offsets = []
            for known, clock in clocks.items():
                for known_ns, own_ns in _simultaneous(logs[known], logs[index]):
                    shared_ns = clock.shared_ns(known_ns)
                    offsets.append((shared_ns, own_ns - shared_ns))
            if offsets:
                clocks[index] = _line_through(sorted(offsets))
    return clocks


def _simultaneous(a: FlightLog, b: FlightLog) -> list[tuple[int, int]]:
    """Readings of both clocks at the same instants, according to either log."""

    def according_to(log: FlightLog, other: FlightLog) -> list[tuple[int, int]]:
        return [
            (link.t_ns, link.t_ns + peer.clock_offset_ns)
            for link in log[Link]
            for peer in link.peers
            if peer.peer == other.header.index
        ]

    return according_to(a, b) + [(a_ns, b_ns) for b_ns, a_ns in according_to(b, a)]


def _line_through(offsets: list[tuple[int, int]]) -> ClockRelation:
    """Through the medians of the two halves, which the rough first exchanges do not move."""
    t_ns, offset_ns = offsets[len(offsets) // 2]
    rows = np.array(offsets, np.int64) - [t_ns, offset_ns]
    if rows[-1, 0] - rows[0, 0] < 10e9:  # too short to show a drift
        return ClockRelation(t_ns, offset_ns + round(float(np.median(rows[:, 1]))))
    early, late = (np.median(half, axis=0) for half in np.array_split(rows, 2))
    drift = float((late[1] - early[1]) / max(late[0] - early[0], 1e9))
    return ClockRelation(t_ns + round(late[0]), offset_ns + round(late[1]), drift)
