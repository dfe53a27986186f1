"""An image as it would look from straight above level ground."""

import cv2
import numpy as np

from onboard.slam.arrays import Array, Vec3
from onboard.slam.geometry.camera import View, pixels_of, rays_and_depths

CELL_PX = 16  # the lens is worked out this far apart


class Overhead:
    """A square of `cells` about a point of the ground. Its columns run along x, and its rows along y."""

    def __init__(self, view: View, middle_W: Vec3, pixel_m: float, cells: int) -> None:
        camera, self._pixel_m = view.camera, pixel_m
        self._corner_W = middle_W[:2] - cells * CELL_PX * pixel_m / 2
        grid = self.ground_at((np.indices((cells, cells)).reshape(2, -1)[::-1].T + 0.5) * CELL_PX - 0.5)
        rays, depths = rays_and_depths(view.T_WC, np.column_stack([grid, np.full(len(grid), middle_W[2])]))
        pixels = pixels_of(camera, rays)
        pixels[(depths <= 0) | (np.linalg.norm(rays, axis=1) > camera.widest_ray)] = -1e5
        coarse = np.ascontiguousarray(pixels.T, np.float32).reshape(2, cells, cells)
        self._u, self._v = (cv2.resize(each, (cells * CELL_PX,) * 2) for each in coarse)

    def ground_at(self, pixels: Array) -> Array:
        return self._corner_W + (pixels + 0.5) * self._pixel_m

    def of(self, image: Array, step_px: int) -> Array:
        """Black where the camera does not see. One pixel of `image` is `step_px` of the camera's."""
        return cv2.remap(image, self._u / step_px, self._v / step_px, cv2.INTER_LINEAR)
