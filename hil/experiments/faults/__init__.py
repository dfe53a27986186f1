"""The fault campaign: every fault alone, then mixtures in wind. See docs/safety.md#the-campaign."""

import multiprocessing
import shutil
from collections.abc import Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from hil.experiments.faults import cases
from hil.experiments.faults.referee import Record, Rule, judge
from hil.experiments.study import Cell, Job, Result, Table, cores
from hil.faults import Fault
from hil.scenario import Scenario
from onboard.agent import warm_up
from onboard.runtime.environment import tune_interpreter
from onboard.slam.settings import PRESETS
from userfiles.structs import dump

MIXTURES = 100
_HEADER = ["Closest (m)", "Fence margin (m)", "Odometry step (m)", "Endings", "Violations"]


def run(job: Job) -> Result:
    mixtures = [] if job.quick else [cases.mixture(seed) for seed in job.seeds(MIXTURES)]
    singles = [] if job.quick or job.flights else cases.single_faults()
    singles += cases.defended()
    controls = cases.controls()
    flown = _fly_all([*singles, *mixtures, *controls.values()], job)
    records = flown[: -len(controls)]
    controlled = dict(zip(controls, flown[-len(controls) :], strict=True))
    rows: list[list[Cell]] = [[each.name, *_cells(one)] for each, one in zip(singles, records, strict=False)]
    mixed: list[list[Cell]] = [
        [each.seed, each.aircraft, each.wind.speed_m_s, ", ".join(map(_described, each.faults)), *_cells(one)]
        for each, one in zip(mixtures, records[len(singles) :], strict=True)
    ]
    must_fail: list[list[Cell]] = [[controls[rule].name, *_cells(one)] for rule, one in controlled.items()]
    tables = [
        Table("mixtures", ["Seed", "Aircraft", "Wind (m/s)", "Faults", *_HEADER], mixed),
        Table("single-faults", ["Fault", *_HEADER], rows),
        Table("control", ["Must fail", *_HEADER], must_fail),
        Table("violations", ["Rule", "Flights", "Of those, adrift"], _tally(records)),
    ]
    return Result(tables, failure=failure(records, controlled))


def failure(records: Sequence[Record], controls: Mapping[Rule, Record]) -> str:
    """Every violation counts, those of aircraft adrift too."""
    if broken := [each for each in records if each.violations]:
        adrift = sum(all(each.violations.values()) for each in broken)
        return (
            f"{len(broken)} of {len(records)} flights broke a rule, {adrift} of them only while adrift:"
            " PX4 had no position, and was not ours to steer. Their scenarios and logs have been kept"
        )
    unbroken = [rule for rule, record in controls.items() if rule not in record.violations]
    return f"a flight with a defence switched off was not judged '{unbroken[0].value}'" if unbroken else ""


def _fly_all(scenarios: Sequence[Scenario], job: Job) -> list[Record]:
    job.progress("Loading the kernels (the first time, compiling them)", None)
    warm_up(PRESETS[cases.BASE.preset])  # here, so that the workers do not each compile them
    context, records = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(min(cores(), len(scenarios)), context, tune_interpreter) as pool:
        for record in pool.map(partial(_fly, out=job.out), scenarios):
            records.append(record)
            job.progress("Flying", len(records) / len(scenarios))
    return records


def _fly(scenario: Scenario, out: Path) -> Record:
    """A flight that breaks a rule is kept, with a scenario that `longbase sim` repeats."""
    folder = out / scenario.name.replace(",", "").replace(" ", "-")
    record = judge(scenario, folder)
    if record.violations:
        (folder / "scenario.yaml").write_text(dump(scenario), encoding="utf-8")
    else:
        shutil.rmtree(folder)
    return record


def _described(fault: Fault) -> str:
    who = "".join(f" uav{index}" for index in fault.aircraft)
    when = " from the start" if fault.at_s is None else f" at {fault.at_s:g}"
    return f"{fault.kind.value}{who}{when}" + (f" for {fault.for_s:g}" if fault.for_s else "")


def _cells(record: Record) -> list[Cell]:
    violations = [rule.value + " (adrift)" * adrift for rule, adrift in record.violations.items()]
    endings = "; ".join(dict.fromkeys(record.endings))
    return [record.closest_m, record.fence_margin_m, record.largest_step_m, endings, ", ".join(violations)]


def _tally(records: Sequence[Record]) -> list[list[Cell]]:
    broken = {rule: [each.violations[rule] for each in records if rule in each.violations] for rule in Rule}
    return [[rule.value, len(adrift), sum(adrift)] for rule, adrift in broken.items()]
