"""Laps over ground that repeats, with the map lost half way: no closure may be false."""

from pathlib import Path

import cv2
import numpy as np
from msgspec.structs import replace

from formation.steps import FormUp, GoTo, ReturnHome, TakeOff
from hil.experiments.study import Cell, Job, Result, Table
from hil.experiments.surveys import CLOSURE_COLUMNS, LandingWatch, rough_flight, score_closures
from hil.faults import Fault, Kind
from hil.lockstep import fly
from hil.settings import TerrainSettings
from onboard.records.logs.messages import Closure
from onboard.records.logs.reader import read_logs
from onboard.slam.arrays import Array

_PIXEL_M, _PHOTO_PX = 0.2, 2400
_LAP = (GoTo(70, 0, 45, 90), GoTo(70, 20), GoTo(-20, 20), GoTo(-20, 0))
_BLIND = Fault(Kind.CAMERA_BLANK, at_s=95, for_s=5)
_RESTART = Fault(Kind.KILL, at_s=95, for_s=3)
# The side of the ground's one tile in metres, or None for countryside, and what costs both aircraft the map.
_CASES = {
    "Countryside, blinded": (None, _BLIND),
    "Countryside, restarted": (None, _RESTART),
    "A tile of 60 m": (60, _BLIND),
    "A tile of 24 m": (24, _BLIND),
    "A tile of 8 m": (8, _BLIND),
}


def run(job: Job) -> Result:
    cases = list(_CASES.items())[-1:] if job.quick else _CASES.items()
    rows = [[name, *_laps(job, name, *case)] for name, case in cases]
    header = ["Ground", *CLOSURE_COLUMNS, "Old frame found", "Worst landing (m)", "Ending"]
    false = [str(name) for name, _, false_closures, *_ in rows if false_closures]
    return Result(
        [Table("closures", header, rows)], failure=f"false closures: {', '.join(false)}" if false else ""
    )


def tiled(side_px: int, size_px: int, seed: int) -> Array:
    """A square picture of one random tile, which has detail at every scale and no seam."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side_px)] * 2))
    noise = np.random.default_rng(seed).normal(size=(side_px, side_px))
    tile = np.fft.ifft2(np.fft.fft2(noise) / np.maximum(frequency, 0.03) ** 1.3).real
    grey = np.clip(120 + 40 * (tile - tile.mean()) / tile.std(), 0, 255).astype(np.uint8)
    return np.tile(grey, (size_px // side_px + 1,) * 2)[:size_px, :size_px]


def _laps(job: Job, name: str, tile_m: int | None, upset: Fault) -> list[Cell]:
    steps = TakeOff(25), FormUp(), *_LAP, *_LAP, ReturnHome()
    scenario = rough_flight(job.seed, steps, [Fault(Kind.GPS_LOSS), upset], 18 if job.quick else 400)
    if tile_m:
        photo = job.out / f"tile-{tile_m}.png"
        cv2.imwrite(str(photo), tiled(round(tile_m / _PIXEL_M), _PHOTO_PX, job.seed))
        scenario = replace(scenario, terrain=TerrainSettings(photo=photo, metres_per_pixel=_PIXEL_M))
    watch, folder = LandingWatch(), job.out / "flight"
    outcome = fly(scenario, folder, progress=job.stage(name), watch=watch)
    return [
        *score_closures(folder),
        "yes" if _found_again(folder) else "no",
        watch.worst_miss_m,
        outcome.failure or "as planned",
    ]


def _found_again(run: Path) -> bool:
    return any(each.found_again for log in read_logs(run, {Closure}).values() for each in log[Closure])
