"""What is fixed in the image, such as a landing leg or a smudge. See docs/estimator.md#what-is-not-ground."""

import cv2
import numpy as np

from onboard.slam.arrays import Array, median
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import View, homogeneous, pixels_of, rays_and_depths, rays_of
from onboard.slam.tracking.patches import CLEARANCE_STEP, all_clear
from onboard.slam.tracking.pyramid import Pyramid

_ENOUGH_SHIFT_PX = 10.0  # by which even the distant ground must have moved between two images
_DISTANT_QUANTILE = 0.9
_FLOW_GRID = (12, 8)
_FAINT_SLOPE = 8.0  # in Sobel's units: one grey level for each pixel of the coarsest level
_MEMORY = 24  # looks
_FIXED = 0.33  # the agreement is 1 where the two images are the same, and 0 on average over the ground
_CHANCE = 1.4  # over the root of the looks: how well the ground can agree by chance


class Obstructions:
    """Finds the edges that stay where they are while the ground moves across them."""

    def __init__(self, shape: tuple[int, int], mask_png: bytes) -> None:
        size = all_clear(shape).shape
        self._masked = np.zeros(size, bool)
        if mask_png:
            mask = cv2.imdecode(np.frombuffer(mask_png, np.uint8), cv2.IMREAD_GRAYSCALE)
            assert mask is not None, "the rig's reader has checked it"
            blocked = np.where(mask < 128, 255, 0).astype(np.uint8)
            self._masked = cv2.resize(blocked, size[::-1], interpolation=cv2.INTER_AREA) > 0
        self._agreement = np.zeros(size, np.float32)
        self._looks = np.zeros(size, np.float32)
        self._keyframes = 0
        self._last: tuple[Array, Array, Array] | None = None  # camera pose, and the two gradients
        self._blocked = self._masked
        self.clearance = _clearance(self._blocked)

    def observe(self, view: View, pyramid: Pyramid, ground_W: Array) -> None:
        self._keyframes += 1
        if self._keyframes > 2 * _MEMORY and self._keyframes % 2:  # what is fixed is known by now, and stays
            return
        flow = None if self._last is None else _flow_px(view, self._last[0], ground_W)
        if flow is not None and median(np.linalg.norm(flow, axis=2).ravel()) < _ENOUGH_SHIFT_PX:
            return
        by_u, by_v = (cv2.Sobel(pyramid.levels[-1], cv2.CV_32F, *order) for order in ((1, 0), (0, 1)))
        if self._last and flow is not None:
            self._compare((by_u, by_v), self._last[1:], flow)
        self._last = view.T_WC, by_u, by_v

    def _compare(self, gradients: tuple[Array, Array], earlier: tuple[Array, Array], flow: Array) -> None:
        # Only the slope along the motion counts, since a road or a crop row along it stays in place too.
        right, down = (cv2.resize(flow[:, :, axis], self._looks.shape[::-1]) for axis in (0, 1))
        shift2 = right * right + down * down
        now, then = (right * by_u + down * by_v for by_u, by_v in (gradients, earlier))
        agreement = 2 * now * then / (now * now + then * then + _FAINT_SLOPE**2 * shift2 + 1e-6)
        moved = shift2 > _ENOUGH_SHIFT_PX**2
        self._looks = np.minimum(self._looks + moved, _MEMORY)
        looks = np.maximum(self._looks, 1)
        self._agreement += moved * (agreement - self._agreement) / looks
        fixed = cv2.blur(self._agreement, (3, 3)) > np.maximum(_FIXED, _CHANCE / np.sqrt(looks))
        blocked = self._masked | fixed
        if not np.array_equal(blocked, self._blocked):
            self._blocked, self.clearance = blocked, _clearance(blocked)


def _flow_px(view: View, T_before: Array, ground_W: Array) -> Array:
    """On a coarse grid, how far distant ground has moved in the image; zero where that is unknown."""
    camera, (columns, rows) = view.camera, _FLOW_GRID
    depths = np.sort(np.abs(rays_and_depths(view.T_WC, ground_W)[1]))
    depth = depths[int(_DISTANT_QUANTILE * len(depths))]
    cells = np.indices((rows, columns)).reshape(2, -1)[::-1].T + 0.5
    pixels = np.ascontiguousarray(cells * [camera.width / columns, camera.height / rows])
    rays = rays_of(view, pixels, np.full(len(pixels), depth))[0]
    earlier, ahead = rays_and_depths(T_before, pose.apply(view.T_WC, depth * homogeneous(rays)))
    flow = np.where(ahead[:, None] > 0, pixels - pixels_of(camera, earlier), 0.0)
    return np.clip(np.nan_to_num(flow), -1e3, 1e3).reshape(rows, columns, 2).astype(np.float32)


def _clearance(blocked: Array) -> Array:
    distance = cv2.distanceTransform((~blocked).astype(np.uint8), cv2.DIST_C, 3)
    return np.minimum(distance, 255 // CLEARANCE_STEP).astype(np.uint8) * CLEARANCE_STEP
