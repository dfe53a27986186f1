"""Whether the covariance is honest: the mean NEES for each degree of freedom, over ten rough flights."""

import numpy as np
from msgspec import structs

from hil.experiments.study import Cell, Job, Result, Table, against_truth, new_figure, recorded
from hil.open_loop import spiral
from hil.rough import roughened
from hil.scenario import Scenario
from hil.settings import TerrainSettings
from onboard.replay import replay

_HONEST = (0.3, 3.0)
_QUANTITIES = ("tilt", "velocity", "relative position")


def run(job: Job) -> Result:
    rows: list[list[Cell]] = []
    for seed in range(1 if job.quick else 10):
        terrain = TerrainSettings(seed=seed, size_m=320)
        scenario = roughened(Scenario(seed=seed, terrain=terrain))
        with recorded(job, scenario, spiral(4, 30, 34) if job.quick else spiral(30, 35, 70)) as recording:
            truth = against_truth(replay(recording, job.out / "run", progress=job.stage(f"Seed {seed}")))
        rows.append([f"seed {seed}", *structs.astuple(truth.nees)])
    scores = np.array([row[1:] for row in rows], float)
    means = scores.mean(axis=0)

    figure = new_figure()
    axes = figure.subplots()
    axes.axhspan(*_HONEST, color="tab:green", alpha=0.15)
    axes.semilogy(_QUANTITIES, scores.T, "k.")
    axes.semilogy(_QUANTITIES, means, "r_", markersize=30)
    axes.set_ylabel("NEES for each degree of freedom")
    dishonest = [
        name for name, mean in zip(_QUANTITIES, means, strict=True) if not _HONEST[0] <= mean <= _HONEST[1]
    ]
    failure = ""
    if dishonest and not job.quick:
        failure = f"the NEES of {' and '.join(dishonest)} is outside {_HONEST}"
    table = Table("consistency", ["Flight", *_QUANTITIES], [*rows, ["mean", *means.tolist()]])
    return Result([table], {"consistency": figure}, failure)
