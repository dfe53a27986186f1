"""One aircraft's flight logic, a tick at a time. See docs/architecture.md#the-flight-logic.

sense the situation -> monitors -> fault board -> machine -> mode -> guard -> orders
"""

from collections.abc import Iterator, Sequence

import numpy as np

from drivers.samples import RangeSample
from formation.autopilot import Control, Notice, Severity, Telemetry
from formation.controller import Point, point
from formation.geometry import LevelTransform, angle_for
from formation.legs import Task
from formation.mission_files import Mission
from formation.motion import Carrot
from formation.settings import FlightSettings
from onboard.flight.avoidance.guard import guarded
from onboard.flight.checkpoint import Checkpoint
from onboard.flight.faults import ALL_CLEAR, Action, Alarm, Cause, Fault, FaultBoard
from onboard.flight.machine import Machine
from onboard.flight.modes.blind import BlindMode
from onboard.flight.modes.formation import FormationMode
from onboard.flight.modes.ground import GroundMode
from onboard.flight.modes.hands_off import LandedMode, ObserveMode, ReleasedMode
from onboard.flight.modes.hold import HoldMode
from onboard.flight.modes.join import JoinMode
from onboard.flight.modes.land import LandMode
from onboard.flight.modes.return_home import ReturnMode
from onboard.flight.modes.take_off import TakeOffMode
from onboard.flight.monitors import MONITORS
from onboard.flight.no_gps import GroundOdometry
from onboard.flight.senses import LastTick, Senses
from onboard.flight.situation import Situation
from onboard.flight.state import FlightState, Orders, Phase
from onboard.flight.team.radio import Link
from onboard.slam.arrays import Array
from onboard.slam.estimate import Estimate, Status
from onboard.slam.rig import Rig

_WARNINGS_TO_A_PERSON = (Fault.TOO_CLOSE, Fault.NO_LINK)
_ENDED = (Phase.RETURNING, Phase.LANDING, Phase.LANDED, Phase.RELEASED)  # for the formation


