"""One aircraft's pilot. It owns no clock, thread or socket: lockstep and live runners drive it alike."""

import math
from collections.abc import Sequence

import numpy as np

from drivers.samples import RangeSample
from formation.autopilot import Notice, Severity, Telemetry
from formation.controller import point
from formation.geometry import angle_for, length
from formation.legs import Task
from formation.motion import Carrot
from formation.settings import FlightSettings, FormationSettings
from formation.steps import TakeOff
from onboard.flight.authority import Authority
from onboard.flight.blindness import Blindness
from onboard.flight.bounds import bounds_faults, confined
from onboard.flight.director import Director, place_of
from onboard.flight.itinerary import Circumstances, Itinerary
from onboard.flight.joining import Joining
from onboard.flight.messages import PHASES, Report, Sighting
from onboard.flight.navigation import Navigation
from onboard.flight.neighbours import Neighbours
from onboard.flight.safety import Action, Decision, Fault, Safety
from onboard.flight.state import FlightState, Orders, Phase
from onboard.flight.team import Team
from onboard.flight.vision import TOUCHDOWN_M, Vision
from onboard.link.endpoint import Endpoint
from onboard.slam.arrays import Array
from onboard.slam.estimate import Estimate, State, Status
from onboard.slam.rig import Rig

_LONGEST_STEP_S = 0.3
_LEASH_M = 5.0  # a climb or descent waits for an aircraft that is this far behind
_TOUCHDOWN_M_S = 0.7
_LONGEST_SIDESTEP_S = 10.0
_TAKE_OFF_S = 15.0  # allowed on top of the climb itself


