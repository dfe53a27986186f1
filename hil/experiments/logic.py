"""Random flights of point masses, which try the flight logic. See docs/safety.md#random-flights."""

import multiprocessing
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor

from hil.experiments.study import Cell, Job, Result, Table, cores
from hil.point_mass.trial import Rule, Trial, fly_trial


def run(job: Job) -> Result:
    seeds = job.seeds(10_000, if_quick=4)
    trials: list[Trial] = []
    with ProcessPoolExecutor(min(cores(), len(seeds)), multiprocessing.get_context("spawn")) as pool:
        for trial in pool.map(fly_trial, seeds):
            trials.append(trial)
            job.progress("Flying", len(trials) / len(seeds))
    return result_of(trials)


def result_of(trials: Sequence[Trial]) -> Result:
    """Every failure counts, those of helpless aircraft too."""
    failed = [trial for trial in trials if trial.violations]
    teams: list[list[Cell]] = []
    for size in sorted({trial.aircraft for trial in trials}):
        those = [trial for trial in trials if trial.aircraft == size]
        flew, broke = sum(each.flew_mission for each in those), sum(bool(each.violations) for each in those)
        teams.append([size, len(those), flew, broke, min(each.closest_m for each in those)])
    rules: list[list[Cell]] = []
    for rule in Rule:
        helpless = [trial.violations[rule] for trial in failed if rule in trial.violations]
        rules.append([rule.value, len(helpless), sum(helpless)])
    stories: list[list[Cell]] = [
        [trial.seed, trial.aircraft, _broken(trial), trial.closest_m, "; ".join(trial.story)]
        for trial in failed
    ]
    tables = [
        Table("failures", ["Seed", "Aircraft", "Broke", "Closest (m)", "Mishaps"], stories),
        Table("teams", ["Aircraft", "Flights", "Flew their mission", "Failed", "Closest (m)"], teams),
        Table("violations", ["Rule", "Flights", "Of those, helpless"], rules),
    ]
    return Result(tables, failure=f"{len(failed)} of {len(trials)} flights broke a rule" if failed else "")


def _broken(trial: Trial) -> str:
    return ", ".join(rule.value + " (helpless)" * helpless for rule, helpless in trial.violations.items())
