"""Waypoints 400 m out, with compasses 5 degrees wrong, and GPS for the first minute of travel only."""

from collections.abc import Sequence

from formation.steps import FlyMission, FormUp, Land, TakeOff
from hil.experiments.study import Cell, Job, Result, Table
from hil.experiments.surveys import places_of, rough_flight, write_plan
from hil.faults import Fault, Kind
from hil.lockstep import Aircraft, fly
from hil.world import World

_WAYPOINTS = (400 + 0j, 380 + 125j)
_COMPASS_ERROR_DEG, _LARGEST_MISS_M = 5.0, 3.0
_GPS_LOST_S = 80.0  # the take-off and the forming up take over 20 s of that
_HOLD_S, _UNDER_WAY_M = 3.0, 3.0


class _Watch:
    def __init__(self) -> None:
        self.misses_m: dict[int, float] = {}  # by the leg
        self.set_out_s: float | None = None
        self._begun = False

    def __call__(self, world: World, team: Sequence[Aircraft]) -> None:
        if not self._begun:
            self._begun = True
            for avionics in world.avionics:
                avionics.set_compass_error(_COMPASS_ERROR_DEG)
        centre, plan = sum(places_of(world)) / len(team), team[0].logic.team.shared.plan
        if self.set_out_s is None and abs(centre) > _UNDER_WAY_M:
            self.set_out_s = world.flight_s
        if plan and plan.dwelt_s > _HOLD_S - 1:
            self.misses_m.setdefault(plan.progress.leg, abs(centre - _WAYPOINTS[plan.progress.leg - 1]))


def run(job: Job) -> Result:
    plan = write_plan(job.out / "far.plan", _WAYPOINTS, altitude_m=60, hold_s=_HOLD_S)
    steps, failure = (TakeOff(25), FormUp(), FlyMission(str(plan)), Land()), ""
    rows: list[list[Cell]] = []
    for seed in job.seeds(5):
        scenario = rough_flight(seed, steps, [Fault(Kind.GPS_LOSS, _GPS_LOST_S)], 12 if job.quick else 400)
        watch = _Watch()
        outcome = fly(scenario, job.out / "flight", progress=job.stage(f"Seed {seed}"), watch=watch)
        misses_m = [watch.misses_m.get(leg) for leg in range(1, len(_WAYPOINTS) + 1)]
        rows.append([seed, watch.set_out_s and _GPS_LOST_S - watch.set_out_s, *misses_m])
        missed = any(each is None or each > _LARGEST_MISS_M for each in misses_m)
        if missed and not (job.quick or failure):
            failure = outcome.failure or f"seed {seed} missed a waypoint by over {_LARGEST_MISS_M:g} m"
    header = ["Seed", "Travel with GPS (s)", "First waypoint missed by (m)", "Second (m)"]
    return Result([Table("north", header, rows)], failure=failure)
