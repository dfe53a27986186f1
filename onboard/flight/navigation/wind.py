"""The wind, learnt from how far the aircraft leans. See docs/safety.md#blind."""

import math
from typing import NamedTuple, TypeVar

import numpy as np

from formation.fence import Places

_Level = TypeVar("_Level", complex, Places)

_ROTOR_DRAG_1_S, _BODY_DRAG_1_M = 0.16, 0.008  # near PX4's defaults, which suit a 1.5 kg quadrotor
_ROUGHNESS_M, _REFERENCE_M = 0.03, 50.0  # of the logarithmic profile over open farmland
_LOWEST_M = 5.0  # blind, we know our height no better
_SAMPLE_S = 0.5
_GUST_M_S, _GUST_S = 1.2, 4.0  # their size, and how long one lasts
_START_SIGMAS = (6.0, 6.0, 0.4)
_WALKS = (0.08, 0.08, 0.003)  # in a second


class Wind(NamedTuple):
    """The mean wind at 50 m, and how much more drag this airframe has than the usual one."""

    east_m_s: float = 0.0
    north_m_s: float = 0.0
    log_drag: float = 0.0

    def at(self, height_m: float) -> complex:
        return complex(self.east_m_s, self.north_m_s) * _profile(height_m)

    def lean_for(self, airspeed: _Level, climb_m_s: float) -> _Level:
        """The lean that balances the drag at this velocity through the air."""
        speed_m_s = (abs(airspeed) ** 2 + climb_m_s**2) ** 0.5
        return airspeed * (_ROTOR_DRAG_1_S + _BODY_DRAG_1_M * speed_m_s) * math.exp(self.log_drag)


class WindFilter:
    """The lean that does not accelerate the aircraft balances its drag. That is the measurement."""

    def __init__(self) -> None:
        self.wind = Wind()
        self._covariance = np.diag(np.square(_START_SIGMAS))
        self._first_velocity: complex | None = None  # of the sample that is being gathered
        self._span_s, self._impulse, self._travel = 0.0, 0j, 0j

    def interrupt(self) -> None:
        """The velocity is not known now."""
        self._first_velocity = None

    def add(self, dt: float, lean: complex, velocity: complex, climb_m_s: float, height_m: float) -> None:
        if self._first_velocity is not None:
            self._span_s += dt
            self._impulse += lean * dt
            self._travel += velocity * dt
            if self._span_s < _SAMPLE_S:
                return
            drag = (self._impulse - (velocity - self._first_velocity)) / self._span_s
            self._update(drag, self._travel / self._span_s, climb_m_s, height_m)
        self._first_velocity, self._span_s, self._impulse, self._travel = velocity, 0.0, 0j, 0j

    def _update(self, drag: complex, velocity: complex, climb_m_s: float, height_m: float) -> None:
        wind = self.wind
        airspeed = velocity - wind.at(height_m)
        expected = wind.lean_for(airspeed, climb_m_s)
        by_wind = [
            wind.lean_for(airspeed - step * _profile(height_m), climb_m_s) - expected for step in (1, 1j)
        ]
        slopes = np.array([*by_wind, expected])
        J = np.array([slopes.real, slopes.imag])
        # Samples within one gust are not independent, so each counts for less.
        variance = (abs(by_wind[0]) * _GUST_M_S) ** 2 * 2 * _GUST_S / self._span_s
        P = self._covariance + np.diag(np.square(_WALKS)) * self._span_s
        gain = P @ J.T @ np.linalg.inv(J @ P @ J.T + variance * np.eye(2))
        error = drag - expected
        self.wind = Wind(*(wind + gain @ (error.real, error.imag)).tolist())
        self._covariance = P - gain @ J @ P


def _profile(height_m: float) -> float:
    return math.log(max(height_m, _LOWEST_M) / _ROUGHNESS_M) / math.log(_REFERENCE_M / _ROUGHNESS_M)
