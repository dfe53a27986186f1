"""Motion within limits, and the setpoint that one aircraft follows."""

import math

import numpy as np

from formation.autopilot import Vec3
from formation.geometry import length, wrap
from formation.settings import Limits

APPROACH_GAIN = 1.5  # 1/s, over the last part of a move
_SMOOTHING_S = 0.15  # of the acceleration that is fed forward


def approach_speed(distance: float, top_speed: float, braking: float) -> float:
    """The speed, signed like the distance, from which we stop on the spot braking no harder than given."""
    knee = braking / APPROACH_GAIN
    return math.copysign(min(top_speed, math.sqrt(2 * braking * abs(distance) + knee**2) - knee), distance)


def stopping_speed(room_m: float, braking_m_s2: float, reaction_s: float) -> float:
    """The speed v from which we can react and then brake within this room: v T + v² / 2a."""
    reaction_m_s = braking_m_s2 * reaction_s
    return math.sqrt(reaction_m_s**2 + 2 * braking_m_s2 * room_m) - reaction_m_s


def approach(gap: Vec3, top_speed: float, braking: float) -> Vec3:
    """The velocity that closes a gap in a straight line."""
    distance = length(gap)
    return gap * (approach_speed(distance, top_speed, braking) / distance) if distance else gap


def clip(value: float, bound: float) -> float:
    return max(-bound, min(bound, value))


def shorten(vector: Vec3, bound: float) -> Vec3:
    size = length(vector)
    return vector * (bound / size) if size > bound else vector


def within_limits(velocity: Vec3, limits: Limits) -> Vec3:
    """The velocity, slowed but not turned."""
    east, north, up = velocity.tolist()
    excess = max(math.hypot(east, north) / limits.speed_m_s, up / limits.climb_m_s, -up / limits.descent_m_s)
    return velocity / excess if excess > 1 else velocity


class Carrot:
    """The point that the autopilot is told to follow.

    Whatever it is asked, and however the asking changes, it moves without a jump and within the limits.
    """

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self.reset(np.zeros(3), np.zeros(3), 0.0)

    def reset(self, position: Vec3, velocity: Vec3, yaw: float) -> None:
        """Start again from the aircraft's own motion, while something else is flying it."""
        self.position = position
        self.velocity = within_limits(velocity, self._limits)
        self.acceleration: Vec3 = np.zeros(3)
        self.yaw = yaw

    @property
    def still(self) -> bool:
        return length(self.velocity) < 0.05

    def pursuit(self, position: Vec3, velocity: Vec3, dt: float) -> Vec3:
        """The velocity that closes on a point and then moves with it. The point is as at the end of `dt`."""
        gap = position - self.position - velocity * dt
        return velocity + approach(gap, self._limits.speed_m_s, self._limits.acceleration_m_s2 / 2)

    def cruise(self, velocity: Vec3, dt: float, limits: Limits | None = None) -> None:
        wanted = within_limits(velocity, limits or self._limits)
        change = shorten(wanted - self.velocity, self._limits.acceleration_m_s2 * dt)
        self.position = self.position + (self.velocity + change / 2) * dt
        self.velocity = self.velocity + change
        self.acceleration = (self.acceleration * _SMOOTHING_S + change) / (_SMOOTHING_S + dt)

    def turn(self, yaw: float, dt: float) -> None:
        self.yaw = wrap(self.yaw + clip(wrap(yaw - self.yaw), math.radians(self._limits.yaw_rate_deg_s) * dt))
