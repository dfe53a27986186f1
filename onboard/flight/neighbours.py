"""Where the other aircraft are, and the separation guard that acts on it."""

import math
from dataclasses import dataclass

import numpy as np

from formation.autopilot import Telemetry
from formation.geometry import east_north, length
from formation.separation import (
    Separation,
    dodge_velocity,
    guard_distance,
    parting_speed,
    retreat_velocity,
    sinking_speed,
)
from onboard.flight.director import on_earth
from onboard.flight.messages import Report
from onboard.flight.navigation import Navigation
from onboard.flight.safety import Fault
from onboard.flight.state import Phase
from onboard.flight.team import Peer, Team
from onboard.flight.vision import TOUCHDOWN_M
from onboard.slam.arrays import Vec3

_GPS_TELLS_FROM_M = 5.0  # nearer than this, two receivers' errors can reverse the bearing
_STAGGER_M, _PASS_UNDER_M, _STAGGER_WITHIN_M = 3.0, 5.0, 20.0
_DRIFTER_MARGIN_M = 2.0  # it keeps coming, so we flee further before we stop
_WIDE_BERTH_M, _SIDESTEP_M_S = 10.0, 1.5


@dataclass
class _Neighbour:
    """As last known: both ends hold when they lose touch."""

    towards: Vec3 | None = None  # in H
    level_m: float | None = None  # its height in H
    level_less_altitude_m: float | None = None  # so that its own altitude gives that without vision
    report: Report | None = None  # None while it is silent
    separation: Separation | None = None
    threatens: bool = False
    down: bool = False  # or in the last metres of a landing

    @property
    def near(self) -> bool:
        return self.separation is None or self.separation.range_m < _STAGGER_WITHIN_M

    @property
    def may_drift(self) -> bool:
        return not self.down and (self.report is None or self.report.unaided)


