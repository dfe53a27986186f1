"""Where this aircraft is, in a frame that outlives both the estimator's resets and the autopilot's.

    W  the estimator's shared frame; a new one comes with each epoch
    O  the estimator's own smooth frame within an epoch
    H  home: ours for the whole flight. It follows vision where there is any, and else the autopilot
    L  the autopilot's local frame, which drifts with GPS and is sometimes reset
    V  the frame of the odometry that we send, kept on L so that losing GPS resets nothing

See docs/formation.md#frames.
"""

import math

import numpy as np

from formation.autopilot import GlobalPosition, Odometry, Setpoint, Telemetry
from formation.geometry import LevelTransform, displaced, length, wrap, yaw_of
from formation.motion import Carrot, shorten
from onboard.slam.arrays import Array, Mat3, Vec3
from onboard.slam.estimate import Estimate
from onboard.slam.rig import Rig

TELEMETRY_STALE_NS = 1_000_000_000
_FUSION_GAP_NS = 400_000_000  # after which PX4 stops fusing, and resets to the next odometry
_LARGEST_STEP_M = 0.05  # of the estimate, beyond its motion, that is passed on
_RESET_M = 0.15  # a step of the autopilot's position that its velocity does not explain
_FOLLOW_S = 1.0  # how quickly T_LH follows the difference between the autopilot and vision
_REALIGN_S, _REALIGN_M_S = 3.0, 0.2  # how V follows L while GPS moves L
_GROUND_S = 1.5


