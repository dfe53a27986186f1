"""The virtual stereo camera: a centre, a yaw and a baseline that move towards a goal as one body.

Every aircraft runs this on its own copy of the rig, and takes its setpoint from its own slot. A copy
that arrives late over the link is brought up to date by the same arithmetic, so all copies agree.
See docs/formation.md#the-controller.
"""

import cmath
import math
from typing import Annotated, TypeAlias

import numpy as np
from msgspec import Meta, Struct

from formation.autopilot import Vec3
from formation.geometry import baseline_for, length, wrap
from formation.motion import approach, approach_speed, clip, shorten, stopping_speed, within_limits
from formation.settings import FormationSettings, Limits

FASTEST_GOAL_M_S = 100.0

# These types cross the link, where their bounds refuse what is absurd or not finite.
Metres = Annotated[float, Meta(ge=-1e6, le=1e6)]
Rate = Annotated[float, Meta(ge=-100, le=100)]
Radians = Annotated[float, Meta(ge=-4, le=4)]
Span = Annotated[float, Meta(ge=0.5, le=1e4)]
Point: TypeAlias = tuple[Metres, Metres, Metres]
Velocity: TypeAlias = tuple[Rate, Rate, Rate]

# Shares of an aircraft's limits. What the centre leaves is for turning, widening and corrections.
_CENTRE_SPEED, _CENTRE_ACCELERATION = 0.8, 0.6
_SLOT_SPEED, _SLOT_ACCELERATION = 0.2, 0.2
_LONGEST_STEP_S = 0.05
_REACTION_S = 1.0  # by which the ranges may show that a hung neighbour has stopped


class Goal(Struct, frozen=True, array_like=True):
    """Where the rig is going."""

    centre: Point
    yaw: Radians
    baseline_m: Span
    speed_m_s: Annotated[float, Meta(gt=0, le=FASTEST_GOAL_M_S)]


class StereoRig(Struct, frozen=True, array_like=True):
    """Where it is now."""

    centre: Point
    yaw: Radians
    baseline_m: Span
    velocity: Velocity = (0.0, 0.0, 0.0)
    yaw_rate: Rate = 0.0
    baseline_rate: Rate = 0.0

    def slot(self, place: complex) -> tuple[Vec3, Vec3]:
        """The position and velocity of one of `geometry.slots`."""
        arm = place * cmath.exp(1j * self.yaw)
        offset = arm * self.baseline_m
        motion = arm * complex(self.baseline_rate, self.baseline_m * self.yaw_rate)
        (x, y, z), (vx, vy, vz) = self.centre, self.velocity
        position = np.array([x + offset.real, y + offset.imag, z])
        return position, np.array([vx + motion.real, vy + motion.imag, vz])

    def advanced(self, goal: Goal, duration_s: float, reach: float, limits: Limits) -> "StereoRig":
        """The rig that much later. `reach` is the outermost slot's distance from the centre, in baselines."""
        rig, steps = self, math.ceil(duration_s / _LONGEST_STEP_S)
        for _ in range(steps):
            rig = rig._step(goal, duration_s / steps, reach, limits)
        return rig

    def _step(self, goal: Goal, dt: float, reach: float, limits: Limits) -> "StereoRig":
        acceleration = _CENTRE_ACCELERATION * limits.acceleration_m_s2
        top_speed = min(goal.speed_m_s, _CENTRE_SPEED * limits.speed_m_s)
        centre, velocity = np.array(self.centre), np.array(self.velocity)
        wanted = within_limits(approach(goal.centre - centre, top_speed, 0.9 * acceleration), limits)
        change = shorten(wanted - velocity, acceleration * dt)

        speed = _SLOT_SPEED * limits.speed_m_s / reach
        push = _SLOT_ACCELERATION * limits.acceleration_m_s2 / reach
        widened, baseline_rate = _slew(goal.baseline_m - self.baseline_m, self.baseline_rate, speed, push, dt)
        spin_up = push / self.baseline_m
        top_yaw_rate = min(speed / self.baseline_m, math.sqrt(spin_up), math.radians(limits.yaw_rate_deg_s))
        turned, yaw_rate = _slew(wrap(goal.yaw - self.yaw), self.yaw_rate, top_yaw_rate, spin_up, dt)
        return StereoRig(
            point(centre + (velocity + change / 2) * dt),
            wrap(self.yaw + turned),
            self.baseline_m + widened,
            point(velocity + change),
            yaw_rate,
            baseline_rate,
        )

    def reached(self, goal: Goal, within_m: float) -> bool:
        return (
            math.dist(self.centre, goal.centre) < within_m
            and abs(wrap(goal.yaw - self.yaw)) < math.radians(2)
            and abs(goal.baseline_m - self.baseline_m) < 0.2 + 0.03 * goal.baseline_m
        )


def point(vector: Vec3) -> Point:
    x, y, z = vector.tolist()
    return x, y, z


def wanted_baseline(depth_m: float, settings: FormationSettings) -> float:
    """The fixed baseline, or the one that gives the target angle, within the limits."""
    baseline_m = settings.baseline_m or baseline_for(depth_m, settings.angle_deg)
    return min(max(baseline_m, settings.min_baseline_m), settings.max_baseline_m)


def safe_speed(rig: StereoRig, goal_centre: Point, settings: FormationSettings, limits: Limits) -> float:
    """The speed at which an aircraft that flies behind another can still stop clear of it."""
    way = np.subtract(goal_centre, rig.centre)
    abreast = float(way[1] * math.cos(rig.yaw) - way[0] * math.sin(rig.yaw))
    in_file = abs(abreast) if settings.shape == "line" else math.hypot(way[0], way[1])
    speed = in_file_speed(rig.baseline_m, settings, limits)
    return speed * length(way) / in_file if in_file > 1e-6 else math.inf


def in_file_speed(baseline_m: float, settings: FormationSettings, limits: Limits) -> float:
    """As if the one ahead stopped dead."""
    margin_m = max(baseline_m - 0.75 * settings.min_baseline_m, 0.25)
    return stopping_speed(margin_m, limits.acceleration_m_s2, _REACTION_S)


def _slew(gap: float, rate: float, top_rate: float, acceleration: float, dt: float) -> tuple[float, float]:
    """One step of a scalar towards closing a gap: how far it went, and its new rate."""
    change = clip(approach_speed(gap, top_rate, 0.9 * acceleration) - rate, acceleration * dt)
    return (rate + change / 2) * dt, rate + change
