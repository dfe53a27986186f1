"""A survey of twenty minutes with no GPS: it must land where it took off, and its costs must not grow."""

import resource
import time
from collections.abc import Sequence
from typing import NamedTuple

from formation.steps import FlyMission, FormUp, ReturnHome, TakeOff
from hil.experiments.metering import Meter
from hil.experiments.study import Cell, Job, Result, Table, against_truth
from hil.experiments.surveys import CLOSURE_COLUMNS, LandingWatch, rough_flight, score_closures, write_plan
from hil.faults import Fault, Kind
from hil.lockstep import Aircraft, fly
from hil.world import World

_ALTITUDE_M, _SPACING_M, _HALF_LEG_M, _LEGS = 60.0, 35.0, 190.0, 12
_LARGEST_MISS_M, _ALLOWED_GROWTH = 0.5, 1.1


class _Reading(NamedTuple):
    flight_cpu_s: float  # of one aircraft
    bench_cpu_s: float  # its work does not change, so it shows how the machine's speed does
    memory_mb: float


class _Watch(LandingWatch):
    def __init__(self, period_s: int) -> None:
        super().__init__()
        self.readings: list[_Reading] = []
        self._period_ns = period_s * 10**9
        self._meters: list[Meter] = []

    def __call__(self, world: World, team: Sequence[Aircraft]) -> None:
        super().__call__(world, team)
        if not self._meters:
            self._meters = [Meter(each) for each in team]
        if world.t_ns % self._period_ns == 0:
            flight_s = sum(meter.cpu_s for meter in self._meters)
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            self.readings.append(_Reading(flight_s / len(team), time.thread_time() - flight_s, peak_mb))


def run(job: Job) -> Result:
    flown = [_survey(job, seed) for seed in job.seeds(3)]
    header = ["Seed", "Minutes", "Worst landing (m)", "ATE (m)", *CLOSURE_COLUMNS]
    costs = [f"{what}: {when}" for what in ("ms a frame", "the bench's", "MB") for when in ("early", "late")]
    tables = [
        Table("endurance", header, [landing for landing, _, _ in flown]),
        Table("costs", ["Seed", *costs], [cost for _, cost, _ in flown]),
    ]
    return Result(tables, failure=next((failure for _, _, failure in flown if failure), ""))


def _survey(job: Job, seed: int) -> tuple[list[Cell], list[Cell], str]:
    """The flight's row, that of its costs, and how it failed."""
    plan = write_plan(job.out / "survey.plan", _lawn(2 if job.quick else _LEGS), _ALTITUDE_M)
    steps = TakeOff(25), FormUp(), FlyMission(str(plan)), ReturnHome()
    period_s = 3 if job.quick else 60
    scenario = rough_flight(seed, steps, [Fault(Kind.GPS_LOSS)], time_limit_s=18 if job.quick else 1800)
    watch, folder = _Watch(period_s), job.out / f"seed-{seed}"
    outcome = fly(scenario, folder, progress=job.stage(f"Seed {seed}"), watch=watch)
    miss_m = watch.worst_miss_m
    minutes, ate_m = outcome.summary.duration_s / 60, against_truth(outcome.summary).ate_m
    landing: list[Cell] = [seed, minutes, miss_m, ate_m, *score_closures(folder)]

    # Early and late are the first and last quarter of the survey's legs, without the climb and the way home.
    tenth = len(watch.readings) // 10
    legs = watch.readings[tenth : -max(tenth, 1)]
    span = max(len(legs) // 4, 1)
    if len(legs) <= span:
        return landing, [seed, *[None] * 6], outcome.failure
    per_frame_ms = 1e3 / (span * period_s * scenario.camera.rate_hz)
    ends = (legs[0], legs[span]), (legs[-1 - span], legs[-1])
    ours = [(last.flight_cpu_s - first.flight_cpu_s) * per_frame_ms for first, last in ends]
    bench = [(last.bench_cpu_s - first.bench_cpu_s) * per_frame_ms for first, last in ends]
    costs: list[Cell] = [seed, *ours, *bench, *(last.memory_mb for _, last in ends)]
    if job.quick:
        return landing, costs, ""
    if outcome.failure:
        return landing, costs, outcome.failure
    if miss_m > _LARGEST_MISS_M:
        return landing, costs, f"seed {seed} landed {miss_m:.1f} m from where it took off"
    grew = ours[1] / bench[1] > _ALLOWED_GROWTH * ours[0] / bench[0]
    return landing, costs, f"the time for a frame grew in seed {seed}" if grew else ""


def _lawn(legs: int) -> list[complex]:
    """Back and forth from west to east, each leg further north."""
    return [
        complex(side * (-1) ** leg * _HALF_LEG_M, (leg - (legs - 1) / 2) * _SPACING_M)
        for leg in range(legs)
        for side in (-1, 1)
    ]
