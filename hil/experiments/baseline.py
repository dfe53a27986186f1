"""A fixed 2 m baseline against the adaptive one, in closed loop: each aircraft, and both together."""

import numpy as np
from msgspec.structs import replace

from formation.steps import FormUp
from hil.experiments.study import Cell, Job, Result, Table, evaluate_only, new_figure
from hil.lockstep import fly
from hil.scenario import Scenario, load_scenario

_JUDGED = {"uav0": (0,), "uav1": (1,), "combined": (0, 1)}


def run(job: Job) -> Result:
    adaptive = load_scenario("short" if job.quick else "default")
    seeds, failures = range(1 if job.quick else 3), []
    scores = {}
    for name, scenario in (("fixed 2 m", _fixed(adaptive, 2.0)), ("adaptive", adaptive)):
        runs = []
        for seed in seeds:
            folder = job.out / f"{name}, seed {seed}"
            outcome = fly(replace(scenario, seed=seed), folder, progress=job.stage(folder.name))
            failures += [f"{folder.name}: {outcome.failure}"] if outcome.failure else []
            judged = [evaluate_only(folder, indices).figures for indices in _JUDGED.values()]
            runs.append([(each.ate_m, each.scale_error_pct) for each in judged])
        scores[name] = np.array(runs, float)

    figure = new_figure()
    for axes, column, label in zip(
        figure.subplots(1, 2), (0, 1), ("ATE (m)", "Scale error (%)"), strict=True
    ):
        for k, (name, runs_of) in enumerate(scores.items()):
            places = np.arange(len(_JUDGED)) + 0.4 * k - 0.2
            axes.bar(places, runs_of[:, :, column].mean(0), 0.4, label=name)
            axes.plot(places, runs_of[:, :, column].T, "k.")
        axes.set_xticks(range(len(_JUDGED)), list(_JUDGED))
        axes.set_ylabel(label)
    axes.legend()
    header = ["Baseline", *(f"{who}: {what}" for who in _JUDGED for what in ("ATE (m)", "scale (%)"))]
    rows: list[list[Cell]] = [[name, *each.mean(0).ravel().tolist()] for name, each in scores.items()]
    return Result([Table("baseline", header, rows)], {"baseline": figure}, "; ".join(failures))


def _fixed(scenario: Scenario, baseline_m: float) -> Scenario:
    formation = replace(scenario.flight.formation, baseline_m=baseline_m, min_baseline_m=1.0, sweep_m=0.0)
    steps = tuple(FormUp() if isinstance(step, FormUp) else step for step in scenario.steps)
    return replace(scenario, flight=replace(scenario.flight, formation=formation), steps=steps)
