"""The default front end: find each point's patch where the IMU says that it is."""

import math

import cv2
import numpy as np

from onboard.slam.arrays import Array, bare_kernel
from onboard.slam.geometry.camera import View, pixels_of, rays_and_depths, rays_of
from onboard.slam.mapping.points import Points, Sightings, Stage
from onboard.slam.tracking.patch_search import RIVAL_MARGIN, Found, Trail, find_patches
from onboard.slam.tracking.patches import HALF, SIDE, level_of, predict_warp
from onboard.slam.tracking.pyramid import Pyramid
from onboard.slam.tracking.ransac import MIN_INLIERS, locate_camera

_ENOUGH_FOUND = 0.4  # of the points that should be found; with fewer, the predicted pose is suspect
_POOR_PREDICTION_PX = 1.2  # the median slip; beyond this, many patches were out of the alignment's reach
WIDE_SEARCH_PX = 30
_WIDE_SEARCH_POINTS = 32
_WIDE_SEARCH_CORRELATION = 0.7
_PEAK_REACH = 3  # pixels; beyond this, a high score is a rival
_LOCATING_SIGMA_PX = 0.5


def sight(view: View, pyramid: Pyramid, clearance: Array, points: Points) -> Sightings:
    """The points that an image shows, with no earlier image to go by."""
    found = search(
        view, pyramid, clearance, points, Trail.blank(view, len(points)), np.ones(len(points), bool)
    )
    return sightings_of(view, points, found)


def search(
    view: View, pyramid: Pyramid, clearance: Array, points: Points, trail: Trail, sought: Array
) -> Found:
    """For the points in a mask. If the view proves wrong, this corrects it and looks again."""
    found = Found.nothing(trail)
    find_patches(view, pyramid.levels, clearance, points, trail, sought, found)
    in_view, scarce, slipped = _judge(found, trail.pixels)
    if in_view < MIN_INLIERS or not (scarce or slipped):
        return found
    if scarce:
        T_WC = None if pyramid.is_blank() else search_widely(view, pyramid, points[found.in_view])
    else:
        T_WC = _locate(view, points, found.pixels)
    if T_WC is not None:
        # Few finds are mostly false, so they are looked for again too.
        again = sought & (np.isnan(found.sigmas_px) | scarce)
        find_patches(view._replace(T_WC=T_WC), pyramid.levels, clearance, points, trail, again, found)
    return found


@bare_kernel
def _judge(found: Found, last_pixels: Array) -> tuple[int, bool, bool]:
    """How many points are in view, whether too few were found, and whether most of those were far out.

    The second is judged on the points that the image before showed, if there are enough of those.
    """
    in_view = followed = finds = followed_finds = slips = 0
    for i in range(len(last_pixels)):
        if found.in_view[i]:
            was_seen, is_found = math.isfinite(last_pixels[i, 0]), math.isfinite(found.sigmas_px[i])
            in_view += 1
            followed += was_seen
            finds += is_found
            followed_finds += was_seen and is_found
            slips += is_found and found.slips_px[i] > _POOR_PREDICTION_PX
    share = finds / in_view if followed < MIN_INLIERS else followed_finds / followed
    return in_view, share < _ENOUGH_FOUND, 2 * slips >= finds


def sightings_of(view: View, points: Points, found: Found) -> Sightings:
    rays, sizes = rays_of(view, found.pixels, rays_and_depths(view.T_WC, points.position)[1])
    return Sightings(points.ids, rays, found.sigmas_px * sizes)[np.isfinite(sizes)]


def in_view(view: View, points: Points) -> Array:
    """A mask of the points that fall within the image."""
    camera, (rays, depths) = view.camera, rays_and_depths(view.T_WC, points.position)
    pixels = pixels_of(camera, rays)
    in_field = (depths > 0) & (np.linalg.norm(rays, axis=1) < camera.widest_ray)
    return in_field & ((pixels > 0) & (pixels < (camera.width, camera.height))).all(axis=1)


def align(view: View, pyramid: Pyramid, clearance: Array, points: Points) -> Found:
    """Each patch, looked for only where the view puts it."""
    trail = Trail.blank(view, len(points))
    found = Found.nothing(trail)
    find_patches(view, pyramid.levels, clearance, points, trail, np.ones(len(points), bool), found)
    return found


def search_widely(
    view: View, pyramid: Pyramid, points: Points, reach_px: int = WIDE_SEARCH_PX
) -> Array | None:
    """The camera's pose from the soundest patches, each looked for far around its predicted place."""
    tried = points[np.lexsort((points.noise, points.stage != Stage.OPTIMISED))[:_WIDE_SEARCH_POINTS]]
    pixels = np.full((len(tried), 2), np.nan)
    warps, levels = np.empty((len(tried), 2, 3)), np.empty(len(tried), np.int64)
    _predict_warps(view, tried.position, tried.origin, tried.axes, warps, levels)
    for row, (warp, level) in enumerate(zip(warps, levels.tolist(), strict=True)):
        reach = HALF + (reach_px >> level)
        warp[:, 2] -= warp[:, :2] @ [reach, reach]
        flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
        area = cv2.warpAffine(pyramid.levels[level], warp / 2**level, (2 * reach + 1,) * 2, flags=flags)
        scores = cv2.matchTemplate(area, tried.descriptor[row].reshape(SIDE, SIDE), cv2.TM_CCOEFF_NORMED)
        _, best, _, (x, y) = cv2.minMaxLoc(scores)
        top, left = max(y - _PEAK_REACH, 0), max(x - _PEAK_REACH, 0)
        scores[top : y + _PEAK_REACH + 1, left : x + _PEAK_REACH + 1] = 0
        if best > max(_WIDE_SEARCH_CORRELATION, scores.max() + RIVAL_MARGIN):
            pixels[row] = warp @ [x + HALF, y + HALF, 1]
    return _locate(view, tried, pixels)


@bare_kernel
def _predict_warps(
    view: View, points: Array, origins: Array, axes: Array, warps: Array, levels: Array
) -> None:
    for i in range(len(points)):
        predict_warp(view, points[i], origins[i], axes[i], 0.0, warps[i])
        levels[i] = level_of(warps[i])


def _locate(view: View, points: Points, pixels: Array) -> Array | None:
    rays, sizes = rays_of(view, pixels, rays_and_depths(view.T_WC, points.position)[1])
    found = np.isfinite(sizes)
    sigmas = _LOCATING_SIGMA_PX * sizes[found]
    return locate_camera(view.T_WC, points.position[found], points.covariance[found], rays[found], sigmas)
