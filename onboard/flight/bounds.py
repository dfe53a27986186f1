"""The faults of one aircraft against its own limits: fence, battery, and keeping up with its setpoint."""

import math

import numpy as np

from formation.autopilot import Telemetry
from formation.geometry import east_north
from formation.settings import FlightSettings
from onboard.flight.navigation import Navigation
from onboard.flight.safety import Fault
from onboard.slam.arrays import Vec3

_FENCE_MARGIN_M = 1.0
_REACTION_S = 0.3
_OFF_COURSE_M = 8.0


def bounds_faults(
    ours: Navigation, telemetry: Telemetry, lag_m: float, settings: FlightSettings
) -> dict[Fault, str]:
    """The fence counts as reached when we could only just stop short of it."""
    faults, safety = {}, settings.safety
    east, north, up = _stopping_point(ours, settings).tolist()
    out_m, home, fix = math.hypot(east, north), ours.home_on_earth, telemetry.global_position
    if home and fix:  # vision may have the wrong scale
        out_m = max(out_m, math.hypot(*east_north(home, fix.latitude_deg, fix.longitude_deg)))
    if telemetry.armed and out_m > safety.fence_radius_m - _FENCE_MARGIN_M:
        faults[Fault.FENCE] = "at the fence"
    elif telemetry.armed and up > safety.ceiling_m - _FENCE_MARGIN_M:
        faults[Fault.FENCE] = "at the ceiling"
    if telemetry.battery_pct is not None and telemetry.battery_pct < safety.min_battery_pct:
        faults[Fault.BATTERY] = "battery low"
    if lag_m > _OFF_COURSE_M:
        faults[Fault.OFF_COURSE] = "not following the setpoint"
    return faults


def confined(velocity: Vec3, ours: Navigation, settings: FlightSettings) -> Vec3:
    """The velocity, less any part that would take us to the fence or the ceiling."""
    east, north, up = _stopping_point(ours, settings).tolist()
    out_m, safety, margin_m = math.hypot(east, north), settings.safety, 2 * _FENCE_MARGIN_M
    if out_m > safety.fence_radius_m - margin_m:
        outwards = np.array([east, north, 0.0]) / out_m
        velocity = velocity - outwards * max(float(velocity @ outwards), 0.0)
    if up > safety.ceiling_m - margin_m:
        velocity = np.minimum(velocity, (math.inf, math.inf, 0.0))
    return velocity


def _stopping_point(ours: Navigation, settings: FlightSettings) -> Vec3:
    """From the take-off point."""
    stopping_s = _REACTION_S + math.hypot(*ours.velocity) / (2 * settings.limits.acceleration_m_s2)
    return ours.position - ours.home + ours.velocity * stopping_s
