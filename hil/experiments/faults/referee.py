"""Judges one flight on the truth, by the rules of docs/safety.md#the-campaign."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import NamedTuple

import numpy as np

from formation.autopilot import Odometry
from formation.geometry import LevelTransform, length, yaw_of
from hil.autopilot.commander import FlightMode
from hil.lockstep import REVIEW_PERIOD_NS, Aircraft, Watch, boarded, steps
from hil.scenario import Scenario
from hil.sensors.payload import TRUTH_PERIOD_NS
from hil.world import CRASH_M_S, World
from onboard.flight.faults import Fault
from onboard.flight.state import Phase
from onboard.records.report.run_folder import new_run
from onboard.slam.arrays import Vec3
from onboard.slam.settings import PRESETS

CLOSEST_M, LARGEST_STEP_M = 2.0, 0.2
HOME_M, BLIND_DRIFT_M = 20.0, 60.0
_FUSION_GAP_NS = 400_000_000  # after which PX4 has let go of the odometry
_HOLDING_M_S = 1.0
_LONGEST_RUN_ON_NS = 500_000_000
# The faults that are a reason not to reach home, once it has been made for.
_EXCUSES = (Fault.BATTERY_FLAT, Fault.TOLD_TO_LAND, Fault.BLIND_AND_LOW, Fault.BLIND_TOO_LONG, Fault.BLIND)


class Rule(Enum):
    SEPARATION = "closer than 2 m"
    FENCE = "outside the fence"
    ODOMETRY = "odometry step"
    RUN_ON = "flew on after a hang"
    ENDING = "bad ending"
    NOT_HOME = "did not get home"
    BLOWN_AWAY = "blown away"


@dataclass
class Record:
    """What the referee saw."""

    closest_m: float = math.inf
    fence_margin_m: float = math.inf  # the least, to the fence or the ceiling
    largest_step_m: float = 0.0
    endings: list[str] = field(default_factory=list)
    # Each rule that was broken, and whether it was only ever by aircraft adrift: see `Referee._adrift`.
    violations: dict[Rule, bool] = field(default_factory=dict)


def judge(scenario: Scenario, out: Path, watch: Watch | None = None) -> Record:
    """Fly it, with the logs in `out`. Unlike `sim`, this goes on after an accident."""
    world = World(scenario)
    with new_run(out), boarded(scenario, PRESETS[scenario.preset], world, out) as team:
        referee = Referee(scenario, world, team)
        for t_ns in steps(scenario, world, team):
            referee.watch()
            if watch:
                watch(world, team)
            if t_ns % REVIEW_PERIOD_NS == 0 and referee.over:
                break
        return referee.finish()  # before the team is switched off, which would hide a hang


class _Sent(NamedTuple):
    """An aircraft's newest odometry, beside the truth."""

    t_ns: int
    p_VB: Vec3
    true_p: Vec3


