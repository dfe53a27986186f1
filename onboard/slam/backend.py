"""The back thread's side of the estimator, from the first frame until the map is lost."""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from drivers.samples import RangeSample
from onboard.slam.estimate import MapView
from onboard.slam.initialisation.initialiser import Initialiser
from onboard.slam.mapping.mapper import Mapper
from onboard.slam.messages import DualsMessage, Handover, KeyframeMessage, Message, Offer, Ranges, Refusal
from onboard.slam.neighbours import Neighbourhood
from onboard.slam.places.atlas import Atlas
from onboard.slam.places.correction import Correction
from onboard.slam.rig import Rig
from onboard.slam.settings import SlamSettings
from onboard.slam.tracking.handoff import RawFrame, Snapshot, TrackedKeyframe

Outbox = list[tuple[int, Message]]
_Item = TypeVar("_Item")

_RANGE_QUEUE = 2048
_RIVAL_PATIENCE = 4  # messages, so that a straggler from an old frame costs us nothing


class Backend:
    """Tracking appends to the three queues and reads `snapshot`; all else belongs to the back thread."""

    def __init__(self, index: int, rig: Rig, settings: SlamSettings, atlas: Atlas) -> None:
        self._index, self._rig, self._settings, self._atlas = index, rig, settings, atlas
        self._initialiser = Initialiser(index, rig)
        self._mapper: Mapper | None = None
        self._neighbourhood = Neighbourhood(index)
        self._rival_messages = 0
        self._view_is_stale = False
        self.raw_frames: deque[RawFrame] = deque()
        self.keyframes: deque[TrackedKeyframe] = deque()
        self.ranges: deque[RangeSample] = deque(maxlen=_RANGE_QUEUE)
        self.imu_noise_ratio = 1.0
        self.wants_frames = True
        self.snapshot: Snapshot | None = None
        self.view: MapView | None = None
        self.fault = ""  # once set, the map is not to be used

    @property
    def cause(self) -> str:
        """Why there is no snapshot yet."""
        return self._initialiser.cause

    def work(
        self, inbox: Sequence[tuple[int, Message]], heard: Sequence[int], now_ns: int
    ) -> tuple[bool, Outbox]:
        """Returns whether there was anything to do, and what to send."""
        busy = bool(inbox or self.raw_frames or self.keyframes)
        if not (busy or (self._mapper and self._mapper.round_is_due(now_ns))):
            return False, []
        self._take_ranges()
        neighbours = self._neighbourhood.choose(heard, now_ns)
        try:
            outbox = self._initialise(inbox, neighbours, now_ns)
            if self._mapper:
                outbox += self._map(self._mapper, inbox, neighbours, heard, now_ns)
        except np.linalg.LinAlgError:
            self.fault = "the window's equations became singular"
            return True, []
        return True, outbox

    def _take_ranges(self) -> None:
        if samples := list(_drain(self.ranges)):
            ranges = Ranges(
                np.array([sample.t_ns for sample in samples], np.int64),
                np.array([sample.peer for sample in samples], np.int64),
                np.array([self._rig.uwb.corrected(sample.range_m) for sample in samples]),
            )
            self._initialiser.add_ranges(ranges)
            if self._mapper:
                self._mapper.add_ranges(ranges)

    def _initialise(
        self, inbox: Sequence[tuple[int, Message]], neighbours: Sequence[int], now_ns: int
    ) -> Outbox:
        initialiser = self._initialiser
        for frame in _drain(self.raw_frames):
            initialiser.add_frame(frame)
        for sender, message in inbox:
            if isinstance(message, Offer):
                initialiser.add_offer(sender, message)
            elif isinstance(message, Handover):
                initialiser.add_handover(message)
                if message.correction:
                    self._atlas.hear(sender, message.correction, now_ns)
            elif isinstance(message, Correction):
                self._atlas.hear(sender, message, now_ns)
            elif isinstance(message, Refusal):
                initialiser.cause = message.cause
            else:
                initialiser.note_flying(sender, message.epoch, now_ns)
                self._neighbourhood.note_mapping(sender, now_ns)
        outbox = [
            (peer, self._with_correction(each, now_ns)) for peer, each in initialiser.step(neighbours, now_ns)
        ]
        self.wants_frames = initialiser.wants_frames
        if self._mapper is None and initialiser.start:
            self._mapper = Mapper(self._index, self._rig, self._settings, initialiser.start)
            self.keyframes.append(self._mapper.first_keyframe)
            self._atlas.start_again(founding=initialiser.start.handover.correction is None)
        return outbox

    def _with_correction(self, message: Message, now_ns: int) -> Message:
        if isinstance(message, Handover) and self._mapper:
            return replace(message, correction=self._atlas.agreed(message.epoch, now_ns))
        return message

    def _map(
        self,
        mapper: Mapper,
        inbox: Sequence[tuple[int, Message]],
        neighbours: Sequence[int],
        heard: Sequence[int],
        now_ns: int,
    ) -> Outbox:
        outbox: Outbox = []
        changed = bool(self.keyframes)
        for keyframe in _drain(self.keyframes):
            mapper.pace.note(keyframe.stamp_ns, now_ns)
            outbox += mapper.add_own(keyframe, neighbours)
            self._view_is_stale = True
        for sender, message in inbox:
            if not isinstance(message, KeyframeMessage | DualsMessage):
                continue
            if message.epoch < mapper.epoch:  # a team that was split has two frames; the lower one stays
                self._rival_messages += 1
                if self._rival_messages > _RIVAL_PATIENCE:
                    self.fault = f"leaving our frame to join that of uav{sender}"
            elif message.epoch == mapper.epoch and isinstance(message, KeyframeMessage):
                mapper.add_peer(sender, message)
                changed = True
            elif message.epoch == mapper.epoch and isinstance(message, DualsMessage):
                mapper.add_duals(sender, message, now_ns)
        if mapper.round_is_due(now_ns):
            outbox += mapper.run_round(now_ns)
            self.fault = self.fault or mapper.health.fault
            changed = True
            if self._view_is_stale:
                outbox += self._review(mapper, heard, now_ns)
        if changed:
            self.snapshot = mapper.snapshot(self._atlas.agreed(mapper.epoch, now_ns), self._atlas.climb_point)
        return outbox

    def _review(self, mapper: Mapper, heard: Sequence[int], now_ns: int) -> Outbox:
        """Show a new keyframe to the atlas and to the log. Our opinion goes to every peer."""
        atlas, closure, self._view_is_stale = self._atlas, None, False
        if self._settings.loop_closure and self._settings.inertial_window and not mapper.health.suspect:
            closure = atlas.observe(mapper.take_scene(), now_ns)
        self.view = mapper.view(self.imu_noise_ratio, atlas.agreed(mapper.epoch, now_ns), closure)
        return [(peer, atlas.opinion) for peer in heard] if atlas.opinion else []


def _drain(queue: deque[_Item]) -> Iterator[_Item]:
    for _ in range(len(queue)):
        yield queue.popleft()
