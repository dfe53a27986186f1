"""Where this aircraft is, in a frame that outlives the resets of the estimator, the autopilot and ourselves.

    W  the estimator's shared frame; there is one for each epoch, and an earlier one may come back
    O  the estimator's own smooth frame within an epoch
    H  home: ours for the whole flight. It follows vision, or else the autopilot, or else dead reckoning
    L  the autopilot's local frame, which drifts with GPS and is sometimes reset
    V  the frame of the odometry that we send, kept on L so that losing GPS resets nothing

See docs/formation.md#frames.
"""

import cmath
import math
from dataclasses import replace

import numpy as np
from msgspec import Struct

from formation.autopilot import LONGEST_ODOMETRY_GAP_NS, GlobalPosition, Odometry, Setpoint, Telemetry
from formation.controller import Point, point
from formation.geometry import (
    LevelTransform,
    displaced,
    flattened,
    lean_of,
    length,
    level_of,
    raised,
    wrap,
    yaw_of,
)
from formation.motion import Carrot, shorten
from onboard.flight.footholds import Bearings, Foothold, Footholds
from onboard.flight.navigation.reckoning import DeadReckoning, lean_towards
from onboard.flight.navigation.wind import Wind, WindFilter
from onboard.slam.arrays import Array, Mat3, Vec3
from onboard.slam.estimate import Estimate
from onboard.slam.rig import Rig

_EXTRAPOLATED_NS = 1_000_000_000  # for so long the autopilot's last position and velocity will do
_LARGEST_STEP_M = 0.05  # of the estimate, beyond its motion, that is passed on
_FALSE_STEP_M = 0.5  # and that is no correction of the estimator's, but a fault
_FOLLOW_S = 1.0  # how quickly T_LH follows the difference between the autopilot and vision
_REALIGN_S, _REALIGN_M_S = 3.0, 0.2  # how V follows L while GPS moves L
_GROUND_S = 1.5
_LEAN_WITHIN_S = 1.0  # of the end of the autopilot's dead reckoning, so that it never leaves Offboard
_PROBATION_S = 2.0  # of being aided again, before it will follow positions
_IN_THE_WIND_M = 3.0
_CALM = Wind()


class Anchors(Struct, frozen=True):
    """What ties H to things that outlast our process: the autopilot's frame, the earth and the peers' W."""

    yaw_LH: float
    shift_LH: Point
    home: Point
    ground_z: float
    home_on_earth: GlobalPosition | None
    home_is_surveyed: bool = True
    wind: Wind = _CALM
    footholds: tuple[Foothold, ...] = ()
    steady_yaw: float = 0.0