class FlightLogic:
    """Flies the steps that it is given, with its peers, and keeps the aircraft safe meanwhile."""

    def __init__(
        self,
        index: int,
        peers: Sequence[int],
        rig: Rig,
        T_BS: Array,
        settings: FlightSettings,
        link: Link,
        checkpoint: Checkpoint | None = None,
    ) -> None:
        """`T_BS` is the IMU's pose in the autopilot's body frame, taken as forward-left-up.

        `checkpoint` is the last of the process before this one, if that did not see its flight to the end.
        """
        self.index, self.settings = index, settings
        self._senses = Senses(index, peers, rig, T_BS, settings, link)
        self.frames = self._senses.frames
        self.team = self._senses.team
        self.navigator = self._senses.navigator
        self._vision = self._senses.vision
        self.phase = Phase.OBSERVING if settings.estimate_only else Phase.WAITING
        self.cause = ""  # for the operator
        self.first_cause: Cause | None = None  # why the flight ends early, once it does
        self._checkpoint = checkpoint
        self._board = FaultBoard(index, lands_in_place=settings.safety.on_fault == "land")
        self._verdict = ALL_CLEAR
        self._ground_odometry = GroundOdometry(self.frames)
        self._take_off = TakeOffMode()
        formation = FormationMode(self.team.shared, self.team.leader)
        flying = (self._take_off, JoinMode(), HoldMode(), formation, ReturnMode(), BlindMode())
        self._machine = Machine(
            (GroundMode(), *flying, LandMode(), LandedMode(), ReleasedMode(), ObserveMode()),
            first=ObserveMode if settings.estimate_only else GroundMode,
        )
        self._carrot = Carrot(settings.limits)
        self._blind_limits = settings.limits.when_blind()
        self._ended_in: Phase | None = None  # the last phase of `_ENDED`: it outlasts a spell of blindness
        self._standing_alarms: list[Alarm] = []  # those that come from no monitor
        self._ending_text = ""

    def submit(self, task: Task) -> None:
        """Queue a step, from any one thread. Raises InputError if it cannot be flown."""
        self.team.itinerary.add(task, self._senses.origin)

    def foresee(self, mission: Mission) -> None:
        """Raise InputError if it breaks the limits or the fence, as far as can be told by now."""
        self.team.itinerary.foresee(mission, self._senses.origin)

    def abort(self, cause: str, fault: Fault = Fault.ABORTED) -> None:
        """Give the flight up as that fault's row says, or never take off. Any thread may call this."""
        if not any(alarm.fault is fault for alarm in self._standing_alarms):
            self._standing_alarms.append(Alarm(fault, detail=cause))

    def add_range(self, sample: RangeSample) -> None:
        self._senses.add_range(sample)

    def step(
        self, now_ns: int, telemetry: Telemetry | None, estimate: Estimate | None, status: Status
    ) -> Orders:
        """Call 10 to 50 times a second, with the newest of each input."""
        orders = Orders(notices=self._vision.hear(status))
        if telemetry is None:
            return orders
        if self.situation is None and not self.settings.estimate_only:
            self._wake(telemetry)
        phase, climbed = self._machine.mode.phase, self._take_off.done
        last = LastTick(self._verdict, self._board.is_blank, phase, self._carrot, climbed)
        before = self.situation
        now = self._senses.sense(now_ns, telemetry, estimate, last, orders)

        verdict = self._verdict = self._board.judge(self._alarms(now), now.dt)
        transition = self._machine.advance(now, verdict.action)
        if transition and transition.trigger.ends_flight:
            self._give_up(verdict.first_cause, verdict.text)
        elif Fault.RECALLED in verdict.faults and self.first_cause is None:
            self._give_up(verdict.faults[Fault.RECALLED], self._board.told(verdict.faults[Fault.RECALLED]))
        if self._machine.mode.phase in _ENDED:
            self._ended_in = self._machine.mode.phase
        self._act(before, now, orders)
        self._announce(orders)

        phase = Phase.FORMATION if self._in_formation else self.phase
        hands_off = phase in _ENDED or phase is Phase.OBSERVING
        self.team.speak(now, phase, self.first_cause if hands_off else verdict.unfit_for, self._carrot)
        return orders

    @property
    def situation(self) -> Situation | None:
        """At the last tick."""
        return self._senses.situation

    @property
    def steps_done(self) -> int:
        """The landing is done only when we are down, and a newcomer has done nothing until it has a slot."""
        shared = self.team.shared
        if shared.plan and shared.plan.landing and self.phase is not Phase.LANDED:
            return min(shared.steps_done, shared.plan.progress.step - 1)
        return max(shared.steps_done, int(self._senses.aloft))

    @property
    def baseline_goal_m(self) -> float | None:
        plan = self.team.shared.plan
        return plan.goal.baseline_m if plan and self._in_formation else None

    @property
    def state(self) -> FlightState:
        now, estimate, T_HG = self.situation, self.frames.estimate, self.team.shared.T_HG
        members = now.roll.members if now else tuple(sorted([self.index, *self.team.contacts]))
        seen = [track.seen for peer, track in now.tracks.items() if peer in members] if now else []
        baseline_m = min((each.range_m for each in seen if each), default=None)
        depth_m = float(estimate.depth_m) if estimate else None
        return FlightState(
            phase=self.phase,
            cause=self.cause,
            steps_done=self.steps_done,
            vision=self._vision.status.state.value,
            members=members,
            position_m=point(T_HG.inverse()(self.frames.position)) if T_HG else None,
            baseline_m=baseline_m,
            depth_m=depth_m,
            angle_deg=angle_for(depth_m, baseline_m) if depth_m and baseline_m else None,
            target_angle_deg=self.team.shared.target_angle_deg if self._in_formation else None,
            quality=float(estimate.quality) if estimate else 0.0,
            link_quality=self.team.link_quality(now) if now else 0.0,
        )

    @property
    def checkpoint(self) -> Checkpoint | None:
        """None unless we have an aircraft in the air."""
        if not self._senses.flown or self.phase in (Phase.LANDED, Phase.OBSERVING):
            return None
        shared, tuning = self.team.shared, self.team.tuning
        return Checkpoint(
            anchors=self.frames.anchors,
            aloft=self._senses.aloft,
            plan=shared.plan,
            T_HG=_stored(shared.T_HG) if shared.T_HG else None,
            T_GWs={epoch: _stored(T_GW) for epoch, T_GW in shared.T_GWs.items()},
            tie=self.navigator.georeference.tie,
            steps_done=shared.steps_done,
            revision=tuning.revision,
            tuning=tuning.tuning if tuning.revision else None,
            directive=(self.team.directives.number, self.team.directives.directive),
            highest_m=self.navigator.way.highest_m,
            gps_verdict=self.navigator.gps.verdict,
            ending=self.first_cause if self._ended_in else None,
            released=self._ended_in is Phase.RELEASED,
            returning=self._ended_in is Phase.RETURNING,
        )

    @property
    def _in_formation(self) -> bool:
        return isinstance(self._machine.mode, FormationMode)

    def _give_up(self, cause: Cause | None, text: str) -> None:
        self.first_cause, self._ending_text = self.first_cause or cause, text

    def _wake(self, telemetry: Telemetry) -> None:
        """At the first tick, go on with the flight of the process before this one, if there is one."""
        checkpoint = self._checkpoint
        if checkpoint is None:
            if telemetry.armed:
                self._standing_alarms.append(Alarm(Fault.NO_HOME))
            return
        if not telemetry.armed:  # else the script would take off again, from wherever we came down
            self._standing_alarms.append(Alarm(Fault.INTERRUPTED))
            return
        self.frames.restore(checkpoint.anchors)
        self._senses.aloft = checkpoint.aloft
        if checkpoint.plan:
            T_HG = checkpoint.T_HG and _restored(checkpoint.T_HG)
            T_GWs = {epoch: _restored(T_GW) for epoch, T_GW in checkpoint.T_GWs.items()}
            self.team.shared.restore(checkpoint.plan, T_HG, T_GWs, checkpoint.steps_done)
        if checkpoint.tuning:
            self.team.tuning.adopt(checkpoint.revision, checkpoint.tuning)
        self.team.directives.adopt(*checkpoint.directive)
        self.navigator.way.highest_m = checkpoint.highest_m
        self.navigator.gps.verdict = checkpoint.gps_verdict
        self.navigator.georeference.tie = checkpoint.tie
        if checkpoint.ending:
            self._standing_alarms.append(Alarm(_ending_fault(checkpoint), cause=checkpoint.ending))

    def _alarms(self, now: Situation) -> Iterator[Alarm]:
        yield from self._standing_alarms
        for monitor in MONITORS:
            yield from monitor(now)
        yield from self._machine.mode.alarms(now)

    def _act(self, before: Situation | None, now: Situation, orders: Orders) -> None:
        mode, carrot, telemetry = self._machine.mode, self._carrot, now.telemetry
        if not isinstance(mode, FormationMode):
            self.team.shared.fall_out()
        ready = self._verdict.unfit_for is None and Fault.PAUSED not in self._verdict.faults
        if isinstance(mode, HoldMode) and carrot.still and ready:
            self.team.gather_if_agreed(now)
        if mode.needs_vision(now):
            self._vision.start(orders)

        if telemetry.stale and before and not now.stalled:
            carrot.position = now.position  # it may still obey, so our velocity must go on smoothly
        elif not (now.in_control and before and before.in_control):
            carrot.reset(now.position, now.velocity, self.frames.yaw)
        intent = mode.step(now, carrot)
        if intent is not None:
            if telemetry.control is not Control.NOBODY:
                limits = self._blind_limits if now.leans else None
                carrot.cruise(guarded(intent.velocity, now, intent.berth_m), now.dt, limits)
            if intent.yaw is not None:
                carrot.turn(intent.yaw, now.dt)
            orders.setpoint = self.frames.setpoint(carrot, velocity_only=telemetry.stale)
            orders.command = intent.command
        if not (self.settings.estimate_only or isinstance(mode, LandedMode)):
            orders.odometry = self.frames.odometry()
            orders.shut_out_gps = bool(self.navigator.gps.verdict)
            self._ground_odometry.step(now, orders)

    def _announce(self, orders: Orders) -> None:
        """Bring the phase and its cause up to date, and give the operator a notice if they have changed."""
        phase, cause, severity = self._news()
        if (phase, cause) != (self.phase, self.cause):
            self.phase, self.cause = phase, cause
            orders.notices.append(Notice(severity, f"{phase.value}: {cause}" if cause else phase.value))

    def _news(self) -> tuple[Phase, str, Severity]:
        phase, verdict = self._machine.mode.phase, self._verdict
        if phase is Phase.OBSERVING:
            for fault in _WARNINGS_TO_A_PERSON:
                if fault in verdict.faults:
                    return phase, verdict.faults[fault].text, Severity.WARNING
            return phase, "", Severity.INFO
        if self._in_formation and self.situation and self.situation.homeward:
            phase = Phase.RETURNING
        if phase in _ENDED:
            return phase, self._ending_text, Severity.CRITICAL if self._ending_text else Severity.INFO
        if phase is Phase.HOLDING and Fault.TOO_CLOSE in verdict.faults:
            return Phase.EVADING, verdict.faults[Fault.TOO_CLOSE].text, Severity.CRITICAL
        if verdict.deciding in (None, Fault.GATHERING):
            return phase, verdict.text, Severity.INFO
        # Until the formation has first gathered, it is usual to wait for vision and for each other.
        routine = self.team.shared.plan is None and verdict.action is Action.HOLD
        return phase, verdict.text, Severity.INFO if routine else Severity.WARNING


def _ending_fault(checkpoint: Checkpoint) -> Fault:
    """One that calls for what the last process was doing."""
    if checkpoint.released:
        return Fault.TAKEOVER
    return Fault.ALONE if checkpoint.returning else Fault.ABORTED


def _stored(transform: LevelTransform) -> tuple[float, Point]:
    return transform.yaw, point(transform.shift)


def _restored(stored: tuple[float, Point]) -> LevelTransform:
    return LevelTransform(stored[0], np.array(stored[1]))
