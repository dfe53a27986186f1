"""Lenses and shutters: from points to pixels, and from pixels to rays.

A ray is (x/z, y/z) in the camera's frame at the instant of the image's stamp. Past this file no
code knows of distortion or rolling shutter, so a peer needs nothing of our calibration.
"""

import math
from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, Vec3, kernel, subroutine
from onboard.slam.rig import Lens

WIDEST_RAY = 3.5  # 74 degrees off the axis; further out, a plane of rays is a poor model
_FOLD_STEPS = 350


class Camera(NamedTuple):
    """A lens and shutter in the form that kernels take."""

    width: int
    height: int
    fx: float
    fy: float
    cx: float
    cy: float
    equidistant: bool
    k1: float
    k2: float
    k3: float
    k4: float
    p1: float
    p2: float
    widest_ray: float  # a polynomial folds back outside the field that it was fitted to
    readout_s: float

    @classmethod
    def of(cls, lens: Lens, readout_s: float = 0.0) -> "Camera":
        equidistant = lens.distortion_model == "equidistant"
        a, b, c, d, e = (*map(float, lens.distortion), 0.0, 0.0, 0.0, 0.0, 0.0)[:5]
        k1, k2, k3, k4, p1, p2 = (a, b, c, d, 0.0, 0.0) if equidistant else (a, b, e, 0.0, c, d)
        width, height = map(int, lens.resolution)
        fx, fy, cx, cy = map(float, lens.intrinsics)
        camera = cls(
            width, height, fx, fy, cx, cy, equidistant, k1, k2, k3, k4, p1, p2, 0.0, float(readout_s)
        )
        return camera._replace(widest_ray=_fold_radius(camera))


class View(NamedTuple):
    """A camera where it was for one image, and how it moved during the readout (in its own axes)."""

    camera: Camera
    T_WC: Array
    rate_C: Vec3
    velocity_C: Vec3


@subroutine
def distort(camera: Camera, x: float, y: float) -> tuple[float, float, float, float, float, float]:
    """The pixel (u, v) of a ray, then du/dx, du/dy, dv/dx and dv/dy."""
    r2 = x * x + y * y
    if not camera.equidistant:
        gain = 1.0 + r2 * (camera.k1 + r2 * (camera.k2 + r2 * camera.k3))
        slope = 2.0 * (camera.k1 + r2 * (2.0 * camera.k2 + r2 * 3.0 * camera.k3))  # (d gain / dr) / r
    elif r2 < 1e-8:
        gain, slope = 1.0, 0.0
    else:
        r = math.sqrt(r2)
        angle = math.atan(r)
        a2 = angle * angle
        gain = angle * (1.0 + a2 * (camera.k1 + a2 * (camera.k2 + a2 * (camera.k3 + a2 * camera.k4)))) / r
        growth = 1.0 + a2 * (3 * camera.k1 + a2 * (5 * camera.k2 + a2 * (7 * camera.k3 + a2 * 9 * camera.k4)))
        slope = (growth / (1.0 + r2) - gain) / r2
    p1, p2 = camera.p1, camera.p2
    cross = slope * x * y + 2.0 * (p1 * x + p2 * y)
    return (
        camera.cx + camera.fx * (gain * x + 2.0 * p1 * x * y + p2 * (r2 + 2.0 * x * x)),
        camera.cy + camera.fy * (gain * y + 2.0 * p2 * x * y + p1 * (r2 + 2.0 * y * y)),
        camera.fx * (gain + slope * x * x + 2.0 * p1 * y + 6.0 * p2 * x),
        camera.fx * cross,
        camera.fy * cross,
        camera.fy * (gain + slope * y * y + 2.0 * p2 * x + 6.0 * p1 * y),
    )


@kernel
def _fold_radius(camera: Camera) -> float:
    """How far from the axis the lens goes on spreading rays apart."""
    radius = 0.0
    for step in range(1, _FOLD_STEPS + 1):
        further = WIDEST_RAY * step / _FOLD_STEPS
        if not distort(camera, further, 0.0)[0] > distort(camera, radius, 0.0)[0]:
            break
        radius = further
    return radius


@subroutine
def undistort(camera: Camera, u: float, v: float) -> tuple[float, float, float]:
    """The ray (x, y) of a pixel and the pixel's size in ray units; NaN outside the lens's field."""
    x, y = (u - camera.cx) / camera.fx, (v - camera.cy) / camera.fy
    for _ in range(0 if math.isnan(u) else 20):
        seen_u, seen_v, ux, uy, vx, vy = distort(camera, x, y)
        du, dv, area = u - seen_u, v - seen_v, ux * vy - uy * vx
        if du * du + dv * dv < 1e-12 and math.hypot(x, y) < camera.widest_ray:
            return x, y, 1.0 / math.sqrt(area)
        x += (vy * du - uy * dv) / area
        y += (ux * dv - vx * du) / area
    return math.nan, math.nan, math.nan


