"""The default front end: find each point's patch where the IMU says that it is."""

import cv2
import numpy as np

from onboard.slam.arrays import Array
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
    found = search(view, pyramid, clearance, points, Trail.blank(view, len(points)))
    return sightings_of(view, points, found)


def search(view: View, pyramid: Pyramid, clearance: Array, points: Points, trail: Trail) -> Found:
    """If the view proves wrong, this corrects it and looks again."""
    found = align(view, pyramid, clearance, points, trail)
    if (T_WC := _better_pose(view, pyramid, points, trail, found)) is not None:
        # Few finds are mostly false, so they are looked for again too.
        again = np.isnan(found.sigmas_px) | _is_scarce(found, trail)
        retry = align(view._replace(T_WC=T_WC), pyramid, clearance, points[again], trail.of(again))
        for column, retried in zip(found, retry, strict=True):
            column[again] = retried
    return found


def sightings_of(view: View, points: Points, found: Found) -> Sightings:
    rays, sizes = rays_of(view, found.pixels, rays_and_depths(view.T_WC, points.position)[1])
    return Sightings(points.ids, rays, found.sigmas_px * sizes)[np.isfinite(sizes)]


def in_view(view: View, points: Points) -> Array:
    """A mask of the points that fall within the image."""
    camera, (rays, depths) = view.camera, rays_and_depths(view.T_WC, points.position)
    pixels = pixels_of(camera, rays)
    in_field = (depths > 0) & (np.linalg.norm(rays, axis=1) < camera.widest_ray)
    return in_field & ((pixels > 0) & (pixels < (camera.width, camera.height))).all(axis=1)


def align(view: View, pyramid: Pyramid, clearance: Array, points: Points, trail: Trail) -> Found:
    """Each patch, looked for only where the view and its trail put it."""
    shapes = points.position, points.depth_doubts(), points.origin, points.axes, points.descriptor
    return find_patches(view, pyramid.levels, clearance, shapes, trail)


def _is_scarce(found: Found, trail: Trail) -> bool:
    """Judged on the points that the image before showed, if there are enough of those."""
    expected = found.in_view & np.isfinite(trail.pixels[:, 0])
    if np.count_nonzero(expected) < MIN_INLIERS:
        expected = found.in_view
    return bool(np.count_nonzero(np.isfinite(found.sigmas_px[expected])) < _ENOUGH_FOUND * expected.sum())


def _better_pose(view: View, pyramid: Pyramid, points: Points, trail: Trail, found: Found) -> Array | None:
    """The camera's pose by the image, if the predicted one was too poor to find all the points from."""
    if np.count_nonzero(found.in_view) < MIN_INLIERS:
        return None
    if _is_scarce(found, trail):
        return None if pyramid.is_blank() else search_widely(view, pyramid, points[found.in_view])
    slips_px = np.sort(found.slips_px[np.isfinite(found.sigmas_px)])
    if slips_px[len(slips_px) // 2] > _POOR_PREDICTION_PX:
        return _locate(view, points, found.pixels)
    return None


def search_widely(
    view: View, pyramid: Pyramid, points: Points, reach_px: int = WIDE_SEARCH_PX
) -> Array | None:
    """The camera's pose from the soundest patches, each looked for far around its predicted place."""
    tried = points[np.lexsort((points.noise, points.stage != Stage.OPTIMISED))[:_WIDE_SEARCH_POINTS]]
    pixels, warp = np.full((len(tried), 2), np.nan), np.empty((2, 3))
    for row in range(len(tried)):
        predict_warp(view, tried.position[row], tried.origin[row], tried.axes[row], 0.0, warp)
        level = level_of(warp)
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


def _locate(view: View, points: Points, pixels: Array) -> Array | None:
    rays, sizes = rays_of(view, pixels, rays_and_depths(view.T_WC, points.position)[1])
    found = np.isfinite(sizes)
    sigmas = _LOCATING_SIGMA_PX * sizes[found]
    return locate_camera(view.T_WC, points.position[found], points.covariance[found], rays[found], sigmas)
