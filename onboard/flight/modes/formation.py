"""Fly our slot in the plan, and move the plan on if we lead."""

import math
from collections.abc import Iterator

from formation.geometry import length, wrap
from formation.motion import Carrot
from onboard.flight.faults import Alarm, Cause, Fault
from onboard.flight.modes.base import Intent, Mode
from onboard.flight.monitors.homeward import recall_wanted
from onboard.flight.situation import Situation
from onboard.flight.state import Phase
from onboard.flight.team.leader import Leader
from onboard.flight.team.messages import Plan
from onboard.flight.team.plan import SharedPlan

_BLOCKED_M = 12.0  # from the slot. The guard takes less than this to pass a peer
_LONGEST_STANDSTILL_S = 180.0  # more than a newcomer may keep the formation waiting
_HEADWAY_M = 1.0


class FormationMode(Mode):
    phase = Phase.FORMATION

    def __init__(self, shared: SharedPlan, leader: Leader) -> None:
        self._shared, self._leader = shared, leader
        self._off_slot_m = 0.0
        self._idle_s = 0.0  # with no step to fly
        self._nearest: tuple[tuple[int, ...], float] = ((), math.inf)  # a step and leg, and our best in it
        self._standstill_s = 0.0

    def enter(self, now: Situation) -> None:
        self._off_slot_m = 0.0

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        if self._idle_s > now.settings.safety.hold_timeout_s:
            yield Alarm(Fault.SCRIPT_STALLED)
        if self._standstill_s > _LONGEST_STANDSTILL_S:
            yield Alarm(Fault.NO_PROGRESS)
        if self._off_slot_m > _BLOCKED_M:
            yield Alarm(Fault.BLOCKED)
        if self._shared.unflyable:
            yield Alarm(Fault.UNFLYABLE, detail=self._shared.unflyable)

    def step(self, now: Situation, carrot: Carrot) -> Intent:
        plan, fellows = now.plan, now.fellows
        assert plan is not None
        self._watch_headway(plan, now.dt)
        step = plan.progress.step
        given = step < len(now.itinerary.tasks) and all(each.steps_given > step for each in fellows.values())
        given |= plan.homeward
        self._idle_s = 0.0 if given else self._idle_s + now.dt

        slot = self._shared.follow(now.now_ns, carrot.position, now.position)
        self._off_slot_m = length(slot.position - now.position)
        if plan.members[0] == now.index:
            if cause := _recall(now):
                self._leader.recall(cause, fellows)
            generation_and_step = plan.progress[:2]
            caught_up = all(each.progress[:2] == generation_and_step for each in fellows.values())
            may_go_on = given and caught_up and now.roll.in_touch
            self._leader.lead(now.dt, fellows, may_go_on, paused=now.roll.awaits_newcomer)
        return Intent(carrot.pursuit(slot.position, slot.velocity, now.dt), slot.yaw)

    def _watch_headway(self, plan: Plan, dt: float) -> None:
        rig, goal = plan.rig, plan.goal
        leg = plan.progress.step, plan.progress.leg
        left_m = (
            math.dist(rig.centre, goal.centre)
            + abs(goal.baseline_m - rig.baseline_m)
            + abs(wrap(goal.yaw - rig.yaw)) * rig.baseline_m
            + (plan.gather_s - plan.gathered_s)
            - plan.dwelt_s
        )
        self._standstill_s += dt
        if leg != self._nearest[0] or left_m < self._nearest[1] - _HEADWAY_M:
            self._nearest, self._standstill_s = (leg, left_m), 0.0


def _recall(now: Situation) -> Cause | None:
    theirs = (Cause(*report.recall) for report in now.fellows.values() if report.recall)
    return recall_wanted(now) or next(theirs, None)
