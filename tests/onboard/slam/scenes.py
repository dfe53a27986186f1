"""Scenes of flat ground for the atlas, as a window with a chosen error would show them."""

import cv2
import numpy as np

from hil.experiments.closures import tiled
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, View
from onboard.slam.mapping.corners import find_corners
from onboard.slam.mapping.seeds import make_seeds
from onboard.slam.places.scene import Scene
from onboard.slam.rig import Lens
from onboard.slam.tracking.patches import all_clear
from onboard.slam.tracking.pyramid import Pyramid

S = 1_000_000_000
PIXEL_M, SIZE_PX = 0.1, 2000
CAMERA = Camera.of(Lens((480, 320), (300.0, 300.0, 240.0, 160.0), "radtan", (0.0,) * 4))
K = np.array([[300, 0, 240], [0, 300, 160], [0, 0, 1.0]])
DOWN = np.diag([1.0, -1.0, -1.0])


def ground(tile_m=SIZE_PX * PIXEL_M):
    return tiled(round(tile_m / PIXEL_M), SIZE_PX, seed=3)


def level(yaw=0.0, shift=(0, 0, 0)):
    return pose.make(rotation.exp(np.array([0.0, 0.0, yaw])), shift)


def image_from(picture, T_EC):
    """E is the true frame, with the picture's middle at its origin."""
    to_ground = np.array([[PIXEL_M, 0, -100], [0, PIXEL_M, -100], [0, 0, 0], [0, 0, 1]])
    blurred = cv2.GaussianBlur(picture, (0, 0), max(0.4 * T_EC[2, 3] / 300 / PIXEL_M, 0.3))
    return cv2.warpPerspective(blurred, K @ pose.inverse(T_EC)[:3] @ to_ground, (480, 320))


def scene(picture, t_s, place, yaw=0.0, T_WE=None, epoch=1, moved_m=0.0):
    T_WE = np.eye(4) if T_WE is None else T_WE
    T_EC = level(yaw, place) @ pose.make(DOWN, np.zeros(3))
    pyramid, view = Pyramid.of(image_from(picture, T_EC)), View(CAMERA, T_WE @ T_EC, np.zeros(3), np.zeros(3))
    clearance, random = all_clear(pyramid.raw.shape), np.random.default_rng(0)
    corners = find_corners(pyramid, clearance, np.empty((0, 2)), 110, random)
    known = np.c_[random.uniform(-0.4, 0.4, (30, 2)) * place[2] + place[:2], np.zeros(30)]
    points, seen = make_seeds(view, pyramid, corners, pose.apply(T_WE, known), np.arange(len(corners)))
    points.covariance *= 1e-4
    still = np.zeros(3)
    return Scene(
        epoch, round(t_s * S), view, pyramid, clearance, points, seen.rays, np.eye(4), still, still,
        tilt_sigma=0.002, scale_sigma=0.003, moved_m=moved_m,
    )  # fmt: skip
