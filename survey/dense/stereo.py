"""A depth map from two views: rectify them, match them, and turn disparities into depths."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from onboard.slam.arrays import Array, Vec3, kernel
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import View, homogeneous, project, rays_and_depths
from onboard.slam.tracking.patches import CLEARANCE_STEP
from survey.dense.matching import STRIDE, Rectified, blur, match
from survey.flight import field_of_view

DEPTH_STEP = 0.025  # between neighbouring pixels; more is an edge, with unseen ground behind it

_MOST_PIXELS = 1_000_000
_WIDEST_RAY = 1.5
_FEWEST_POINTS = 20
_NEARER, _FARTHER = 0.2, 0.1  # of the disparity, searched beyond the sparse points, which miss tall things
_LEAST_DISPARITY = 0.025  # of the focal length: 1.4 degrees of parallax
_MESH_PX = 8


class Photo(NamedTuple):
    aircraft: int
    t_s: float
    view: View
    image: Array
    clearance: Array  # from what is fixed in the image


class Pinhole(NamedTuple):
    """The rectified reference camera V, whose x axis points at the partner."""

    T_WV: Array
    focal_px: float
    cx: float
    cy: float


@dataclass(frozen=True)
class DepthMap:
    """Depths along V's axis and their sigmas, in metres; NaN wherever a check failed."""

    pinhole: Pinhole
    depth: Array
    sigma: Array

    def points(self) -> Array:
        """(rows, columns, 3), in the world."""
        T_WV, focal_px, cx, cy = self.pinhole
        rows, columns = self.depth.shape
        x, y = (np.arange(columns) - cx) / focal_px, (np.arange(rows) - cy) / focal_px
        return np.dstack([(a * x + (b * y + c)[:, None]) * self.depth + d for a, b, c, d in T_WV[:3]])


def depth_map(reference: Photo, partner: Photo, ground_W: Array) -> DepthMap | None:
    """`ground_W` is sparse points, which bound the search. None if too few of them are in view."""
    pinhole, shape = _rectified(reference.view, partner.view)
    T_WV, focal_px, cx, cy = pinhole
    partner_W = partner.view.T_WC[:3, 3].copy()
    focal_baseline = focal_px * float(np.linalg.norm(partner_W - T_WV[:3, 3]))
    rays, depths = rays_and_depths(T_WV, ground_W)
    pixels = rays * focal_px + [cx, cy]
    inside = (depths > 0) & ((pixels > 0) & (pixels < shape[::-1])).all(axis=1)
    if np.count_nonzero(inside) < _FEWEST_POINTS:
        return None
    pixels, disparities = homogeneous(pixels[inside]), focal_baseline / depths[inside]
    plane = _fit_plane(pixels, disparities)

    # The partner is warped by the ground's plane, so a slope looks level and only the relief is searched.
    sources = (reference, T_WV[:3, 3].copy(), 0.0), (partner, partner_W, 1.0)
    left, right = (
        _rectify(
            photo, pinhole, _mesh(photo.view, pinhole, origin, plane, shear, focal_baseline, *shape), shape
        )
        for photo, origin, shear in sources
    )
    low, high = np.percentile(disparities - pixels @ plane, [0.5, 99.5])
    typical = float(np.median(disparities))
    offsets, sigmas_px = match(left, right, low - _FARTHER * typical - 2, high + _NEARER * typical + 2)

    v, u = np.mgrid[: shape[0] : STRIDE, : shape[1] : STRIDE]
    disparity = offsets + plane[0] * (u - offsets) + plane[1] * v + plane[2]
    disparity[disparity < _LEAST_DISPARITY * focal_px] = np.nan
    depth = focal_baseline / disparity
    coarser = Pinhole(T_WV, focal_px / STRIDE, cx / STRIDE, cy / STRIDE)
    return DepthMap(coarser, depth.astype(np.float32), (depth * sigmas_px / disparity).astype(np.float32))