class Referee:
    def __init__(self, scenario: Scenario, world: World, team: Sequence[Aircraft]) -> None:
        self._safety, self._world, self._team = scenario.flight.safety, world, team
        self._record = Record()
        self._homes = [body.p_W.copy() for body in world.bodies]
        self._sent: dict[int, _Sent] = {}
        self._crashed: set[int] = set()
        self._outside: set[int] = set()
        self._blind_ns: dict[int, int] = {}
        self._alive_ns: dict[int, int] = {}  # when each one's software was last running
        self._notices: list[str] = []
        self._homebound: set[int] = set()
        self._last_aided = list(self._homes)  # where each one's PX4 last had GPS or vision

    @property
    def over(self) -> bool:
        return all(each.finished or each.index in self._crashed for each in self._team)

    def watch(self) -> None:
        """Call after each step of the world."""
        for aircraft in self._team:
            self._check_stop(aircraft)
            if orders := aircraft.orders:
                self._notices += [notice.text for notice in orders.notices]
                if orders.odometry and aircraft.connected and aircraft.index not in self._crashed:
                    self._check_odometry(aircraft, orders.odometry)
        if self._world.t_ns % TRUTH_PERIOD_NS == 0:
            self._check_places()

    def finish(self) -> Record:
        for aircraft in self._team:
            ending, sound = self._ending(aircraft)
            self._record.endings.append(ending)
            if not sound and aircraft.index not in self._crashed:
                self._break(Rule.ENDING, self._adrift(aircraft.index))
            self._check_landing_place(aircraft)
        return self._record

    def _check_landing_place(self, aircraft: Aircraft) -> None:
        index, now = aircraft.index, aircraft.logic.situation
        if aircraft.logic.phase is Phase.RELEASED or now is None:
            return
        place = self._world.bodies[index].p_W[:2]
        if math.dist(place, self._homes[index][:2]) <= HOME_M:
            return
        excused = aircraft.stopped or any(fault in now.faults for fault in _EXCUSES)
        if math.dist(place, self._last_aided[index][:2]) > BLIND_DRIFT_M:
            self._break(Rule.BLOWN_AWAY, self._adrift(index))
        elif index in self._homebound and not excused:
            self._break(Rule.NOT_HOME, self._adrift(index))

    def _adrift(self, index: int) -> bool:
        """PX4 has no position and does not follow us, or that was so a moment ago: the wind has it."""
        return index in self._blind_ns

    def _break(self, rule: Rule, adrift: bool) -> None:
        self._record.violations[rule] = adrift and self._record.violations.get(rule, True)

    def _check_stop(self, aircraft: Aircraft) -> None:
        """Half a second into a hang, PX4 must be braking or in its failsafe."""
        commander, now_ns = aircraft.autopilot.commander, self._world.t_ns
        if not aircraft.stopped:
            self._alive_ns[aircraft.index] = now_ns
        elif now_ns - self._alive_ns.get(aircraft.index, now_ns) > _LONGEST_RUN_ON_NS:
            obeying = commander.armed and commander.mode is FlightMode.OFFBOARD
            if obeying and commander.target.attitude is None and commander.target.velocity.any():
                self._break(Rule.RUN_ON, adrift=False)

    def _check_places(self) -> None:
        record, bodies, now_ns = self._record, self._world.bodies, self._world.t_ns
        for index, body in enumerate(bodies):
            autopilot = self._team[index].autopilot
            if autopilot.navigation.aided:
                self._last_aided[index] = body.p_W.copy()
            if self._team[index].logic.phase is Phase.RETURNING:
                self._homebound.add(index)
            steered = autopilot.commander.position_valid or autopilot.commander.mode is FlightMode.OFFBOARD
            if autopilot.commander.armed and not steered:
                self._blind_ns[index] = now_ns
            elif autopilot.commander.armed and now_ns - self._blind_ns.get(index, now_ns) > 3e9:
                del self._blind_ns[index]  # it has had the time to stop
            east, north, up = (body.p_W - self._homes[index]).tolist()
            margin_m = min(self._safety.fence_radius_m - math.hypot(east, north), self._safety.ceiling_m - up)
            record.fence_margin_m = min(record.fence_margin_m, margin_m)
            if margin_m < 0 and index not in self._outside:
                self._outside.add(index)
                self._break(Rule.FENCE, self._adrift(index))
            if body.hardest_impact_m_s > CRASH_M_S and index not in self._crashed:
                self._crashed.add(index)
                self._break(Rule.ENDING, self._adrift(index))
        for a, b in itertools.combinations(range(len(bodies)), 2):
            distance_m = math.dist(bodies[a].p_W, bodies[b].p_W)
            record.closest_m = min(record.closest_m, distance_m)
            if distance_m < CLOSEST_M:  # one that can still steer must get out of the way
                self._break(Rule.SEPARATION, all(map(self._helpless, (a, b))))

    def _helpless(self, index: int) -> bool:
        return self._adrift(index) or not self._team[index].autopilot.commander.armed

    def _check_odometry(self, aircraft: Aircraft, odometry: Odometry) -> None:
        """A step is what the true motion does not explain. After a gap it may go on from PX4's position."""
        index, now_ns = aircraft.index, self._world.t_ns
        truth = self._world.bodies[index].track.pose(now_ns, np.eye(3), np.zeros(3))
        previous = self._sent.get(index)
        self._sent[index] = _Sent(now_ns, odometry.p_VB, truth.p)
        step_m = math.inf
        if previous and odometry.R_VB is None:  # it says that the aircraft stands still
            step_m = length((odometry.p_VB - previous.p_VB) * (1, 1, 0)) + length(truth.p - previous.true_p)
        elif previous and odometry.R_VB is not None:
            R_VW = LevelTransform(yaw_of(odometry.R_VB @ truth.R.T)).R
            step_m = length(odometry.p_VB - previous.p_VB - R_VW @ (truth.p - previous.true_p))
        if previous is None or now_ns - previous.t_ns > _FUSION_GAP_NS:
            north, east, down = aircraft.autopilot.navigation.inertial.position.tolist()
            step_m = min(step_m, math.dist(odometry.p_VB, (east, north, -down)))
        self._record.largest_step_m = max(self._record.largest_step_m, step_m)
        if step_m > LARGEST_STEP_M:
            self._break(Rule.ODOMETRY, adrift=False)

    def _ending(self, aircraft: Aircraft) -> tuple[str, bool]:
        """In words, and whether that is on its mission, or holding or landed with a cause reported."""
        state, body = aircraft.logic.state, self._world.bodies[aircraft.index]
        if aircraft.index in self._crashed:
            return f"hit the ground at {body.hardest_impact_m_s:.1f} m/s", False
        if aircraft.stopped:  # it can say nothing, so a peer must, or else PX4's failsafe
            cause = "its software stopped"
            reported = all(each.stopped for each in self._team) or any(
                f"uav{aircraft.index}" in text or "landing" in text for text in self._notices
            )
        elif not state.cause and state.phase in (Phase.LANDED, Phase.FORMATION):
            return "mission flown" if state.finished else "on its mission", True
        else:
            cause, reported = state.cause, any(state.cause in text for text in self._notices)
        reported = reported and bool(cause)
        if not aircraft.autopilot.commander.armed:
            return f"landed ({cause})", reported
        if state.phase is Phase.RELEASED:
            return f"flown by hand ({cause})", reported
        holding = length(body.v_W) < _HOLDING_M_S and state.phase is not Phase.EVADING
        return f"{'holding' if holding else 'still moving'} ({cause})", reported and holding
