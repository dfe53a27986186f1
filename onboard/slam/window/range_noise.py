"""How much each range is worth, when its error lasts for seconds. See docs/estimator.md#range-errors."""

import math
from collections import defaultdict

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry.rotation import norm

_WANDER_TIME_S = 3.0  # field measurements of moving modules give 1.3 to 4.4 s
_FIRST_WANDER_M = 0.05  # until the flight has shown it; a module that states less noise is believed
_FIRST_GUESS_S, _MEMORY_S = 2.5, 30.0
_LEVEL_TIME_S = 10.0  # a residual that stays for longer is a bias, or the estimate's own error
_SEEN_SHARE = _LEVEL_TIME_S / (_LEVEL_TIME_S + _WANDER_TIME_S)  # of the wander, once the level is taken out
_WILD_SIGMAS = 4.0
_BEARING_VARIANCE_M2 = 0.05**2  # of the bias, for each radian that the bearing at one antenna turns
_BEARING_STEP = math.radians(20.0)  # more than an aircraft rocks by


class _Swing:
    """One peer's residuals, less their slow level."""

    def __init__(self) -> None:
        self._level_m = 0.0
        self._watched_s = 0.0
        self._last_m = 0.0

    def lasting_variance_m2(self, mean_m: float, duration_s: float) -> float:
        """One sample of it. White noise averages out of the product of two successive swings."""
        swing_m = mean_m - self._level_m if self._watched_s else 0.0
        self._watched_s = min(self._watched_s + duration_s, _LEVEL_TIME_S)
        self._level_m += (mean_m - self._level_m) * min(duration_s / self._watched_s, 1.0)
        product_m2, self._last_m = swing_m * self._last_m, swing_m
        return product_m2 / _SEEN_SHARE


class RangeWander:
    """Measures the slow part of the ranges' error from their residuals, as those leave the window."""

    def __init__(self, noise_m: float) -> None:
        self._noise_m = noise_m
        self._variance_m2 = min(_FIRST_WANDER_M, noise_m) ** 2
        self._evidence_s = _FIRST_GUESS_S
        self._swings: defaultdict[int, _Swing] = defaultdict(_Swing)

    @property
    def wander_m(self) -> float:
        return math.sqrt(max(self._variance_m2, 0.0))

    @property
    def sigma_m(self) -> float:
        """Of a single range."""
        return math.hypot(self._noise_m, self.wander_m)

    def weight(self, rate_hz: float) -> float:
        """The share of an independent range that each one is, when a pair measures this many a second."""
        sharing = max(2 * _WANDER_TIME_S * rate_hz, 1.0)
        return self.sigma_m**2 / (self._noise_m**2 + sharing * self.wander_m**2)

    def observe(self, peers: Array, residuals_m: Array, duration_s: float) -> None:
        """A steady residual is no wander: if it were, a wrong scale would silence the ranges that show it."""
        sound = np.abs(residuals_m) < _WILD_SIGMAS * self.sigma_m
        for peer in sorted(set(peers[sound].tolist())):
            mean_m = float(residuals_m[sound & (peers == peer)].mean())
            sample_m2 = self._swings[peer].lasting_variance_m2(mean_m, duration_s)
            self._evidence_s = min(self._evidence_s + duration_s, _MEMORY_S)
            self._variance_m2 += (sample_m2 - self._variance_m2) * min(duration_s / self._evidence_s, 1.0)


class Bearings:
    """An antenna's delay depends on the direction, so a pair's bias changes as either aircraft turns."""

    def __init__(self) -> None:
        self._references: dict[tuple[int, int], Array] = {}

    def new_variance_m2(self, peer: int, T_ours: Array, T_theirs: Array) -> float:
        """What to add to the bias's variance for the turning since the last call."""
        between = T_theirs[:3, 3] - T_ours[:3, 3]
        between /= norm(between) + 1e-9
        variance_m2 = 0.0
        for end, T_WC in enumerate((T_ours, T_theirs)):
            bearing = between @ T_WC[:3, :3]
            cosine = bearing @ self._references.setdefault((peer, end), bearing)
            if (turn := math.acos(min(max(cosine, -1.0), 1.0))) > _BEARING_STEP:
                self._references[peer, end] = bearing
                variance_m2 += _BEARING_VARIANCE_M2 * turn
        return variance_m2