class Navigation:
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
        self.fix: GlobalPosition | None = None  # only while PX4 navigates by it
        self.estimate: Estimate | None = None  # the one in use
        self.T_HW = LevelTransform()  # while there is an estimate
        self._T_HO = LevelTransform()
        self._T_LH = LevelTransform()
        self._T_VH = LevelTransform()
        self._telemetry: Telemetry | None = None
        self._ground_z = 0.0
        self._now_ns = 0
        self._sent: tuple[int, Vec3, Vec3] | None = None  # the last odometry: when, and its motion in V
        self._odometry_is_placed = False  # V continues what PX4 last had
        self._home_W: tuple[int, Vec3] | None = None  # in that epoch

    @property
    def unaided(self) -> bool:
        """With neither vision nor GPS."""
        return self.estimate is None and self.fix is None

    @property
    def yaw(self) -> float:
        return yaw_of(self.R_HB)

    @property
    def velocity_L(self) -> Vec3:
        return self._T_LH.R @ self.velocity

    @property
    def altitude_m(self) -> float:
        """Above the take-off point."""
        return float(self.position[2] - self.home[2])

    @property
    def height_m(self) -> float:
        """Above the ground that the camera last saw."""
        return float(self.position[2] - self._ground_z)

    def update(self, now_ns: int, telemetry: Telemetry, estimate: Estimate | None) -> None:
        """Give only an estimate that is to be trusted."""
        dt, self._now_ns = (now_ns - self._now_ns) * 1e-9, now_ns
        resumed = self._absorb_reset(telemetry)
        fresh = now_ns - telemetry.t_ns < TELEMETRY_STALE_NS
        p_LB = telemetry.p_LB + telemetry.v_L * min(now_ns - telemetry.t_ns, TELEMETRY_STALE_NS) * 1e-9
        self.fix = telemetry.global_position if telemetry.position_valid else None
        previous, self.estimate = self.estimate, estimate
        unbroken = estimate is not None and previous is not None and estimate.epoch == previous.epoch
        if not unbroken:
            T_HL = self._T_LH.inverse()
            self.position, self.velocity = T_HL(p_LB), T_HL.R @ telemetry.v_L
            self.R_HB = T_HL.R @ telemetry.R_LB
        if estimate is not None:
            self._follow_vision(estimate, dt if unbroken else None)
            if fresh and unbroken:
                self._follow_autopilot(telemetry, p_LB, math.inf if resumed else dt)
            if not (unbroken and self._odometry_is_placed) or dt * 1e9 > _FUSION_GAP_NS:
                self._place_odometry(p_LB if fresh else None, unbroken)
            self._keep_home(estimate.epoch, unbroken)
            if self._odometry_is_placed:
                self._sent = now_ns, self._T_VH(self.position), self._T_VH.R @ self.velocity
        if not telemetry.armed:
            self.home, self._ground_z = self.position, float(self.position[2])
        if telemetry.global_position and (not telemetry.armed or self.home_on_earth is None):
            self.home_on_earth = displaced(telemetry.global_position, self.home - self.position)

    def setpoint(self, carrot: Carrot, velocity_only: bool = False) -> Setpoint:
        T_LH = self._T_LH
        return Setpoint(
            None if velocity_only else T_LH(carrot.position),
            T_LH.R @ carrot.velocity,
            T_LH.R @ carrot.acceleration,
            wrap(carrot.yaw + T_LH.yaw),
        )

    def odometry(self) -> Odometry | None:
        """The pose as of the last update, for PX4 stamps it on arrival."""
        estimate = self.estimate
        if estimate is None or not self._odometry_is_placed:
            return None
        variance = estimate.covariance.diagonal().tolist()
        # Position and yaw grow uncertain in W without bound. V drifts along, so that is nothing to PX4.
        return Odometry(
            t_ns=self._now_ns,
            p_VB=self._T_VH(self.position),
            R_VB=self._T_VH.R @ self.R_HB,
            v_B=self.velocity @ self.R_HB,
            angular_rate_B=estimate.angular_rate_S @ self._R_SB,
            position_variance=min(max(variance[3:6]), 0.3**2),
            velocity_variance=max(variance[6:9]),
            angle_variance=min(max(variance[0:3]), 0.1**2),
            quality=estimate.quality,
        )

    def _absorb_reset(self, telemetry: Telemetry) -> bool:
        """PX4 does not shift new setpoints after a reset, so we must, or the aircraft would move.

        True if the telemetry has just come back, so that there is nothing to compare it with.
        """
        previous, self._telemetry = self._telemetry, telemetry
        if previous is None or telemetry.t_ns <= previous.t_ns:
            return False
        if telemetry.t_ns - previous.t_ns >= TELEMETRY_STALE_NS // 2:
            return True
        travel = (telemetry.v_L + previous.v_L) * ((telemetry.t_ns - previous.t_ns) * 0.5e-9)
        jump = telemetry.p_LB - previous.p_LB - travel
        if length(jump) > _RESET_M + 0.25 * length(travel):
            self._T_LH = self._T_LH.shifted(jump)
        return False

    def _place_odometry(self, p_LB: Vec3 | None, unbroken: bool) -> None:
        """Go on from the last odometry while PX4 still fuses it, and else from PX4's own position."""
        if self._sent and self._now_ns - self._sent[0] <= _FUSION_GAP_NS:
            sent_ns, p_V, v_V = self._sent
            travel = (v_V + self._T_VH.R @ self.velocity) * ((self._now_ns - sent_ns) * 0.5e-9)
            self._T_VH = LevelTransform.taking(self.position, p_V + travel, self._T_VH.yaw)
        elif p_LB is not None:
            self._T_VH = LevelTransform.taking(self.position, p_LB, self._T_LH.yaw)
        elif not (unbroken and self._odometry_is_placed):
            self._odometry_is_placed = False
            return
        self._odometry_is_placed = True

    def _keep_home(self, epoch: int, unbroken: bool) -> None:
        """H slips while PX4 drifts blind. If we come back to the same W, that says where home really is."""
        if not unbroken and self._home_W and self._home_W[0] == epoch:
            self.home = self.T_HW(self._home_W[1])
        self._home_W = epoch, (self.home - self.T_HW.shift) @ self.T_HW.R

    def _follow_vision(self, estimate: Estimate, dt: float | None) -> None:
        """`dt` is None where the estimate is new to us: then O is pinned to the pose that we have."""
        T_OW = LevelTransform(yaw_of(estimate.T_OW), estimate.T_OW[:3, 3])
        (wx, wy, wz), (x, y, z) = estimate.angular_rate_S.tolist(), self._p_SB.tolist()
        v_W = estimate.v_W + estimate.R_WS @ (wy * z - wz * y, wz * x - wx * z, wx * y - wy * x)
        p_WB = estimate.p_WS + estimate.R_WS @ self._p_SB + v_W * ((self._now_ns - estimate.t_ns) * 1e-9)
        p_OB, R_OB = T_OW(p_WB), T_OW.R @ estimate.R_WS @ self._R_SB
        if dt is None:
            self._T_HO = LevelTransform.taking(p_OB, self.position, yaw_of(self.R_HB @ R_OB.T))
        velocity = self._T_HO.R @ T_OW.R @ v_W
        if dt is not None and dt * 1e9 <= _FUSION_GAP_NS:  # over a longer stall, speed says little of travel
            step = self._T_HO(p_OB) - self.position - (velocity + self.velocity) * (dt / 2)
            if length(step) > _LARGEST_STEP_M:
                self._T_HO = self._T_HO.shifted(shorten(step, _LARGEST_STEP_M) - step)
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
            apart = (p_LB - self._T_VH(self.position)) * (1, 1, 0)
            self._T_VH = self._T_VH.shifted(shorten(apart / _REALIGN_S, _REALIGN_M_S) * min(dt, 0.1))


def _share(dt: float, time_constant_s: float) -> float:
    return -math.expm1(-dt / time_constant_s)
