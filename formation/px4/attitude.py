"""Flying a PX4 that has no position. It then takes only an attitude and a thrust, so we keep the height."""

import math
from typing import NamedTuple

import numpy as np

from formation.autopilot import Mat3, Setpoint, Telemetry
from formation.geometry import GRAVITY_M_S2, attitude_for
from formation.motion import clip

_HOVER_SHARE = 0.07  # of each report: three seconds of them
_HEIGHT_GAIN, _CLIMB_GAIN, _INTEGRAL_GAIN = 0.8, 2.5, 1.5  # gentler than PX4's, for our loop is slower
_CATCH_UP_M_S = 0.5
_LEAST_THRUST = 0.05  # PX4 detects a landing only under MPC_MANTHR_MIN + 0.01, which is 0.09 by default
_MOST_THRUST = 0.9
_LONGEST_STEP_S = 0.3
_LEVEL_BELOW, _LEANING_ABOVE = 0.4, 0.7  # shares of the hover thrust


class AttitudeTarget(NamedTuple):
    R_LB: Mat3
    thrust: float  # 0 to 1


class HeightLoop:
    """On the ground a descent winds the thrust down and the lean away, until PX4 sees the landing."""

    def __init__(self) -> None:
        self.nominal_hover = 0.5  # MPC_THR_HOVER, which serves until the true one has been learnt
        self._hover: float | None = None
        self._integral_m_s2 = 0.0
        self._t_s = -math.inf

    def hear_thrust(self, now_s: float, thrust: float, telemetry: Telemetry) -> None:
        """Learn the hover thrust from PX4's own controller, while that is at work."""
        upward = thrust * float(telemetry.R_LB[2, 2])
        if telemetry.in_air and now_s - self._t_s > _LONGEST_STEP_S and 0.15 < upward < _MOST_THRUST:
            before = self._hover or upward
            self._hover = before + _HOVER_SHARE * (upward - before)

    def target(self, now_s: float, setpoint: Setpoint, telemetry: Telemetry) -> AttitudeTarget:
        assert setpoint.lean_L is not None and setpoint.p_L is not None
        dt, self._t_s = now_s - self._t_s, now_s
        if dt > _LONGEST_STEP_S:
            dt = self._integral_m_s2 = 0.0
        if not telemetry.in_air:
            return AttitudeTarget(attitude_for(0j, setpoint.yaw), 0.0)

        catch_up_m_s = clip(_HEIGHT_GAIN * float(setpoint.p_L[2] - telemetry.p_LB[2]), _CATCH_UP_M_S)
        error_m_s = float(setpoint.v_L[2] - telemetry.v_L[2]) + catch_up_m_s
        self._integral_m_s2 = clip(self._integral_m_s2 + _INTEGRAL_GAIN * error_m_s * dt, GRAVITY_M_S2)
        wanted_m_s2 = float(setpoint.a_L[2]) + _CLIMB_GAIN * error_m_s + self._integral_m_s2
        lift = 1 + wanted_m_s2 / GRAVITY_M_S2

        leaning = float(np.interp(lift, (_LEVEL_BELOW, _LEANING_ABOVE), (0, 1)))
        R_LB = attitude_for(setpoint.lean_L * leaning, setpoint.yaw)
        thrust = (self._hover or self.nominal_hover) * lift / float(R_LB[2, 2])
        return AttitudeTarget(R_LB, min(max(thrust, _LEAST_THRUST), _MOST_THRUST))
