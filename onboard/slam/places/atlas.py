"""When to store a place, when to look for one, and what the team agrees on. See docs/loop-closure.md."""

import copy
import math
from collections.abc import Iterable

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.estimate import ClimbPoint, Closure
from onboard.slam.geometry import rotation
from onboard.slam.places.climb import Climb, Glimpses
from onboard.slam.places.correction import Correction, agreed, level_factor
from onboard.slam.places.recognition import recognise
from onboard.slam.places.scene import Scene
from onboard.slam.places.store import Keepsake, Store
from onboard.slam.places.verification import Sighted, verify
from onboard.slam.tracking.flow import WIDE_SEARCH_PX

_FEWEST_POINTS, _FEWEST_TO_STORE = 12, 40
_OPINION_LASTS_NS = 3_000_000_000
_LOOK_PERIOD_NS, _RECOGNITION_PERIOD_NS = 1_000_000_000, 2_000_000_000
_CHECK_PERIOD_NS = 20_000_000_000  # however sure we are
_REST_NS = 4_000_000_000  # before a place is looked for again: its errors would be the same
_SETTLING_NS = 2_000_000_000  # of a new map, before its shape is worth keeping
_YOUNGEST_NS = 8_000_000_000  # the window still holds what a newer place knows
_FURTHEST_STEPS = 2.2  # which is twice or half the height
_WORTH_A_LOOK = 0.003  # the sigma of the drift since a place, over the distance to the ground
_PATIENCE = 3  # misses in a row, after which we doubt where we are rather than the places
_REACH_SIGMAS = 3.0
_FOUND_SIGMA = 0.05  # of the distance: so loose that the closure which follows decides


