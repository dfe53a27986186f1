"""The formation's plan: every aircraft keeps a copy and flies its slot, and the leader moves it on.

G is the frame of the steps: east-north-up, on the take-off ground under where the formation first gathered.
"""

import cmath
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from formation import geometry
from formation.autopilot import GlobalPosition, Vec3
from formation.controller import Goal, StereoRig, point, safe_speed
from formation.geometry import LevelTransform, length, wrap
from formation.legs import Leg, legs_of
from formation.motion import APPROACH_GAIN
from formation.settings import FlightSettings
from formation.steps import FormUp
from onboard.flight.faults import Cause
from onboard.flight.frames import Frames
from onboard.flight.navigation.navigator import Navigator
from onboard.flight.team.homing import Homing
from onboard.flight.team.itinerary import Itinerary
from onboard.flight.team.messages import Place, Plan, Progress, Report, trouble_of
from onboard.flight.team.tuning import SharedTuning, next_number

_DEPTH_FILTER_S = 1.5
_GATHER_M_S = 1.0
_TOLERATED_LAG_M = 2.0  # beyond this the rig slows down for the aircraft that lags
_WAITING_M_S = 0.01  # a goal's speed cannot be zero
_PASSING_M, _STOPPING_M = 1.5, 0.3  # how near the end of a leg counts as there
_ALIGN_BEYOND_M = 10.0  # from the goal
_FACE_FROM_M = 10.0  # shorter legs are not worth a turn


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
        navigator: Navigator,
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
        self._navigator, self._way = navigator, navigator.way
        self._tuning, self._settings = tuning, settings
        self._t_ns = 0  # at which the plan holds
        self._spent = 0  # the newest generation that we fell out of
        self._joined = 0  # and the newest that we took our slot in
        self._off_slot: Vec3 = np.zeros(3)  # where we were then
        self._legs: tuple[int, Sequence[Leg]] = (-1, ())  # of that step
        self._depth_less_z: float | None = None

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
        spaced = (
            self.plan is not None and self.plan.goal.baseline_m <= self._settings.landing_spacing_m + 0.01
        )
        overruled = settings.baseline_m or leg.widen_m or (leg.lands and spaced)
        return None if overruled else settings.angle_deg

    @property
    def last_slot(self) -> Vec3 | None:
        """Ours at the end of a formation's descent, in H, while we see in the plan's frame."""
        plan = self.plan
        if (
            plan is None
            or not plan.landing
            or plan.epoch != self._frames.epoch
            or self._index not in plan.members
        ):
            return None
        rig = StereoRig(plan.goal.centre, plan.goal.yaw, plan.goal.baseline_m)
        slot_G = rig.slot(geometry.pattern(plan.shape, plan.slots)[self._index])[0]
        return self._frames.T_HW(_T_GW(plan).inverse()(slot_G))

    def adopt(self, author: int, t_ns: int, plan: Plan) -> None:
        """Take the leader's copy, or anyone's that is further on. A landing, once begun, stands."""
        if self.plan and self.plan.landing:
            return
        if plan.progress > self.progress or (plan.progress == self.progress and author == plan.members[0]):
            self._keep(plan)
            self._t_ns = t_ns

    def restore(
        self, plan: Plan, T_HG: LevelTransform | None, T_GWs: dict[int, LevelTransform], steps_done: int
    ) -> None:
        """After a restart. The formation must gather again."""
        self.plan, self.T_HG, self.steps_done = plan, T_HG, steps_done
        self.T_GWs = {**T_GWs, plan.epoch: _T_GW(plan)}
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

    def gather(self, now_ns: int, others: Mapping[int, Report]) -> None:
        """Lead: lay the rig over the aircraft as they are, so that none has to cross another's path."""
        frames, settings, old = self._frames, self._tuning.settings, self.plan
        assert frames.epoch is not None
        places_W = {peer: np.array(each.sighting.p_W) for peer, each in others.items() if each.sighting}
        places_W[self._index] = frames.T_HW.inverse()(frames.position)
        if frames.epoch in self.T_GWs and frames.epoch not in frames.footholds.disowned:
            self.T_HG = frames.T_HW @ self.T_GWs[frames.epoch].inverse()
        elif self.T_HG is None:
            centre_H = frames.T_HW(np.mean(list(places_W.values()), axis=0))
            centre_G = old.rig.centre if old else (0.0, 0.0, centre_H[2] - frames.home[2])
            self.T_HG = LevelTransform(0.0, centre_H - centre_G)
        T_GW = self.T_HG.inverse() @ frames.T_HW
        positions = {index: T_GW(place) for index, place in sorted(places_W.items())}

        def fit(slots: tuple[int, ...]) -> geometry.Fit:
            places = geometry.pattern(settings.shape, slots)
            return geometry.fit(positions, places, settings.min_baseline_m)

        # An aircraft that has dropped out may still hover in its slot, so the others do not close ranks.
        slots = old.slots if old and set(positions) <= set(old.slots) else None
        if slots is None or fit(slots).misfit_m > 0.4 * fit(slots).baseline_m:
            assigned = geometry.assign(positions, settings.shape, frames.yaw - self.T_HG.yaw)
            slots = tuple(sorted(assigned, key=assigned.__getitem__))
        best = fit(slots)
        rig = StereoRig(point(best.centre), best.yaw, best.baseline_m)
        generation, step, leg = self.progress
        self._t_ns = now_ns
        plan = Plan(
            progress=Progress(next_number(generation, self._index), step or 1, leg),
            epoch=frames.epoch,
            yaw_GW=T_GW.yaw,
            shift_GW=point(T_GW.shift),
            origin=old.origin if old else self._locate(self.T_HG),
            shape=settings.shape,
            slots=slots,
            members=tuple(positions),
            gather_s=1.5 * best.misfit_m / _GATHER_M_S,
            gathered_s=0.0,
            rig=rig,
            goal=old.goal if old else Goal(rig.centre, rig.yaw, rig.baseline_m, settings.speed_m_s),
        )
        if old:
            ending = ("dwelt_s", "homeward", "retraces", "recall", "descending")
            plan = replace(plan, **{name: getattr(old, name) for name in ending})
        self._keep(plan)

    def follow(self, now_ns: int, setpoint: Vec3, position: Vec3) -> Slot:
        """Bring our copy up to now. While the formation gathers, our slot slides in from `setpoint`."""
        plan = self.plan
        assert plan is not None
        places = geometry.pattern(plan.shape, plan.slots)
        elapsed_s, self._t_ns = (now_ns - self._t_ns) * 1e-9, now_ns
        gathering_s = min(elapsed_s, plan.gather_s - plan.gathered_s)
        rig = plan.rig.advanced(
            plan.goal, elapsed_s - gathering_s, abs(places[plan.slots[0]]), self._settings.limits
        )
        self.plan = plan = replace(plan, rig=rig, gathered_s=plan.gathered_s + gathering_s)
        self.leg = self._leg_of(plan)

        T_HG = self.T_HG = self._frames.T_HW @ _T_GW(plan).inverse()
        centre = T_HG(np.array(rig.centre)) - self._frames.home
        self._way.note_way_out(geometry.level_of(centre), float(centre[2]))
        p_G, v_G = rig.slot(places[self._index])
        if self._joined != plan.progress.generation:
            self._joined = plan.progress.generation
            self._off_slot = T_HG.inverse()(setpoint) - p_G
        if plan.gathered_s < plan.gather_s:
            done = plan.gathered_s / plan.gather_s
            p_G = p_G + self._off_slot * (1 - done * done * (3 - 2 * done))
            v_G = v_G - self._off_slot * (6 * done * (1 - done) / plan.gather_s)
        slot = Slot(T_HG(p_G), T_HG.turn(v_G), rig.yaw + T_HG.yaw)
        self.lag_m = length((slot.position - position)[:2])
        return slot

    def recall(self, cause: Cause, others: Mapping[int, Report]) -> None:
        """Lead: give up the steps and go home. A formation that is already coming down goes on with that."""
        plan = self.plan
        assert plan is not None
        if plan.descending or (plan.homeward and plan.retraces == self._way.retraces):
            return
        recall = plan.recall or trouble_of(cause)
        self.plan, self.leg = replace(self._homing(plan, others).turned_back(plan), recall=recall), Leg()

    def lead(self, dt: float, others: Mapping[int, Report], may_go_on: bool, paused: bool) -> None:
        """Keep the goal in step with the ground and the aircraft, and begin each leg in its turn."""
        self._align_with_earth()
        self._steer(dt, others, paused)
        plan, leg = self.plan, self.leg
        assert plan is not None
        if paused or not may_go_on or plan.gathered_s < plan.gather_s:
            return
        if plan.homeward:
            self._lead_home(plan, others)
            return
        legs = self._legs_of(plan.progress.step)
        if not legs:
            return
        if leg:
            passing = plan.progress.leg < len(legs) and not leg.dwell_s
            within_m = _PASSING_M if passing or leg.lands else _STOPPING_M
            if plan.dwelt_s or plan.rig.reached(plan.goal, within_m):
                self.plan = plan = replace(plan, dwelt_s=plan.dwelt_s + dt)
            if plan.dwelt_s <= leg.dwell_s:
                return
        plan = replace(plan, dwelt_s=0.0)
        if legs[0].returns:
            self.plan, self.leg = self._homing(plan, others).turned_back(plan), Leg()
        elif plan.progress.leg < len(legs):
            self._begin(plan, legs[plan.progress.leg])
            self._steer(0.0, others, paused)
        else:
            progress = Progress(plan.progress.generation, plan.progress.step + 1, 0)
            self._keep(replace(plan, progress=progress, landing=legs[-1].lands))
            self.leg = None

    def _align_with_earth(self) -> None:
        """Move G to where GPS has shown it to be. The rig stays on the same ground, and its goal moves."""
        plan, frames, on_earth = self.plan, self._frames, self._navigator.on_earth
        assert plan is not None and self.T_HG is not None
        if not (on_earth and self._navigator.georeference.tie and plan.origin):
            return
        if plan.homeward or math.dist(plan.rig.centre[:2], plan.goal.centre[:2]) < _ALIGN_BEYOND_M:
            return  # home is where we saw it, and a receiver's wander must not move a hover
        rig, centre_H = plan.rig, self.T_HG(np.array(plan.rig.centre))
        place = geometry.way_between(plan.origin.on_earth(), on_earth.home)
        place += on_earth.factor * geometry.level_of(centre_H - frames.home)
        centre_G = geometry.raised(place, rig.centre[2])
        T_GH = LevelTransform.taking(centre_H, centre_G, cmath.phase(on_earth.factor))
        change, T_GW, self.T_HG = T_GH @ self.T_HG, T_GH @ frames.T_HW, T_GH.inverse()
        velocity = point(change.turn(np.array(rig.velocity)))
        rig = replace(rig, centre=point(centre_G), yaw=wrap(rig.yaw + change.yaw), velocity=velocity)
        self._keep(replace(plan, rig=rig, yaw_GW=T_GW.yaw, shift_GW=point(T_GW.shift)))

    def _lead_home(self, plan: Plan, others: Mapping[int, Report]) -> None:
        if not plan.descending:
            self.plan = self._homing(plan, others).led_on(plan)
            self.leg = self._leg_of(self.plan)
            self._steer(0.0, others, paused=False)
        elif plan.rig.reached(plan.goal, _PASSING_M):
            generation, step, leg = plan.progress
            progress = (
                Progress(generation, step, leg + 1) if plan.recall else Progress(generation, step + 1, 0)
            )
            self._keep(replace(plan, progress=progress, landing=True))

    def _homing(self, plan: Plan, others: Mapping[int, Report]) -> Homing:
        assert self.T_HG is not None
        T_GW, home = _T_GW(plan), self._frames.home
        homes_G = {
            peer: T_GW(np.array(each.sighting.home_W)) for peer, each in others.items() if each.sighting
        }
        homes_G[self._index] = self.T_HG.inverse()(home)
        return Homing(self._way, self.T_HG.shifted(-home), homes_G)

    def _leg_of(self, plan: Plan) -> Leg | None:
        if plan.homeward:
            return Leg(lands=plan.descending)
        legs = self._legs_of(plan.progress.step)
        return legs[plan.progress.leg - 1] if 0 < plan.progress.leg <= len(legs) else None

    def _keep(self, plan: Plan) -> None:
        self.plan, self.T_GWs[plan.epoch] = plan, _T_GW(plan)
        if self._index in plan.members and self._frames.armed:
            self.steps_done = plan.progress.step

    def _legs_of(self, step: int) -> Sequence[Leg]:
        tasks = self._itinerary.tasks
        if self._legs[0] != step and step < len(tasks):
            swept = any(isinstance(task, FormUp) for task in tasks[:step])
            sweep_m = 0.0 if swept else self._tuning.settings.sweep_m
            try:
                self._legs = (step, legs_of(tasks[step], self.origin, sweep_m))
            except ValueError as error:
                self.unflyable = f"step {step + 1}: {error}"
        return self._legs[1] if self._legs[0] == step else ()

    def _begin(self, plan: Plan, leg: Leg) -> None:
        try:
            if leg.tuning:
                self._tuning.change(**leg.tuning)
        except ValueError as error:
            self.unflyable = f"step {plan.progress.step + 1}: {error}"
            return
        centre = leg.end(plan.goal.centre)
        east_m, north_m, _ = np.subtract(centre, plan.rig.centre).tolist()
        yaw = plan.goal.yaw
        if leg.heading_deg is not None:
            yaw = wrap(math.radians(90 - leg.heading_deg))
        elif self._tuning.settings.face_travel and math.hypot(east_m, north_m) > _FACE_FROM_M:
            yaw = math.atan2(north_m, east_m)
        progress = plan.progress._replace(leg=plan.progress.leg + 1)
        goal = replace(plan.goal, centre=centre, yaw=yaw)
        self.plan = replace(plan, progress=progress, goal=goal, descending=leg.lands)
        self.leg = leg

    def _steer(self, dt: float, others: Mapping[int, Report], paused: bool) -> None:
        plan, leg, settings, frames = self.plan, self.leg or Leg(), self._tuning.settings, self._frames
        assert plan is not None and frames.estimate is not None
        rig, centre = plan.rig, plan.goal.centre
        # Each aircraft's height in W, the depth that it sees, and its height above the ground.
        views = [(float(frames.position[2] - frames.T_HW.shift[2]), frames.estimate.depth_m, frames.height_m)]
        views += [
            (each.sighting.p_W[2], each.sighting.depth_m, each.height_m)
            for each in others.values()
            if each.sighting
        ]
        z_W, depth_m, height_m = (sum(column) / len(views) for column in zip(*views, strict=True))
        z_G = z_W + plan.shift_GW[2]

        # Only the ground's part of the depth is filtered, so the baseline does not lag a climb.
        filtered = depth_m - z_G if self._depth_less_z is None else self._depth_less_z
        self._depth_less_z = filtered + (depth_m - z_G - filtered) * min(1.0, dt / _DEPTH_FILTER_S)
        depth_m = self._depth_less_z + rig.centre[2] + rig.velocity[2] / APPROACH_GAIN
        baseline_m = leg.baseline_m(float(depth_m), settings, self._settings)
        if leg.lands:
            apart_z = z_G - height_m + self._settings.vision_height_m
            centre = (centre[0], centre[1], min(apart_z, rig.centre[2]))

        speed_m_s = leg.speed_m_s or settings.speed_m_s
        speed_m_s = min(speed_m_s, safe_speed(rig, centre, settings, self._settings.limits))
        lag_m = max([self.lag_m, *(report.lag_m for report in others.values())])
        speed_m_s *= min(1.0, max(0.1, 2 - lag_m / _TOLERATED_LAG_M))
        goal = Goal(centre, plan.goal.yaw, baseline_m, _WAITING_M_S if paused else speed_m_s)
        self.plan = replace(plan, goal=goal)

    def _locate(self, T_HG: LevelTransform) -> Place | None:
        home = self._frames.home_on_earth
        if home is None:
            return None
        if home is self._itinerary.planned_home:  # that is the team's place, and not ours alone
            return Place.of(home)
        origin = geometry.displaced(home, T_HG.shift - self._frames.home)
        if self._frames.home_is_surveyed and (pooled := self._navigator.best_fix):
            by_all = geometry.displaced(pooled.fix, T_HG.shift - pooled.position)
            return Place.of(GlobalPosition(by_all.latitude_deg, by_all.longitude_deg, origin.altitude_m))
        return Place.of(origin)


def slots_around(plan: Plan, here: GlobalPosition | None, index: int) -> dict[int, Vec3]:
    """Each other member's slot, east and north of `here`. Empty unless GPS can tell."""
    if here is None or plan.origin is None:
        return {}
    east_m, north_m = geometry.east_north(plan.origin.on_earth(), here.latitude_deg, here.longitude_deg)
    return {
        member: plan.rig.slot(place)[0] - (east_m, north_m, plan.rig.centre[2])
        for member, place in geometry.pattern(plan.shape, plan.slots).items()
        if member in plan.members and member != index
    }


def _T_GW(plan: Plan) -> LevelTransform:
    return LevelTransform(plan.yaw_GW, np.array(plan.shift_GW))
