"""What the second aircraft buys where the IMU shows least of the scale: a straight leg and a hover."""

from hil.experiments.study import ALONE, Cell, Job, Result, Table, evaluate_only, recorded
from hil.open_loop import hover, line
from hil.rough import roughened
from hil.scenario import Scenario
from onboard.link.channel import PERFECT
from onboard.replay import replay

_HEIGHT_M = 110.0
_LINKS = {"pair": PERFECT, "one aircraft": ALONE}


def run(job: Job) -> Result:
    duration_s = 4 if job.quick else 45
    courses = {"straight leg": line(duration_s, _HEIGHT_M), "hover": hover(duration_s, _HEIGHT_M)}
    sensors = {"ideal": Scenario(seed=3), "rough": roughened(Scenario(seed=3))}
    rows = []
    for course_name, course in courses.items():
        for kind, scenario in sensors.items():
            row: list[Cell] = [f"{course_name}, {kind} sensors"]
            with recorded(job, scenario, course) as recording:
                for name, link in _LINKS.items():
                    progress = job.stage(f"{row[0]}: {name}")
                    replay(recording, job.out / "run", conditions=link, progress=progress)
                    figures = evaluate_only(job.out / "run", [0]).figures
                    row += [figures.ate_m, figures.scale_error_pct]
            rows.append(row)
    columns = [f"{name}: {what}" for name in _LINKS for what in ("ATE (m)", "scale error (%)")]
    return Result([Table("alone", ["Flight", *columns], rows)])
