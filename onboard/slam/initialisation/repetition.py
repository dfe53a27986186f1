"""Notices ground that repeats. Two views of it also match a period apart, which gives a false scale."""

import cv2
import numpy as np

from onboard.slam.arrays import Array

_ALIKE_BITS = 60  # of a descriptor's 384
_NEIGHBOURS = 4
_SHORTEST_PERIOD = 0.1  # in the rays' units; a nearer twin is the same corner at another size
_TOLERANCE = 0.1  # of the period, for the camera's tilt


def repeating_share(descriptors: Array, rays: Array) -> float:
    """The largest share of one image's features that have a twin one and the same step away."""
    nearest = cv2.BFMatcher(cv2.NORM_HAMMING).knnMatch(descriptors, descriptors, k=_NEIGHBOURS)
    twins = [(each.queryIdx, each.trainIdx) for row in nearest for each in row if each.distance < _ALIKE_BITS]
    places = rays[:, 0] + 1j * rays[:, 1]
    steps = np.array([places[second] - places[first] for first, second in twins])
    steps = steps[np.abs(steps) > _SHORTEST_PERIOD]
    agreeing = np.abs(steps[:, None] - steps) < _TOLERANCE * np.abs(steps)
    return float(agreeing.sum(axis=0).max(initial=0)) / len(descriptors)
