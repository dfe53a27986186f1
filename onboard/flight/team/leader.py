"""What the leading aircraft does to the plan: gather the formation, steer its goal, and begin each leg.

Every aircraft has a `Leader`, since any may have to lead on from its copy. `others` are the reports of the
other members.
"""

import cmath
import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from formation import geometry
from formation.autopilot import GlobalPosition, Vec3
from formation.controller import FASTEST_GOAL_M_S, Goal, StereoRig, point, safe_speed
from formation.geometry import LevelTransform, wrap
from formation.legs import Leg
from formation.motion import APPROACH_GAIN
from formation.settings import FlightSettings
from onboard.flight.faults import Cause
from onboard.flight.frames import Frames
from onboard.flight.navigation.navigator import Navigator
from onboard.flight.team.homing import Homing
from onboard.flight.team.itinerary import Itinerary
from onboard.flight.team.messages import Place, Plan, Progress, Report, trouble_of
from onboard.flight.team.plan import SharedPlan
from onboard.flight.team.tuning import SharedTuning, next_number

_DEPTH_FILTER_S = 1.5
_GATHER_M_S = 1.0  # at the fastest moment of the slide to a slot, which is 1.5 times its mean
_TOLERATED_MISFIT = 0.4  # in baselines. Beyond this the slots are given out afresh
_TOLERATED_LAG_M = 2.0  # beyond this the rig slows down for the aircraft that lags
_WAITING_M_S = 0.01  # a goal's speed cannot be zero
_PASSING_M, _STOPPING_M = 1.5, 0.3  # how near the end of a leg counts as there
_ALIGN_BEYOND_M = 10.0  # from the goal
_FACE_FROM_M = 10.0  # shorter legs are not worth a turn
_OUTLAST_A_GATHERING = ("dwelt_s", "homeward", "retraces", "recall", "descending")  # fields of the plan


