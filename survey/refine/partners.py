"""Which keyframes are tied to which. See docs/map.md#refinement.

An anchor's partners are near it in time, or else are hubs, of which there are only so many. That is what
bounds the front in `frontal.py`.
"""

import math

import numpy as np

from onboard.slam.arrays import Array
from survey.flight import Flight

_PARTNERS = 30
_ANCHOR_INTERVAL_S = (1.5, 6.0)  # the longer on long flights
_ENOUGH_ANCHORS = 400
_MOST_HUBS = 200
_SAME_PASS_S = 15.0
_LEAST_OVERLAP, _MOST_ZOOM, _MOST_PARALLAX_RAD = 0.2, 1.6, math.radians(40)


def choose_anchors(flight: Flight, thinning: int) -> Array:
    """In order of time, with the aircraft taking turns; `thinning` times fewer than the full number."""
    keyframes = flight.keyframes
    flown_s = np.diff(keyframes.t_s)[flight.links()].sum()
    interval_s = thinning * np.clip(flown_s / _ENOUGH_ANCHORS, *_ANCHOR_INTERVAL_S)
    slots = np.floor(keyframes.t_s / interval_s + keyframes.aircraft / len(flight.aircraft))
    keys = np.column_stack([slots, keyframes.aircraft, keyframes.piece])
    anchors = np.unique(keys, axis=0, return_index=True)[1]
    return anchors[np.argsort(keyframes.t_s[anchors], kind="stable")]


def choose_hubs(anchors: Array) -> Array:
    """The anchors in which other passes look for their points: all of them, or an even spread."""
    return anchors[np.linspace(0, len(anchors) - 1, min(len(anchors), _MOST_HUBS)).round().astype(int)]


def other_pass(flight: Flight, anchor: int) -> Array:
    return np.abs(flight.keyframes.t_s - flight.keyframes.t_s[anchor]) > _SAME_PASS_S


def choose_partners(flight: Flight, anchor: int, points_W: Array, hubs: Array, uses: Array) -> Array:
    """An even spread of the keyframes that see the points, little-used ones first; nearest view first."""
    far = other_pass(flight, anchor)
    others = np.setdiff1d(np.r_[np.flatnonzero(~far), hubs], anchor)
    share, parallax_rad, zoom = flight.overlap(anchor, points_W, others)
    alike = (share > _LEAST_OVERLAP) & (zoom < _MOST_ZOOM) & (parallax_rad < _MOST_PARALLAX_RAD)

    def spread(among: Array, count: int) -> list[int]:
        parts = np.array_split(np.flatnonzero(among), count)
        return [part[np.argmin(uses[others[part]])] for part in parts if len(part)]

    revisits = spread(alike & far[others], _PARTNERS // 3)
    near = spread(alike & ~far[others], _PARTNERS - len(revisits))
    return others[sorted(near, key=lambda row: parallax_rad[row]) + revisits]
