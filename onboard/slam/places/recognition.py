"""Which place a scene shows when the drift is too uncertain to say. See docs/loop-closure.md#recognition."""

from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from onboard.slam.places.correction import Correction
from onboard.slam.places.landmarks import Resemblance, find_landmarks, resemblances
from onboard.slam.places.scene import Scene
from onboard.slam.places.store import Store

_SAME_GROUND = 0.08  # of its distance: two resemblances that put it nearer together than this agree
_GATE_SIGMAS = 4.0


class Recognition(NamedTuple):
    place: int
    T_WC: Array  # roughly, in the place's W


class _Claim(NamedTuple):
    """Where one resemblance puts the middle of the scene's ground."""

    recognition: Recognition
    atlas_epoch: int
    middle_A: Array


def recognise(scene: Scene, store: Store, wanted: Array) -> Recognition | None:
    """The best of the `wanted` places, unless the scene also looks like other ground where we might be."""
    drift, landmarks = store.drift, [place.landmarks for place in store.places]
    claims = [
        _claim(scene, store, each)
        for each in resemblances(find_landmarks(scene), landmarks, scene.distance_m)
    ]
    present_epoch, present_A = drift.knots.atlas_epoch[0], drift.knots[:1].to_A(scene.middle_W[None])[0]
    same_m = _SAME_GROUND * scene.distance_m

    def is_possible(claim: _Claim) -> bool:
        reach_m = same_m + _GATE_SIGMAS * drift.sigma_m(claim.recognition.place + 1, present_A)
        return claim.atlas_epoch != present_epoch or _apart_m(claim.middle_A, present_A) < reach_m

    best = next((each for each in claims if wanted[each.recognition.place] and is_possible(each)), None)
    if best is None:
        return None
    rivals = [each for each in claims if each.atlas_epoch == best.atlas_epoch and is_possible(each)]
    if any(_apart_m(each.middle_A, best.middle_A) > same_m for each in rivals):
        return None
    # In another frame we might be anywhere, so ground that repeats in our own is no evidence.
    repeats = any(not is_possible(each) for each in claims)
    return None if repeats and best.atlas_epoch != present_epoch else best.recognition


def _claim(scene: Scene, store: Store, resemblance: Resemblance) -> _Claim:
    index, turn, shift, _ = resemblance
    rise_m = store.places[index].middle_W[2] - scene.middle_W[2]
    T = Correction(0, 0, turn, np.array([shift.real, shift.imag, rise_m]), 0.0).near(np.zeros(3))
    knot = store.drift.knots[[index + 1]]
    middle_A = knot.to_A(pose.apply(T, scene.middle_W[None]))[0]
    return _Claim(Recognition(index, T @ scene.view.T_WC), int(knot.atlas_epoch[0]), middle_A)


def _apart_m(first: Array, second: Array) -> float:
    return float(np.linalg.norm((first - second)[:2]))
