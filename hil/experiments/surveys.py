"""What the studies of long flights share: a plan, a rough scenario that renders quickly, and the scores."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from pymavlink.dialects.v20 import common as mavlink

from formation.steps import Step
from hil.experiments.study import Cell
from hil.faults import Fault
from hil.lockstep import Aircraft
from hil.rough import roughened
from hil.scenario import Scenario
from hil.sensors.avionics import on_earth
from hil.settings import CameraSettings, StartSettings, TerrainSettings
from hil.world import World
from onboard.records.logs import messages
from onboard.records.logs.reader import read_logs
from onboard.records.logs.truth import read_truth
from onboard.records.report.closures import closure_errors
from onboard.records.report.evaluation import evaluate

# Half the usual size and rate. That gives the estimator less, and the renderer an eighth of the work.
SMALL_CAMERA = CameraSettings(resolution=(376, 240), rate_hz=10)
CLOSURE_COLUMNS = ("True closures", "False closures", "Worst closure (m)")


def rough_flight(seed: int, steps: Sequence[Step], faults: Sequence[Fault], time_limit_s: float) -> Scenario:
    """Each seed has ground of its own."""
    plain = Scenario(
        seed=seed,
        time_limit_s=time_limit_s,
        steps=tuple(steps),
        faults=tuple(faults),
        terrain=TerrainSettings(seed=seed),
        camera=SMALL_CAMERA,
    )
    return roughened(plain)


def write_plan(path: Path, waypoints: Sequence[complex], altitude_m: float, hold_s: float = 0.0) -> Path:
    """The waypoints are east and north of the start, and are flown facing east."""
    start = StartSettings()
    items = []
    for waypoint in waypoints:
        place = on_earth(start, np.array([waypoint.real, waypoint.imag, 0.0]))
        items.append(
            {
                "type": "SimpleItem",
                "command": mavlink.MAV_CMD_NAV_WAYPOINT,
                "frame": mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT,
                "params": [hold_s, 0, 0, 90, place.latitude_deg, place.longitude_deg, altitude_m],
            }
        )
    home = [start.latitude_deg, start.longitude_deg, start.altitude_m]
    mission = {"firmwareType": mavlink.MAV_AUTOPILOT_PX4, "plannedHomePosition": home, "items": items}
    path.write_text(json.dumps({"fileType": "Plan", "version": 1, "mission": mission}), encoding="utf-8")
    return path


def places_of(world: World) -> list[complex]:
    """Where each aircraft truly is."""
    return [complex(*body.p_W[:2]) for body in world.bodies]


class LandingWatch:
    """A `Watch` that measures how far from where they took off the aircraft end."""

    def __init__(self) -> None:
        self._start: list[complex] = []
        self._end: list[complex] = []

    def __call__(self, world: World, team: Sequence[Aircraft]) -> None:
        self._end = places_of(world)
        self._start = self._start or self._end

    @property
    def worst_miss_m(self) -> float:
        return max(abs(end - start) for start, end in zip(self._start, self._end, strict=True))


def score_closures(run: Path) -> list[Cell]:
    """Of all aircraft, under `CLOSURE_COLUMNS`."""
    logs = read_logs(run, {messages.Motion, messages.Formation, messages.Closure})
    evaluation = evaluate(logs, {index: truth for index in logs if (truth := read_truth(run, index))})
    scored = [closure_errors(evaluation, index) for index in evaluation.comparisons]
    errors_m = [error_m for of_one, _ in scored for error_m in of_one.tolist()]
    false = sum(int(are_false.sum()) for _, are_false in scored)
    return [len(errors_m) - false, false, float(np.max(errors_m)) if errors_m else None]
