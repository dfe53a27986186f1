"""Where vision's frame lies on the earth, by GPS that has agreed with it. See docs/formation.md#north.

Level places are complex. `seen` ones are counted from home, along the axes of `Frames.steady_turn`.
Fixes are east and north of `Frames.home_on_earth`.
"""

import copy
import math
from collections import deque
from typing import NamedTuple

import numpy as np
from msgspec import Struct

_SAMPLE_S = 1.0
_QUARANTINE_S = 12.0  # within which the check on GPS would name a fix as false
_COMPASS_SIGMA, _VISION_SCALE_SIGMA = math.radians(5.0), 0.01
_SURVEYED_SIGMA_M, _GIVEN_SIGMA_M = 2.0, 30.0
_WANDER_M, _WANDER_S, _NOISE_M = 0.8, 60.0, 0.4  # of a receiver
_SHIFT_WALK, _TURN_WALK = 0.02, 2e-4  # of vision, in each root metre
# What a spell without vision may have cost: with GPS, adrift, and in heading.
_BREAK_SIGMA_M, _SLIP_SIGMA_M, _BREAK_TURN_SIGMA = 5.0, 30.0, math.radians(1.0)
_DROP_OUT_S = 10.0  # for so long, the others' fixes wait for a receiver that has gone
_GATE_SIGMAS = 4.0
_PLACE, _FACTOR, _WANDER = range(3)


class Tie(Struct, frozen=True):
    """A seen place is at `home + factor * place` on the earth. It is truest near where we are."""

    home_east_m: float = 0.0
    home_north_m: float = 0.0
    turn: float = 0.0
    scale: float = 1.0
    turn_sigma: float = _COMPASS_SIGMA

    @property
    def home(self) -> complex:
        return complex(self.home_east_m, self.home_north_m)

    @property
    def factor(self) -> complex:
        return self.scale * complex(math.cos(self.turn), math.sin(self.turn))


class _Sample(NamedTuple):
    t_s: float
    seen: complex
    fix: complex
    receivers: frozenset[int] = frozenset()
    break_sigma_m: float = 0.0  # if it is the first in a new frame


class Georeference:
    """A Kalman filter on our place, the factor and the receivers' wander. With no GPS it stands still."""

    def __init__(self) -> None:
        self.tie: Tie | None = None  # None until a fix has been used
        self._waiting: deque[_Sample] = deque()
        self._sampled_s, self._break_sigma_m = -math.inf, 0.0
        self._receivers: frozenset[int] = frozenset()
        self._last: _Sample | None = None
        self._state, self._covariance = np.zeros(3, complex), np.zeros((3, 3), complex)

    def add(self, t_s: float, seen: complex, fix: complex, receivers: frozenset[int]) -> None:
        """The places are the means of those aircraft's."""
        if t_s - self._sampled_s >= (_DROP_OUT_S if receivers < self._receivers else _SAMPLE_S):
            self._waiting.append(_Sample(t_s, seen, fix, receivers, self._break_sigma_m))
            self._sampled_s, self._receivers, self._break_sigma_m = t_s, receivers, 0.0

    def distrust(self) -> None:
        """GPS and vision have parted, so what they said in the last seconds is void."""
        self._break_sigma_m = max([self._break_sigma_m, *(each.break_sigma_m for each in self._waiting)])
        self._waiting.clear()

    def carried_over(self, slipped: bool) -> "Georeference":
        """A copy for a new frame of vision's."""
        carried = copy.deepcopy(self)
        carried._break_sigma_m = _SLIP_SIGMA_M if slipped else _BREAK_SIGMA_M
        return carried

    def advance(self, t_s: float, home_is_surveyed: bool) -> None:
        while self._waiting and t_s - self._waiting[0].t_s >= _QUARANTINE_S:
            sample = self._waiting.popleft()
            if self._last is None:
                self._begin(sample.t_s, _SURVEYED_SIGMA_M if home_is_surveyed else _GIVEN_SIGMA_M)
            self._predict(sample)
            self._correct(sample)

    def _begin(self, t_s: float, sigma_m: float) -> None:
        tie, self._last = self.tie or Tie(), _Sample(t_s, 0j, 0j)
        self._state[:] = tie.home, tie.factor, 0j
        self._covariance[:] = np.diag([sigma_m, tie.turn_sigma, _WANDER_M]) ** 2

    def _predict(self, sample: _Sample) -> None:
        assert self._last is not None
        way = sample.seen - self._last.seen
        kept = math.exp((self._last.t_s - sample.t_s) / _WANDER_S)  # of the wander
        F = np.array([[1, way, 0], [0, 1, 0], [0, 0, kept]])
        noise = [abs(way) * _SHIFT_WALK**2, abs(way) * _TURN_WALK**2, (1 - kept**2) * _WANDER_M**2]
        self._state = F @ self._state
        self._covariance = F @ self._covariance @ F.conj().T + np.diag(noise)
        if sample.receivers != self._last.receivers:  # their mean error has changed, and that is no travel
            self._covariance[_PLACE, _PLACE] += _BREAK_SIGMA_M**2
        if sample.break_sigma_m:
            self._covariance += np.diag([sample.break_sigma_m, _BREAK_TURN_SIGMA, 0.0]) ** 2
        self._last = sample

    def _correct(self, sample: _Sample) -> None:
        """A fix that has crept further off than a receiver wanders is left out."""
        state, P = self._state, self._covariance
        if abs(sample.fix - state[_PLACE]) > _GATE_SIGMAS * math.sqrt(P[_PLACE, _PLACE].real + _WANDER_M**2):
            return
        cross = P[:, _PLACE] + P[:, _WANDER]
        gain = cross / ((cross[_PLACE] + cross[_WANDER]).real + _NOISE_M**2)
        state += gain * (sample.fix - state[_PLACE] - state[_WANDER])
        P -= np.outer(gain, cross.conj())

        # Vision knows its scale, as it does not know north. So GPS has only its share in that.
        factor, variance = complex(state[_FACTOR]), float(P[_FACTOR, _FACTOR].real)
        scale = 1 + (abs(factor) - 1) * _VISION_SCALE_SIGMA**2 / (_VISION_SCALE_SIGMA**2 + variance)
        home = complex(state[_PLACE]) - factor * scale / abs(factor) * sample.seen
        self.tie = Tie(home.real, home.imag, math.atan2(factor.imag, factor.real), scale, math.sqrt(variance))
