"""Finds a place with no guess of where we are. See docs/loop-closure.md#recognition.

The image is laid on level ground at a size in metres, so tilt, lens and height drop out of the descriptors.
"""

import cmath
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from onboard.slam.arrays import Array, Table
from onboard.slam.places.overhead import CELL_PX, Overhead
from onboard.slam.places.scene import Scene
from onboard.slam.tracking.patches import CLEARANCE_STEP
from onboard.slam.tracking.pyramid import LEVELS

_FINEST_PIXEL = 1 / 340  # of the distance to the ground. It is rounded up to a power of two, in metres
_REACH = 0.8  # of that distance, each way from the middle of the view
_PATCH_PX, _BORDER_PX = 23, 12
_COUNT, _DESCRIPTOR_BYTES = 300, 32
_CONTRAST_GREY, _CORNER_GREY = 40.0, 12
_VOTES_EACH, _MOST_BITS = 4, 64
_CANDIDATES, _FITS_EACH = 6, 3
_TOLERANCE = 0.025  # of the distance: relief moves a landmark on the level ground
_SCALE_TOLERANCE = 0.15
_FEWEST_INLIERS = 10


@dataclass
class Landmarks(Table):
    """ORB keypoints of the ground seen from straight above."""

    xy_W: Array
    octave: Array  # their pixels are 2 to this power, in metres
    descriptors: Array


class Resemblance(NamedTuple):
    """A level point of the scene is at `turn * p + shift` in the place's W."""

    place: int  # its position in the list that was searched
    turn: complex
    shift: complex
    support: int


def find_landmarks(scene: Scene) -> Landmarks:
    """At two sizes of pixel, so that a view from half or twice the height has one in common."""
    octave = math.ceil(math.log2(_FINEST_PIXEL * scene.distance_m))
    pixel_m = 2.0**octave
    cells = math.ceil(2 * _REACH * scene.distance_m / pixel_m / CELL_PX)
    overhead = Overhead(scene.view, scene.middle_W, pixel_m, cells)
    orb = cv2.ORB.create(
        _COUNT, 2.0, 2, edgeThreshold=_BORDER_PX, patchSize=_PATCH_PX, fastThreshold=_CORNER_GREY
    )
    keypoints, descriptors = orb.detectAndCompute(*_picture(scene, overhead, pixel_m))
    pixels = np.array([each.pt for each in keypoints]).reshape(-1, 2)
    return Landmarks(
        overhead.ground_at(pixels),
        np.array([octave + each.octave for each in keypoints], np.int64),
        descriptors if keypoints else np.empty((0, _DESCRIPTOR_BYTES), np.uint8),
    )


def resemblances(seen: Landmarks, places: Sequence[Landmarks], distance_m: float) -> list[Resemblance]:
    """Every way in which the scene fits the places that look most like it, the best first."""
    votes = np.zeros(len(places))
    for octave in np.unique(seen.octave):
        stored = [each.descriptors[each.octave == octave] for each in places]
        owners = np.repeat(np.arange(len(places)), [len(each) for each in stored])
        rows = _matches(seen.descriptors[seen.octave == octave], np.vstack(stored), _VOTES_EACH)[1]
        votes += np.bincount(owners[rows], minlength=len(places))
    found = [
        Resemblance(int(place), *fit)
        for place in np.argsort(-votes, kind="stable")[:_CANDIDATES]
        for fit in _fits(seen, places[place], _TOLERANCE * distance_m)
    ]
    return sorted(found, key=lambda each: -each.support)


def _picture(scene: Scene, overhead: Overhead, pixel_m: float) -> tuple[Array, Array]:
    """At a standard contrast, with a mask of where nothing blocks the view."""
    levels, size_px = scene.pyramid.levels, pixel_m * scene.view.camera.fx / scene.distance_m
    level = min(max(math.floor(math.log2(size_px)), 0), LEVELS - 1)
    image, gain = overhead.of(levels[level], 2**level), _CONTRAST_GREY / max(float(levels[-1].std()), 1.0)
    clear = (overhead.of(scene.clearance, CLEARANCE_STEP) > 0).astype(np.uint8) * 255
    return (
        cv2.addWeighted(image, gain, image, 0.0, 128 - gain * float(levels[-1].mean())),
        cv2.erode(clear, np.ones((_PATCH_PX, _PATCH_PX), np.uint8)),
    )


def _matches(first: Array, second: Array, each: int) -> tuple[Array, Array]:
    """The rows of pairs that look alike, with up to `each` for a row of the first."""
    if not (len(first) and len(second)):
        return np.empty(0, np.int64), np.empty(0, np.int64)
    bits, rows = cv2.batchDistance(first, second, cv2.CV_32S, normType=cv2.NORM_HAMMING, K=each)
    alike = (bits < _MOST_BITS) & (rows >= 0)
    return np.nonzero(alike)[0], rows[alike]


def _fits(seen: Landmarks, place: Landmarks, tolerance_m: float) -> list[tuple[complex, complex, int]]:
    """The turn, shift and support of each. Ground that repeats within the place gives several."""
    pairs = np.empty((0, 4))
    for octave in np.intersect1d(seen.octave, place.octave):
        ours, theirs = seen[seen.octave == octave], place[place.octave == octave]
        first, second = _matches(ours.descriptors, theirs.descriptors, 2)
        pairs = np.vstack([pairs, np.hstack([ours.xy_W[first], theirs.xy_W[second]])])
    fits: list[tuple[complex, complex, int]] = []
    while len(pairs) >= _FEWEST_INLIERS and len(fits) < _FITS_EACH:
        matrix, inliers = cv2.estimateAffinePartial2D(
            pairs[:, :2].copy(), pairs[:, 2:].copy(), ransacReprojThreshold=tolerance_m, maxIters=1000
        )
        if matrix is None:
            break
        factor, agreeing = complex(*matrix[:, 0]), inliers.ravel() > 0
        support = len(np.unique(pairs[agreeing, 2:], axis=0))
        if support < _FEWEST_INLIERS or abs(abs(factor) - 1) > _SCALE_TOLERANCE:
            break
        turn, middle = cmath.rect(1.0, cmath.phase(factor)), pairs[agreeing].mean(axis=0)
        fits.append((turn, complex(*middle[2:]) - turn * complex(*middle[:2]), support))
        pairs = pairs[~agreeing]
    return fits