class Pilot:
    """Flies the steps that it is given, with its peers, and keeps the aircraft safe meanwhile."""

    def __init__(
        self,
        index: int,
        peers: Sequence[int],
        rig: Rig,
        T_BS: Array,
        settings: FlightSettings,
        link: Endpoint,
    ) -> None:
        """`T_BS` is the IMU's pose in the autopilot's body frame, taken as forward-left-up."""
        self._settings, self._uwb = settings, rig.uwb
        self.navigation = Navigation(rig, T_BS)
        self._team = Team(index, tuple(peers), settings, link)
        self._director = Director(self._team, self.navigation, settings)
        self._neighbours = Neighbours(self._team, self.navigation)
        self._vision = Vision(self.navigation, settings.vision_height_m)
        self._joining = Joining(self._team, self.navigation)
        self._authority, self._blindness = Authority(), Blindness()
        self._safety = Safety(settings.safety.hold_timeout_s)
        self._carrot = Carrot(settings.limits)
        self._itinerary = Itinerary(settings, len(peers) + 1)
        self._phase, self._cause = Phase.OBSERVING if settings.estimate_only else Phase.WAITING, ""
        self._decision = Decision(Action.HOLD, fit=False)
        self._now_ns: int | None = None
        self._abort_cause = ""
        self._carrot_is_stale = True  # after a quick restart PX4 is still in Offboard, and obeys at once
        self._flown = False  # we have been armed
        self._climbing_s: float | None = None  # since we armed; None unless taking off
        self._sidestep_s = 0.0
        self._idle_s = 0.0  # in formation, with no step to fly

    def submit(self, task: Task) -> None:
        """Queue a step, from any one thread. Raises InputError if it cannot be flown."""
        self._itinerary.add(task, self._circumstances())

    def check(self, task: Task, name: str) -> None:
        """Raise InputError if the step breaks the limits or the fence, as far as can be told by now."""
        self._itinerary.check(task, name, self._circumstances())

    def tune(self, **changes: float | None) -> None:
        """Change formation settings on all the aircraft. Raises ValueError if they are unsound."""
        self._team.tune(**changes)

    def abort(self, cause: str) -> None:
        """Land where we are, or never take off."""
        self._abort_cause = self._abort_cause or cause

    def add_range(self, sample: RangeSample) -> None:
        if peer := self._team.peers.get(sample.peer):
            peer.ranges.add(sample.t_ns, self._uwb.corrected(sample.range_m))

    def step(
        self, now_ns: int, telemetry: Telemetry | None, estimate: Estimate | None, status: Status
    ) -> Orders:
        """Call 30 to 50 times a second, with the newest of each input."""
        gap_s = 0.0 if self._now_ns is None else (now_ns - self._now_ns) * 1e-9
        dt, self._now_ns = min(gap_s, _LONGEST_STEP_S), now_ns
        orders, before = Orders(notices=self._vision.hear(status)), (self._phase, self._cause)
        for sender, t_ns, plan in self._team.listen(now_ns):
            self._director.adopt(sender, t_ns, plan)
        if telemetry is not None:
            faults = self._sense(now_ns, dt, telemetry, estimate, orders)
            if self._settings.estimate_only:
                self._observe(telemetry, faults)
            elif self._phase is not Phase.LANDED:
                faults |= self._authority.review(now_ns, gap_s, telemetry)
                self._decision = self._safety.judge(self._relevant(faults), dt, airborne=telemetry.armed)
                self._act(now_ns, dt, telemetry, orders)
                orders.odometry = self.navigation.odometry()
            self._team.speak(now_ns, self._report(), self._director.plan)
        if (self._phase, self._cause) != before:
            orders.notices.append(self._notice())
        return orders

    @property
    def formation(self) -> FormationSettings:
        """The settings in force, changes in flight included."""
        return self._team.settings

    @property
    def baseline_goal_m(self) -> float | None:
        plan = self._director.plan
        return plan.goal.baseline_m if plan and self._phase is Phase.FORMATION else None

    @property
    def state(self) -> FlightState:
        estimate, T_HG, leg = self.navigation.estimate, self._director.T_HG, self._director.leg
        baseline_m, settings = self._neighbours.nearest_m, self._team.settings
        depth_m = float(estimate.depth_m) if estimate else None
        spaced_to_land = (self.baseline_goal_m or 0.0) <= self._settings.landing_spacing_m + 0.01
        overruled = settings.baseline_m or (leg and (leg.widen_m or (leg.lands and spaced_to_land)))
        holds_angle = self._phase is Phase.FORMATION and not overruled
        return FlightState(
            phase=self._phase,
            cause=self._cause,
            steps_done=self._steps_done(),
            vision=self._vision.status.state.value,
            members=self._team.members,
            position_m=point(T_HG.inverse()(self.navigation.position)) if T_HG else None,
            baseline_m=baseline_m,
            depth_m=depth_m,
            angle_deg=angle_for(depth_m, baseline_m) if depth_m and baseline_m else None,
            target_angle_deg=settings.angle_deg if holds_angle else None,
            quality=float(estimate.quality) if estimate else 0.0,
            link_quality=self._team.link_quality(self._now_ns or 0),
        )

    def _sense(
        self, now_ns: int, dt: float, telemetry: Telemetry, estimate: Estimate | None, orders: Orders
    ) -> dict[Fault, str]:
        """Work out where we are and what is wrong, and start or restart the estimator."""
        navigation, vision, team = self.navigation, self._vision, self._team
        objection = vision.objection(now_ns, estimate, self._phase, orders)
        navigation.update(now_ns, telemetry, None if objection else estimate)
        epoch, plan = self._epoch(), self._director.plan
        team.stand_outside(plan.members if plan and self._director.left_out and plan.epoch != epoch else None)
        faults = self._neighbours.review(now_ns, epoch, telemetry)
        vision.compare(now_ns, dt, telemetry, Fault.RANGE_MISMATCH in faults)
        on_the_way = team.outside and telemetry.global_position is not None and not self._joining.arrived
        if telemetry.armed and not on_the_way:
            vision.start_if_due(self._phase, orders)

        aloft = telemetry.armed and self._flown and self._climbing_s is None and not team.outside
        if objection and aloft:
            faults[Fault.VISION] = objection
        elif vision.status.state is State.COASTING and aloft:  # stop while the IMU is still good for it
            faults[Fault.COASTING] = vision.status.cause
        faults |= team.review(now_ns, dt, epoch if aloft else None, airborne=telemetry.armed)
        faults |= self._blindness.review(dt, navigation, telemetry)
        lag_m = self._lag_m() if self._authority.in_control else 0.0
        return faults | bounds_faults(navigation, telemetry, lag_m, self._settings)

    def _relevant(self, faults: dict[Fault, str]) -> dict[Fault, str]:
        if not self._settings.safety.separation_guard:
            faults.pop(Fault.TOO_CLOSE, None)
        if self._abort_cause:
            faults[Fault.ABORTED] = self._abort_cause
        if self._team.outside:  # we may be beyond the reach of UWB, and come no nearer without it
            faults.pop(Fault.NO_RANGE, None)
        if (
            self._flown and self._landing_as_planned()
        ):  # each lands alone, and expects to lose sight of the ground
            return {fault: faults[fault] for fault in (Fault.TAKEOVER, Fault.TOO_CLOSE) if fault in faults}
        return faults

    def _observe(self, telemetry: Telemetry, faults: dict[Fault, str]) -> None:
        """A person flies. All we can do is warn."""
        self._flown |= telemetry.in_air
        if self._flown and not telemetry.armed:
            self._phase, self._cause = Phase.LANDED, ""
        elif self._phase is Phase.OBSERVING:
            warnings = [faults[each] for each in (Fault.TOO_CLOSE, Fault.LINK) if each in faults]
            self._cause = warnings[0] if warnings else ""

    def _act(self, now_ns: int, dt: float, telemetry: Telemetry, orders: Orders) -> None:
        decision, navigation, carrot = self._decision, self.navigation, self._carrot
        if self._authority.guessing:  # PX4 may still obey, and must not be told to keep its speed
            carrot.position = navigation.position
        elif not self._authority.in_control or self._carrot_is_stale:
            carrot.reset(navigation.position, navigation.velocity, navigation.yaw)
        self._carrot_is_stale = self._authority.guessing
        if not telemetry.armed:
            self._act_on_ground(now_ns, dt, telemetry, orders)
            return
        if not self._flown:  # unless we armed it, this process has started in the air
            self._flown, self._climbing_s = True, 0.0 if self._authority.arming else None

        self._cause = decision.cause
        if decision.action is Action.RELEASE:
            self._phase = Phase.RELEASED
            return
        landing = decision.action is Action.LAND or self._landing_as_planned()
        if decision.evade:
            self._phase = Phase.LANDING if landing else Phase.EVADING
            carrot.cruise(confined(self._neighbours.escape(), navigation, self._settings), dt)
        elif landing:
            self._phase = Phase.LANDING
            self._descend(now_ns, dt, telemetry, orders)
        elif decision.action is Action.FLY and self._team.outside:
            self._phase = Phase.JOINING
            self._join(now_ns, dt, telemetry)
        elif decision.action is Action.FLY and self._climbing_s is not None:
            self._phase = Phase.TAKING_OFF
            self._climb(now_ns, dt)
        elif decision.action is Action.FLY and self._keep_formation(now_ns, dt):
            self._phase = Phase.FORMATION
        else:
            self._phase = Phase.HOLDING
            self._hold(now_ns, dt)
        if self._phase is not Phase.FORMATION:
            self._director.fall_out()
        if not self._authority.handed_to_land:
            orders.setpoint = navigation.setpoint(carrot, velocity_only=self._authority.guessing)

    def _act_on_ground(self, now_ns: int, dt: float, telemetry: Telemetry, orders: Orders) -> None:
        decision = self._decision
        if self._flown or decision.action >= Action.LAND:
            as_planned = self._flown and self._landing_as_planned() and decision.action < Action.LAND
            self._cause = "" if as_planned else self._cause if self._flown else decision.cause
            self._phase, self._cause = Phase.LANDED, self._cause or ("" if as_planned else "PX4 has disarmed")
            return
        plan = self._director.plan
        self._cause = decision.cause or (self._joining.obstacle(plan, telemetry) if plan else "")
        if plan and self._itinerary.lands_by(plan.progress.step + 1):
            self.abort("the others are already landing")
        if not self._cause and decision.action is Action.FLY and self._may_take_off():
            orders.setpoint = self.navigation.setpoint(self._carrot)
            orders.command = self._authority.arm(now_ns, dt, telemetry)
        else:
            self._authority.stop_arming()

    def _may_take_off(self) -> bool:
        if not self._itinerary.tasks:
            return False
        self.abort(self._itinerary.obstacle_to_take_off(self._circumstances()))
        return not self._abort_cause

    def _circumstances(self) -> Circumstances:
        return Circumstances(self._director.origin or self.navigation.home_on_earth, self._team.settings)

    def _climb(self, now_ns: int, dt: float) -> None:
        """Straight up, turning to the leader's heading so that the cameras see the same ground."""
        navigation, carrot, first = self.navigation, self._carrot, self._itinerary.tasks[0]
        assert isinstance(first, TakeOff) and self._climbing_s is not None
        top = navigation.home[2] + first.altitude_m
        carrot.chase(
            np.array([*carrot.position[:2], min(top, navigation.position[2] + _LEASH_M)]), np.zeros(3), dt
        )
        leader = self._team.reports(now_ns).get(self._team.leader)
        if leader and navigation.altitude_m > 2.0:
            carrot.turn(leader.heading, dt)
        self._climbing_s += dt
        if abs(top - carrot.position[2]) < 0.2 and abs(top - navigation.position[2]) < 1.0:
            self._climbing_s = None
        elif self._climbing_s > _TAKE_OFF_S + 2 * first.altitude_m / self._settings.limits.climb_m_s:
            self.abort("the take-off is not climbing")

    def _hold(self, now_ns: int, dt: float) -> None:
        navigation, velocity = self.navigation, np.zeros(3)
        if navigation.estimate is not None or not self._authority.guessing:  # else our height is unknown
            if self._blindness.must_sink and not self._neighbours.one_is_just_below():
                velocity[2] = -self._descent_m_s()
            elif self._settings.safety.separation_guard:
                unfit_s, plan = self._safety.unfit_s, self._director.plan
                velocity = self._neighbours.stagger(self._team.leaves_us_behind(now_ns, unfit_s, plan))
        self._carrot.cruise(confined(velocity, navigation, self._settings), dt)

    def _descent_m_s(self) -> float:
        return min(self._settings.limits.descent_m_s, self._authority.gps_loss.fastest_descent_m_s)

    def _join(self, now_ns: int, dt: float, telemetry: Telemetry) -> None:
        joining, plan = self._joining, self._director.plan
        assert plan is not None
        if self._climbing_s is not None:
            self._climb(now_ns, dt)
        else:
            joining.fly(now_ns, dt, plan, telemetry, self._carrot)
        if joining.failed:
            self.abort("could not join the formation")

    def _keep_formation(self, now_ns: int, dt: float) -> bool:
        """Fly our slot, and lead if that falls to us. False while the formation has yet to gather."""
        team, director, epoch = self._team, self._director, self._epoch()
        if epoch is None:
            return False
        others, leads = team.reports(now_ns), team.leader == team.index
        reports = {**others, team.index: self._report()} if leads else {}
        if not director.formed(epoch, others):
            if not (leads and all(report.still for report in reports.values())):
                return False
            director.gather(now_ns, reports)
        director.fly(now_ns, dt, self._carrot, self._itinerary.tasks)

        step = director.progress.step
        given = step < len(self._itinerary.tasks) and all(
            report.steps_given > step for report in others.values()
        )
        self._idle_s = 0.0 if given else self._idle_s + dt
        if self._idle_s > self._settings.safety.hold_timeout_s:
            self.abort("a flight script has stalled")
        if leads:
            caught_up = given and all(report.progress.step == step for report in others.values())
            ours = self._itinerary.checksum(step)
            if caught_up and any(report.step_checksum != ours for report in others.values()):
                self.abort(f"the aircraft differ on step {step + 1}")
            waits = team.awaits_newcomer(now_ns)
            may_go_on = caught_up and not waits and not self._abort_cause and team.in_touch(now_ns)
            try:
                director.lead(dt, reports, self._itinerary.tasks, may_go_on)
            except ValueError as error:
                self.abort(f"step {step + 1}: {error}")
            if waits:
                director.pause()
        return True

    def _descend(self, now_ns: int, dt: float, telemetry: Telemetry, orders: Orders) -> None:
        """Come down in Offboard, with the guard at work, for as long as PX4 is sure to have a position."""
        navigation, carrot = self.navigation, self._carrot
        if self._gives_way(dt):
            return
        sinking = carrot.position[2] > navigation.position[2] - _LEASH_M
        speed_m_s = self._descent_m_s()
        if self._authority.guessing:  # we cannot hand over to Land, so this speed may last to the ground
            speed_m_s = _TOUCHDOWN_M_S
        carrot.cruise(np.array([0.0, 0.0, -speed_m_s if sinking else 0.0]), dt)
        low = navigation.height_m < TOUCHDOWN_M or not sinking or not telemetry.in_air
        if (low or self._blindness.nearly_adrift) and math.hypot(*carrot.velocity[:2]) < 0.5:
            orders.command = self._authority.land(now_ns, telemetry)

    def _gives_way(self, dt: float) -> bool:
        """In a landing for a fault, step aside from a peer that cannot steer, if we ourselves still can."""
        navigation = self.navigation
        able = self._authority.in_control and not navigation.unaided and navigation.height_m > TOUCHDOWN_M
        if self._decision.action is not Action.LAND or not able or self._sidestep_s > _LONGEST_SIDESTEP_S:
            return False
        velocity = confined(self._neighbours.sidestep(), navigation, self._settings)
        if velocity.any():
            self._sidestep_s += dt
            self._carrot.cruise(velocity, dt)
        return bool(velocity.any())

    def _landing_as_planned(self) -> bool:
        return self._itinerary.lands_by(self._director.progress.step)

    def _steps_done(self) -> int:
        if self._landing_as_planned() and self._phase is not Phase.LANDED:
            return len(self._itinerary.tasks) - 1
        return max(self._director.progress.step, int(self._flown and self._climbing_s is None))

    def _epoch(self) -> int | None:
        """Of the estimate in use, cut to what a message holds."""
        return self.navigation.estimate.epoch & 0xFFFF_FFFF if self.navigation.estimate else None

    def _lag_m(self) -> float:
        return length(self._carrot.position - self.navigation.position)

    def _report(self) -> Report:
        navigation, epoch, progress = self.navigation, self._epoch(), self._director.progress
        sighting = None
        if navigation.estimate and epoch is not None:
            T_WH = navigation.T_HW.inverse()
            p_W, v_W = point(T_WH(navigation.position)), point(T_WH.R @ navigation.velocity)
            sighting = Sighting(epoch, p_W, v_W, float(navigation.estimate.depth_m), navigation.height_m)
        return Report(
            phase_number=PHASES.index(self._phase),
            fit=self._decision.fit,
            still=self._carrot.still and self._phase is Phase.HOLDING,
            heading=self._carrot.yaw,
            lag_m=self._lag_m(),
            steps_given=len(self._itinerary.tasks),
            step_checksum=self._itinerary.checksum(progress.step),
            progress=progress,
            sighting=sighting,
            gps=place_of(navigation.fix) if navigation.fix and not sighting else None,
            altitude_m=navigation.altitude_m,
        )

    def _notice(self) -> Notice:
        routine = not self._cause or (self._director.plan is None and self._decision.action <= Action.HOLD)
        grave = self._decision.evade or self._decision.action >= Action.LAND
        severity = Severity.CRITICAL if grave else Severity.INFO if routine else Severity.WARNING
        if self._phase is Phase.OBSERVING and self._cause:
            severity = Severity.WARNING
        return Notice(severity, self._phase.value + (f": {self._cause}" if self._cause else ""))
