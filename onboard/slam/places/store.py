"""The places, and which to keep. See docs/loop-closure.md#places."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.places.drift import MOST_PLACES, SIZE, Drift, Knots
from onboard.slam.places.place import Place
from onboard.slam.places.scene import Scene

# Two views are one step apart at this share of their distance to the side, or at this ratio of distances.
_STEP_ASIDE, _STEP_RATIO = 0.4, 1.4


@dataclass(frozen=True)
class Keepsake:
    """A new place, and where all the places then lay. From these a new process has the store again."""

    place: Place
    stamps_ns: Array  # of each place
    knots: Knots
    variances: Array


class Store:
    """Place k has knot k + 1 of `drift`. The oldest comes first."""

    def __init__(self, keepsakes: Iterable[Keepsake] = ()) -> None:
        self.places: list[Place] = []
        self.drift = Drift.empty()
        self.keepsakes: deque[Keepsake] = deque(maxlen=16)  # for any one thread to take
        by_stamp: dict[int, Place] = {}
        last = None
        for last in keepsakes:
            by_stamp[last.place.stamp_ns] = last.place
            by_stamp = {
                stamp_ns: by_stamp[stamp_ns] for stamp_ns in last.stamps_ns.tolist() if stamp_ns in by_stamp
            }
        if last:
            kept = np.isin(last.stamps_ns, list(by_stamp))
            variances = np.vstack([np.zeros(SIZE), last.variances[kept]])
            self.places = list(by_stamp.values())
            self.drift = Drift(self.drift.knots + last.knots[kept], variances)
        self._middles_W = np.array([place.middle_W for place in self.places]).reshape(-1, 3)

    def __len__(self) -> int:
        return len(self.places)

    @property
    def in_present_frame(self) -> Array:
        epochs = self.drift.knots.atlas_epoch
        return epochs[1:] == epochs[0]

    @property
    def middles_A(self) -> Array:
        return self.drift.knots[1:].to_A(self._middles_W)

    def steps_from(self, scene: Scene) -> Array:
        """To each place; infinite for one in another frame."""
        middle_A = self.drift.knots[:1].to_A(scene.middle_W[None])
        steps = _steps(middle_A, np.array([scene.distance_m]), self.middles_A, self._distances_m)[0]
        return np.where(self.in_present_frame, steps, math.inf)

    def add(self, scene: Scene) -> None:
        """When it is full, the place that an older one best stands in for gives way."""
        if len(self) >= MOST_PLACES:
            self._remove(self._most_redundant())
        place = Place.of(scene)
        self.places = [*self.places, place]
        self._middles_W = np.vstack([self._middles_W, place.middle_W])
        self.drift.add_knot()
        stamps_ns = np.array([each.stamp_ns for each in self.places])
        self.keepsakes.append(
            Keepsake(place, stamps_ns, self.drift.knots[1:].copy(), self.drift.variances[1:])
        )

    def _remove(self, k: int) -> None:
        self.places = self.places[:k] + self.places[k + 1 :]
        self._middles_W = np.delete(self._middles_W, k, axis=0)
        self.drift.remove_knot(k + 1)

    @property
    def _distances_m(self) -> Array:
        return np.linalg.norm(self._middles_W - self.drift.knots.p_WC[1:], axis=1)

    def _most_redundant(self) -> int:
        views, epochs = (self.middles_A, self._distances_m), self.drift.knots.atlas_epoch[1:]
        older = np.tri(len(self), k=-1, dtype=bool) & (epochs[:, None] == epochs)
        steps = np.where(older, _steps(*views, *views), math.inf).min(axis=1)
        return 1 + int(np.argmin(steps[1:]))


def _steps(first_A: Array, first_m: Array, second_A: Array, second_m: Array) -> Array:
    """From each first view to each second. A view is the middle of its ground, and how far off that is."""
    aside_m = np.linalg.norm(first_A[:, None] - second_A, axis=2)
    aside = aside_m / (_STEP_ASIDE * np.maximum(first_m[:, None], second_m))
    return np.hypot(aside, np.log(first_m[:, None] / second_m) / math.log(_STEP_RATIO))
