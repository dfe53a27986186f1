"""Disparities between two rectified images: match semi-globally, refine below a pixel, and check."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from onboard.slam.arrays import Array

STRIDE = 2  # a depth map keeps every second pixel; neighbours share most of their window

_MOST_DISPARITIES = 256
_PLAIN_GREY = 4.0  # RMS; with more contrast than this nearby, the full-size images have had their say
_NOISE_GREY = 2.0
_FINE_WINDOW_PX, _WIDE_WINDOW_PX = 2.0, 5.0  # sigmas; the wide one is for plain ground
_PIXELS_PER_SAMPLE = 4.0  # smoothing leaves about one independent residual in this many
_LEAST_OWN_CORRELATION = 0.4
_LEAST_CORRELATION, _MOST_SIGMA_PX, _SIGMA_FLOOR = 0.7, 0.4, 0.025


class Rectified(NamedTuple):
    grey: Array
    seen: Array  # where the camera saw the ground


def match(left: Rectified, right: Rectified, low: float, high: float) -> Array:
    """Disparities and their sigmas at every `STRIDE`; NaN where the images do not show the same texture."""
    full = _match_level(left, right, low, high, _NOISE_GREY)[:, ::STRIDE, ::STRIDE]
    # At half the size there is less noise, and the faint mottling of a lawn or a roof shows through it.
    half = 2 * _match_level(_plain_half(left), _plain_half(right), low / 2, high / 2, _NOISE_GREY / 2)
    return np.where(np.isnan(full[0]), half, full)


def _plain_half(image: Rectified) -> Rectified:
    """Without its strong edges, whose disparity the wide windows would carry out over what is beside them."""
    plain = _detail(image.grey)[1] < _PLAIN_GREY
    return Rectified(cv2.pyrDown(image.grey), (image.seen & plain)[::2, ::2])


def _match_level(left: Rectified, right: Rectified, low: float, high: float, noise_grey: float) -> Array:
    first, second = _texture(left, noise_grey), _texture(right, noise_grey)
    coarse = _semi_global(first, second, low, high)
    coarse[~left.seen] = np.nan
    fine, wide = (
        _sharpen(first, second, coarse, right.seen, px) for px in (_FINE_WINDOW_PX, _WIDE_WINDOW_PX)
    )
    return np.where(np.isfinite(fine[0]), fine, wide)


def _detail(grey: Array) -> tuple[Array, Array]:
    """The image less its local mean, and the local RMS of that."""
    detail = grey - cv2.blur(grey, (11, 11))
    return detail, np.sqrt(np.maximum(cv2.blur(detail**2, (15, 15)), 0))


def _texture(image: Rectified, noise_grey: float) -> Array:
    """With the exposure taken out, and blank where the camera saw no ground."""
    detail, contrast = _detail(image.grey)
    return image.seen * detail / np.hypot(contrast, noise_grey)


def blur(image: Array, sigma_px: float) -> Array:
    return cv2.GaussianBlur(image, (2 * math.ceil(2.5 * sigma_px) + 1,) * 2, sigma_px)


def _semi_global(left: Array, right: Array, low: float, high: float) -> Array:
    """Disparities that are unique, the same from both sides, and no speck; NaN elsewhere."""
    count = min(16 * math.ceil((high - low) / 16), _MOST_DISPARITIES)
    least = round((low + high - count) / 2)
    before, after = max(least + count, 0), max(-least, 0)  # OpenCV gives nothing this near the edges
    matcher = cv2.StereoSGBM.create(
        minDisparity=least,
        numDisparities=count,
        blockSize=5,
        P1=400,
        P2=2400,
        disp12MaxDiff=1,
        preFilterCap=63,
        uniquenessRatio=10,
        speckleWindowSize=100,
        speckleRange=1,
        mode=cv2.STEREO_SGBM_MODE_SGBM_3WAY,
    )
    padded = (
        np.pad(np.clip(128 + 20 * image, 0, 255).astype(np.uint8), ((0, 0), (before, after)))
        for image in (left, right)
    )
    disparity = matcher.compute(*padded)[:, before : before + left.shape[1]].astype(np.float32) / 16
    disparity[disparity < least] = np.nan
    return disparity


def _sharpen(left: Array, right: Array, coarse: Array, right_seen: Array, window_px: float) -> Array:
    """Gauss-Newton steps on each window's misfit, which free the disparities of their pull to whole pixels.

    Returns them and their sigmas; NaN where the images do not show the same texture.
    """
    rows, columns = left.shape
    v, u = np.meshgrid(np.arange(rows, dtype=np.float32), np.arange(columns, dtype=np.float32), indexing="ij")

    def shifted(image: Array, disparity: Array, interpolation: int = cv2.INTER_LINEAR) -> Array:
        return cv2.remap(image, u - disparity, v, interpolation)

    known = np.isfinite(coarse).astype(np.float32)
    slope = cv2.Sobel(left, cv2.CV_32F, 1, 0, ksize=1, scale=0.5)
    strength = blur(known * slope**2, window_px) + 1e-6
    disparity = blur(np.nan_to_num(coarse), window_px / 2) / (blur(known, window_px / 2) + 1e-6)
    for _ in range(2):
        wanted = slope * disparity + shifted(right, disparity) - left
        disparity = blur(known * slope * wanted, window_px) / strength
    warped = shifted(right, disparity)
    squares = (warped - left) ** 2, warped**2 + left**2
    misfit, energy = (blur(each, window_px) for each in squares)
    # A wide window must not lend the shore's texture to the water, or a roof's to the ground beside it.
    own_misfit, own_energy = (blur(each, _FINE_WINDOW_PX) for each in squares)
    samples = 4 * math.pi * window_px**2 / _PIXELS_PER_SAMPLE
    # The floor grows with the window, which smooths away more of the relief.
    sigmas_px = np.sqrt(misfit / (strength * samples) + (_SIGMA_FLOOR * window_px) ** 2)
    trusted = (
        (misfit < (1 - _LEAST_CORRELATION) * energy)
        & (own_misfit < (1 - _LEAST_OWN_CORRELATION) * own_energy)
        & (sigmas_px < _MOST_SIGMA_PX)
        & (np.abs(disparity - coarse) < 1.0)
        & (shifted(right_seen.view(np.uint8), disparity, cv2.INTER_NEAREST) > 0)
    )
    return np.where(trusted, [disparity, sigmas_px], np.nan)