def _rectified(reference: View, partner: View) -> tuple[Pinhole, tuple[int, int]]:
    """V, and the rows and columns that hold the reference's image."""
    R_WC, p_WC = pose.split(reference.T_WC)
    x = partner.T_WC[:3, 3] - p_WC
    y = np.cross(R_WC[:, 2], x)
    axes = np.column_stack([x, y, np.cross(x, y)])
    R_WV = axes / np.linalg.norm(axes, axis=0)
    (left, top), (right, bottom) = field_of_view(reference.camera)
    corners = (
        np.array([[left, top, 1], [right, top, 1], [left, bottom, 1], [right, bottom, 1]]) @ R_WC.T @ R_WV
    )
    rays = np.clip(corners[:, :2] / np.maximum(corners[:, 2:], 1e-3), -_WIDEST_RAY, _WIDEST_RAY)
    low, size = rays.min(axis=0), np.maximum(np.ptp(rays, axis=0), 0.1)
    focal_px = min(reference.camera.fx, math.sqrt(_MOST_PIXELS / size.prod()))
    columns, rows = (_MESH_PX * np.ceil(size * focal_px / _MESH_PX)).astype(int).tolist()
    cx, cy = (-low * focal_px).tolist()
    return Pinhole(pose.make(R_WV, p_WC), focal_px, cx, cy), (rows, columns)


def _fit_plane(pixels: Array, disparities: Array) -> Vec3:
    """A plane's disparity is linear in the pixel. Drawn to level where the points say little of its slope."""
    centre, plane = pixels.mean(axis=0) * [1, 1, 0], np.array([0.0, 0.0, np.median(disparities)])
    centred = pixels - centre
    for _ in range(5):
        misfit = np.abs(centred @ plane - disparities)
        weighted = centred.T / (1 + (misfit / (2 * np.median(misfit) + 0.1)) ** 2)
        plane = np.linalg.solve(weighted @ centred + np.diag([1e3, 1e3, 0.0]), weighted @ disparities)
    return plane - [0, 0, centre @ plane]


@kernel
def _mesh(
    view: View,
    pinhole: Pinhole,
    origin: Vec3,
    plane: Vec3,
    shear: float,
    focal_baseline: float,
    rows: int,
    columns: int,
) -> Array:
    """Where the plane appears in a real image, at the centres of coarse cells and a border of them.

    Going by way of a point on the ground undoes the lens and the rolling shutter together.
    """
    mesh = np.empty((rows // _MESH_PX + 2, columns // _MESH_PX + 2, 2), np.float32)
    T, point = pinhole.T_WV, np.empty(3)
    for row in range(mesh.shape[0]):
        for column in range(mesh.shape[1]):
            u, v = (column - 0.5) * _MESH_PX - 0.5, (row - 0.5) * _MESH_PX - 0.5
            disparity = plane[0] * u + plane[1] * v + plane[2]
            x, y = (
                (u - shear * disparity - pinhole.cx) / pinhole.focal_px,
                (v - pinhole.cy) / pinhole.focal_px,
            )
            for axis in range(3):
                along = T[axis, 0] * x + T[axis, 1] * y + T[axis, 2]
                point[axis] = origin[axis] + along * focal_baseline / max(disparity, 0.1)
            mesh[row, column, 0], mesh[row, column, 1] = project(view, point[0], point[1], point[2])
    return mesh


def _rectify(photo: Photo, pinhole: Pinhole, mesh: Array, shape: tuple[int, int]) -> Rectified:
    view, image, clearance = photo.view, photo.image, photo.clearance
    grey = blur(image.astype(np.float32), 0.6 * max(view.camera.fx / pinhole.focal_px, 1.0))
    where = cv2.resize(np.nan_to_num(mesh, nan=-1e4), None, fx=_MESH_PX, fy=_MESH_PX)
    where = np.ascontiguousarray(where[_MESH_PX : _MESH_PX + shape[0], _MESH_PX : _MESH_PX + shape[1]])
    u, v = cv2.split(where)
    grey = cv2.remap(grey, u, v, cv2.INTER_CUBIC, borderMode=cv2.BORDER_REFLECT)
    seen = (u > 3) & (v > 3) & (u < image.shape[1] - 4) & (v < image.shape[0] - 4)
    clear = cv2.remap(clearance, u / CLEARANCE_STEP, v / CLEARANCE_STEP, cv2.INTER_NEAREST) > 0
    return Rectified(grey, seen & clear)
