"""A peer's clock against ours, from stamps exchanged over the link. See docs/link.md#clocks.

A packet cannot arrive before it leaves. So each one out bounds the offset from above, and each
one back bounds it from below. We take the line through the middle of the widest corridor between
the two sets. Only the fastest packets each way touch it: jitter and spikes have no say.
"""

import numpy as np
from numpy.typing import NDArray

_KEPT_EXCHANGES = 120  # a minute's worth
_MAX_DRIFT = 300e-6  # two poor crystals at opposite limits
_DRIFT_EVIDENCE_NS = 1e9  # a slope must rest on packets this far apart, or it is taken as zero
_CONTRADICTION_NS = 2e6

_Bounds = NDArray[np.float64]  # a row of our times, and a row of the bounds on the offset at those
_NO_EXCHANGES = np.empty((4, 0), np.int64)


class PeerClock:
    """Converts stamps between a peer's clock and ours. Until it is `ready` they pass unchanged."""

    def __init__(self) -> None:
        # A column for each: when, and its bound from above; then the same from below.
        self._exchanges = _NO_EXCHANGES
        self._line = (0, 0, 0.0)  # our time, the offset then, its slope; replaced whole, for other threads
        self.round_trip_s = float("nan")  # of the latest exchange

    @property
    def ready(self) -> bool:
        return self._exchanges.size > 0

    @property
    def drift_ppm(self) -> float:
        """How much faster the peer's clock runs than ours."""
        return self._line[2] * 1e6

    def offset_ns(self, local_t_ns: int) -> int:
        """The peer's clock less ours."""
        t_ns, offset_ns, drift = self._line
        return offset_ns + round(drift * (local_t_ns - t_ns))

    def to_local(self, peer_t_ns: int) -> int:
        t_ns, offset_ns, drift = self._line
        unskewed_ns = peer_t_ns - offset_ns
        return unskewed_ns - round(drift / (1 + drift) * (unskewed_ns - t_ns))

    def add_exchange(self, sent_ns: int, peer_received_ns: int, peer_sent_ns: int, received_ns: int) -> None:
        """Take in one round trip. The first and last stamps are ours."""
        above_ns, below_ns = peer_received_ns - sent_ns, peer_sent_ns - received_ns
        self.round_trip_s = (above_ns - below_ns) * 1e-9
        newest = np.array([[sent_ns], [above_ns], [received_ns], [below_ns]], np.int64)
        exchanges = np.concatenate([self._exchanges[:, -_KEPT_EXCHANGES:], newest], axis=1)
        if not self._fit(exchanges):  # a clock has stepped, as after a suspend
            self._fit(exchanges := newest)
        self._exchanges = exchanges

    def forget(self) -> None:
        """Start afresh: the peer has restarted, perhaps with another clock."""
        self._exchanges = _NO_EXCHANGES

    def _fit(self, exchanges: NDArray[np.int64]) -> bool:
        """Set the line, unless the exchanges contradict each other."""
        t_ns, offset_ns = exchanges[2:, -1].tolist()  # an origin that keeps nanoseconds exact in a float
        above, below = (exchanges.reshape(2, 2, -1) - exchanges[2:, -1:]).astype(float)
        drift = _widest_corridor(above, below)
        ceiling = float((above[1] - drift * above[0]).min())
        floor = float((below[1] - drift * below[0]).max())
        if floor - ceiling > _CONTRADICTION_NS and exchanges.shape[1] > 1:
            return False
        self._line = (t_ns, offset_ns + round((ceiling + floor) / 2), drift)
        return True


def _widest_corridor(above: _Bounds, below: _Bounds) -> float:
    """The slope at which the gap between the bounds is widest. The gap is concave in the slope."""
    (t_above, ceilings), (t_below, floors) = above, below

    def widening(slope: float) -> float:
        lowest, highest = (ceilings - slope * t_above).argmin(), (floors - slope * t_below).argmax()
        return float(t_below[highest] - t_above[lowest])

    for sign in (1.0, -1.0):
        low, high = 1e-12, _MAX_DRIFT
        if sign * widening(sign * low) > _DRIFT_EVIDENCE_NS:
            for _ in range(20):
                middle = (low + high) / 2
                widens = sign * widening(sign * middle) > _DRIFT_EVIDENCE_NS
                low, high = (middle, high) if widens else (low, middle)
            return sign * low
    return 0.0
