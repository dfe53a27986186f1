"""A point mass under a position loop, with the failsafes of PX4. It is an `Autopilot`."""

import cmath
import math
import random
from dataclasses import replace

import numpy as np

from drivers.clock import Clock
from formation.autopilot import (
    Command,
    Control,
    GlobalPosition,
    Mat3,
    Mode,
    Odometry,
    Setpoint,
    Telemetry,
    Vec3,
)
from formation.geometry import LevelTransform, attitude_for, displaced, length, level_of, raised, wrap
from formation.motion import shorten

EARTH = GlobalPosition(47.4, 8.5, 488.0)

_POSITION_GAIN, _VELOCITY_GAIN, _YAW_GAIN = 0.95, 2.0, 3.0  # 1/s
_HARDEST_M_S2 = 5.0
_DRAG_S = 4.0  # for the wind to take one that does not lean against it
_GUST_S = 4.0
_RETURN_M_S, _RETURN_M_S2 = 5.0, 3.0  # MPC_XY_CRUISE and MPC_ACC_HOR
_MISLED_M_S = 2.0
_SETPOINT_LASTS_S, _AID_LASTS_S, _DEAD_RECKONING_S = 0.5, 0.8, 9.5
_PRIMING_S = 1.0  # of setpoints, before it will arm
_DESCENT_M_S, _LAND_M_S, _SLOW_BELOW_M = 1.5, 0.7, 10.0
_DISARM_S, _IDLE_DISARM_S = 1.0, 10.0
_SILENCE_NS = 1_000_000_000
_MODES = {Control.COMPANION: Mode.OFFBOARD, Control.LANDING: Mode.LAND, Control.PAUSED: Mode.HOLD}


