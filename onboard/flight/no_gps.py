"""A take-off with no GPS. See docs/px4.md#taking-off-with-no-gps."""

import numpy as np

from formation.autopilot import GlobalPosition, Odometry, Vec3
from onboard.flight.frames import Frames
from onboard.flight.situation import Situation
from onboard.flight.state import Orders

# How long the autopilot is given to find its own position: with no fix at all, and with one.
_WAIT_S, _WAIT_WITH_A_FIX_S = 3.0, 20.0
_AT_REST_VARIANCE = 0.1**2


class GroundOdometry:
    """Tells the autopilot that it stands still, which is true, and so lets it arm.

    It ends as the aircraft leaves the ground. The autopilot's IMU then bridges the climb to vision.
    """

    def __init__(self, frames: Frames) -> None:
        self._frames = frames
        self._waited_s = 0.0
        self._place_L: Vec3 | None = None
        self._ended = False

    def step(self, now: Situation, orders: Orders) -> None:
        telemetry, settings = now.telemetry, now.settings
        self._ended |= telemetry.in_air
        if self._ended or telemetry.stale or settings.safety.require_gps or not now.itinerary.tasks:
            return
        if self._place_L is None:
            self._waited_s = 0.0 if telemetry.aided else self._waited_s + now.dt
            if self._waited_s < (_WAIT_WITH_A_FIX_S if telemetry.global_position else _WAIT_S):
                return
            self._place_L = telemetry.p_LB
        if not self._frames.home_is_surveyed:
            self._frames.home_on_earth = _given_place(now)
        orders.place = self._frames.home_on_earth
        orders.odometry = Odometry(
            t_ns=now.now_ns,
            p_VB=np.array([*self._place_L[:2], telemetry.p_LB[2]]),  # the height is the barometer's affair
            R_VB=None,
            v_B=np.zeros(3),
            angular_rate_B=np.zeros(3),
            position_variance=_AT_REST_VARIANCE,
            velocity_variance=_AT_REST_VARIANCE,
            angle_variance=_AT_REST_VARIANCE,
            quality=1.0,
        )


def _given_place(now: Situation) -> GlobalPosition | None:
    if place := now.settings.take_off_place:
        return GlobalPosition(place.latitude_deg, place.longitude_deg, place.altitude_m)
    return now.itinerary.planned_home
