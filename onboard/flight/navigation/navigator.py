"""Keeps what this aircraft knows of its way home, and sums it up at each tick."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from formation.autopilot import GlobalPosition, Notice, Severity, Telemetry, Vec3
from formation.controller import in_file_speed, wanted_baseline
from formation.fence import Fence, Zone
from formation.geometry import displaced, level_of, raised, way_between
from formation.legs import FENCE_MARGIN_M
from formation.settings import FlightSettings
from onboard.flight.frames import Frames
from onboard.flight.navigation import shore
from onboard.flight.navigation.battery import BatteryGauge
from onboard.flight.navigation.georeference import Georeference
from onboard.flight.navigation.gps_check import GpsCheck
from onboard.flight.navigation.way_home import WayHome, stretches_of
from onboard.flight.team.messages import Report
from onboard.slam.rig import Rig

_COSTING_PERIOD_NS = 2_000_000_000
_BRIDGED_NS = 1_500_000_000  # a break in vision over which the autopilot's IMU is as good
_MENDED_M, _MENDED_SHARE = 5.0, 0.15
_REFENCE_M, _REFENCE_SHARE = 0.3, 5e-4  # by which the earth may move under the fence before it is laid again
_OURS = -1  # among the receivers, which are otherwise named by their aircraft
_SHORE_CONFIRM_S = 0.3
_RETREAT_NS = 30_000_000_000  # from a shore, after which a loss of vision has another cause
_LEAST_RETREAT_M, _RETREATED_M = 8.0, 2.0


class Outlook(NamedTuple):
    """Places are counted from our take-off point."""

    way: WayHome
    place: complex  # ours, by the best means that we have
    place_by_gps: complex | None
    battery_at_home_pct: float | None  # if we turned back now
    refuge: complex | None  # where vision was good, while we are between that and a shore just met


class OnEarth(NamedTuple):
    """A place in H, counted from home, is `factor * place` east and north of `home`."""

    home: GlobalPosition
    factor: complex


class PooledFix(NamedTuple):
    """The mean place of the aircraft with a fix, in H and on earth. Each receiver has its own errors."""

    position: Vec3
    fix: GlobalPosition
    receivers: frozenset[int]


class _Shore(NamedTuple):
    met_ns: int
    refuge: complex
    seawards: complex


class Navigator:
    def __init__(self, frames: Frames, rig: Rig, settings: FlightSettings) -> None:
        self._frames, self._rig, self._settings = frames, rig, settings
        self.gps = GpsCheck()
        self.georeference = Georeference()
        self.way = WayHome(Fence.around(None, (), settings.safety.fence_radius_m))
        self._fenced: tuple[OnEarth | None, tuple[Zone, ...]] = (None, ())
        self.best_fix: PooledFix | None = None  # the last of the most receivers
        self._georeferences: dict[int, Georeference] = {}  # by epoch, since each W has its own errors
        self._battery = BatteryGauge()
        self._cost: tuple[int, float] | None = None  # when it was worked out, and in per cent
        self._seen: tuple[int | None, int] = (None, 0)  # the map on which vision was last sound, and when
        self._shore_s = 0.0
        self._shore: _Shore | None = None

    @property
    def on_earth(self) -> OnEarth | None:
        """By the compass and the take-off place, until GPS has taught us better."""
        home, tie, turn = self._frames.home_on_earth, self.georeference.tie, self._frames.steady_turn
        if home is None or tie is None:
            return OnEarth(home, turn) if home else None
        return OnEarth(displaced(home, raised(tie.home, 0.0)), tie.factor * turn)

    def tie_to_earth(self, now_ns: int, reports: Mapping[int, Report]) -> None:
        """Call after the frames are updated."""
        frames = self._frames
        if frames.epoch is not None:
            if frames.epoch not in self._georeferences:
                self._georeferences[frames.epoch] = self.georeference.carried_over(frames.slipped)
            if frames.epoch not in frames.footholds.disowned:
                self.georeference = self._georeferences[frames.epoch]
        georeference = self.georeference
        if self.gps.doubted:
            georeference.distrust()
            self.best_fix = None
        georeference.advance(now_ns * 1e-9, frames.home_is_surveyed)
        if frames.epoch is None or frames.home_on_earth is None:
            return
        if pooled := self._pooled_fix(reports):
            if not (self.best_fix and pooled.receivers < self.best_fix.receivers):
                self.best_fix = pooled
            seen = frames.steady_turn * level_of(pooled.position - frames.home)
            fix = way_between(frames.home_on_earth, pooled.fix)
            georeference.add(now_ns * 1e-9, seen, fix, pooled.receivers)

    def _pooled_fix(self, reports: Mapping[int, Report]) -> PooledFix | None:
        frames = self._frames
        pairs = {_OURS: (frames.position, frames.fix)} if frames.fix else {}
        pairs |= {
            peer: (frames.T_HW(np.array(each.sighting.p_W)), each.gps.on_earth())
            for peer, each in reports.items()
            if each.gps and each.sighting and each.sighting.epoch == frames.epoch
        }
        if not pairs or self.gps.doubted:
            return None
        places, fixes = zip(*pairs.values(), strict=True)
        way = sum(way_between(fixes[0], fix) for fix in fixes) / len(fixes)
        return PooledFix(np.mean(places, axis=0), displaced(fixes[0], raised(way, 0.0)), frozenset(pairs))

    def screen(
        self, now_ns: int, telemetry: Telemetry, vision_is_sound: bool, notices: list[Notice]
    ) -> Telemetry:
        """Take out a GPS fix that is in doubt. Call before the frames are updated."""
        frames, fix, gps = self._frames, telemetry.global_position, self.gps
        sees = frames.estimate is not None and vision_is_sound
        if sees:
            if frames.epoch != self._seen[0] or now_ns - self._seen[1] > _BRIDGED_NS:
                gps.forget_vision()
            self._seen = frames.epoch, now_ns
        if fix is None or telemetry.stale or not (frames.armed or gps.verdict):
            return telemetry
        way_out = frames.position - frames.home
        seen = level_of(frames.position) if sees else None
        expected = frames.home_on_earth and displaced(frames.home_on_earth, way_out)
        was_false = bool(gps.verdict)
        if gps.believes(now_ns * 1e-9, fix, seen, expected, abs(level_of(way_out))):
            return telemetry
        if gps.verdict and not was_false:
            notices.append(Notice(Severity.CRITICAL, f"GPS is false, and is ignored: {gps.verdict}"))
        return replace(telemetry, global_position=None, navigates_by_gps=False)

    def pardon_gps(self, now_ns: int, notices: list[Notice]) -> None:
        if self.gps.pardon(now_ns * 1e-9):
            notices.append(Notice(Severity.WARNING, "GPS is believed again: it was vision that was wrong"))

    def look(
        self, now_ns: int, dt: float, telemetry: Telemetry, zones: tuple[Zone, ...], goes_home: bool
    ) -> Outlook:
        """`goes_home` is False once the flight is to end somewhere else."""
        frames, on_earth = self._frames, self.on_earth
        place, by_gps = level_of(frames.position - frames.home), None
        if frames.home_on_earth and on_earth and (fix := telemetry.global_position):
            from_home = way_between(frames.home_on_earth, fix) / on_earth.factor
            # Unchecked by vision, GPS may mend the compass's error, but no more unless we have drifted.
            mendable_m = _MENDED_M + _MENDED_SHARE * abs(place)
            mends = frames.estimate is None and abs(from_home - place) < mendable_m
            if frames.fix and frames.home_is_surveyed and (mends or frames.slipped):
                place, on_earth = from_home, on_earth._replace(home=frames.home_on_earth)
            by_gps = way_between(on_earth.home, fix) / on_earth.factor
        self._keep_fence(on_earth if zones else None, zones)
        battery_pct = telemetry.battery_pct
        if battery_pct is not None and telemetry.in_air:
            wind = frames.wind.wind.at(frames.height_m)
            self._battery.add(dt, battery_pct, abs(level_of(frames.velocity) - wind))
            battery_pct -= self._cost_pct(now_ns, place) if goes_home else 0.0
        return Outlook(self.way, place, by_gps, battery_pct, self._refuge(now_ns, place))

    def watch_for_shore(self, now_ns: int, dt: float, place: complex) -> None:
        """Call at each tick of a flight that needs vision to go on."""
        estimate = self._frames.estimate
        if estimate is None or self._shore or not shore.runs_out(estimate, self._rig):
            self._shore_s = 0.0
            return
        self._shore_s += dt
        if self._shore_s >= _SHORE_CONFIRM_S and (velocity := level_of(self._frames.velocity)):
            back_m = max(shore.view_m(estimate, self._rig) / 4, _LEAST_RETREAT_M)
            seawards = velocity / abs(velocity)
            self._shore = _Shore(now_ns, place - seawards * back_m, seawards)
            self.way.retraces = True

    def _refuge(self, now_ns: int, place: complex) -> complex | None:
        met = self._shore
        if met is None or now_ns - met.met_ns > _RETREAT_NS:
            return None
        return met.refuge if ((place - met.refuge) / met.seawards).real > _RETREATED_M else None

    def _keep_fence(self, on_earth: OnEarth | None, zones: tuple[Zone, ...]) -> None:
        if zones != self._fenced[1] or _has_moved(self._fenced[0], on_earth):
            self._fenced = on_earth, zones
            home, factor = on_earth or (None, 1)
            self.way.fence = Fence.around(home, zones, self._settings.safety.fence_radius_m, factor)

    def _cost_pct(self, now_ns: int, place: complex) -> float:
        if self._cost is None or now_ns - self._cost[0] >= _COSTING_PERIOD_NS:
            frames, settings = self._frames, self._settings
            legs = stretches_of(place, self.way.route(place, 0j, FENCE_MARGIN_M))
            top_m = self.way.height_m(place, frames.altitude_m)
            wind, climb_m = frames.wind.wind.at(top_m), top_m - frames.altitude_m
            formation = settings.formation
            speed_m_s = min(formation.speed_m_s, settings.limits.speed_m_s)
            if formation.shape == "ring":  # in which some always fly behind others
                baseline_m = wanted_baseline(top_m, formation)
                speed_m_s = min(speed_m_s, in_file_speed(baseline_m, formation, settings.limits))
            cost_pct = self._battery.cost_pct(legs, speed_m_s, wind, climb_m, top_m, settings.limits)
            self._cost = now_ns, cost_pct
        return self._cost[1]


def _has_moved(before: OnEarth | None, now: OnEarth | None) -> bool:
    if before is None or now is None:
        return before is not now
    shift_m = abs(way_between(before.home, now.home))
    return shift_m > _REFENCE_M or abs(now.factor - before.factor) > _REFENCE_SHARE
