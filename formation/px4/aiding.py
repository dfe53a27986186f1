"""What keeps PX4's position from drifting, and for how long it will fly once nothing does.

ESTIMATOR_STATUS alone does not say. Its aiding flag outlives the last GPS fix by seven seconds, during which
PX4's time-out is already running, and before v1.16 it has no flag for a position that is merely valid.
"""

import math

from pymavlink.dialects.v20 import common as mavlink

from formation.px4.release import Release

_AIDING = mavlink.ESTIMATOR_PRED_POS_HORIZ_REL
_VALID = mavlink.ESTIMATOR_POS_HORIZ_REL
_GPS_FUSED = mavlink.ESTIMATOR_PRED_POS_HORIZ_ABS  # before v1.16, vision sets it too

_LINGERING_S = 7.5  # for which the flags outlive a fix
_RECENT_S = 0.8  # they outlive our odometry by 0.55 s, and come five times a second
_EARLY_S = 0.5  # PX4 gives up this long before EKF2_NOAID_TOUT has passed

_NAVIGATION_TEST_S = 35.0  # from arming
_WARY_SPEED_M_S, _WARY_DESCENT_M_S = 0.7, 2.0  # PX4 objects from 1.5 and 2.25


class Aiding:
    """Times are in seconds on our clock."""

    def __init__(self) -> None:
        self.timeout_s = 5.0  # EKF2_NOAID_TOUT, at PX4's default until it has been read
        self.takes_gps = True  # by EKF2_GPS_CTRL
        self._flags = 0
        self._has_fix = False
        self._aided_s = self._odometry_s = self._fix_s = self._gps_fused_s = -math.inf
        self._armed_s = math.inf

    @property
    def navigates_by_gps(self) -> bool:
        return self._has_fix and bool(self._flags & _GPS_FUSED)

    def note_odometry(self, now_s: float) -> None:
        self._odometry_s = now_s

    def hear_armed(self, now_s: float, armed: bool) -> None:
        self._armed_s = min(self._armed_s, now_s) if armed else math.inf

    def hear_gps(self, now_s: float, has_fix: bool) -> None:
        self._has_fix = has_fix and self.takes_gps
        if self._has_fix:
            self._fix_s = now_s
        if self.navigates_by_gps:
            self._gps_fused_s = now_s

    def hear_flags(self, now_s: float, flags: int) -> None:
        self._flags = flags
        if now_s - self._fix_s > _RECENT_S:  # an unplugged receiver says nothing at all
            self._has_fix = False
        if not flags & _AIDING:
            return
        explained = now_s - self._gps_fused_s < _LINGERING_S or now_s - self._odometry_s < _RECENT_S
        if explained:
            self._aided_s = max(self._gps_fused_s, self._odometry_s)
        else:  # by a sensor of its own, such as optical flow
            self._aided_s = now_s

    def seconds_of_dead_reckoning(self, now_s: float, release: Release) -> float:
        if release.reports_dead_reckoning and not self._flags & _VALID:
            return 0.0
        unaided_s = now_s - self._aided_s
        if self._flags & _AIDING and unaided_s < _RECENT_S:
            return math.inf
        return max(self.timeout_s - _EARLY_S - unaided_s, 0.0)

    def speed_limits(self, now_s: float, release: Release) -> tuple[float, float]:
        """In any direction, and downwards.

        While it lets go of GPS, PX4 sets the receiver's empty reports against its own motion. Early in a
        flight, v1.15 takes that disagreement for a navigation failure, and descends blind.
        """
        letting_go = self.takes_gps and not self._has_fix and now_s - self._fix_s < _LINGERING_S
        early = self._armed_s <= now_s and self._fix_s < self._armed_s + _NAVIGATION_TEST_S
        if release.tests_navigation_after_take_off and letting_go and early:
            return _WARY_SPEED_M_S, _WARY_DESCENT_M_S
        return math.inf, math.inf
