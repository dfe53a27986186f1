"""Which two keyframes make each stereo pair.

Each image has its own refined pose, so the two need not be simultaneous, but trees match best if they are.
"""

import math

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from survey.flight import Flight

_STRIDE = 0.15  # of the depth: how far an aircraft moves between two pairs
_LONGEST_WAIT_S = 4.0
_BEST_PARALLAX_RAD = math.radians(12)
_PARALLAX_RAD = math.radians(2), math.radians(30)
_LEAST_OVERLAP, _MOST_ZOOM = 0.4, 1.3
_MOST_AHEAD = math.cos(math.radians(50))  # a baseline near the camera's axis cannot be rectified
_SAME_LIGHT_S = 10.0
_SAME_INSTANT_S = 0.1
_OWN_PENALTY, _REUSE_PENALTY, _SWAY_PENALTY = 1.0, 0.3, 0.5


def choose_pairs(flight: Flight) -> list[tuple[int, int]]:
    """Each reference keyframe and its partner, in order of time."""
    pairs: dict[int, int] = {}
    uses = np.zeros(len(flight.keyframes))
    references = _references(flight)
    uses[references] = 1
    for k in references:
        near = np.flatnonzero(np.abs(flight.keyframes.t_s - flight.keyframes.t_s[k]) < _SAME_LIGHT_S)
        penalties = _penalties(flight, k, near) + _REUSE_PENALTY * uses[near]
        # The same two images the other way round would only repeat their own mistakes.
        penalties[[pairs.get(other) == k for other in near.tolist()]] = np.inf
        if np.isfinite(penalties.min()):
            pairs[k] = int(near[np.argmin(penalties)])
            uses[pairs[k]] += 1
    return list(pairs.items())


def _references(flight: Flight) -> list[int]:
    keyframes, chosen = flight.keyframes, [0]
    positions = keyframes.T_WC[:, :3, 3]
    stride_m = _STRIDE * keyframes.depth_m
    is_last = np.r_[np.diff(keyframes.aircraft) != 0, True]
    for k in range(1, len(keyframes)):
        moved = np.linalg.norm(positions[k] - positions[chosen[-1]]) > stride_m[k]
        waited = keyframes.t_s[k] - keyframes.t_s[chosen[-1]] > _LONGEST_WAIT_S
        if moved or waited or is_last[k] or is_last[k - 1]:
            chosen.append(k)
    return sorted(chosen, key=lambda k: keyframes.t_s[k])


def _penalties(flight: Flight, k: int, near: Array) -> Array:
    """How poor a partner each of `near` is. An aircraft pairs with itself only if no other will do."""
    keyframes, T_WC = flight.keyframes, flight.keyframes.T_WC[k]
    share, parallax_rad, zoom = flight.overlap(k, pose.apply(T_WC, keyframes.ground_C[k]), near)
    baselines = keyframes.T_WC[near, :3, 3] - T_WC[:3, 3]
    usable = (
        (share > _LEAST_OVERLAP * share[near == k])
        & (zoom < _MOST_ZOOM)
        & (parallax_rad > _PARALLAX_RAD[0])
        & (parallax_rad < _PARALLAX_RAD[1])
        & (np.abs(baselines @ T_WC[:3, 2]) < _MOST_AHEAD * np.linalg.norm(baselines, axis=1))
    )
    apart_s = np.abs(keyframes.t_s[near] - keyframes.t_s[k])
    penalties = (
        np.abs(np.log(np.maximum(parallax_rad, 1e-6) / _BEST_PARALLAX_RAD))
        + (1 - share)
        + apart_s / _SAME_LIGHT_S
        + _SWAY_PENALTY * (apart_s > _SAME_INSTANT_S)
        + _OWN_PENALTY * (keyframes.aircraft[near] == keyframes.aircraft[k])
    )
    return np.where(usable, penalties, np.inf)
