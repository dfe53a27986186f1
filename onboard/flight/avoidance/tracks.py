"""Where each peer is: its last known place, and how far that may be out by now.

A peer reports its place in its own H. While we share a frame, or both have GPS, we learn how that lies in
ours. After that the doubt grows with time and with our motion, and the ranges keep the distance right.
"""

import math
from typing import NamedTuple

import numpy as np

from formation.autopilot import Vec3
from formation.geometry import LevelTransform, flattened, length, raised, way_between
from formation.motion import clip, shorten
from onboard.flight.avoidance.ranges import STALE_NS, RangeFilter, Separation
from onboard.flight.frames import Frames
from onboard.flight.state import Phase, Stage
from onboard.flight.team.messages import Report
from onboard.flight.team.radio import Contact

_VISION_DOUBT_M, _GPS_DOUBT_M = 0.3, 3.0
_SWING_RAD_S = 0.01  # at which a peer may move round us, which no range shows
_DOUBT_PER_M = 0.03  # of our motion against the peer's
_GUST_DRIFT_M_S = 0.5  # of an aircraft that is steered by its tilt
_BEARING_KNOWN_SHARE = 0.6  # of the distance. With more doubt than this, the bearing is only a guess
_RANGE_SLACK_M = 0.4
_SEEN_NS = 600_000_000  # an older sighting is no check on the ranges
_BRAKING_M_S2 = 2.5  # of a peer that has fallen silent
_CLEAR_M = 0.5  # beyond the guard distance, before a peer is too close no more
_DOWN_M = 4.0
_AT_HOME_M, _FAR_FROM_HOME_M = 15.0, 30.0
_MOVING_M_S = 0.3
_ANY_WAY = np.array([1.0, 0.0, 0.0])  # the guess at a bearing of which nothing is known


class Track(NamedTuple):
    """One peer as of now, in H."""

    offset: Vec3  # from us to it, at best guess
    bearing_known: bool
    report: Report | None  # None while it is silent
    down: bool  # on the ground, or in the last metres of a landing
    measured: Separation | None  # by our own UWB module
    ranged: Separation | None  # by that, or else by the peer's
    seen: Separation | None  # by vision
    separation: Separation | None  # the more alarming of those, or else by the offset
    beacon: Vec3 | None  # its place by its own word alone, if it has not been blind since we shared a frame
    jumped: bool  # the ranges have
    too_close: bool
    too_close_s: float  # in all, of late

    @property
    def above_m(self) -> float:
        """A silent peer may have sunk since, for that is what an autopilot's failsafes do."""
        return float(self.offset[2])

    @property
    def released(self) -> bool:
        return self.report is not None and self.report.phase is Phase.RELEASED

    @property
    def may_drift(self) -> bool:
        return not self.down and (self.report is None or not self.report.aided)