class PointMass:
    """It has its own origin, compass error and GPS error. Set its public attributes to make faults."""

    def __init__(self, place: tuple[float, float], clock: Clock, rng: random.Random) -> None:
        def scatter(sigma: float) -> Vec3:
            return np.array([rng.gauss(0, sigma) for _ in range(3)])

        self.p, self.v, self.yaw = np.array([*place, 0.0]), np.zeros(3), rng.uniform(-3, 3)
        self.T_L = LevelTransform(rng.gauss(0, 0.05), scatter(20))  # from the truth
        self.control = Control.NOBODY
        self.setpoint: Setpoint | None = None
        self.odometry: Odometry | None = None
        self.commands: list[Command] = []

        self.gps, self.battery_pct = True, 90.0
        self.transmitter = False  # with one on, a failsafe keeps the height. With none, it lands
        self.transmitter_lost = False
        self.deaf = self.mute = False  # the wire to it, and the wire from it
        self.wind, self.gust_m_s = 0j, 0.0  # the gusts matter only while it has no position
        self.false_gps: Vec3 = np.zeros(3)  # by which its receiver is misled
        self.false_gps_m_s: Vec3 = np.zeros(3)
        self.gps_is_shut_out = False
        self.origin: GlobalPosition | None = None  # that it has been told
        self.push: Vec3 = np.zeros(3)  # a velocity that its loop must work against
        self.sticks: Vec3 = np.zeros(3)  # the velocity that a person asks for
        self.speed_limit_m_s = self.descent_limit_m_s = math.inf

        self.R: Mat3 = attitude_for(0j, self.yaw)
        self._clock, self._rng = clock, random.Random(self.yaw)
        self._home = self.p
        self._return_velocity: Vec3 | None = None  # in its own Return
        self._gust, self._misled = 0j, np.zeros(3)
        self._gps_error, self._imu_bias = scatter(1.0), scatter(0.02) * (1, 1, 0)
        self._resets_L: Vec3 = np.zeros(3)
        self._setpoint_age_s, self._unaided_s, self._grounded_s = math.inf, 0.0, 0.0
        self._streamed_s = 0.0
        self._told: Telemetry | None = None

    @property
    def armed(self) -> bool:
        return self.control is not Control.NOBODY

    @property
    def adrift(self) -> bool:
        return self.armed and self._unaided_s >= _DEAD_RECKONING_S

    @property
    def _uses_gps(self) -> bool:
        return self.gps and not self.gps_is_shut_out

    def attend(self) -> None:
        pass

    def telemetry(self) -> Telemetry | None:
        now_ns, told = self._clock(), self._told
        if told and told.t_ns == now_ns:
            return told
        if self.mute:
            if told and not told.stale and now_ns - told.t_ns > _SILENCE_NS:
                self._told = replace(told, stale=True)
            return self._told
        if told and told.stale:
            self.forget_the_sticks()
        aided, T_L = self._unaided_s < _AID_LASTS_S, self.T_L
        self._told = Telemetry(
            t_ns=now_ns,
            armed=self.armed,
            mode=_MODES.get(self.control, Mode.OTHER) if self._return_velocity is None else Mode.RETURN,
            in_air=self.p.item(2) > 0.1,
            p_LB=T_L(self.p),
            v_L=T_L.turn(self.v),
            R_LB=T_L.R @ self.R,
            global_position=displaced(EARTH, self.p + self._gps_error + self.false_gps) if self.gps else None,
            baro_altitude_m=self.p.item(2),
            battery_pct=self.battery_pct,
            failsafe=self.control is Control.FAILSAFE,
            control=self.control,
            transmitter_lost=self.transmitter_lost,
            navigates_by_gps=self._uses_gps,
            seconds_of_dead_reckoning=math.inf if aided else max(_DEAD_RECKONING_S - self._unaided_s, 0.0),
            resets_L=self._resets_L,
            speed_limit_m_s=self.speed_limit_m_s,
            descent_limit_m_s=self.descent_limit_m_s,
        )
        return self._told

    def send_setpoint(self, setpoint: Setpoint) -> None:
        if not self.deaf:
            self.setpoint, self._setpoint_age_s = setpoint, 0.0

    def send_odometry(self, odometry: Odometry) -> None:
        if not self.deaf:
            self.odometry, self._unaided_s = odometry, 0.0

    def send_command(self, command: Command) -> None:
        self.commands.append(command)
        if self.deaf or self.mute:
            return
        if command is Command.ARM and not self.armed and self._streamed_s > _PRIMING_S:
            self.control, self._grounded_s = Control.COMPANION, 0.0
        elif command is Command.LAND and self.control is Control.COMPANION:
            self.control = Control.LANDING

    def send_place(self, place: GlobalPosition) -> None:
        self.origin = place

    def shut_out_gps(self, shut: bool) -> None:
        if not self.deaf:
            self.gps_is_shut_out = shut

    def take_over(self) -> None:
        if self.armed:
            self.control = Control.PERSON

    def choose_return(self) -> None:
        """It flies straight home at its height, and lands."""
        if self.armed and not self.adrift:
            self.control, self._return_velocity = Control.PERSON, self.v

    def forget_the_sticks(self) -> None:
        """Nobody has watched them for a while. If they steer the aircraft now, it counts as the person's."""
        if self.control is Control.FAILSAFE and self.transmitter:
            self.control = Control.PERSON

    def reset_position(self, by: Vec3) -> None:
        self.T_L, self._resets_L = self.T_L.shifted(by), self._resets_L + by

    def move(self, dt: float) -> None:
        self._setpoint_age_s += dt
        self._streamed_s = self._streamed_s + dt if self._may_follow() else 0.0
        self._unaided_s = 0.0 if self._uses_gps else self._unaided_s + dt
        self._follow_false_gps(dt)
        if not self.armed:
            return
        if self._unaided_s > _AID_LASTS_S:
            self.T_L = self.T_L.shifted(self._imu_bias * (self._unaided_s * dt))
        if self.control in (Control.COMPANION, Control.FAILSAFE):
            self.control = Control.COMPANION if self._may_follow() else Control.FAILSAFE

        wanted, feedforward = self._wanted(dt)
        acceleration = _VELOCITY_GAIN * (wanted + self.push - self.v) + feedforward
        acceleration = shorten(acceleration, _HARDEST_M_S2)
        drag = (level_of(self.v) - self.wind) / _DRAG_S
        lean = self._lean_asked()
        if lean is None:
            lean = level_of(acceleration) + drag
        else:
            acceleration = raised(lean - drag + self._next_gust(dt) / _DRAG_S, acceleration.item(2))
        self.R, change = attitude_for(lean, self.yaw), acceleration * dt
        self.p, self.v = self.p + (self.v + change / 2) * dt, self.v + change
        if self.p[2] > 0:
            self._grounded_s = 0.0
            return
        self.p[2], self.v = 0.0, np.zeros(3)
        self._grounded_s += dt
        if self._grounded_s > (_DISARM_S if wanted[2] < -0.3 else _IDLE_DISARM_S):
            self.control = Control.NOBODY

    def _follow_false_gps(self, dt: float) -> None:
        if not (length(self.false_gps) or length(self.false_gps_m_s) or length(self._misled)):
            return
        self.false_gps = self.false_gps + self.false_gps_m_s * dt
        if self._uses_gps and (gap := self.false_gps - self._misled).any():
            step = shorten(gap, _MISLED_M_S * dt)
            self._misled, self.T_L = self._misled + step, self.T_L.shifted(self.T_L.turn(step))

    def _lean_asked(self) -> complex | None:
        """None while its own position loop chooses the lean."""
        if self.control is Control.COMPANION and self.setpoint and self.setpoint.lean_L is not None:
            return self.setpoint.lean_L * cmath.exp(-1j * self.T_L.yaw)
        return 0j if self.adrift else None

    def _next_gust(self, dt: float) -> complex:
        kept = math.exp(-dt / _GUST_S)
        news = complex(self._rng.gauss(0, 1), self._rng.gauss(0, 1))
        self._gust = kept * self._gust + self.gust_m_s * math.sqrt(1 - kept**2) * news
        return self._gust

    def _may_follow(self) -> bool:
        if self.setpoint is None or self._setpoint_age_s > _SETPOINT_LASTS_S:
            return False
        return self._unaided_s < _DEAD_RECKONING_S or self.setpoint.lean_L is not None

    def _wanted(self, dt: float) -> tuple[Vec3, Vec3]:
        """The velocity, and the acceleration that is fed forward."""
        if self._return_velocity is not None:
            way = (self._home - self.p) * (1, 1, 0)
            descent_m_s = _DESCENT_M_S if abs(level_of(way)) < 1 else 0.0
            wanted = shorten(way / 2, _RETURN_M_S) - (0, 0, descent_m_s)
            change = shorten(wanted - self._return_velocity, _RETURN_M_S2 * dt)
            self._return_velocity = self._return_velocity + change
            return self._return_velocity, np.zeros(3)
        if self.control in (Control.PERSON, Control.PAUSED):
            return self.sticks, np.zeros(3)
        if self.control is not Control.COMPANION or self.setpoint is None:
            hovers = self.control is Control.FAILSAFE and self.transmitter
            descent_m_s = _LAND_M_S if self.adrift or self.p[2] < _SLOW_BELOW_M else _DESCENT_M_S
            return np.array([0.0, 0.0, 0.0 if hovers else -descent_m_s]), np.zeros(3)
        setpoint, T = self.setpoint, self.T_L.inverse()
        velocity = T.turn(setpoint.v_L)
        if setpoint.p_L is not None:
            velocity += _POSITION_GAIN * (T(setpoint.p_L) - self.p)
        self.yaw += _YAW_GAIN * dt * wrap(setpoint.yaw + T.yaw - self.yaw)
        return velocity, T.turn(setpoint.a_L)
