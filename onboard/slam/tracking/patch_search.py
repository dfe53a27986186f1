"""Finds each patch where its depth, and the image before, allow it to be. See docs/estimator.md#patches."""

import math
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Vec3, bare_kernel, subroutine
from onboard.slam.geometry.camera import View, project
from onboard.slam.mapping.points import Points
from onboard.slam.tracking.patch_alignment import Template, align_patch, prepare, shift_sigma
from onboard.slam.tracking.patches import (
    Sampler,
    dot,
    inside,
    is_visible,
    level_of,
    magnification,
    normalise,
    predict_warp,
    sample,
    shift_to_level,
)

_MIN_CORRELATION = 0.75
RIVAL_MARGIN = 0.06  # a second peak this close to the best is a repeating pattern
_SEARCH_SIGMAS = 2.5
_FURTHEST = -0.95  # change of inverse depth, as a share of it
_SEARCH_STEP_PX = 1.25
_MAX_SEARCH_STEPS = 160
_TRAIL_SIGMA_PX = 0.3


class Trail(NamedTuple):
    """What earlier images showed of each patch."""

    last_view: View  # of the image before
    pixels: Array  # in that image; NaN if it was not found there
    stretches: Array  # when it was last found

    @classmethod
    def blank(cls, view: View, count: int) -> "Trail":
        return cls(view, np.full((count, 2), np.nan), np.zeros((count, 4)))


class Found(NamedTuple):
    """A row for each patch. The pixel and its sigma are NaN if it was not found."""

    pixels: Array
    sigmas_px: Array
    stretches: Array  # (4): how its shape differed from the prediction
    slips_px: Array  # from where it was expected
    in_view: Array

    @classmethod
    def nothing(cls, trail: Trail) -> "Found":
        count = len(trail.pixels)
        pixels, sigmas_px = np.full((count, 2), np.nan), np.full(count, np.nan)
        return cls(pixels, sigmas_px, trail.stretches.copy(), np.zeros(count), np.zeros(count, bool))


class _Room(NamedTuple):
    """All the memory that a search needs, so that no patch allocates any."""

    template: Template
    sampler: Sampler
    warp: Array
    stretch: Array
    scores: Array


class _Guess(NamedTuple):
    """Where a patch is thought to be, before the image is looked at."""

    nearer: float  # a change of its inverse depth, as a share of that
    doubt: float  # the standard deviation of that change
    du: float  # what is left over, in pixels
    dv: float


@subroutine
def _project_nearer(view: View, point: Vec3, origin: Vec3, nearer: float) -> tuple[float, float]:
    shrink = 1.0 / (1.0 + nearer)
    return project(
        view,
        origin[0] + (point[0] - origin[0]) * shrink,
        origin[1] + (point[1] - origin[1]) * shrink,
        origin[2] + (point[2] - origin[2]) * shrink,
    )


@subroutine
def _follow_trail(view: View, pixel: Array, point: Vec3, origin: Vec3, doubt: float) -> _Guess:
    """What a point's pixel in the image before says."""
    if np.isnan(pixel[0]):
        return _Guess(0.0, doubt, 0.0, 0.0)
    u, v = _project_nearer(view, point, origin, 0.0)
    near_u, near_v = _project_nearer(view, point, origin, 0.1)
    du, dv = 10.0 * (near_u - u), 10.0 * (near_v - v)
    variance = 1.0 / ((du * du + dv * dv) / _TRAIL_SIGMA_PX**2 + 1.0 / doubt**2)
    nearer = max(variance * (du * (pixel[0] - u) + dv * (pixel[1] - v)) / _TRAIL_SIGMA_PX**2, _FURTHEST)
    u, v = _project_nearer(view, point, origin, nearer)
    if np.isnan(u + variance):
        return _Guess(0.0, doubt, 0.0, 0.0)
    return _Guess(nearer, math.sqrt(variance), pixel[0] - u, pixel[1] - v)


@subroutine
def _needs_search(view: View, point: Vec3, origin: Vec3, guess: _Guess, level: int) -> bool:
    """Whether the depth's doubt could put the patch beyond the alignment's reach."""
    u, v = _project_nearer(view, point, origin, guess.nearer)
    near_u, near_v = _project_nearer(view, point, origin, guess.nearer + _SEARCH_SIGMAS * guess.doubt)
    return not math.hypot(near_u - u, near_v - v) < _SEARCH_STEP_PX * (1 << level)  # NaN is behind the camera


