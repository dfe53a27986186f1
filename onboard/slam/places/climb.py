"""Follows the images of the take-off back down. See docs/loop-closure.md#the-take-off-point."""

from collections import deque
from collections.abc import Sequence
from typing import NamedTuple

import cv2
import numpy as np

from drivers.samples import Frame
from onboard.slam.arrays import Array, Mat3, Vec3
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import View
from onboard.slam.inertial.buffer import ImuBuffer
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.places.overhead import CELL_PX, Overhead
from onboard.slam.places.scene import Scene

_GLIMPSE_PERIOD_NS, _LONGEST_GAP_NS, _GLIMPSES = 90_000_000, 500_000_000, 200
_CELLS, _SPAN = 10, 1.2  # of the overhead view; the second is its side over the height
_WINDOW_PX, _SHADING_PX, _SHADING_STEP_PX = 21, 12.0, 4
_TOLERANCE_PX, _FEWEST_INLIERS = 1.0, 15
_LOWEST_M = 1.0  # under this little has drifted, and the ground is out of focus
_GLIMPSES_AT_ONCE = 10


class Glimpse(NamedTuple):
    stamp_ns: int
    R_GS: Mat3  # G is wherever the gyros, with their biases, have carried the first attitude
    image: Array  # at half size


class Glimpses:
    """The last seconds before the first map. Tracking adds to it, and the back thread reads it once."""

    def __init__(self) -> None:
        self._kept: deque[Glimpse] | None = deque(maxlen=_GLIMPSES)

    def add(self, frame: Frame, imu: ImuBuffer) -> None:
        kept = self._kept
        if kept is None or (kept and 0 <= frame.t_ns - kept[-1].stamp_ns < _GLIMPSE_PERIOD_NS):
            return
        if kept and 0 < frame.t_ns - kept[-1].stamp_ns < _LONGEST_GAP_NS:
            R_GS = kept[-1].R_GS @ preintegrate(imu.span(kept[-1].stamp_ns, frame.t_ns), np.zeros(6)).rotation
        else:
            R_GS = np.eye(3)
            kept.clear()
        kept.append(Glimpse(frame.t_ns, R_GS, cv2.pyrDown(frame.image)))

    def take(self) -> list[Glimpse]:
        kept, self._kept = self._kept, None
        return list(kept.copy()) if kept else []


