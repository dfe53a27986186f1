"""A tile's picture: each image laid on the heights, and all of them blended. See docs/map.md#fusion."""

from collections.abc import Iterable
from typing import NamedTuple

import cv2
import numpy as np

from onboard.slam.arrays import Array, kernel
from onboard.slam.geometry.camera import View, project, to_camera
from onboard.slam.tracking.patches import CLEARANCE_STEP
from survey.dense.grid import MARGIN, ORTHO_ZOOM, SIDE, Grid, TileKey, first_centre
from survey.dense.stereo import DEPTH_STEP, DepthMap, Photo, Pinhole

_GAP_RADIUS = MARGIN // 2  # cells; closing a gap looks twice as far
_FEATHER_PX = 48.0  # over which an image fades out towards an obstruction
_MOST_LAYERS = 96


class Layer(NamedTuple):
    """One image on a tile's cells."""

    t_s: float
    log_grey: Array  # NaN where it does not show the cell


def bridge_gaps(height: Array) -> Array:
    """Heights to lay the images on, which span narrow holes. A plain roof looks the same at any height."""
    known = np.isfinite(height).astype(np.uint8)
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * _GAP_RADIUS + 1,) * 2)
    enclosed = cv2.morphologyEx(known, cv2.MORPH_CLOSE, disc) > 0
    surface, sigma = height.astype(np.float32), 1.0
    while sigma <= _GAP_RADIUS / 2:
        gaps = enclosed & np.isnan(surface)
        total, support = (
            cv2.GaussianBlur(each, (0, 0), sigma)
            for each in (np.nan_to_num(surface), np.isfinite(surface).astype(np.float32))
        )
        np.divide(total, support, out=surface, where=gaps & (support > 0.05))
        sigma *= 2
    return surface


def paint(
    grid: Grid, key: TileKey, surface: Array, sources: Iterable[tuple[DepthMap, Photo]], count: int
) -> tuple[Array, list[Layer]]:
    """The blend of `count` sources, NaN where none shows the surface; and an even sample of them."""
    points_W = _pixel_centres(grid, key, surface)
    total, weights, layers = np.zeros(points_W.shape[:2]), np.zeros(points_W.shape[:2]), []
    for number, (depths, photo) in enumerate(sources):
        grey, weight = _lay(photo.view, photo.image, photo.clearance, depths.pinhole, depths.depth, points_W)
        total += weight * grey
        weights += weight
        if number % (1 + count // _MOST_LAYERS) == 0:
            log_grey = log_cells(np.where(weight > 0, grey, np.float32(np.nan)))
            layers.append(Layer(photo.t_s, log_grey))
    return (total / np.where(weights > 0, weights, np.nan)).astype(np.float32), layers


def log_cells(grey: Array) -> Array:
    """The logarithm of each cell's grey, in which exposure and shade are sums."""
    return np.log1p(cv2.resize(grey, (SIDE, SIDE), interpolation=cv2.INTER_AREA))


def _pixel_centres(grid: Grid, key: TileKey, surface: Array) -> Array:
    def finer(values: Array, interpolation: int = cv2.INTER_LINEAR) -> Array:
        return cv2.resize(values, None, fx=ORTHO_ZOOM, fy=ORTHO_ZOOM, interpolation=interpolation)

    known = np.isfinite(surface).astype(np.float32)
    z = finer(np.nan_to_num(surface)) / np.where(finer(known, cv2.INTER_NEAREST) > 0, finer(known), np.nan)
    rows, columns = (np.indices(z.shape) + 0.5) / ORTHO_ZOOM - 0.5
    return grid.points(np.dstack([columns, rows, z]) + first_centre(key))


@kernel
def _lay(
    view: View, image: Array, clearance: Array, pinhole: Pinhole, depth: Array, points_W: Array
) -> tuple[Array, Array]:
    """An image's grey and weight at each point. The weight is 0 where it is hidden.

    Near and steep views weigh far the most. Weights fade towards an image's edges, which hides the seams.
    """
    T, (rows, columns), shape = pinhole.T_WV, image.shape, points_W.shape[:2]
    grey, weight = np.zeros(shape, np.float32), np.zeros(shape)
    for i in range(shape[0]):
        for j in range(shape[1]):
            x_W, y_W, z_W = points_W[i, j, 0], points_W[i, j, 1], points_W[i, j, 2]
            dx, dy, dz = x_W - T[0, 3], y_W - T[1, 3], z_W - T[2, 3]
            if np.isnan(z_W) or not _is_exposed(pinhole, depth, dx, dy, dz):
                continue
            u, v = project(view, x_W, y_W, z_W)
            if not (0 < u < columns - 1 and 0 < v < rows - 1):
                continue
            fade = u * (columns - 1 - u) * v * (rows - 1 - v) / (columns * rows) ** 2
            fade *= min(clearance[int(v) // CLEARANCE_STEP, int(u) // CLEARANCE_STEP] / _FEATHER_PX, 1.0)
            grey[i, j] = _bilinear(image, u, v)
            weight[i, j] = fade**2 * (view.camera.fx * dz / (dx * dx + dy * dy + dz * dz)) ** 6
    return grey, weight


@kernel
def _is_exposed(pinhole: Pinhole, depth: Array, dx: float, dy: float, dz: float) -> bool:
    """Whether the point at this offset from the camera is in the depth map's view, with nothing before it."""
    x, y, z = to_camera(pinhole.T_WV, dx, dy, dz)
    u, v = pinhole.cx + 0.5 + pinhole.focal_px * x / z, pinhole.cy + 0.5 + pinhole.focal_px * y / z
    if not (z > 0 and 0 <= u < depth.shape[1] and 0 <= v < depth.shape[0]):
        return False
    return not depth[int(v), int(u)] < (1 - DEPTH_STEP) * z


@kernel
def _bilinear(image: Array, u: float, v: float) -> float:
    column, row = int(u), int(v)
    right, down = u - column, v - row
    upper = image[row, column] * (1 - right) + image[row, column + 1] * right
    lower = image[row + 1, column] * (1 - right) + image[row + 1, column + 1] * right
    return upper + down * (lower - upper)
