"""What stays in the same part of every image: a landing leg, and a smudge on the lens."""

import cv2
import numpy as np

from onboard.slam.arrays import Array

_LEG_PART = (0.26, 0.36)  # of the width and the height: the corner that holds it
_LEG_DEFOCUS = 0.0025  # of the height, as it is far nearer than what the lens is focused on
_SMUDGE_RADIUS = 0.15  # of the height
_SMUDGE_BLUR_PX = 9  # the side of the box over which it averages
_SMUDGE_VEIL = 0.3  # the share of the light that it scatters evenly


class Leg:
    """A tube with bands of tape and a foot, in the bottom left corner. Its corners are good ones to track."""

    def __init__(self, resolution: tuple[int, int], rng: np.random.Generator) -> None:
        size = np.rint(np.multiply(resolution, _LEG_PART)).astype(int)
        self._part = np.s_[-size[1] :, : size[0]]
        grey, cover = np.full(size[::-1], 42, np.uint8), np.zeros(size[::-1], np.uint8)
        hip, ankle = size * (-0.05, 1.05), size * rng.uniform((0.6, 0.25), (0.72, 0.38))
        along = ankle - hip
        across = np.array([-along[1], along[0]])

        def band(start: float, end: float, half_width: float, shade: int) -> None:
            sides = [(start, -half_width), (start, half_width), (end, half_width), (end, -half_width)]
            outline = np.rint(hip + np.array(sides) @ [along, across]).astype(np.int32)
            cv2.fillConvexPoly(grey, outline, shade, cv2.LINE_AA)
            cv2.fillConvexPoly(cover, outline, 255, cv2.LINE_AA)

        band(0.0, 1.0, 0.07, 42)
        band(0.0, 1.0, 0.012, 85)  # the sheen along it
        for start in rng.uniform((0.25, 0.55), (0.35, 0.7)):
            band(start, start + 0.07, 0.07, 185)
        band(0.94, 1.06, 0.2, 28)
        band(0.97, 1.03, 0.03, 160)
        sigma_px = _LEG_DEFOCUS * resolution[1]
        self._grey = cv2.GaussianBlur(grey, (0, 0), sigma_px)
        self._cover = cv2.GaussianBlur(cover.astype(np.float32) / 255, (0, 0), sigma_px)
        self._clear = 1 - self._cover

    def draw(self, image: Array) -> None:
        image[self._part] = cv2.blendLinear(self._grey, image[self._part], self._cover, self._clear)


class Smudge:
    """A round patch, somewhere away from the image's edges, that blurs and veils what is behind it."""

    def __init__(self, resolution: tuple[int, int], rng: np.random.Generator) -> None:
        radius = round(_SMUDGE_RADIUS * min(resolution))
        x, y = np.rint(rng.uniform(0.25, 0.75, 2) * resolution).astype(int)
        self._part = np.s_[y - radius : y + radius, x - radius : x + radius]
        offsets = np.linspace(-1, 1, 2 * radius, dtype=np.float32)
        self._cover = np.clip(2.5 * (1 - np.hypot(offsets, offsets[:, None])), 0, 1)
        self._clear = 1 - self._cover

    def draw(self, image: Array) -> None:
        behind = image[self._part]
        blurred = cv2.blur(behind, (_SMUDGE_BLUR_PX, _SMUDGE_BLUR_PX))
        veiled = cv2.convertScaleAbs(blurred, alpha=1 - _SMUDGE_VEIL, beta=_SMUDGE_VEIL * cv2.mean(image)[0])
        image[self._part] = cv2.blendLinear(veiled, behind, self._cover, self._clear)
