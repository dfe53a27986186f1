"""Sub-pixel optical flow from the patch that a point was born with. See docs/estimator.md#patches.

A patch is a piece of the ground: its pixels, and the plane that they lie in. Any camera can warp it
to its own view, so the same kernels follow our points from frame to frame and find a peer's points in
our images. Aligning against the first patch, never the last frame, keeps a track from drifting.
"""

import math
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Vec3, subroutine
from onboard.slam.geometry.camera import View, project
from onboard.slam.tracking.pyramid import LEVELS

HALF = 6
SIDE = 2 * HALF + 1
AREA = SIDE * SIDE
GRID_X = np.tile(np.arange(-HALF, HALF + 1, dtype=np.float32), SIDE)
GRID_Y = np.repeat(np.arange(-HALF, HALF + 1, dtype=np.float32), SIDE)

CLEARANCE_STEP = 2 ** (LEVELS - 1)  # pixels for each cell of a map of the distance to what blocks the view


def all_clear(shape: tuple[int, ...]) -> Array:
    """The clearance of an image in which nothing blocks the view."""
    return np.full([math.ceil(side / CLEARANCE_STEP) for side in shape], 255, np.uint8)


@subroutine
def predict_warp(view: View, point: Vec3, origin: Vec3, axes: Array, nearer: float, warp: Array) -> None:
    """Fill the 2x3 map from patch to image, for the point at (1 + nearer) times its inverse depth."""
    shrink = 1.0 / (1.0 + nearer)
    dx = (point[0] - origin[0]) * shrink
    dy = (point[1] - origin[1]) * shrink
    dz = (point[2] - origin[2]) * shrink
    distance = math.sqrt(dx * dx + dy * dy + dz * dz)
    x, y, z = origin[0] + dx, origin[1] + dy, origin[2] + dz
    warp[0, 2], warp[1, 2] = project(view, x, y, z)
    for k in range(2):
        u, v = project(view, x + distance * axes[k, 0], y + distance * axes[k, 1], z + distance * axes[k, 2])
        warp[0, k], warp[1, k] = u - warp[0, 2], v - warp[1, 2]


@subroutine
def magnification(warp: Array) -> float:
    return math.sqrt(abs(warp[0, 0] * warp[1, 1] - warp[0, 1] * warp[1, 0]))


@subroutine
def level_of(warp: Array) -> int:
    """The level of the pyramid whose pixels are nearest in size to the warped patch's."""
    level, size = 0, magnification(warp)
    while level < LEVELS - 1 and size > math.sqrt(2.0) * (1 << level):
        level += 1
    return level


@subroutine
def shift_to_level(warp: Array, du: float, dv: float, level: int) -> None:
    warp[0, 2] += du
    warp[1, 2] += dv
    shrink = 1.0 / (1 << level)
    for row in range(2):
        for column in range(3):
            warp[row, column] *= shrink


@subroutine
def inside(image: Array, warp: Array) -> bool:
    reach_u, reach_v = HALF * (abs(warp[0, 0]) + abs(warp[0, 1])), HALF * (abs(warp[1, 0]) + abs(warp[1, 1]))
    return bool(
        reach_u + 0.01 < warp[0, 2] < image.shape[1] - 1.01 - reach_u
        and reach_v + 0.01 < warp[1, 2] < image.shape[0] - 1.01 - reach_v
    )


@subroutine
def is_visible(image: Array, clearance: Array, warp: Array) -> bool:
    if not inside(image, warp):
        return False
    row, column = int(warp[1, 2]) // CLEARANCE_STEP, int(warp[0, 2]) // CLEARANCE_STEP
    return bool(clearance[row, column] > HALF * magnification(warp))


class Sampler(NamedTuple):
    """Room for one patch's samples, and for what they are made from."""

    samples: Array
    places: Array
    fractions: Array
    corners: Array

    @classmethod
    def new(cls) -> "Sampler":
        floats, integers = np.empty((3, AREA), np.float32), np.empty((2, AREA), np.uint32)
        return cls(floats[0], integers[0], floats[1:], integers[1])


@subroutine
def sample(image: Array, warp: Array, sampler: Sampler) -> None:
    """Bilinear samples of the image on the warped patch grid, which must lie inside it.

    Only fetching the pixels cannot use vector instructions, so that has a loop to itself.
    """
    samples, places, fractions, corners = sampler
    pixels, width = image.flat, np.uint32(image.shape[1])
    ux, uy, u0 = np.float32(warp[0, 0]), np.float32(warp[0, 1]), np.float32(warp[0, 2])
    vx, vy, v0 = np.float32(warp[1, 0]), np.float32(warp[1, 1]), np.float32(warp[1, 2])
    for i in range(AREA):
        u, v = u0 + ux * GRID_X[i] + uy * GRID_Y[i], v0 + vx * GRID_X[i] + vy * GRID_Y[i]
        column, row = np.int32(u), np.int32(v)
        fractions[0, i], fractions[1, i] = u - np.float32(column), v - np.float32(row)
        places[i] = row * width + column
    one = np.uint64(1)  # unsigned indices need no test for wrapping around
    for i in range(AREA):
        above = np.uint64(places[i])
        below = above + width
        corners[i] = (
            pixels[above] | pixels[above + one] << 8 | pixels[below] << 16 | pixels[below + one] << 24
        )
    for i in range(AREA):
        a, b = np.float32(np.int32(corners[i] & 255)), np.float32(np.int32(corners[i] >> 8 & 255))
        c, d = np.float32(np.int32(corners[i] >> 16 & 255)), np.float32(np.int32(corners[i] >> 24))
        top, bottom = a + fractions[0, i] * (b - a), c + fractions[0, i] * (d - c)
        samples[i] = top + fractions[1, i] * (bottom - top)


@subroutine
def dot(a: Array, b: Array) -> float:
    total = np.float32(0.0)
    for i in range(AREA):
        total += a[i] * b[i]
    return float(total)


@subroutine
def normalise(values: Array) -> float:
    """Bring values to zero mean and unit length, which removes exposure. Returns the old length."""
    mean = np.float32(0.0)
    for i in range(AREA):
        mean += values[i]
    mean /= np.float32(AREA)
    for i in range(AREA):
        values[i] -= mean
    length = math.sqrt(dot(values, values)) + 1e-6
    gain = np.float32(1.0 / length)
    for i in range(AREA):
        values[i] *= gain
    return length