@subroutine
def to_camera(T_WC: Array, x: float, y: float, z: float) -> tuple[float, float, float]:
    """A direction in the world, in the camera's axes."""
    return (
        T_WC[0, 0] * x + T_WC[1, 0] * y + T_WC[2, 0] * z,
        T_WC[0, 1] * x + T_WC[1, 1] * y + T_WC[2, 1] * z,
        T_WC[0, 2] * x + T_WC[1, 2] * y + T_WC[2, 2] * z,
    )


@subroutine
def _after(view: View, delay_s: float, x: float, y: float, z: float) -> tuple[float, float, float]:
    """Where a fixed point is in the camera's frame a moment later."""
    w, v = view.rate_C, view.velocity_C
    return (
        x - delay_s * (w[1] * z - w[2] * y + v[0]),
        y - delay_s * (w[2] * x - w[0] * z + v[1]),
        z - delay_s * (w[0] * y - w[1] * x + v[2]),
    )


@subroutine
def _row_delay_s(camera: Camera, row: float) -> float:
    return (row / camera.height - 0.5) * camera.readout_s


@subroutine
def project(view: View, x_W: float, y_W: float, z_W: float) -> tuple[float, float]:
    """The pixel at which a point in the world appears; NaN outside the lens's field."""
    T, camera = view.T_WC, view.camera
    x, y, z = to_camera(T, x_W - T[0, 3], y_W - T[1, 3], z_W - T[2, 3])
    if not (z > 0.0 and x * x + y * y < (camera.widest_ray * z) ** 2):
        return math.nan, math.nan
    pixel = distort(camera, x / z, y / z)
    if camera.readout_s != 0.0:
        x, y, z = _after(view, _row_delay_s(camera, pixel[1]), x, y, z)
        pixel = distort(camera, x / z, y / z)
    return pixel[0], pixel[1]


@kernel
def rays_of(view: View, pixels: Array, depths: Array) -> tuple[Array, Array]:
    """The ray of each pixel and the pixel's size. A rough depth is enough to undo a rolling shutter."""
    rays, sizes = np.empty((len(pixels), 2)), np.empty(len(pixels))
    for i in range(len(pixels)):
        x, y, sizes[i] = undistort(view.camera, pixels[i, 0], pixels[i, 1])
        x, y, z = _after(
            view, -_row_delay_s(view.camera, pixels[i, 1]), x * depths[i], y * depths[i], depths[i]
        )
        rays[i, 0], rays[i, 1] = x / z, y / z
    return rays, sizes


def homogeneous(rays: Array) -> Array:
    return np.column_stack([rays, np.ones(len(rays))])


def rays_and_depths(T_WC: Array, points_W: Array) -> tuple[Array, Array]:
    """Each point's ray and its depth along the camera's axis."""
    return _rays_and_depths(np.ascontiguousarray(T_WC, float), np.ascontiguousarray(points_W, float))


@kernel
def _rays_and_depths(T_WC: Array, points_W: Array) -> tuple[Array, Array]:
    rays, depths = np.empty((len(points_W), 2)), np.empty(len(points_W))
    for i in range(len(points_W)):
        x, y, z = to_camera(
            T_WC, points_W[i, 0] - T_WC[0, 3], points_W[i, 1] - T_WC[1, 3], points_W[i, 2] - T_WC[2, 3]
        )
        depths[i] = z if z != 0.0 else -1.0
        rays[i, 0], rays[i, 1] = x / depths[i], y / depths[i]
    return rays, depths


@subroutine
def ray_error(T_WC: Array, point_W: Vec3, ray: Array, J: Array) -> tuple[float, float, float]:
    """Predicted minus measured ray (x, y), and the depth. See docs/estimator.md#reprojection.

    Fills J (2x6) for the pose's perturbation. The point's Jacobian is minus its last three columns.
    """
    dx, dy, dz = point_W[0] - T_WC[0, 3], point_W[1] - T_WC[1, 3], point_W[2] - T_WC[2, 3]
    x, y, z = to_camera(T_WC, dx, dy, dz)
    nearness = 1.0 / z
    for row in range(2):
        along = (x if row == 0 else y) * nearness
        a = (T_WC[0, row] - along * T_WC[0, 2]) * nearness
        b = (T_WC[1, row] - along * T_WC[1, 2]) * nearness
        c = (T_WC[2, row] - along * T_WC[2, 2]) * nearness
        J[row, 0], J[row, 1], J[row, 2] = b * dz - c * dy, c * dx - a * dz, a * dy - b * dx
        J[row, 3], J[row, 4], J[row, 5] = -a, -b, -c
    return x * nearness - ray[0], y * nearness - ray[1], z


@kernel
def pixels_of(camera: Camera, rays: Array) -> Array:
    """Where rays fall in the image of a camera at rest."""
    pixels = np.empty((len(rays), 2))
    for i in range(len(rays)):
        pixels[i, 0], pixels[i, 1] = distort(camera, rays[i, 0], rays[i, 1])[:2]
    return pixels
