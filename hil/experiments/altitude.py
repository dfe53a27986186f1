"""Scale error against height, on a spiral to 160 m: the pair, one aircraft, and a 0.22 m baseline."""

from itertools import pairwise
from pathlib import Path

import numpy as np

from hil.experiments.study import ALONE, Job, Result, Table, evaluate_only, new_figure, recorded
from hil.open_loop import spiral
from hil.scenario import Scenario
from hil.settings import UwbSettings
from onboard.link.channel import PERFECT
from onboard.records.report.evaluation import rigid_alignment
from onboard.replay import replay
from onboard.slam.arrays import Array

_BANDS_M = (20, 50, 80, 110, 140, 170)
_STRETCH_FRAMES, _STRIDE_FRAMES = 100, 5  # as in the paper


def run(job: Job) -> Result:
    course = spiral(8, to_m=30) if job.quick else spiral(140, radius_m=25, speed_m_s=5)
    errors = {}
    with recorded(job, Scenario(seed=1), course) as recording:
        for name, link in (("pair", PERFECT), ("one aircraft", ALONE)):
            replay(recording, job.out / name, conditions=link, progress=job.stage(name))
            errors[name] = _scale_errors(job.out / name)
    rigid = Scenario(seed=1, uwb=UwbSettings(noise_m=0.001))
    with recorded(job, rigid, course, baseline_m=0.22) as recording:
        replay(recording, job.out / "0.22 m", progress=job.stage("0.22 m"))
        errors["0.22 m baseline"] = _scale_errors(job.out / "0.22 m")

    figure = new_figure()
    axes = figure.subplots()
    for name, (heights_m, percent) in errors.items():
        axes.plot(heights_m, percent, label=name, linewidth=1)
    axes.set(xlabel="Height (m)", ylabel="Scale error over 5 s (%)")
    axes.legend()
    rows = [
        [f"{low}-{high}", *(_rms(percent[(low <= h) & (h < high)]) for h, percent in errors.values())]
        for low, high in pairwise(_BANDS_M)
    ]
    header = ["Height (m)", *(f"{name}: RMS scale error (%)" for name in errors)]
    return Result([Table("altitude", header, rows)], {"altitude": figure})


def _scale_errors(run_folder: Path) -> tuple[Array, Array]:
    """The height and the scale error of each short stretch of uav0's path."""
    compared = evaluate_only(run_folder, [0]).comparisons.get(0)
    if not compared:
        return np.empty(0), np.empty(0)
    stretches = []
    for start in range(0, len(compared.p) - _STRETCH_FRAMES, _STRIDE_FRAMES):
        rows = slice(start, start + _STRETCH_FRAMES)
        if len(set(compared.epoch[rows])) == 1:
            ours, true = (path[rows] - path[rows].mean(0) for path in (compared.p, compared.true_p))
            turned = ours @ rigid_alignment(ours, true)[0].T
            scale = np.sum(turned * true) / np.sum(true**2)
            stretches.append((compared.true_p[rows, 2].mean(), 100 * (scale - 1)))
    heights_m, percent = np.reshape(stretches, (-1, 2)).T
    return heights_m, percent


def _rms(values: Array) -> float | None:
    return float(np.sqrt(np.mean(values**2))) if len(values) else None
