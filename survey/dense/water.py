"""Finds water by its pattern, which does not last. See docs/map.md#fusion.

Two images of one instant match ripples as well as they match soil. Images a second apart do not.
"""

import cv2
import numpy as np

from onboard.slam.arrays import Array
from survey.dense.grid import SIDE, large_regions
from survey.dense.orthophoto import Layer

_APART_S = 0.9
_DETAIL_CELLS = 7
_WINDOW_CELLS = 3.0  # sigma
_LEAST_CORRELATION = 0.2
_FAINTEST_RIPPLE = 0.03  # as a share of the grey; less could be the noise over plain ground
_SMALLEST_CELLS = 600  # a smaller patch that changes is a swaying branch, or the side of a wall


def moving_cells(layers: list[Layer]) -> Array:
    """Where a pattern is seen but never twice, or nothing is seen twice. The layers are in order of time."""
    shared, energy, looks = np.zeros((3, SIDE, SIDE), np.float32)
    details = [_detail(layer.log_grey) for layer in layers]
    times_s = np.array([layer.t_s for layer in layers])
    for now, later in enumerate(np.searchsorted(times_s, times_s + _APART_S)):
        for other in details[later : later + 2]:  # two, since the aircraft take turns
            product = details[now] * other
            both = np.isfinite(product)
            np.add(shared, product, out=shared, where=both)
            np.add(energy, (details[now] ** 2 + other**2) / 2, out=energy, where=both)
            looks += both
    changing = _around(shared) < _LEAST_CORRELATION * _around(energy)
    patterned = _around(energy) > _FAINTEST_RIPPLE**2 * _around(looks)
    return large_regions(changing & patterned, _SMALLEST_CELLS) | (looks == 0)


def _around(values: Array) -> Array:
    return cv2.GaussianBlur(values, (0, 0), _WINDOW_CELLS)


def _detail(log_grey: Array) -> Array:
    window = (_DETAIL_CELLS, _DETAIL_CELLS)
    support = cv2.blur(np.isfinite(log_grey).astype(np.float32), window)
    return log_grey - cv2.blur(np.nan_to_num(log_grey), window) / np.maximum(support, 1e-6)
