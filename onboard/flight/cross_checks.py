"""Catches an estimate that is wrong but looks healthy, by sensors that the estimator does not use."""

import math

import numpy as np

from formation.autopilot import LARGEST_VELOCITY_SIGMA_M_S, Telemetry
from formation.geometry import length
from onboard.flight.frames import Frames
from onboard.slam.estimate import Estimate, State, Status

ESTIMATE_STALE_NS = 350_000_000
_TILT_DEG, _TILT_S = 15.0, 1.0
_HEIGHT_M, _HEIGHT_S, _HEIGHT_MEMORY_S = 3.0, 1.0, 5.0  # a climb rate that is 0.6 m/s out, or a sudden step
# An autopilot refuses a velocity that its IMU contradicts, but not for long: then it takes it and flies off.
_VELOCITY_M_S, _VELOCITY_SHARE, _VELOCITY_S, _AGREEMENT_NS = 1.0, 0.1, 0.1, 3_000_000_000
_HARDEST_TURN_M_S2 = 5.0  # by which the autopilot's velocity can have aged
_CLIMB_M_S = 2.0
_RANGE_S = 5.0  # the formation holds long before this; a blocked antenna should not cost the map


class CrossChecks:
    """Lets an estimate through, or says why not. A map that has failed a check is never trusted again."""

    def __init__(self) -> None:
        self.condemnation = ""  # why the present map is not to be trusted
        self._map: tuple[int, int] | None = None  # the epoch, and the resets: rejoining keeps the epoch
        self._agreed_ns: int | None = None  # when the autopilot last had the same velocity as this map
        self._failing_s: dict[str, float] = {}
        self._above_barometer_m: float | None = None

    def objection(
        self,
        now_ns: int,
        estimate: Estimate | None,
        status: Status,
        telemetry: Telemetry,
        estimate_in_use: bool,
    ) -> str:
        """Why the estimate is not to be flown on; empty if it is."""
        if estimate is None or status.state not in (State.TRACKING, State.COASTING):
            return status_text(status)
        if self._map != (estimate.epoch, status.resets):
            self._map, self.condemnation, self._agreed_ns = (estimate.epoch, status.resets), "", None
            if estimate_in_use:  # a stall has hidden the loss of the old one from us
                return "vision has started again"
        if self.condemnation:
            return self.condemnation
        if now_ns - estimate.t_ns > ESTIMATE_STALE_NS:
            return "the estimate has stalled"
        parts = (estimate.R_WS, estimate.p_WS, estimate.v_W, estimate.angular_rate_S, estimate.T_OW)
        numbers = np.concatenate((*parts, estimate.covariance, (estimate.depth_m,)), axis=None)
        if not np.isfinite(numbers).all():
            self.condemnation = "the estimate is not finite"
            return self.condemnation
        if not estimate_in_use and _climbs_apart(now_ns, estimate, telemetry):
            self.condemnation = "vision's climb disagrees with the autopilot's"
            return self.condemnation
        if estimate.covariance.diagonal()[6:9].max() > LARGEST_VELOCITY_SIGMA_M_S**2:
            return "the estimate is too uncertain"
        return ""

    def compare(
        self, now_ns: int, dt: float, ours: Frames, telemetry: Telemetry, range_mismatch: bool
    ) -> None:
        """Set the estimate in use against the autopilot's IMU and barometer, and the peers' ranges."""
        if ours.estimate is None or telemetry.stale:
            self._failing_s, self._above_barometer_m = {}, None
            return
        tilted = ours.R_HB[2] @ telemetry.R_LB[2] < math.cos(math.radians(_TILT_DEG))
        heights_part = self._height_error(dt, ours, telemetry) > _HEIGHT_M
        velocities_part = self._velocities_part(now_ns, ours, telemetry)
        checks = (
            (tilted, _TILT_S, "vision's tilt disagrees with the autopilot's"),
            (heights_part, _HEIGHT_S, "vision disagrees with the barometer"),
            (velocities_part, _VELOCITY_S, "vision's speed disagrees with the autopilot's"),
            (range_mismatch, _RANGE_S, "vision disagrees with the ranges"),
        )
        for failing, patience_s, cause in checks:
            self._failing_s[cause] = self._failing_s.get(cause, 0.0) + dt if failing else 0.0
            if self._failing_s[cause] > patience_s:
                self.condemnation = cause

    def _velocities_part(self, now_ns: int, ours: Frames, telemetry: Telemetry) -> bool:
        """Only after they have agreed: when the autopilot has been blind, it is the one that is wrong."""
        allowed_m_s = _VELOCITY_M_S + _VELOCITY_SHARE * length(telemetry.v_L)
        allowed_m_s += _HARDEST_TURN_M_S2 * (now_ns - telemetry.t_ns) * 1e-9
        apart_m_s = length(ours.velocity_L - telemetry.v_L)
        if apart_m_s < allowed_m_s / 2 and telemetry.aided:
            self._agreed_ns = now_ns
        trusted = self._agreed_ns is not None and now_ns - self._agreed_ns < _AGREEMENT_NS
        return trusted and apart_m_s > allowed_m_s

    def _height_error(self, dt: float, ours: Frames, telemetry: Telemetry) -> float:
        """How far vision's height has lately moved against the barometer's, which drifts with the weather."""
        if telemetry.baro_altitude_m is None:
            return 0.0
        above_m = float(ours.position[2]) - telemetry.baro_altitude_m
        usual_m = above_m if self._above_barometer_m is None else self._above_barometer_m
        self._above_barometer_m = usual_m + (above_m - usual_m) * min(1.0, dt / _HEIGHT_MEMORY_S)
        return abs(above_m - usual_m)


def status_text(status: Status) -> str:
    return f"vision {status.state.value}" + (f": {status.cause}" if status.cause else "")


def _climbs_apart(now_ns: int, estimate: Estimate, telemetry: Telemetry) -> bool:
    """A map of the wrong scale must not reach the autopilot at all. Even a blind one knows how it climbs."""
    allowed_m_s = _CLIMB_M_S + _HARDEST_TURN_M_S2 * abs(now_ns - telemetry.t_ns) * 1e-9
    return not telemetry.stale and abs(estimate.v_W[2] - telemetry.v_L[2]) > allowed_m_s