class Leader:
    def __init__(
        self,
        index: int,
        shared: SharedPlan,
        frames: Frames,
        navigator: Navigator,
        itinerary: Itinerary,
        tuning: SharedTuning,
        settings: FlightSettings,
    ) -> None:
        self._index, self._shared, self._frames = index, shared, frames
        self._navigator, self._itinerary = navigator, itinerary
        self._tuning, self._settings = tuning, settings
        self._depth_less_z: float | None = None

    def gather(self, now_ns: int, others: Mapping[int, Report]) -> None:
        """Lay the rig over the aircraft as they are, so that none has to cross another's path."""
        shared, frames, settings = self._shared, self._frames, self._tuning.settings
        assert frames.epoch is not None
        places_W = {peer: np.array(each.sighting.p_W) for peer, each in others.items() if each.sighting}
        places_W[self._index] = frames.T_HW.inverse()(frames.position)
        T_HG = shared.T_HG = self._find_G(places_W)
        T_GW = T_HG.inverse() @ frames.T_HW
        positions = {index: T_GW(place) for index, place in sorted(places_W.items())}
        slots, fit = self._fit_slots(positions, frames.yaw - T_HG.yaw)
        rig = StereoRig(point(fit.centre), fit.yaw, fit.baseline_m)

        old = shared.plan
        generation, step, leg = shared.progress
        plan = Plan(
            progress=Progress(next_number(generation, self._index), step or 1, leg),  # the take-off is done
            epoch=frames.epoch,
            yaw_GW=T_GW.yaw,
            shift_GW=point(T_GW.shift),
            origin=old.origin if old else self._locate(T_HG),
            shape=settings.shape,
            slots=slots,
            members=tuple(positions),
            gather_s=1.5 * fit.misfit_m / _GATHER_M_S,
            gathered_s=0.0,
            rig=rig,
            goal=old.goal if old else Goal(rig.centre, rig.yaw, rig.baseline_m, settings.speed_m_s),
        )
        if old:
            plan = replace(plan, **{name: getattr(old, name) for name in _OUTLAST_A_GATHERING})
        shared.take(now_ns, plan)

    def recall(self, cause: Cause, others: Mapping[int, Report]) -> None:
        """Give up the steps and go home. A formation that is already coming down goes on with that."""
        plan = self._plan
        if plan.descending or (plan.homeward and plan.retraces == self._navigator.way.retraces):
            return
        self._turn_back(replace(plan, recall=plan.recall or trouble_of(cause)), others)

    def lead(self, dt: float, others: Mapping[int, Report], may_go_on: bool, paused: bool) -> None:
        """Keep the goal in step with the ground and the aircraft, and begin each leg in its turn."""
        self._align_with_earth()
        self._steer(dt, others, paused)
        plan = self._plan
        if paused or not may_go_on or plan.gathered_s < plan.gather_s:
            return
        if plan.homeward:
            self._lead_home(plan, others)
        else:
            self._lead_steps(plan, dt, others)

    @property
    def _plan(self) -> Plan:
        assert self._shared.plan is not None
        return self._shared.plan

    def _find_G(self, places_W: Mapping[int, Vec3]) -> LevelTransform:
        """T_HG: as this epoch had it before, or as we last knew it, or else under the aircraft."""
        shared, frames = self._shared, self._frames
        if frames.epoch in shared.T_GWs and frames.epoch not in frames.footholds.disowned:
            return frames.T_HW @ shared.T_GWs[frames.epoch].inverse()
        if shared.T_HG is not None:
            return shared.T_HG
        centre_H = frames.T_HW(np.mean(list(places_W.values()), axis=0))
        centre_G = shared.plan.rig.centre if shared.plan else (0.0, 0.0, centre_H[2] - frames.home[2])
        return LevelTransform(0.0, centre_H - centre_G)

    def _fit_slots(self, positions: Mapping[int, Vec3], yaw: float) -> tuple[tuple[int, ...], geometry.Fit]:
        """An aircraft that has dropped out may still hover in its slot, so the others do not close ranks."""
        old, settings = self._shared.plan, self._tuning.settings

        def fit(slots: tuple[int, ...]) -> geometry.Fit:
            return geometry.fit(positions, geometry.pattern(settings.shape, slots), settings.min_baseline_m)

        if old and set(positions) <= set(old.slots):
            as_before = fit(old.slots)
            if as_before.misfit_m <= _TOLERATED_MISFIT * as_before.baseline_m:
                return old.slots, as_before
        assigned = geometry.assign(positions, settings.shape, yaw)
        slots = tuple(sorted(assigned, key=assigned.__getitem__))
        return slots, fit(slots)

    def _locate(self, T_HG: LevelTransform) -> Place | None:
        """Where G's origin is on earth."""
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

    def _align_with_earth(self) -> None:
        """Move G to where GPS has shown it to be. The rig stays on the same ground, and its goal moves."""
        shared, plan, frames, on_earth = self._shared, self._plan, self._frames, self._navigator.on_earth
        assert shared.T_HG is not None
        if not (on_earth and self._navigator.georeference.tie and plan.origin):
            return
        rig = plan.rig
        if plan.homeward or math.dist(rig.centre[:2], plan.goal.centre[:2]) < _ALIGN_BEYOND_M:
            return  # home is where we saw it, and a receiver's wander must not move a hover
        centre_H = shared.T_HG(np.array(rig.centre))
        place = geometry.way_between(plan.origin.on_earth(), on_earth.home)
        place += on_earth.factor * geometry.level_of(centre_H - frames.home)
        centre_G = geometry.raised(place, rig.centre[2])
        T_GH = LevelTransform.taking(centre_H, centre_G, cmath.phase(on_earth.factor))
        change = T_GH @ shared.T_HG  # from the old G to the new
        velocity = point(change.turn(np.array(rig.velocity)))
        rig = replace(rig, centre=point(centre_G), yaw=wrap(rig.yaw + change.yaw), velocity=velocity)
        T_GW = T_GH @ frames.T_HW
        shared.T_HG = T_GH.inverse()
        shared.keep(replace(plan, rig=rig, yaw_GW=T_GW.yaw, shift_GW=point(T_GW.shift)))

    def _lead_steps(self, plan: Plan, dt: float, others: Mapping[int, Report]) -> None:
        shared = self._shared
        generation, step, begun = plan.progress
        legs = shared.legs_of_step(step)
        if not legs:
            return
        if leg := shared.leg:
            passing = begun < len(legs) and not leg.dwell_s
            within_m = _PASSING_M if passing or leg.lands else _STOPPING_M
            if plan.dwelt_s or plan.rig.reached(plan.goal, within_m):
                shared.plan = plan = replace(plan, dwelt_s=plan.dwelt_s + dt)
            if plan.dwelt_s <= leg.dwell_s:
                return
        plan = replace(plan, dwelt_s=0.0)
        if legs[0].returns:
            self._turn_back(plan, others)
        elif begun < len(legs):
            self._begin(plan, legs[begun])
            self._steer(0.0, others, paused=False)
        else:
            shared.keep(replace(plan, progress=Progress(generation, step + 1, 0), landing=legs[-1].lands))
            shared.leg = None

    def _begin(self, plan: Plan, leg: Leg) -> None:
        try:
            if leg.tuning:
                self._tuning.change(**leg.tuning)
        except ValueError as error:
            self._shared.unflyable = f"step {plan.progress.step + 1}: {error}"
            return
        centre = leg.end(plan.goal.centre)
        east_m, north_m, _ = np.subtract(centre, plan.rig.centre).tolist()
        yaw = plan.goal.yaw
        if leg.heading_deg is not None:
            yaw = wrap(math.radians(90 - leg.heading_deg))
        elif self._tuning.settings.face_travel and math.hypot(east_m, north_m) > _FACE_FROM_M:
            yaw = math.atan2(north_m, east_m)
        goal = replace(plan.goal, centre=centre, yaw=yaw)
        self._shared.plan = replace(plan.on_next_leg(goal), descending=leg.lands)
        self._shared.leg = leg

    def _turn_back(self, plan: Plan, others: Mapping[int, Report]) -> None:
        self._shared.plan = self._homing(plan, others).turned_back(plan)
        self._shared.leg = Leg()

    def _lead_home(self, plan: Plan, others: Mapping[int, Report]) -> None:
        shared = self._shared
        if not plan.descending:
            shared.plan = self._homing(plan, others).led_on(plan)
            shared.leg = shared.leg_of(shared.plan)
            self._steer(0.0, others, paused=False)
        elif plan.rig.reached(plan.goal, _PASSING_M):
            generation, step, leg = plan.progress
            if plan.recall:  # the step under way was given up, so it is not done
                progress = Progress(generation, step, leg + 1)
            else:
                progress = Progress(generation, step + 1, 0)
            shared.keep(replace(plan, progress=progress, landing=True))

    def _homing(self, plan: Plan, others: Mapping[int, Report]) -> Homing:
        T_HG, T_GW, home = self._shared.T_HG, plan.T_GW, self._frames.home
        assert T_HG is not None
        homes_G = {
            peer: T_GW(np.array(each.sighting.home_W)) for peer, each in others.items() if each.sighting
        }
        homes_G[self._index] = T_HG.inverse()(home)
        return Homing(self._navigator.way, T_HG.shifted(-home), homes_G)

    def _steer(self, dt: float, others: Mapping[int, Report], paused: bool) -> None:
        """Set the goal's baseline by the depth, and its speed by what the aircraft can safely do."""
        plan, leg, settings = self._plan, self._shared.leg or Leg(), self._tuning.settings
        rig, centre = plan.rig, plan.goal.centre
        z_W, depth_m, height_m = self._mean_view(others)
        z_G = z_W + plan.shift_GW[2]

        # Only the ground's part of the depth is filtered, so the baseline does not lag a climb.
        filtered = depth_m - z_G if self._depth_less_z is None else self._depth_less_z
        self._depth_less_z = filtered + (depth_m - z_G - filtered) * min(1.0, dt / _DEPTH_FILTER_S)
        depth_m = self._depth_less_z + rig.centre[2] + rig.velocity[2] / APPROACH_GAIN
        baseline_m = leg.baseline_m(float(depth_m), settings, self._settings)
        if leg.lands:
            apart_z = z_G - height_m + self._settings.vision_height_m
            centre = (centre[0], centre[1], min(apart_z, rig.centre[2]))

        speed_m_s = min(leg.speed_m_s or settings.speed_m_s, FASTEST_GOAL_M_S)  # a mission may ask for any
        speed_m_s = min(speed_m_s, safe_speed(rig, centre, settings, self._settings.limits))
        lag_m = max([self._shared.lag_m, *(report.lag_m for report in others.values())])
        speed_m_s *= min(1.0, max(0.1, 2 - lag_m / _TOLERATED_LAG_M))
        goal = Goal(centre, plan.goal.yaw, baseline_m, _WAITING_M_S if paused else speed_m_s)
        self._shared.plan = replace(plan, goal=goal)

    def _mean_view(self, others: Mapping[int, Report]) -> tuple[float, float, float]:
        """The aircraft's height in W, the depth that they see, and their height above the ground."""
        frames = self._frames
        assert frames.estimate is not None
        views = [(float(frames.position[2] - frames.T_HW.shift[2]), frames.estimate.depth_m, frames.height_m)]
        for each in others.values():
            if each.sighting:
                views.append((each.sighting.p_W[2], each.sighting.depth_m, each.height_m))
        z_W, depth_m, height_m = (sum(column) / len(views) for column in zip(*views, strict=True))
        return z_W, depth_m, height_m