class Tracker:
    """Follows one peer, whether or not it still flies with us."""

    def __init__(self, index: int, contact: Contact, frames: Frames) -> None:
        self.ranges = RangeFilter()
        self._index, self._contact, self._frames = index, contact, frames
        self._T_HP = LevelTransform()  # from the peer's H to ours
        self._T_HP_seen: LevelTransform | None = None  # as vision last gave it, and not fitted to ranges
        self._level_known = False  # by vision. Until then the take-off points are taken to be level
        self._placed = False
        self._place: Vec3 = np.zeros(3)
        self._velocity: Vec3 = np.zeros(3)
        self._home: Vec3 | None = None  # its take-off point
        self._heard_far_out = False
        self._doubt_m = math.inf
        self._located: Report | None = None
        self._too_close = False
        self._too_close_s = 0.0

    def update(self, now_ns: int, dt: float, guard_m: float, trust_ranges: bool) -> Track:
        report, measured = self._contact.heard(now_ns), self.ranges.at(now_ns)
        ranged = measured or self._ranged_by_peer(now_ns)
        trusted = ranged if trust_ranges else None
        age_ns = now_ns - self._contact.t_ns
        in_sight = report is not None and age_ns < _SEEN_NS and self._shares_frame(report)

        self._move(report, age_ns * 1e-9, dt, trusted)
        if report is None and trusted:
            self._suppose_it_came_home(trusted)
            self._suppose_it_sinks_too(trusted, dt)
        offset = self._place - self._frames.position
        relative = self._velocity - self._frames.velocity
        if not in_sight:
            self._doubt_m += (_SWING_RAD_S * length(offset) + _DOUBT_PER_M * length(relative)) * dt
            self._doubt_m += _GUST_DRIFT_M_S * dt if self._frames.leans else 0.0
            if trusted:
                offset = self._fit_to_range(offset, trusted)
        distance_m = max(length(offset), 1e-3)
        by_offset = Separation(distance_m, float(relative @ offset) / distance_m)

        separation = trusted
        if in_sight:
            self.ranges.confirm(distance_m)
            if trusted is None or by_offset.closest_m <= trusted.closest_m:  # either may be the wrong one
                separation = by_offset
        elif trusted is None and self._doubt_m < math.inf:
            separation = by_offset
        self._judge(separation, guard_m, dt)
        return Track(
            offset=offset,
            bearing_known=self._doubt_m < _BEARING_KNOWN_SHARE * distance_m,
            report=report,
            down=self._is_down(),
            measured=measured,
            ranged=ranged,
            seen=by_offset if in_sight else None,
            separation=separation,
            beacon=self._beacon(report, age_ns * 1e-9),
            jumped=self.ranges.jumped,
            too_close=self._too_close,
            too_close_s=self._too_close_s,
        )

    def _move(self, report: Report | None, age_s: float, dt: float, ranged: Separation | None) -> None:
        if report is not None and report is not self._located:
            self._place = self._locate(report, age_s, ranged)
        elif not self._placed:  # it is at the level where we find ourselves: on the ground, or in formation
            self._place = self._frames.position + _ANY_WAY
        else:
            self._place = self._place + self._velocity * dt
            if report is None:
                self._velocity = self._velocity - shorten(self._velocity, _BRAKING_M_S2 * dt)
        self._placed = True

    def _suppose_it_came_home(self, ranged: Separation) -> None:
        """A peer that fell silent far out, and is near us at home, is making for its own take-off point."""
        frames = self._frames
        if self._home is None or not self._heard_far_out or ranged.range_m > _AT_HOME_M:
            return
        if length((frames.position - frames.home)[:2]) < _AT_HOME_M:
            self._place = np.array([*self._home[:2], frames.position[2]])
            self._doubt_m = math.inf

    def _suppose_it_sinks_too(self, ranged: Separation, dt: float) -> None:
        """A silent peer above us that gets no further off as we come down is coming down too.

        Else the ranges would draw it in until it seemed to be straight overhead.
        """
        offset, sunk_m = self._place - self._frames.position, -self._frames.velocity.item(2) * dt
        if 0 < sunk_m < offset[2] and ranged.range_m < length(offset):
            self._place = self._place - (0.0, 0.0, sunk_m)

    def _beacon(self, report: Report | None, age_s: float) -> Vec3 | None:
        if report and not report.aided:
            self._T_HP_seen = None
        if report is None or self._T_HP_seen is None or not self._frames.leans:
            return None
        return self._T_HP_seen(np.add(report.p_H, np.multiply(report.v_H, age_s)))

    def _is_down(self) -> bool:
        last = self._contact.report
        if last is None:
            return bool(self._place[2] - self._frames.home[2] < _DOWN_M)
        return last.height_m < _DOWN_M and (last.landing or last.stage is Stage.GROUNDED)

    def _ranged_by_peer(self, now_ns: int) -> Separation | None:
        report = self._contact.heard(now_ns, STALE_NS)
        for peer, range_m, rate_m_s in report.ranges if report else ():
            if peer == self._index:
                return Separation(range_m + rate_m_s * (now_ns - self._contact.t_ns) * 1e-9, rate_m_s)
        return None

    def _shares_frame(self, report: Report) -> bool:
        return report.sighting is not None and report.sighting.epoch == self._frames.epoch

    def _locate(self, report: Report, age_s: float, ranged: Separation | None) -> Vec3:
        """The peer's place now, by a new report."""
        frames, p_P, self._located = self._frames, np.array(report.p_H), report
        if report.sighting and self._shares_frame(report):
            p_H = frames.T_HW(np.array(report.sighting.p_W))
            self._T_HP = LevelTransform.taking(p_P, p_H, frames.T_HW.yaw + report.sighting.yaw_WH)
            self._home = frames.T_HW(np.array(report.sighting.home_W))
            self._doubt_m, self._level_known, self._T_HP_seen = _VISION_DOUBT_M, True, self._T_HP
        else:
            p_H = self._T_HP(p_P)
            if not self._level_known or report.stage is Stage.GROUNDED:
                p_H[2] = frames.home[2] + report.altitude_m
            if self._doubt_m > _GPS_DOUBT_M and report.gps and frames.fix:
                across = raised(way_between(frames.fix, report.gps.on_earth()), 0.0)
                if ranged:
                    across = _at_range(across, float(p_H[2] - frames.position[2]), ranged.range_m)
                p_H[:2] = (frames.position + across)[:2]
                self._doubt_m = _GPS_DOUBT_M
            self._T_HP = LevelTransform.taking(p_P, p_H, self._T_HP.yaw)
        self._velocity = self._T_HP.turn(np.array(report.v_H))
        self._heard_far_out = length((p_H - frames.home)[:2]) > _FAR_FROM_HOME_M
        return p_H + self._velocity * age_s

    def _fit_to_range(self, offset: Vec3, ranged: Separation) -> Vec3:
        """Move the peer along its bearing to where the range puts it.

        One that comes straight at us keeps its bearing. One that is further off than we thought may have
        passed us, and so may be anywhere by that much.
        """
        error_m = ranged.range_m - length(offset)
        if abs(error_m) < _RANGE_SLACK_M:
            return offset
        range_m = max(ranged.range_m - math.copysign(_RANGE_SLACK_M, error_m), 0.1)
        above_m = clip(float(offset[2]), range_m)
        fitted = _at_range(flattened(offset), above_m, range_m)
        fitted[2] = above_m
        if error_m > 0:
            self._doubt_m += length(fitted - offset)
        else:
            self._doubt_m *= range_m / length(offset)

        guessing = self._doubt_m > _BEARING_KNOWN_SHARE * range_m
        leaving_m_s = -float(self._frames.velocity[:2] @ fitted[:2]) / max(length(fitted[:2]), 1e-3)
        if guessing and leaving_m_s > _MOVING_M_S and ranged.rate_m_s < -_MOVING_M_S:
            fitted[:2] *= -1  # it comes nearer as we leave it, so the other side is the better guess
        self._place = self._place + fitted - offset
        self._T_HP = self._T_HP.shifted(flattened(fitted - offset))
        return fitted

    def _judge(self, separation: Separation | None, guard_m: float, dt: float) -> None:
        clear_m = guard_m + _CLEAR_M if self._too_close else guard_m
        self._too_close = separation is not None and separation.closest_m < clear_m
        if self._too_close and self._frames.armed:
            self._too_close_s += dt
        else:
            self._too_close_s = max(self._too_close_s - dt / 2, 0.0)


def _at_range(across: Vec3, above_m: float, range_m: float) -> Vec3:
    """The level offset on this bearing at which a peer that is so far above us has this range."""
    if length(across) < 1e-3:
        across = _ANY_WAY
    return across * (math.sqrt(max(range_m**2 - above_m**2, 0.01)) / length(across))
