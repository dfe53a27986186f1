"""The formation's plan: every aircraft keeps a copy and flies its slot, and `leader` moves it on.

G is the frame of the steps: east-north-up, on the take-off ground under where the formation first gathered.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from formation import geometry
from formation.autopilot import GlobalPosition, Vec3
from formation.controller import StereoRig
from formation.geometry import LevelTransform, length
from formation.legs import Leg, legs_of
from formation.settings import FlightSettings
from formation.steps import FormUp
from onboard.flight.frames import Frames
from onboard.flight.navigation.way_home import WayHome
from onboard.flight.team.itinerary import Itinerary
from onboard.flight.team.messages import Plan, Progress, Report
from onboard.flight.team.tuning import SharedTuning


class Slot(NamedTuple):
    """Where this aircraft should be, in H."""

    position: Vec3
    velocity: Vec3
    yaw: float


class SharedPlan:
    """This aircraft's copy."""

    def __init__(
        self,
        index: int,
        frames: Frames,
        way: WayHome,
        itinerary: Itinerary,
        tuning: SharedTuning,
        settings: FlightSettings,
    ) -> None:
        self.plan: Plan | None = None
        self.T_HG: LevelTransform | None = None  # kept through a loss of vision, so that G outlives W
        self.leg: Leg | None = None  # the one under way
        self.steps_done = 0  # by the formation, when we were last a member
        self.lag_m = 0.0  # how far we are to the side of our slot
        self.unflyable = ""  # why the step under way cannot be flown
        self.T_GWs: dict[int, LevelTransform] = {}  # by epoch, for G comes back with an earlier W
        self._index, self._frames, self._itinerary = index, frames, itinerary
        self._way, self._tuning, self._settings = way, tuning, settings
        self._t_ns = 0  # at which the plan holds
        self._spent = 0  # the newest generation that we fell out of
        self._joined = 0  # and the newest that we took our slot in
        self._off_slot: Vec3 = np.zeros(3)  # where we were then
        self._legs: tuple[int, Sequence[Leg]] = (-1, ())  # of that step

    @property
    def progress(self) -> Progress:
        return self.plan.progress if self.plan else Progress()

    @property
    def origin(self) -> GlobalPosition | None:
        return self.plan.origin.on_earth() if self.plan and self.plan.origin else None

    @property
    def fallen_out(self) -> bool:
        return self.progress.generation <= self._spent

    @property
    def target_angle_deg(self) -> float | None:
        """None while something else sets the baseline."""
        settings, leg = self._tuning.settings, self.leg or Leg()
        landing_m = self._settings.landing_spacing_m + 0.01
        spaced = self.plan is not None and self.plan.goal.baseline_m <= landing_m
        overruled = settings.baseline_m or leg.widen_m or (leg.lands and spaced)
        return None if overruled else settings.angle_deg

    @property
    def last_slot(self) -> Vec3 | None:
        """Ours at the end of a formation's descent, in H, while we see in the plan's frame."""
        plan = self.plan
        if plan is None or not plan.landing:
            return None
        if plan.epoch != self._frames.epoch or self._index not in plan.members:
            return None
        rig = StereoRig(plan.goal.centre, plan.goal.yaw, plan.goal.baseline_m)
        slot_G = rig.slot(plan.pattern[self._index])[0]
        return self._frames.T_HW(plan.T_GW.inverse()(slot_G))

    def adopt(self, author: int, t_ns: int, plan: Plan) -> None:
        """Take the leader's copy, or anyone's that is further on. A landing, once begun, stands."""
        if self.plan and self.plan.landing:
            return
        if plan.progress > self.progress or (plan.progress == self.progress and author == plan.members[0]):
            self.take(t_ns, plan)

    def take(self, t_ns: int, plan: Plan) -> None:
        """Keep a plan that held at this time."""
        self.keep(plan)
        self._t_ns = t_ns

    def keep(self, plan: Plan) -> None:
        """For a plan whose frame or step may be new."""
        self.plan, self.T_GWs[plan.epoch] = plan, plan.T_GW
        if self._index in plan.members and self._frames.armed:
            self.steps_done = plan.progress.step

    def restore(
        self, plan: Plan, T_HG: LevelTransform | None, T_GWs: dict[int, LevelTransform], steps_done: int
    ) -> None:
        """After a restart. The formation must gather again."""
        self.plan, self.T_HG, self.steps_done = plan, T_HG, steps_done
        self.T_GWs = {**T_GWs, plan.epoch: plan.T_GW}
        self.fall_out()

    def fall_out(self) -> None:
        """We are not flying our slot, so the formation must gather again before it goes on."""
        self._spent, self.lag_m = self.progress.generation, 0.0

    def formed(self, reports: Mapping[int, Report]) -> bool:
        """Whether we and all the other members are in the present plan, or about to be."""
        plan = self.plan
        if plan is None or self.fallen_out or plan.epoch != self._frames.epoch:
            return False
        return not any(
            report.fallen_out and report.progress.generation == plan.progress.generation
            for peer, report in reports.items()
            if peer in plan.members
        )

    def follow(self, now_ns: int, setpoint: Vec3, position: Vec3) -> Slot:
        """Bring our copy up to now. While the formation gathers, our slot slides in from `setpoint`."""
        plan = self.plan
        assert plan is not None
        places = plan.pattern
        elapsed_s, self._t_ns = (now_ns - self._t_ns) * 1e-9, now_ns
        gathering_s = min(elapsed_s, plan.gather_s - plan.gathered_s)
        reach = abs(places[plan.slots[0]])
        rig = plan.rig.advanced(plan.goal, elapsed_s - gathering_s, reach, self._settings.limits)
        self.plan = plan = replace(plan, rig=rig, gathered_s=plan.gathered_s + gathering_s)
        self.leg = self.leg_of(plan)

        T_HG = self.T_HG = self._frames.T_HW @ plan.T_GW.inverse()
        centre = T_HG(np.array(rig.centre)) - self._frames.home
        self._way.note_way_out(geometry.level_of(centre), float(centre[2]))
        p_G, v_G = rig.slot(places[self._index])
        if self._joined != plan.progress.generation:
            self._joined = plan.progress.generation
            self._off_slot = T_HG.inverse()(setpoint) - p_G
        if plan.gathered_s < plan.gather_s:
            done = plan.gathered_s / plan.gather_s  # the slide is a smoothstep of this
            p_G = p_G + self._off_slot * (1 - done * done * (3 - 2 * done))
            v_G = v_G - self._off_slot * (6 * done * (1 - done) / plan.gather_s)
        slot = Slot(T_HG(p_G), T_HG.turn(v_G), rig.yaw + T_HG.yaw)
        self.lag_m = length((slot.position - position)[:2])
        return slot

    def leg_of(self, plan: Plan) -> Leg | None:
        """The one under way. None between two steps."""
        if plan.homeward:
            return Leg(lands=plan.descending)
        legs = self.legs_of_step(plan.progress.step)
        return legs[plan.progress.leg - 1] if 0 < plan.progress.leg <= len(legs) else None

    def legs_of_step(self, step: int) -> Sequence[Leg]:
        """Empty until our script has given that step, or if it cannot be flown."""
        tasks = self._itinerary.tasks
        if self._legs[0] != step and step < len(tasks):
            swept = any(isinstance(task, FormUp) for task in tasks[:step])
            sweep_m = 0.0 if swept else self._tuning.settings.sweep_m
            try:
                self._legs = (step, legs_of(tasks[step], self.origin, sweep_m))
            except ValueError as error:
                self.unflyable = f"step {step + 1}: {error}"
        return self._legs[1] if self._legs[0] == step else ()


def slots_around(plan: Plan, here: GlobalPosition | None, index: int) -> dict[int, Vec3]:
    """Each other member's slot, east and north of `here`. Empty unless GPS can tell."""
    if here is None or plan.origin is None:
        return {}
    east_m, north_m = geometry.east_north(plan.origin.on_earth(), here.latitude_deg, here.longitude_deg)
    return {
        member: plan.rig.slot(place)[0] - (east_m, north_m, plan.rig.centre[2])
        for member, place in plan.pattern.items()
        if member in plan.members and member != index
    }