class Climb:
    """Where the IMU was at the lowest moment that can be tied to a scene, in that scene's W."""

    def __init__(self, scene: Scene, glimpses: Sequence[Glimpse]) -> None:
        self._scene = scene
        self._glimpses = [each for each in glimpses if each.stamp_ns <= scene.stamp_ns]
        self._view = View(scene.view.camera, scene.view.T_WC, np.zeros(3), np.zeros(3))
        self._image, self._velocity = scene.pyramid.levels[1], scene.v_W
        self._R_GS: Mat3 | None = None
        self._ground_z = float(scene.middle_W[2])
        self.stamp_ns = scene.stamp_ns

    @property
    def finished(self) -> bool:
        return not self._glimpses

    @property
    def p_WS(self) -> Vec3:
        return (self._view.T_WC @ pose.inverse(self._scene.T_SC))[:3, 3]

    def follow(self) -> None:
        """A part of the way, so that the window's rounds go on."""
        for _ in range(min(len(self._glimpses), _GLIMPSES_AT_ONCE)):
            is_down = self._view.T_WC[2, 3] - self._ground_z < _LOWEST_M
            if is_down or not self._step_back(self._glimpses.pop()):
                self._glimpses.clear()
                return

    def _step_back(self, glimpse: Glimpse) -> bool:
        dt = (self.stamp_ns - glimpse.stamp_ns) * 1e-9
        R_SC, (R_WC, p_WC) = self._scene.T_SC[:3, :3], pose.split(self._view.T_WC)
        if self._R_GS is None:
            turn = rotation.exp(-dt * (R_SC @ self._scene.view.rate_C))
        else:
            turn = self._R_GS.T @ glimpse.R_GS @ rotation.exp(dt * self._scene.gyro_bias)
        guess = self._view._replace(T_WC=pose.make(R_WC @ R_SC.T @ turn @ R_SC, p_WC - dt * self._velocity))
        T_WC = self._aligned(guess, glimpse.image) if dt else guess.T_WC
        if T_WC is None:
            return False
        if dt:
            self._velocity = (self._velocity + (p_WC - T_WC[:3, 3]) / dt) / 2
        self._view, self._image, self._R_GS = guess._replace(T_WC=T_WC), glimpse.image, glimpse.R_GS
        self.stamp_ns = glimpse.stamp_ns
        return True

    def _aligned(self, guess: View, image: Array) -> Array | None:
        """The guess, moved until its image lies on the same ground as the last one's."""
        p_WC = guess.T_WC[:3, 3]
        below_W, height_m = np.r_[p_WC[:2], self._ground_z], p_WC[2] - self._ground_z
        pixel_m = _SPAN * height_m / (_CELLS * CELL_PX)
        ours, known = (Overhead(view, below_W, pixel_m, _CELLS) for view in (guess, self._view))
        first, second = _texture(ours, image), _texture(known, self._image)
        corners = cv2.goodFeaturesToTrack(
            first[0], 80, 0.02, 8, mask=cv2.bitwise_and(first[1], second[1]), blockSize=7
        )
        if corners is None or len(corners) < _FEWEST_INLIERS:
            return None
        moved, found, _ = cv2.calcOpticalFlowPyrLK(
            first[0], second[0], corners, corners.copy(), winSize=(_WINDOW_PX, _WINDOW_PX), maxLevel=1
        )
        pairs = [
            ours.ground_at(each.reshape(-1, 2)[found.ravel() > 0]) - below_W[:2] for each in (corners, moved)
        ]
        if len(pairs[0]) < _FEWEST_INLIERS:
            return None
        matrix, inliers = cv2.estimateAffinePartial2D(
            pairs[0], pairs[1], ransacReprojThreshold=_TOLERANCE_PX * pixel_m
        )
        if matrix is None or inliers.sum() < max(_FEWEST_INLIERS, len(inliers) / 2):
            return None
        scale, yaw = np.hypot(*matrix[:, 0]), np.arctan2(matrix[1, 0], matrix[0, 0])
        R_WC = rotation.exp(np.array([0.0, 0.0, yaw])) @ guess.T_WC[:3, :3]
        return pose.make(R_WC, below_W + np.r_[matrix[:, 2], scale * height_m])


def _texture(overhead: Overhead, image: Array) -> tuple[Array, Array]:
    """The ground without its shading, which goes with the camera, and a mask of where it is seen."""
    seen = (overhead.of(np.full_like(image, 255), 2) == 255).astype(np.float32)
    ground = seen * overhead.of(image, 2)
    shading = _broadly_blurred(ground) / (_broadly_blurred(seen) + 1e-6)
    relief = cv2.GaussianBlur(seen * (ground / (shading + 1e-6) - 1), (0, 0), 1.0)
    texture = np.clip(128 + 40 * relief / (relief.std() + 1e-6), 0, 255).astype(np.uint8)
    return texture, cv2.erode(seen.astype(np.uint8), np.ones((_WINDOW_PX, _WINDOW_PX), np.uint8))


def _broadly_blurred(image: Array) -> Array:
    """At a smaller size, since so wide a blur would be most of a step's work."""
    shrink = 1 / _SHADING_STEP_PX
    small = cv2.resize(image, None, fx=shrink, fy=shrink, interpolation=cv2.INTER_AREA)
    return cv2.resize(cv2.GaussianBlur(small, (0, 0), shrink * _SHADING_PX), image.shape[::-1])