class Frames:
    """The body's pose in H, and the transforms that take goals and odometry to the autopilot."""

    def __init__(self, rig: Rig, T_BS: Array) -> None:
        self._R_SB: Mat3 = T_BS[:3, :3].T
        self._p_SB: Vec3 = -self._R_SB @ T_BS[:3, 3]
        self._camera_axis_S: Vec3 = rig.T_SC[:3, 2]
        self.position: Vec3 = np.zeros(3)
        self.velocity: Vec3 = np.zeros(3)
        self.R_HB: Mat3 = np.eye(3)
        self.home: Vec3 = np.zeros(3)  # the take-off point
        self.home_on_earth: GlobalPosition | None = None
        self.home_is_surveyed = False  # by GPS on the ground. Else its place on earth is given or inferred
        self.wind = WindFilter()
        self.leans = False  # the autopilot has no position, so we steer it by its tilt
        self.reckoning: DeadReckoning | None = None  # while we have no position either
        self.slipped = False  # H has been carried by that, so home may be tens of metres out
        self._aided_s = 0.0  # for how long the autopilot has been aided
        self.fix: GlobalPosition | None = None  # only while the autopilot navigates by it
        self.armed = False
        self.estimate: Estimate | None = None  # the one in use
        self.epoch: int | None = None  # its own, cut to what a report holds
        self.T_HW = LevelTransform()  # while there is an estimate
        self._T_HO = LevelTransform()
        self._T_LH = LevelTransform()
        self._T_VH = LevelTransform()
        self._telemetry: Telemetry | None = None
        self._ground_z = 0.0
        self._now_ns = 0
        self._sent: tuple[int, Vec3, Vec3] | None = None  # the last odometry: when, and its motion in V
        self._odometry_is_placed = False  # V continues what the autopilot last had
        self.footholds = Footholds()
        self.steady_turn = 1 + 0j  # from H's axes to ones that stay as they are on the ground

    @property
    def yaw(self) -> float:
        return yaw_of(self.R_HB)

    @property
    def velocity_L(self) -> Vec3:
        return self._T_LH.turn(self.velocity)

    @property
    def altitude_m(self) -> float:
        """Above the take-off point."""
        return float(self.position[2] - self.home[2])

    @property
    def height_m(self) -> float:
        """Above the ground that the camera last saw."""
        return float(self.position[2] - self._ground_z)

    @property
    def anchors(self) -> Anchors:
        return Anchors(
            yaw_LH=self._T_LH.yaw,
            shift_LH=point(self._T_LH.shift),
            home=point(self.home),
            ground_z=self._ground_z,
            home_on_earth=self.home_on_earth,
            home_is_surveyed=self.home_is_surveyed,
            wind=self.wind.wind,
            footholds=tuple(self.footholds.by_epoch.values()),
            steady_yaw=cmath.phase(self.steady_turn),
        )

    def restore(self, anchors: Anchors) -> None:
        """Call before the first update, to go on in the H of the process before this one."""
        self._T_LH = LevelTransform(anchors.yaw_LH, np.array(anchors.shift_LH))
        self.home, self.home_on_earth = np.array(anchors.home), anchors.home_on_earth
        self._ground_z, self.home_is_surveyed = anchors.ground_z, anchors.home_is_surveyed
        self.wind.wind = anchors.wind
        self.footholds = Footholds(anchors.footholds)
        self.steady_turn = cmath.rect(1.0, anchors.steady_yaw)

    def update(self, now_ns: int, telemetry: Telemetry, estimate: Estimate | None, commanded: Vec3) -> None:
        """Give only an estimate that is to be trusted. With no news at all, we move as `commanded`."""
        dt = 0.0 if self._telemetry is None else (now_ns - self._now_ns) * 1e-9
        self._now_ns, self.armed = now_ns, telemetry.armed
        first = self._telemetry is None
        resumed = self._absorb_resets(telemetry)
        age_ns = now_ns - telemetry.t_ns
        p_LB = telemetry.p_LB + telemetry.v_L * (age_ns * 1e-9) if age_ns < _EXTRAPOLATED_NS else None
        self.fix = telemetry.global_position if telemetry.navigates_by_gps and p_LB is not None else None

        previous, self.estimate = self.estimate, estimate
        self.epoch = None if estimate is None else estimate.epoch & 0xFFFF_FFFF
        unbroken = estimate is not None and previous is not None and estimate.epoch == previous.epoch
        self._choose_steering(telemetry, dt)
        if p_LB is not None and self.leans and not (unbroken or first or telemetry.aided):
            self._reckon(telemetry, p_LB, dt)
        elif not unbroken and (p_LB is not None or first):
            T_HL = self._T_LH.inverse()
            self.position = T_HL(telemetry.p_LB if p_LB is None else p_LB)
            self.velocity, self.R_HB = T_HL.turn(telemetry.v_L), T_HL.R @ telemetry.R_LB
        elif not unbroken:
            self.position, self.velocity = self.position + commanded * min(dt, 1.0), commanded
        if estimate is not None or telemetry.aided:
            self.reckoning = None
        if estimate is not None and self.epoch is not None:
            self._follow_vision(estimate, dt if unbroken else None)
            if p_LB is not None and unbroken:
                self._follow_autopilot(telemetry, p_LB, math.inf if resumed or self.leans else dt)
            if not (unbroken and self._odometry_is_placed) or dt * 1e9 > LONGEST_ODOMETRY_GAP_NS:
                self._place_odometry(p_LB, unbroken)
            self.home, self.steady_turn, self.slipped = self.footholds.bearings(
                self.epoch, self.T_HW, self.position, estimate.climb, self._bearings
            )
            if self._odometry_is_placed:
                self._sent = now_ns, self._T_VH(self.position), self._T_VH.turn(self.velocity)

        self._keep_home(telemetry, dt)
        self._feel_wind(telemetry, dt)

    def setpoint(self, carrot: Carrot, velocity_only: bool = False) -> Setpoint:
        T_LH = self._T_LH
        setpoint = Setpoint(
            None if velocity_only else T_LH(carrot.position),
            T_LH.turn(carrot.velocity),
            T_LH.turn(carrot.acceleration),
            wrap(carrot.yaw + T_LH.yaw),
        )
        if velocity_only or not self.leans:
            return setpoint
        lean = lean_towards(carrot, self.position, self.velocity, self.height_m, self.wind.wind)
        return replace(setpoint, lean_L=T_LH.turn_level(lean))

    def odometry(self) -> Odometry | None:
        """The pose as of the last update, for the autopilot stamps it on arrival."""
        estimate = self.estimate
        if estimate is None or self._sent is None or not self._odometry_is_placed:
            return None
        variance = estimate.covariance.diagonal().tolist()
        # Position and yaw grow uncertain in W without bound. V drifts along, so that is no matter.
        return Odometry(
            t_ns=self._now_ns,
            p_VB=self._sent[1],
            R_VB=self._T_VH.R @ self.R_HB,
            v_B=self.velocity @ self.R_HB,
            angular_rate_B=estimate.angular_rate_S @ self._R_SB,
            position_variance=min(max(variance[3:6]), 0.3**2),
            velocity_variance=max(variance[6:9]),
            angle_variance=min(max(variance[0:3]), 0.1**2),
            quality=estimate.quality,
        )

    def _choose_steering(self, telemetry: Telemetry, dt: float) -> None:
        self._aided_s = self._aided_s + dt if telemetry.aided else 0.0
        if not telemetry.armed or self._aided_s > _PROBATION_S:
            self.leans = False
        elif telemetry.seconds_of_dead_reckoning < _LEAN_WITHIN_S and not telemetry.stale:
            self.leans = True

    def _reckon(self, telemetry: Telemetry, p_LB: Vec3, dt: float) -> None:
        """The autopilot's height and attitude are still good. Its place is not, so L is pinned to us."""
        self.reckoning = self.reckoning or DeadReckoning(level_of(self.position), level_of(self.velocity))
        T_HL, climb_m_s = self._T_LH.inverse(), telemetry.v_L.item(2)
        self.R_HB, self.slipped = T_HL.R @ telemetry.R_LB, True
        self.reckoning.advance(dt, lean_of(self.R_HB), climb_m_s, self.height_m, self.wind.wind)
        self.position = raised(self.reckoning.position, T_HL(p_LB).item(2))
        self.velocity = raised(self.reckoning.velocity, climb_m_s)
        self._T_LH = LevelTransform.taking(self.position, p_LB, self._T_LH.yaw)

    def _keep_home(self, telemetry: Telemetry, dt: float) -> None:
        """Until we arm, home is where we stand."""
        if not telemetry.armed:
            self.home, self._ground_z = self.position, float(self.position[2])
            self.footholds.by_epoch.clear()
        from_home = level_of(self.position - self.home)
        adrift_s = 0.0 if self.estimate or self.fix else dt
        self.footholds.note_motion(self._now_ns, from_home, length(self.velocity) * dt, adrift_s)
        if telemetry.global_position and (not telemetry.armed or self.home_on_earth is None):
            self.home_on_earth = displaced(telemetry.global_position, self.home - self.position)
            self.home_is_surveyed = not telemetry.armed

    def _feel_wind(self, telemetry: Telemetry, dt: float) -> None:
        """By the autopilot's attitude, since that is the one in which a lean will be asked for."""
        felt = telemetry.in_air and self.height_m > _IN_THE_WIND_M and not telemetry.stale
        if not felt or self.reckoning or dt * 1e9 > LONGEST_ODOMETRY_GAP_NS:
            self.wind.interrupt()
            return
        lean = lean_of(telemetry.R_LB) / self._T_LH.turn_level(1)
        self.wind.add(dt, lean, level_of(self.velocity), self.velocity.item(2), self.height_m)

    def _absorb_resets(self, telemetry: Telemetry) -> bool:
        """Shift our setpoints with the autopilot's position, or the aircraft would move.

        True if the telemetry has just come back from a gap, which may have hidden a reset.
        """
        previous, self._telemetry = self._telemetry, telemetry
        if previous is None:
            return False
        if telemetry.resets_L is not previous.resets_L:
            self._T_LH = self._T_LH.shifted(telemetry.resets_L - previous.resets_L)
        return telemetry.t_ns - previous.t_ns >= _EXTRAPOLATED_NS // 2

    def _place_odometry(self, p_LB: Vec3 | None, unbroken: bool) -> None:
        """Go on from the last odometry while it is still fused, and else from the autopilot's position."""
        if self._sent and self._now_ns - self._sent[0] <= LONGEST_ODOMETRY_GAP_NS:
            sent_ns, p_V, v_V = self._sent
            travel = (v_V + self._T_VH.turn(self.velocity)) * ((self._now_ns - sent_ns) * 0.5e-9)
            self._T_VH = LevelTransform.taking(self.position, p_V + travel, self._T_VH.yaw)
        elif p_LB is not None:
            self._T_VH = LevelTransform.taking(self.position, p_LB, self._T_LH.yaw)
        elif not (unbroken and self._odometry_is_placed):
            self._odometry_is_placed = False
            return
        self._odometry_is_placed = True

    @property
    def _bearings(self) -> Bearings:
        return Bearings(self.home, self.steady_turn, self.slipped)

    def _follow_vision(self, estimate: Estimate, dt: float | None) -> None:
        """`dt` is None where the estimate is new to us: then O is pinned to the pose that we have."""
        T_OW = LevelTransform(yaw_of(estimate.T_OW), estimate.T_OW[:3, 3])
        # The body's origin moves by angular rate x lever arm too. np.cross is slow on one pair of vectors.
        (wx, wy, wz), (x, y, z) = estimate.angular_rate_S.tolist(), self._p_SB.tolist()
        v_W = estimate.v_W + estimate.R_WS @ (wy * z - wz * y, wz * x - wx * z, wx * y - wy * x)
        p_WB = estimate.p_WS + estimate.R_WS @ self._p_SB + v_W * ((self._now_ns - estimate.t_ns) * 1e-9)
        p_OB, R_OB = T_OW(p_WB), T_OW.R @ estimate.R_WS @ self._R_SB
        if dt is None:
            self._T_HO = LevelTransform.taking(p_OB, self.position, yaw_of(self.R_HB @ R_OB.T))
        velocity = self._T_HO.turn(T_OW.turn(v_W))
        # Over a longer stall, speed says little of travel.
        if dt is not None and dt * 1e9 <= LONGEST_ODOMETRY_GAP_NS:
            step = self._T_HO(p_OB) - self.position - (velocity + self.velocity) * (dt / 2)
            if length(step) > _LARGEST_STEP_M:
                self._T_HO = self._T_HO.shifted(shorten(step, _LARGEST_STEP_M) - step)
            if length(step) > _FALSE_STEP_M and self.epoch is not None:
                self.footholds.note_false_step(self.epoch, self._T_HO @ T_OW, self._bearings)
        self.position, self.velocity, self.R_HB = self._T_HO(p_OB), velocity, self._T_HO.R @ R_OB
        self.T_HW = self._T_HO @ T_OW

        downward = -float(estimate.R_WS[2] @ self._camera_axis_S)
        if downward > 0.5 and estimate.depth_m > 0 and dt is not None:
            ground_z = self.position[2] - estimate.depth_m * downward
            self._ground_z += float(ground_z - self._ground_z) * _share(dt, _GROUND_S)

    def _follow_autopilot(self, telemetry: Telemetry, p_LB: Vec3, dt: float) -> None:
        """With T_LH kept so, the aircraft goes where vision says, whatever GPS makes of L."""
        share = _share(dt, _FOLLOW_S)
        expected = self._T_LH(self.position)
        turn = wrap(yaw_of(telemetry.R_LB @ self.R_HB.T) - self._T_LH.yaw)
        self._T_LH = LevelTransform.taking(
            self.position, expected + (p_LB - expected) * share, self._T_LH.yaw + turn * share
        )
        if telemetry.global_position:
            apart = flattened(p_LB - self._T_VH(self.position))
            self._T_VH = self._T_VH.shifted(shorten(apart / _REALIGN_S, _REALIGN_M_S) * min(dt, 0.1))


def _share(dt: float, time_constant_s: float) -> float:
    return -math.expm1(-dt / time_constant_s)