class Neighbours:
    """Covers every peer, whether or not it still flies with us."""

    def __init__(self, team: Team, navigation: Navigation) -> None:
        self._team, self._navigation = team, navigation
        self._known = {index: _Neighbour() for index in team.peers}
        self.nearest_m: float | None = None  # of the members, by vision

    def review(self, now_ns: int, epoch: int | None, telemetry: Telemetry) -> dict[Fault, str]:
        faults: dict[Fault, str] = {}
        guard_m = guard_distance(self._team.settings.min_baseline_m)
        distances, any_range = [], False
        for index, peer in self._team.peers.items():
            known, ranged = self._known[index], peer.separation(now_ns)
            seen = self._locate(now_ns, known, peer, epoch)
            if seen is None and ranged:
                self._locate_by_gps(known, telemetry, ranged.range_m)
            # Either may be the one that is wrong.
            clear_m = guard_m + (_DRIFTER_MARGIN_M if known.threatens and known.may_drift else 0.0)
            alarms = [each for each in (ranged, seen) if each and each.threatens(clear_m, known.threatens)]
            known.threatens, known.separation = bool(alarms), alarms[0] if alarms else ranged or seen
            if alarms:
                faults.setdefault(Fault.TOO_CLOSE, f"too close to uav{index}")
            if index not in self._team.others:
                continue
            any_range |= ranged is not None
            if seen:
                distances.append(seen.range_m)
            if peer.ranges.jumped:
                faults.setdefault(Fault.RANGE_JUMP, f"the range to uav{index} has jumped")
            elif seen and ranged and abs(seen.range_m - ranged.range_m) > 1.0 + 0.1 * ranged.range_m:
                faults.setdefault(Fault.RANGE_MISMATCH, f"range to uav{index} disagrees with vision")
        if not any_range:
            faults[Fault.NO_RANGE] = "no UWB ranges"
        self.nearest_m = min(distances, default=None)
        return faults

    def escape(self) -> Vec3:
        """The velocity in H that takes us away from all that are too close."""
        velocity = np.zeros(3)
        for index, known in self._known.items():
            if known.threatens and known.separation:
                velocity += retreat_velocity(known.towards, self._navigation.velocity, known.separation)
                if known.may_drift:
                    velocity += dodge_velocity(known.towards)
                velocity[2] += self._parting_speed(index)
        return velocity

    def stagger(self, left_behind: bool) -> Vec3:
        """The velocity for a hold. An aircraft with neither vision nor GPS will soon drift with the wind,
        but keeps its height by the barometer. So we leave its level while both can still steer.

        One that its team has `left_behind` sinks, so that they can pass over it.
        """
        speed_m_s, in_the_way = 0.0, False
        for index, known in self._known.items():
            drifts = self._navigation.unaided or (known.report is not None and known.report.unaided)
            if known.near and drifts and abs(self._above_m(known)) < _STAGGER_M:
                speed_m_s += self._parting_speed(index)
            may_pass = known.report is None or known.report.fit
            in_the_way |= known.near and may_pass and -_STAGGER_M / 2 < self._above_m(known) < _PASS_UNDER_M
        if left_behind and in_the_way and not speed_m_s:
            speed_m_s = sinking_speed(self._navigation.height_m)
        return np.array([0.0, 0.0, speed_m_s])

    def sidestep(self) -> Vec3:
        """The level velocity away from those that may come down anywhere: once landed, we cannot dodge."""
        velocity = np.zeros(3)
        for known in self._known.values():
            if known.may_drift and known.separation and known.separation.range_m < _WIDE_BERTH_M:
                velocity -= 0.0 if known.towards is None else known.towards * (1, 1, 0)
        return velocity * (_SIDESTEP_M_S / length(velocity)) if velocity.any() else velocity

    def one_is_just_below(self) -> bool:
        """At a level that we would sink into. A silent one's level is old news, and is left to the guard."""
        return any(
            known.near and known.report is not None and -_STAGGER_M - 1 < self._above_m(known) < 0
            for known in self._known.values()
        )

    def _above_m(self, known: _Neighbour) -> float:
        return 0.0 if known.level_m is None else known.level_m - float(self._navigation.position[2])

    def _parting_speed(self, index: int) -> float:
        known = self._known[index]
        report, outranks = known.report, self._team.index > index
        if report and (report.unaided != self._navigation.unaided or report.phase is Phase.LANDING):
            outranks = not self._navigation.unaided  # PX4's failsafes descend, so the fitter one goes above
        return parting_speed(self._above_m(known), outranks, report is not None, self._navigation.height_m)

    def _locate(self, now_ns: int, known: _Neighbour, peer: Peer, epoch: int | None) -> Separation | None:
        """Note the peer's height. If we share a frame, note its bearing too, and give the separation."""
        message, ours = peer.heard(now_ns), self._navigation
        report = known.report = message.report if message else None
        if report is None:
            if known.level_m is None:  # we have started in the air, where a formation is level
                known.level_m = float(ours.position[2])
            return None
        known.down = report.altitude_m < TOUCHDOWN_M + 1 and report.phase is not Phase.TAKING_OFF
        sighting, offset_m = report.sighting, known.level_less_altitude_m
        if sighting is None or sighting.epoch != epoch:
            known.level_m = report.altitude_m + (float(ours.home[2]) if offset_m is None else offset_m)
            return None
        velocity, place = ours.T_HW.R @ sighting.v_W, ours.T_HW(np.array(sighting.p_W))
        towards = known.towards = place + velocity * ((now_ns - peer.t_ns) * 1e-9) - ours.position
        known.level_m, known.level_less_altitude_m = float(place[2]), float(place[2]) - report.altitude_m
        distance_m = max(length(towards), 1e-3)
        return Separation(distance_m, float((velocity - ours.velocity) @ towards) / distance_m)

    def _locate_by_gps(self, known: _Neighbour, telemetry: Telemetry, range_m: float) -> None:
        if known.report is None or known.report.gps is None or telemetry.global_position is None:
            return
        there = on_earth(known.report.gps)
        east_m, north_m = east_north(telemetry.global_position, there.latitude_deg, there.longitude_deg)
        if range_m > _GPS_TELLS_FROM_M and abs(math.hypot(east_m, north_m) - range_m) < 0.5 * range_m:
            known.towards = np.array([east_m, north_m, 0.0])