@subroutine
def _search_depth(
    view: View, image: Array, level: int, shape: tuple[Vec3, Vec3, Array], guess: _Guess, room: _Room
) -> float:
    """The change of inverse depth at which the patch fits best; NaN if none stands out."""
    point, origin, axes = shape
    furthest = max(guess.nearer - _SEARCH_SIGMAS * guess.doubt, _FURTHEST)
    nearest = guess.nearer + _SEARCH_SIGMAS * guess.doubt
    far_u, far_v = _project_nearer(view, point, origin, furthest)
    near_u, near_v = _project_nearer(view, point, origin, nearest)
    length = math.hypot(near_u - far_u, near_v - far_v) / (1 << level)
    steps = int(min(length / _SEARCH_STEP_PX + 1, _MAX_SEARCH_STEPS)) if length > 0.0 else _MAX_SEARCH_STEPS
    scores, warp, best = room.scores[: steps + 3], room.warp, 0
    for step in range(len(scores)):  # there is one more at each end
        scores[step] = 0.0
    for step in range(steps + 1):
        predict_warp(view, point, origin, axes, furthest + (nearest - furthest) * step / steps, warp)
        shift_to_level(warp, guess.du, guess.dv, level)
        if inside(image, warp):
            sample(image, warp, room.sampler)
            normalise(room.sampler.samples)
            scores[step + 1] = dot(room.template.values, room.sampler.samples)
            if scores[step + 1] > scores[best]:
                best = step + 1
    if _has_rival(scores, best):
        return math.nan
    return furthest + (nearest - furthest) * (best - 1) / steps


@subroutine
def _has_rival(scores: Array, best: int) -> bool:
    for i in range(1, len(scores) - 1):
        is_peak = scores[i] >= scores[i - 1] and scores[i] >= scores[i + 1]
        if i != best and is_peak and scores[i] > scores[best] - RIVAL_MARGIN:
            return True
    return False


def find_patches(
    view: View,
    levels: tuple[Array, ...],
    clearance: Array,
    points: Points,
    trail: Trail,
    sought: Array,
    found: Found,
) -> None:
    """Fill the rows of `found` that are in the mask `sought`."""
    shapes = points.position, points.depth_doubts(), points.origin, points.axes, points.descriptor
    room = _Room(
        Template.new(), Sampler.new(), np.empty((2, 3)), np.empty(4), np.empty(_MAX_SEARCH_STEPS + 3)
    )
    _find_patches(view, levels, clearance, shapes, trail, sought, found, room)


@bare_kernel
def _find_patches(
    view: View,
    levels: tuple[Array, ...],
    clearance: Array,
    shapes: tuple[Array, Array, Array, Array, Array],
    trail: Trail,
    sought: Array,
    found: Found,
    room: _Room,
) -> None:
    points, doubts, origins, axes, patches = shapes
    template, sampler, warp, stretch, _ = room
    for i in range(len(points)):
        if not sought[i]:
            continue
        found.pixels[i, 0] = found.pixels[i, 1] = found.sigmas_px[i] = math.nan
        for k in range(4):
            stretch[k] = found.stretches[i, k] = trail.stretches[i, k]
        point, origin = points[i], origins[i]
        guess = _follow_trail(trail.last_view, trail.pixels[i], point, origin, doubts[i] + 1e-9)
        predict_warp(view, point, origin, axes[i], guess.nearer, warp)
        shift_to_level(warp, guess.du, guess.dv, 0)
        found.in_view[i] = is_visible(levels[0], clearance, warp)
        if not found.in_view[i]:
            continue

        level = level_of(warp)
        image, scale = levels[level], 1 << level
        stiffness = prepare(patches[i], template)
        if _needs_search(view, point, origin, guess, level):
            nearer = _search_depth(view, image, level, (point, origin, axes[i]), guess, room)
            predict_warp(view, point, origin, axes[i], nearer, warp)
            shift_to_level(warp, guess.du, guess.dv, 0)
        expected_u, expected_v = warp[0, 2], warp[1, 2]
        shift_to_level(warp, 0.0, 0.0, level)
        correlation = align_patch(image, template, stiffness, warp, stretch, sampler)
        if not correlation > _MIN_CORRELATION:
            continue

        u, v = warp[0, 2] * scale, warp[1, 2] * scale
        found.pixels[i, 0], found.pixels[i, 1] = u, v
        found.sigmas_px[i] = shift_sigma(template, correlation) * max(magnification(warp) * scale, 1.0)
        found.slips_px[i] = math.hypot(u - expected_u, v - expected_v)
        for k in range(4):
            found.stretches[i, k] = stretch[k]
