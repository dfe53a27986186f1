"""From the light of the scene to a stored image, through one camera's own lens and sensor."""

import math

import cv2
import numpy as np

from hil.scene.render import CELL, View
from hil.sensors.blur import Blur
from hil.sensors.obstructions import Leg, Smudge
from hil.settings import CameraSettings
from onboard.slam.arrays import Array, Vec3, kernel
from onboard.slam.rig import Lens

_SPREAD = 0.15  # each camera's softness, vignetting and target grey differ from the set ones by up to this
_TONES_PER_GREY = 16


class Imager:
    """It takes views through `scene_lens`. `target_grey` is this camera's own aim for automatic exposure."""

    def __init__(self, settings: CameraSettings, lens: Lens, rng: np.random.Generator) -> None:
        optics, resolution = settings.optics, settings.resolution
        softness, vignetting, target = rng.uniform(1 - _SPREAD, 1 + _SPREAD, 3)
        self.target_grey = target * optics.target_grey
        gamma = math.exp(optics.gamma_spread * rng.uniform(-1, 1))
        signals = np.linspace(0, 1, 255 * _TONES_PER_GREY + 1)
        self._tones = np.rint(255 * signals**gamma).astype(np.uint8)
        self._read_variance = settings.noise_grey**2
        self._shot_variance = optics.shot_noise_grey**2 / 255 / optics.light  # for each grey level

        is_blurred = optics.softness_px or optics.exposure_s
        self._blur = Blur(lens, softness * optics.softness_px, optics.exposure_s) if is_blurred else None
        self.scene_lens = self._blur.scene_lens if self._blur else lens
        leg_rng, smudge_rng = rng.spawn(2)
        self._obstructions: list[Leg | Smudge] = []
        if optics.leg:
            self._obstructions.append(Leg(resolution, leg_rng))
        if optics.smudge:
            self._obstructions.append(Smudge(resolution, smudge_rng))

        half_width, half_height = np.divide(resolution, 2)
        columns, rows = (np.arange(0, side + CELL, CELL) for side in resolution)
        outward = (columns - half_width) ** 2 + (rows[:, None] - half_height) ** 2
        outward /= half_width**2 + half_height**2
        self._transmission = (1 - vignetting * optics.vignetting * outward).astype(np.float32)
        self.mean_transmission = float(self._transmission.mean())

    def capture(self, view: View, rate_C: Vec3, v_C: Vec3, gain: float, noise: Array) -> Array:
        """It may paint on the view. The noise is flat float32, with a sigma of one."""
        image = self._blur.apply(view, rate_C, v_C) if self._blur else view.image
        for obstruction in self._obstructions:
            obstruction.draw(image)
        gains = self._transmission * np.float32(gain)
        if view.sunlight is not None:
            gains *= cv2.resize(view.sunlight, gains.shape[::-1])
        variances = np.float32(self._read_variance), np.float32(self._shot_variance * gain)
        _expose(image, gains, *variances, noise, self._tones)
        return image


@kernel
def _spread_row(nodes: Array, pixels: Array) -> None:
    for i in range(len(nodes) - 1):
        slope = (nodes[i + 1] - nodes[i]) * np.float32(1 / CELL)
        for n in range(CELL):
            pixels[np.uint32(i * CELL + n)] = nodes[i] + np.float32(n) * slope


@kernel
def _expose(
    image: Array,
    gains: Array,
    read_variance: np.float32,
    shot_variance: np.float32,
    noise: Array,
    tones: Array,
) -> None:
    """In place, with a gain at each ray. A row's first loop vectorises, and its second only fetches."""
    (height, width), padded = image.shape, (gains.shape[1] - 1) * CELL
    upper, lower = np.empty(padded, np.float32), np.empty(padded, np.float32)
    levels, whitest = np.empty(width, np.uint32), np.float32(len(tones) - 1)
    _spread_row(gains[0], lower)
    for y in range(height):
        if y % CELL == 0:
            upper, lower = lower, upper
            _spread_row(gains[y // CELL + 1], lower)
        row, row_noise, share = image[y], noise[y * width :], np.float32(y % CELL / CELL)
        for x in range(width):
            light = np.float32(row[x]) * (upper[x] + share * (lower[x] - upper[x]))
            signal = light + row_noise[x] * np.sqrt(read_variance + shot_variance * light)
            level = signal * np.float32(_TONES_PER_GREY) + np.float32(0.5)
            levels[x] = np.int32(min(max(level, np.float32(0)), whitest))
        for x in range(width):
            row[x] = tones[levels[x]]
