"""Where the wind has taken a blind aircraft. See docs/safety.md#blind.

Each particle is the aircraft under its own guess at the gusts. A range to a peer that can see leaves a ring
of possible places, on whose wrong side a Kalman filter would steer away from the peer: hence particles.
"""

import math

import numpy as np

from formation.autopilot import Vec3
from formation.fence import Places
from formation.geometry import level_of
from formation.motion import Carrot
from onboard.flight.navigation.wind import Wind

_PARTICLES = 400
_GUST_M_S, _GUST_S = 1.2, 8.0  # with the error of the mean wind
_START_SIGMA_M, _START_SIGMA_M_S = 1.5, 0.4  # what the autopilot's own dead reckoning has left
_RANGE_SIGMA_M, _RANGE_PERIOD_S = 1.5, 0.5  # it includes both aircraft's errors of height
_LONGEST_STEP_S = 1.0  # of a stalled loop, over which the lean is not known
_POSITION_GAIN, _VELOCITY_GAIN = 0.3, 1.0  # 1/s
_CATCH_UP_M_S, _STEEPEST_M_S2 = 1.5, 5.0
_WILD = 1e-3  # the weight that a particle keeps however ill the range suits it


class DeadReckoning:
    def __init__(self, position: complex, velocity: complex) -> None:
        self._random = np.random.default_rng(0)
        self._places = position + _START_SIGMA_M * self._scatter()
        self._velocities = velocity + _START_SIGMA_M_S * self._scatter()
        self._gusts = _GUST_M_S * self._scatter()
        self._since_range_s = 0.0

    @property
    def position(self) -> complex:
        return complex(self._places.mean())

    @property
    def velocity(self) -> complex:
        return complex(self._velocities.mean())

    def advance(self, dt: float, lean: complex, climb_m_s: float, height_m: float, wind: Wind) -> None:
        dt = min(dt, _LONGEST_STEP_S)
        kept = math.exp(-dt / _GUST_S)
        self._gusts = kept * self._gusts + _GUST_M_S * math.sqrt(1 - kept**2) * self._scatter()
        airspeeds = self._velocities - wind.at(height_m) - self._gusts
        self._velocities = self._velocities + (lean - wind.lean_for(airspeeds, climb_m_s)) * dt
        self._places = self._places + self._velocities * dt
        self._since_range_s += dt

    def add_range(self, beacon: complex, above_m: float, range_m: float) -> None:
        """To a peer whose place is known."""
        if self._since_range_s < _RANGE_PERIOD_S:
            return
        self._since_range_s = 0.0
        errors = (np.hypot(abs(self._places - beacon), above_m) - range_m) / _RANGE_SIGMA_M
        weights = np.cumsum(np.exp(-0.5 * errors**2) + _WILD)
        evenly = (np.arange(_PARTICLES) + self._random.random()) * weights[-1] / _PARTICLES
        rows = np.minimum(np.searchsorted(weights, evenly), _PARTICLES - 1)
        self._places, self._velocities = self._places[rows], self._velocities[rows]
        self._gusts = self._gusts[rows]

    def _scatter(self) -> Places:
        """Unit normal noise on each axis, with no mean that would move the estimate."""
        noise = self._random.standard_normal(2 * _PARTICLES).view(complex)
        return noise - noise.mean()


def lean_towards(carrot: Carrot, position: Vec3, velocity: Vec3, height_m: float, wind: Wind) -> complex:
    """The lean that follows the setpoint: what the drag will take, and a gentle correction."""
    catch_up = _at_most(_POSITION_GAIN * level_of(carrot.position - position), _CATCH_UP_M_S)
    correction = _VELOCITY_GAIN * (level_of(carrot.velocity - velocity) + catch_up)
    drag = wind.lean_for(level_of(velocity) - wind.at(height_m), velocity.item(2))
    return _at_most(drag + level_of(carrot.acceleration) + correction, _STEEPEST_M_S2)


def _at_most(level: complex, size: float) -> complex:
    return level if abs(level) <= size else level * size / abs(level)
