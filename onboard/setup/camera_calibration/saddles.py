"""A target's corners to a few hundredths of a pixel.

A corner looks the same when it is turned by half a turn. So however it is blurred or foreshortened, the
smoothed image is level there. OpenCV's own refinement looks further out, and is pulled by ChArUco's markers.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from onboard.slam.arrays import Array

_SIGMA_SHARE, _SIGMAS_PX = 0.06, (1.2, 3.0)  # of the smoothing, as a share of a square
_STEPS = 8
_SETTLED_PX = 0.01


def saddles_near(image: Array, guesses: Array) -> tuple[Array, Array]:
    """Each corner by Newton's method, and whether it was found."""
    square_px = np.median(KDTree(guesses).query(guesses, 2)[0][:, 1])
    sigma = float(np.clip(_SIGMA_SHARE * square_px, *_SIGMAS_PX))
    reach = math.ceil(4 * sigma)
    offsets = np.stack(np.meshgrid(*[np.arange(-reach, reach + 1)] * 2), axis=-1).reshape(-1, 2)
    pixels, last = guesses.astype(float), np.array(image.shape[::-1]) - 1
    for _ in range(_STEPS):
        around = np.clip(np.rint(pixels).astype(int)[:, None] + offsets, 0, last)
        grey, away = image[around[..., 1], around[..., 0]], (around - pixels[:, None]) / sigma
        weights = np.exp(-0.5 * np.square(away).sum(axis=-1)) + 1e-300
        shades = weights * (grey - np.average(grey, 1, weights, keepdims=True))
        slope = np.einsum("nk,nki->ni", shades, away)
        curvature = np.einsum("nk,nki,nkj->nij", shades, away, away)
        is_saddle = np.linalg.det(curvature) < 0
        step = -sigma * (np.linalg.pinv(curvature) @ slope[..., None])[..., 0]
        pixels += np.clip(step, -sigma / 2, sigma / 2)
    inside = np.all((pixels > 3 * sigma) & (pixels < last - 3 * sigma), axis=1)
    return pixels, is_saddle & inside & (np.abs(step).max(axis=1) < _SETTLED_PX)