class Atlas:
    """It outlives the window's maps. All but `glimpses` and `store.keepsakes` belongs to the back thread."""

    def __init__(self, keepsakes: Iterable[Keepsake] = ()) -> None:
        self.store = Store(keepsakes)
        self.glimpses = Glimpses()
        self._climb: Climb | None = None  # in the first place's W
        self._heard: dict[int, tuple[int, Correction]] = {}
        self.start_again(founding=True)

    def hear(self, peer: int, opinion: Correction, now_ns: int) -> None:
        self._heard[peer] = now_ns, opinion

    def start_again(self, founding: bool) -> None:
        """A new map has begun, in a new W or in a neighbour's."""
        self.opinion: Correction | None = None  # our own, once the map has shown us a scene
        self.climb_point: ClimbPoint | None = None  # in W as it is now
        self._founding, self._misses = founding, 0
        self._look_ns = self._recognition_ns = self._settled_ns = 0  # when each is due
        self._resting: dict[int, int] = {}  # until when, by a place's stamp

    def agreed(self, epoch: int, now_ns: int) -> Correction:
        """The team's correction for this W. Until we have an opinion, even an old one will do."""
        heard = [each for each in self._heard.values() if each[1].epoch == epoch]
        opinions = [opinion for heard_ns, opinion in heard if now_ns - heard_ns < _OPINION_LASTS_NS]
        if self.opinion:
            return agreed([self.opinion, *opinions])
        return agreed(opinions or [opinion for _, opinion in heard] or [Correction.none(epoch)])

    def observe(self, scene: Scene, now_ns: int) -> Closure | None:
        if len(scene.points) < _FEWEST_POINTS:
            return None
        store, drift, team = self.store, self.store.drift, self.agreed(scene.epoch, now_ns)
        if self.opinion is None:
            drift.begin(scene, team)
            self._settled_ns = scene.stamp_ns + _SETTLING_NS
        else:
            drift.advance(scene)
        if team.atlas_epoch != drift.knots.atlas_epoch[0]:
            drift.move_into(team, scene.distance_m)
        closure = self._close_loop(scene) if len(store) and scene.stamp_ns >= self._look_ns else None
        sound = len(scene.points) >= _FEWEST_TO_STORE and scene.stamp_ns >= self._settled_ns
        if sound and store.steps_from(scene).min(initial=math.inf) > 1:
            glimpses = self.glimpses.take()
            if not len(store):
                self._climb = Climb(scene, glimpses)
            store.add(scene)
            self._resting[scene.stamp_ns] = scene.stamp_ns + _YOUNGEST_NS
        self.opinion = store.drift.correction(scene.epoch)
        self.climb_point = self._follow_climb(self.opinion)
        return closure

    def _follow_climb(self, opinion: Correction) -> ClimbPoint | None:
        climb = self._climb
        if climb is None:
            return None
        climb.follow()
        if not (climb.finished and self.store.in_present_frame[0]):
            return None
        return ClimbPoint(
            climb.stamp_ns, opinion.undone(self.store.drift.knots[1:2].to_A(climb.p_WS[None])[0])
        )

    def _close_loop(self, scene: Scene) -> Closure | None:
        store, drift = self.store, self.store.drift
        self._resting = {stamp: until for stamp, until in self._resting.items() if until > scene.stamp_ns}
        steps, middles_A = store.steps_from(scene), store.middles_A
        near = np.flatnonzero(steps < _FURTHEST_STEPS).tolist()
        near = [k for k in near if store.places[k].stamp_ns not in self._resting]
        sigmas = {k: drift.sigma_m(k + 1, middles_A[k]) / scene.distance_m for k in near}
        reaches_px = {k: _REACH_SIGMAS * sigma * scene.view.camera.fx for k, sigma in sigmas.items()}

        wanted = self._in_senior_frames()
        wanted[[k for k in near if reaches_px[k] > WIDE_SEARCH_PX]] = True
        if wanted.any() and scene.stamp_ns >= self._recognition_ns:
            self._recognition_ns = scene.stamp_ns + _RECOGNITION_PERIOD_NS
            found = recognise(scene, store, wanted)
            if found and (sighted := verify(scene, store.places[found.place], found.T_WC, WIDE_SEARCH_PX)):
                return self._accept(scene, found.place, sighted)

        within_reach = [k for k in near if not wanted[k]]
        # The most is learnt from a place that we have drifted far from, and that fills the view.
        index = max(within_reach, key=lambda k: sigmas[k] / (1 + steps[k] ** 2), default=None)
        check_is_due = self._misses or scene.stamp_ns >= self._look_ns + _CHECK_PERIOD_NS
        if index is None or not (sigmas[index] > _WORTH_A_LOOK or check_is_due):
            return None
        place, self._look_ns = store.places[index], scene.stamp_ns + _LOOK_PERIOD_NS
        self._resting[place.stamp_ns] = scene.stamp_ns + _REST_NS
        sighted = verify(scene, place, drift.predict(index + 1, scene.view.T_WC), reaches_px[index])
        closure = self._accept(scene, index, sighted) if sighted else None
        self._misses += closure is None
        if self._misses >= _PATIENCE:
            drift.loosen(sigmas[index] * scene.distance_m, scene.distance_m)
        return closure

    def _in_senior_frames(self) -> Array:
        """A mask of the places whose frame we would give ours up for."""
        epochs, present = self.store.drift.knots.atlas_epoch, self.store.in_present_frame
        stored_earlier = np.cumsum(present) == 0
        is_new = self._founding and (self.opinion is None or self.opinion.atlas_epoch == self.opinion.epoch)
        return stored_earlier & (is_new | (epochs[1:] < epochs[0]))

    def _accept(self, scene: Scene, index: int, sighted: Sighted) -> Closure | None:
        drift, knot = self.store.drift, index + 1
        found_again = not self.store.in_present_frame[index]
        if found_again:
            drift = copy.deepcopy(drift)  # the gate may yet refuse it
            drift.move_into(self._correction_by(scene, knot, sighted), scene.distance_m)
        before_A = drift.knots.p_AC[0].copy()
        if not drift.update(knot, scene, sighted):
            return None
        self.store.drift, self._misses = drift, 0
        return Closure(
            place_t_ns=self.store.places[index].stamp_ns,
            epoch=int(drift.knots.atlas_epoch[0]),
            p_WC=drift.knots.p_AC[0].copy(),
            place_p_WC=drift.knots.p_AC[knot].copy(),
            shift_m=rotation.norm(drift.knots.p_AC[0] - before_A),
            inliers=sighted.inliers,
            found_again=found_again,
        )

    def _correction_by(self, scene: Scene, knot: int, sighted: Sighted) -> Correction:
        theirs = self.store.drift.knots[[knot]]
        factor = level_factor(theirs.R_AW[0] @ sighted.T_WC[:3, :3] @ scene.view.T_WC[:3, :3].T, 1.0)
        sigma_m = _FOUND_SIGMA * scene.distance_m
        unplaced = Correction(scene.epoch, int(theirs.atlas_epoch[0]), factor, np.zeros(3), sigma_m)
        return unplaced.taking(scene.p_WC, theirs.to_A(sighted.T_WC[None, :3, 3])[0])
