"""Whether a scene really shows a place, and from where. See docs/loop-closure.md#verification."""

import math
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry.camera import rays_and_depths
from onboard.slam.mapping.seeds import guess_ground
from onboard.slam.places.place import Place
from onboard.slam.places.scene import Scene
from onboard.slam.tracking import flow, ransac

_FEWEST_INLIERS, _LEAST_SHARE = 12, 0.35  # of the place's points that should be in view
_LEAST_REACH_PX = 6
_SIGMA_GAIN = 5.0  # two passes differ in light and in point of view, as two frames do not
_LEAST_SCALE_SIGMA = 0.004


class Sighted(NamedTuple):
    """The scene's camera in the place's W."""

    T_WC: Array
    log_scale: float  # of a length in the place's W, over the same in the scene's
    covariance: Array  # 7x7, of those two
    inliers: int


def verify(scene: Scene, place: Place, T_WC: Array, reach_px: float) -> Sighted | None:
    """`T_WC` is a guess in the place's W. No patch may have a rival within `reach_px` of that."""
    view, pyramid = scene.view._replace(T_WC=T_WC), scene.pyramid
    points = place.points_seen_from(scene.distance_m)
    points = points[flow.in_view(view, points)]
    if len(points) < _FEWEST_INLIERS:
        return None
    T_coarse = flow.search_widely(view, pyramid, points, max(math.ceil(reach_px), _LEAST_REACH_PX))
    if T_coarse is None:
        return None
    view = view._replace(T_WC=T_coarse)
    found = flow.align(view, pyramid, scene.clearance, points)
    seen = flow.sightings_of(view, points, found)
    points = points[np.isin(points.ids, seen.ids)]
    measured = points.position, points.covariance, seen.rays, seen.sigmas * points.noise * _SIGMA_GAIN
    if len(seen) < _FEWEST_INLIERS or (T_fine := ransac.locate_camera(T_coarse, *measured)) is None:
        return None

    errors, J = ransac.whitened_errors(T_fine, *measured)
    inliers = ransac.agreeing(errors, J, np.zeros(6))
    count = int(np.count_nonzero(inliers))
    if count < max(_FEWEST_INLIERS, _LEAST_SHARE * np.count_nonzero(found.in_view)):
        return None
    covariance = np.zeros((7, 7))
    covariance[:6, :6] = np.linalg.pinv(ransac.normal_equations(errors, J, inliers)[0], hermitian=True)
    log_scale, covariance[6, 6] = _compare_depths(scene, T_fine, points.position[inliers])
    return Sighted(T_fine, log_scale, covariance, count)


def _compare_depths(scene: Scene, T_WC: Array, points_W: Array) -> tuple[float, float]:
    """The log of their depths over those of the scene's own ground, and its variance."""
    rays, depths = rays_and_depths(T_WC, points_W)
    ratios = np.log(depths / guess_ground(scene.view.T_WC, scene.points.position, rays)[0])
    median = float(np.median(ratios))
    scatter = 2 * float(np.median(np.abs(ratios - median)))
    return median, scatter**2 / len(ratios) + _LEAST_SCALE_SIGMA**2
