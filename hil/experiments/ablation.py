"""The paper's preset, then each of our additions on top of those before, on ideal and on rough sensors."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from msgspec import structs

from hil.experiments.study import Cell, Job, Result, Table, against_truth, new_figure, recorded
from hil.experiments.surveys import SMALL_CAMERA
from hil.open_loop import Course, spiral
from hil.rough import roughened
from hil.scenario import Scenario
from onboard.replay import replay
from onboard.slam.settings import PRESETS, SlamSettings

# Each addition is the settings that it takes from the default. Together they are all that differ.
ADDITIONS = {
    "+ patch flow": ("front_end", "points", "point_noise_m", "point_noise_share"),
    "+ keyframes by motion": ("keyframe_interval_s", "window_keyframes", "round_interval_s"),
    "+ IMU terms and prior": ("inertial_window",),
    "+ self-calibration": ("self_calibration",),
    "+ measured IMU noise": ("measure_imu_noise",),
    "+ range wander": ("range_wander",),
    "+ lens in flight": ("lens_calibration",),
    "+ loop closure": ("loop_closure",),
}


def stages() -> Iterator[tuple[str, SlamSettings]]:
    settings = PRESETS["paper"]
    yield "paper", settings
    for name, fields in ADDITIONS.items():
        settings = replace(settings, **{field: getattr(PRESETS["default"], field) for field in fields})
        yield name, settings


def run(job: Job) -> Result:
    course = spiral(2.5, 30, 33) if job.quick else spiral(45, 35, 90, speed_m_s=5)
    sensors = {"ideal": Scenario(seed=2), "rough": roughened(Scenario(seed=2))}
    rows: dict[str, list[Cell]] = {name: [name] for name, _ in stages()}
    errors = np.zeros((len(sensors), len(rows)))
    for column, (kind, scenario) in enumerate(sensors.items()):
        with recorded(job, scenario, course) as recording:
            for row, (name, settings) in enumerate(stages()):
                summary = replay(recording, job.out / "run", settings, progress=job.stage(f"{kind}: {name}"))
                truth = against_truth(summary)
                rows[name] += [truth.ate_m, truth.scale_error_pct, truth.tilt_error_deg]
                if kind == "rough":
                    rows[name].append(sum(each.sent_kB_s for each in summary.aircraft.values()))
                errors[column, row] = truth.ate_m or np.nan

    figure = new_figure()
    axes = figure.subplots()
    for column, kind in enumerate(sensors):
        axes.barh(
            np.arange(len(rows)) + 0.4 * column - 0.2, errors[column], 0.4, label=f"{kind} sensors", log=True
        )
    axes.set_yticks(range(len(rows)), list(rows))
    axes.invert_yaxis()
    axes.set_xlabel("ATE (m)")
    axes.legend()
    columns = [f"{kind}: {what}" for kind in sensors for what in ("ATE (m)", "scale (%)", "tilt (deg)")]
    bound = _without_scale_error(job, sensors["rough"], course)
    table = Table("ablation", ["Estimator", *columns, "kB/s"], [*rows.values(), bound])
    return Result([table, _laps(job)], {"ablation": figure})


def _laps(job: Job) -> Table:
    """A climbing spiral never meets its own track, so loop closure's share is shown on level laps."""
    course, rows = spiral(2.5 if job.quick else 300, 45, 45, radius_m=60, speed_m_s=6), []
    with recorded(job, roughened(Scenario(seed=2, camera=SMALL_CAMERA)), course) as recording:
        for name, settings in list(stages())[-2:]:
            truth = against_truth(replay(recording, job.out / "run", settings, progress=job.stage(name)))
            rows.append([name, truth.ate_m, truth.scale_error_pct])
    return Table("laps", ["Estimator", "laps: ATE (m)", "scale (%)"], rows)


def _without_scale_error(job: Job, rough: Scenario, course: Course) -> list[Cell]:
    """The most that estimating the IMU's scale could gain."""
    name = "an IMU with no scale error"
    scenario = structs.replace(rough, imu=structs.replace(rough.imu, scale_error=0.0))
    with recorded(job, scenario, course) as recording:
        truth = against_truth(replay(recording, job.out / "run", progress=job.stage(name)))
    return [name, None, None, None, truth.ate_m, truth.scale_error_pct, truth.tilt_error_deg, None]
