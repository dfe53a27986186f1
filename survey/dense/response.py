"""Each camera's vignetting and contrast, from the two images of each stereo pair. See docs/map.md#light."""

from collections.abc import Iterable

import cv2
import numpy as np
from scipy.ndimage import map_coordinates

from onboard.slam.arrays import Array, kernel
from onboard.slam.geometry.camera import View, project
from survey.dense.stereo import DepthMap, Photo

_POWERS = np.array([1, 2])  # of the squared radius
_UNKNOWNS = len(_POWERS) + 1
_MIDDLE_GREY = 128.0
_SAMPLE_STEP = 6  # pixels of the depth map
_FEWEST_SAMPLES = 50
_SOUND_GREY = 10, 245  # beyond these the sensor clips
_NOISE = 0.02  # of a log grey
_PRIOR_SIGMA = 0.5  # of each coefficient
_ROUNDS = 4


class Responses:
    """A camera's unknowns add to the log grey: a polynomial in the radius, then a share of the log grey."""

    def __init__(self, aircraft: Iterable[int]) -> None:
        self._columns = {n: slot * _UNKNOWNS + np.arange(_UNKNOWNS) for slot, n in enumerate(aircraft)}
        size = len(self._columns) * _UNKNOWNS
        self._H, self._g = np.eye(size) / _PRIOR_SIGMA**2, np.zeros(size)
        self._corrections: dict[int, tuple[Array, Array]] = {}

    def observe(self, depths: DepthMap, reference: Photo, partner: Photo) -> None:
        """Both show the same ground in the same light, but in different parts of their lenses."""
        points_W = depths.points()[::_SAMPLE_STEP, ::_SAMPLE_STEP].reshape(-1, 3)
        photos = reference, partner
        pixels = np.array([_pixels(photo.view, points_W) for photo in photos])
        greys = np.array([_greys(photo.image, u, v) for photo, (u, v) in zip(photos, pixels, strict=True)])
        sound = np.all((greys > _SOUND_GREY[0]) & (greys < _SOUND_GREY[1]), axis=0)
        if np.count_nonzero(sound) < _FEWEST_SAMPLES:
            return
        first, second = np.log(greys[:, sound] / _MIDDLE_GREY)
        J = np.zeros((len(first), len(self._g)))
        for sign, photo, (u, v) in zip((1, -1), photos, pixels[:, :, sound], strict=True):
            terms = np.column_stack([_radial_terms(u, v, photo.image.shape), (first + second) / 2])
            J[:, self._columns[photo.aircraft]] += sign * terms
        self._add(J, first - second)

    def _add(self, J: Array, log_ratios: Array) -> None:
        """Each pair has its own ratio of exposures, which goes out with the means."""
        weights = np.full(len(J), _NOISE**-2)
        for _ in range(_ROUNDS):
            J = J - np.average(J, axis=0, weights=weights)
            log_ratios = log_ratios - np.average(log_ratios, weights=weights)
            H, g = self._H + (weights * J.T) @ J, self._g + (weights * log_ratios) @ J
            # A shadow that moved between the two images spoils some of the samples.
            weights = 1 / (_NOISE**2 + (log_ratios - J @ np.linalg.solve(H, g)) ** 2)
        self._H, self._g = H, g
        self._corrections.clear()

    def undone(self, photo: Photo) -> Photo:
        """As a camera with the team's mean contrast and no vignetting would have taken it."""
        if photo.aircraft not in self._corrections:
            self._corrections[photo.aircraft] = self._correction(photo.aircraft, photo.image.shape)
        curve, gain = self._corrections[photo.aircraft]
        return photo._replace(image=cv2.LUT(photo.image, curve) * gain)

    def _correction(self, aircraft: int, shape: tuple[int, ...]) -> tuple[Array, Array]:
        """A new grey for each grey, and a gain for each pixel."""
        *vignetting, contrast = np.linalg.solve(self._H, self._g)[self._columns[aircraft]]
        curve = _MIDDLE_GREY * (np.arange(256) / _MIDDLE_GREY) ** np.exp(-contrast)
        v, u = np.indices(shape)
        gain = np.exp(-_radial_terms(u, v, shape) @ vignetting)
        return curve.astype(np.float32), (gain / gain.mean()).astype(np.float32)


def _radial_terms(u: Array, v: Array, shape: tuple[int, ...]) -> Array:
    """The radius is 1 in a corner."""
    rows, columns = shape
    radius2 = ((2 * u - columns) ** 2 + (2 * v - rows) ** 2) / (columns**2 + rows**2)
    return radius2[..., None] ** _POWERS


def _greys(image: Array, u: Array, v: Array) -> Array:
    """Smoothed, since the two lenses are not equally sharp; 0 outside the image."""
    where = np.nan_to_num([v, u], nan=-1.0)
    return map_coordinates(cv2.blur(image, (7, 7)), where, float, order=1)


@kernel
def _pixels(view: View, points_W: Array) -> Array:
    pixels = np.empty((2, len(points_W)))
    for i in range(len(points_W)):
        pixels[0, i], pixels[1, i] = project(view, points_W[i, 0], points_W[i, 1], points_W[i, 2])
    return pixels
