"""From one tick's inputs to its `Situation`."""

from collections.abc import Sequence
from typing import NamedTuple

from drivers.samples import RangeSample
from formation.autopilot import GlobalPosition, Telemetry
from formation.geometry import length, level_of
from formation.motion import Carrot
from formation.settings import FlightSettings
from onboard.flight.avoidance.ranges import guard_distance
from onboard.flight.avoidance.tracks import Tracker
from onboard.flight.faults import Fault, Verdict
from onboard.flight.frames import Frames
from onboard.flight.navigation.navigator import Navigator
from onboard.flight.situation import STALL_S, Situation
from onboard.flight.state import Orders, Phase, Stage
from onboard.flight.team.radio import Link
from onboard.flight.team.team import Team
from onboard.flight.vision import Vision
from onboard.slam.arrays import Array
from onboard.slam.estimate import Estimate
from onboard.slam.rig import Rig

_RANGES_IN_DOUBT = (Fault.RANGE_JUMP, Fault.RANGE_MISMATCH)
_ENDS_A_PAUSE = (Fault.BATTERY, Fault.PAUSED_TOO_LONG)
_NOT_OURS = (Phase.RELEASED, Phase.OBSERVING)


class LastTick(NamedTuple):
    """What was decided then."""

    verdict: Verdict
    no_alarms: bool
    phase: Phase  # the mode's
    carrot: Carrot
    climbed: bool  # to the top of the take-off


class Senses:
    def __init__(
        self, index: int, peers: Sequence[int], rig: Rig, T_BS: Array, settings: FlightSettings, link: Link
    ) -> None:
        self.frames = Frames(rig, T_BS)
        self.vision = Vision(self.frames, settings.vision_height_m)
        self.navigator = Navigator(self.frames, rig, settings)
        self.team = Team(index, peers, self.frames, self.navigator, settings, link)
        self.situation: Situation | None = None  # the newest
        self.flown = self.aloft = False
        self._index, self._settings, self._uwb = index, settings, rig.uwb
        self._trackers = {
            peer: Tracker(index, each, self.frames) for peer, each in self.team.contacts.items()
        }

    @property
    def origin(self) -> GlobalPosition | None:
        """Of the steps, as well as it is known by now."""
        return self.team.shared.origin or self.frames.home_on_earth

    def add_range(self, sample: RangeSample) -> None:
        if tracker := self._trackers.get(sample.peer):
            tracker.ranges.add(sample.t_ns, self._uwb.corrected(sample.range_m))

    def sense(
        self, now_ns: int, telemetry: Telemetry, estimate: Estimate | None, last: LastTick, orders: Orders
    ) -> Situation:
        frames, team, before, faults = self.frames, self.team, self.situation, last.verdict.faults
        gap_s = (now_ns - before.now_ns) * 1e-9 if before else 0.0
        dt = min(gap_s, STALL_S)
        team.listen(now_ns)
        landing = last.phase is Phase.LANDING
        objection = self.vision.objection(now_ns, estimate, telemetry, landing, orders)
        telemetry = self._locate(now_ns, gap_s, telemetry, None if objection else estimate, last, orders)
        if team.itinerary.awaits_origin and self.origin:
            team.itinerary.place(self.origin)
        team.directives.watch(dt, telemetry, must_go_on=any(fault in faults for fault in _ENDS_A_PAUSE))

        self.flown |= telemetry.in_air if self._settings.estimate_only else telemetry.armed
        plan, stage, reports = team.shared.plan, self._stage(telemetry, last), team.reports(now_ns)
        self.navigator.tie_to_earth(now_ns, reports)
        guard_m = guard_distance(team.tuning.settings.min_baseline_m)
        trust_ranges = Fault.NOT_CLEAR not in faults
        first_climb = plan is None and telemetry.armed and not frames.leans
        aided = telemetry.aided or frames.estimate is not None or first_climb
        coming_down = landing or (plan is not None and plan.descending)
        zones = team.itinerary.zones(team.shared.progress.step)
        now = self.situation = Situation(
            index=self._index,
            now_ns=now_ns,
            dt=dt,
            stalled=gap_s > STALL_S,
            settings=self._settings,
            faults=faults,
            all_clear=last.no_alarms and before is not None,
            telemetry=telemetry,
            flown=self.flown,
            stage=stage,
            position=frames.position,
            velocity=frames.velocity,
            home=frames.home,
            height_m=frames.height_m,
            aided=aided,
            unaided_s=0.0 if aided or before is None else before.unaided_s + gap_s,
            leans=frames.leans,
            outlook=self.navigator.look(now_ns, dt, telemetry, zones, goes_home=not coming_down),
            lag_m=length(last.carrot.position - frames.position) if before else 0.0,
            vision=self.vision.status,
            objection=objection,
            directive=team.directives.directive,
            paused_s=team.directives.paused_s,
            itinerary=team.itinerary,
            plan=plan,
            last_slot=team.shared.last_slot,
            formed=team.shared.formed(reports),
            roll=team.call_roll(now_ns, dt, stage, fit=last.verdict.unfit_for is None),
            reports=reports,
            tracks={
                peer: each.update(now_ns, dt, guard_m, trust_ranges) for peer, each in self._trackers.items()
            },
            guard_m=guard_m,
        )
        alone_on_vision = last.phase is Phase.RETURNING and not telemetry.navigates_by_gps
        if alone_on_vision or (last.phase is Phase.FORMATION and not coming_down):
            self.navigator.watch_for_shore(now_ns, dt, now.outlook.place)
        self._correct_reckoning(now)
        return now

    def _locate(
        self,
        now_ns: int,
        gap_s: float,
        telemetry: Telemetry,
        estimate: Estimate | None,
        last: LastTick,
        orders: Orders,
    ) -> Telemetry:
        """Update the frames, with GPS and vision as checks on each other. Gives what is believed."""
        faults, navigator = last.verdict.faults, self.navigator
        if last.phase not in _NOT_OURS or navigator.gps.verdict:  # we take no GPS away from a person
            vision_is_sound = gap_s <= STALL_S and not any(fault in faults for fault in _RANGES_IN_DOUBT)
            telemetry = navigator.screen(now_ns, telemetry, vision_is_sound, orders.notices)
        self.frames.update(now_ns, telemetry, estimate, last.carrot.velocity)
        self.vision.compare(now_ns, min(gap_s, STALL_S), telemetry, Fault.RANGE_MISMATCH in faults)
        if self.vision.condemned:
            navigator.pardon_gps(now_ns, orders.notices)
        return telemetry

    def _stage(self, telemetry: Telemetry, last: LastTick) -> Stage:
        if not telemetry.armed:
            return Stage.GROUNDED
        plan = self.team.shared.plan
        self.aloft |= last.climbed or (plan is not None and plan.epoch == self.frames.epoch)
        if self.aloft:
            return Stage.ALOFT
        return Stage.JOINING if plan else Stage.CLIMBING

    def _correct_reckoning(self, now: Situation) -> None:
        if reckoning := self.frames.reckoning:
            for track in now.tracks.values():
                if track.beacon is not None and track.ranged and not track.jumped:
                    above_m = float(track.beacon[2] - now.position[2])
                    reckoning.add_range(level_of(track.beacon), above_m, track.ranged.range_m)
