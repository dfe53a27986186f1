"""This aircraft's part in the team: what it takes from the others' reports, and what it tells them."""

from collections.abc import Sequence

from formation.controller import point
from formation.motion import Carrot
from formation.settings import FlightSettings
from onboard.flight.faults import Cause
from onboard.flight.frames import Frames
from onboard.flight.monitors.homeward import recall_wanted
from onboard.flight.navigation.navigator import Navigator
from onboard.flight.situation import Situation
from onboard.flight.state import Phase, Stage
from onboard.flight.team.directives import SharedDirective
from onboard.flight.team.itinerary import Itinerary
from onboard.flight.team.leader import Leader
from onboard.flight.team.membership import Membership, RollCall
from onboard.flight.team.messages import PHASES, Place, Report, Sighting, trouble_of
from onboard.flight.team.plan import SharedPlan
from onboard.flight.team.radio import Link, Radio
from onboard.flight.team.tuning import SharedTuning


class Team:
    def __init__(
        self,
        index: int,
        peers: Sequence[int],
        frames: Frames,
        navigator: Navigator,
        settings: FlightSettings,
        link: Link,
    ) -> None:
        self.itinerary = Itinerary(settings, len(peers) + 1)
        self.tuning = SharedTuning(index, settings.formation)
        self.shared = SharedPlan(index, frames, navigator.way, self.itinerary, self.tuning, settings)
        self.leader = Leader(index, self.shared, frames, navigator, self.itinerary, self.tuning, settings)
        self.directives = SharedDirective(index)
        self._index, self._frames, self._way, self._link = index, frames, navigator.way, link
        self._radio = Radio(index, peers, link)
        self.contacts, self.reports = self._radio.contacts, self._radio.reports
        self._membership = Membership(index, self.contacts, settings.muster_s)

    def listen(self, now_ns: int) -> None:
        for author in self._radio.listen(now_ns):
            contact = self.contacts[author]
            assert contact.report is not None
            self.directives.adopt(*contact.report.directive)
            self._way.retraces |= contact.report.met_shore
            plan = contact.report.plan
            if plan and set(plan.slots) <= {self._index, *self.contacts}:
                self.shared.adopt(author, contact.t_ns, plan)
            elif plan:  # its author has been given another list of peers
                self._link.count("malformed")
            if contact.report.tuning:
                try:
                    self.tuning.adopt(contact.report.revision, contact.report.tuning)
                except ValueError:
                    self._link.count("malformed")

    def call_roll(self, now_ns: int, dt: float, stage: Stage, fit: bool) -> RollCall:
        return self._membership.call_roll(now_ns, dt, self.shared.plan, stage, self._frames.epoch, fit)

    def gather_if_agreed(self, now: Situation) -> None:
        """Call while holding still. The group's lowest number gathers it, once all are still."""
        roll = now.roll
        if roll.agreed and roll.proposal[0] == self._index:
            others = {peer: now.reports[peer] for peer in roll.proposal[1:]}
            if all(each.still and each.progress <= self.shared.progress for each in others.values()):
                self.leader.gather(now.now_ns, others)

    def link_quality(self, now: Situation) -> float:
        others = (peer for peer in now.roll.members if peer != self._index)
        return min(self.contacts[peer].arrival_share if peer in now.reports else 0.0 for peer in others)

    def speak(self, now: Situation, phase: Phase, trouble: Cause | None, carrot: Carrot) -> None:
        frames, shared, itinerary = self._frames, self.shared, self.itinerary
        still = carrot.still and phase is Phase.HOLDING
        given, progress = len(itinerary.tasks), shared.progress
        recall, directives = recall_wanted(now), self.directives
        numbers = (given, progress, self.tuning.revision, directives.number)
        news = (phase, trouble is None, recall is None, still, now.roll.proposal, numbers)
        if not self._radio.due(now.now_ns, news):
            return
        reports, plan = now.reports, shared.plan
        leads = plan is not None and plan.members[0] == self._index and not shared.fallen_out
        behind = any(each.progress < progress for each in reports.values())
        unheard = any(peer not in reports for peer in now.roll.members if peer != self._index)
        outdated = any(each.revision < self.tuning.revision for each in reports.values())
        compared = min(progress.step + 1, given)
        report = Report(
            phase_number=PHASES.index(phase),
            stage=now.stage,
            trouble=trouble and trouble_of(trouble),
            recall=recall and trouble_of(recall),
            met_shore=self._way.retraces,
            directive=(directives.number, directives.directive),
            still=still,
            fallen_out=shared.fallen_out,
            hears=tuple(reports),
            hears_directly=self._radio.heard_directly(now.now_ns),
            proposal=now.roll.proposal,
            settings=itinerary.settings_checksums,
            steps_given=given,
            steps_checksum=(compared, itinerary.checksum(compared)),
            progress=progress,
            revision=self.tuning.revision,
            p_H=point(now.position),
            v_H=point(now.velocity),
            yaw=carrot.yaw,
            altitude_m=now.altitude_m,
            height_m=now.height_m,
            lag_m=max(now.lag_m, shared.lag_m),
            aided=now.aided,
            sighting=self._sighting(),
            gps=Place.of(frames.fix) if frames.fix else None,
            ranges=tuple((peer, *track.measured) for peer, track in now.tracks.items() if track.measured),
            tuning=self.tuning.tuning if outdated else None,
            plan=plan if leads or behind or unheard else None,
        )
        self._radio.speak(now.now_ns, report)

    def _sighting(self) -> Sighting | None:
        frames = self._frames
        if frames.estimate is None or frames.epoch is None:
            return None
        T_WH = frames.T_HW.inverse()
        p_W, home_W = point(T_WH(frames.position)), point(T_WH(frames.home))
        return Sighting(frames.epoch, p_W, T_WH.yaw, float(frames.estimate.depth_m), home_W)
