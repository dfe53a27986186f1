"""One aircraft's estimator, wired to its end of the link. Flight, bench and replay all feed this."""

import gc
from collections.abc import Callable, Iterable, Sequence

from onboard.link import slam_codec
from onboard.link.endpoint import Endpoint, Topic
from onboard.link.wire import Malformed
from onboard.slam.estimate import Status
from onboard.slam.estimator import Estimator
from onboard.slam.messages import Message, shifted
from onboard.slam.places.store import Keepsake
from onboard.slam.rehearsal import rehearse
from onboard.slam.rig import Rig
from onboard.slam.settings import SlamSettings

_OBJECTS_BETWEEN_COLLECTIONS = 50_000  # at Python's usual pace, collecting is an eighth of compiling
_GONE_S = 2.0


class Agent:
    """`work` belongs to the back thread, `view` to either, and the rest to the tracking thread."""

    def __init__(
        self,
        index: int,
        peers: Sequence[int],
        rig: Rig,
        settings: SlamSettings,
        link: Endpoint,
        keepsakes: Iterable[Keepsake] = (),
    ) -> None:
        self.index, self.peers, self.link = index, tuple(peers), link
        self.estimator = estimator = Estimator(index, rig, settings, keepsakes)
        self.start, self.stop, self.restart = estimator.start, estimator.stop, estimator.restart
        self.add_imu, self.add_range = estimator.add_imu, estimator.add_range
        self.track, self.predict, self.view = estimator.track, estimator.predict, estimator.view

    @property
    def status(self) -> Status:
        return self.estimator.status

    def take_keepsakes(self) -> list[Keepsake]:
        """Those that are new. Any one thread may call this."""
        keepsakes = self.estimator.keepsakes
        return [keepsakes.popleft() for _ in range(len(keepsakes))]

    def work(self, now_ns: int) -> bool:
        """Read the link, map, optimise and send. False if there was nothing to do."""
        inbox: list[tuple[int, Message]] = []
        for sender, payload in self.link.take(Topic.SLAM):
            try:
                message = slam_codec.decode(payload)
            except Malformed:
                self.link.count("malformed")
                continue
            inbox.append((sender, shifted(message, -self.link.clock(sender).offset_ns(now_ns))))
        heard = [peer for peer in self.peers if self.link.silence_s(peer, now_ns) < _GONE_S]
        busy, outbox = self.estimator.work(inbox, heard, now_ns)
        for peer, message in outbox:
            self.link.send(Topic.SLAM, slam_codec.encode(message), to=peer)
        return busy


def carried(message: Message) -> Message:
    """As it comes out at the other end of the link."""
    return slam_codec.decode(slam_codec.encode(message))


def warm_up(settings: SlamSettings, progress: Callable[[float], None] | None = None) -> None:
    """Compile or load every kernel, so that none is compiled in the air. `progress` goes from 0 to 1."""
    thresholds = gc.get_threshold()
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        rehearse(settings, carried, progress)
    finally:
        gc.set_threshold(*thresholds)
