"""Steps and missions as straight legs for the formation's centre, and whether they may be flown."""

import math
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeAlias

import msgspec

from formation.autopilot import GlobalPosition
from formation.controller import wanted_baseline
from formation.geometry import east_north, slots
from formation.mission_files import Mission, Waypoint, read_mission
from formation.settings import FlightSettings, FormationSettings
from formation.steps import FlyMission, FormUp, GoTo, Hold, Land, SetAngle, SetBaseline, Step, TakeOff
from userfiles.errors import InputError

Task: TypeAlias = TakeOff | FormUp | GoTo | SetAngle | SetBaseline | Hold | Mission | Land

_FENCE_MARGIN_M, _CEILING_MARGIN_M = 5.0, 3.0


@dataclass(frozen=True)
class Leg:
    """What is None stays as it was."""

    east_m: float | None = None
    north_m: float | None = None
    altitude_m: float | None = None
    heading_deg: float | None = None
    speed_m_s: float | None = None
    dwell_s: float = 0.0  # on arrival
    tuning: dict[str, float | None] = field(default_factory=dict)  # settings to change first
    widen_m: float = 0.0
    lands: bool = False  # descend to where the aircraft go on alone
    place: str = ""  # in a mission file


def load(step: Step, folder: Path) -> Task:
    """Read the file that a step names, relative to `folder`. Other steps pass through."""
    return read_mission(folder / step.file) if isinstance(step, FlyMission) else step


def checksum(task: Task) -> int:
    """Equal on two aircraft that were given the same step, wherever each keeps its files."""
    content = (task.waypoints, task.ending) if isinstance(task, Mission) else task
    return zlib.crc32(msgspec.msgpack.encode(content)) & 0xFFFF


def legs_of(task: Task, origin: GlobalPosition | None, sweep_m: float) -> list[Leg]:
    """`origin` is where east, north and altitude are zero. A mission without one raises ValueError."""
    match task:
        case TakeOff():
            return [Leg(altitude_m=task.altitude_m)]
        case FormUp():
            given = task.angle_deg or task.baseline_m
            formed = Leg(tuning=_spacing(task.angle_deg, task.baseline_m) if given else {})
            return [formed, Leg(widen_m=sweep_m), Leg()] if sweep_m else [formed]
        case GoTo():
            return [Leg(task.east_m, task.north_m, task.altitude_m, task.heading_deg, task.speed_m_s)]
        case SetAngle():
            return [Leg(tuning=_spacing(task.angle_deg, None))]
        case SetBaseline():
            return [Leg(tuning=_spacing(None, task.baseline_m))]
        case Hold():
            return [Leg(dwell_s=task.duration_s)]
        case Land():
            return [Leg(lands=True)]
    if origin is None:
        raise ValueError("a mission needs a GPS fix at take-off")
    legs = [_towards(waypoint, origin) for waypoint in task.waypoints]
    return [*legs, Leg(0.0, 0.0)] if task.ending == "return" else legs


def check_task(
    task: Task,
    name: str,
    origin: GlobalPosition | None,
    formation: FormationSettings,
    flight: FlightSettings,
    count: int,
    start_m: tuple[float, float] = (0.0, 0.0),
) -> tuple[float, float]:
    """Raise InputError unless `count` aircraft can fly this. A mission passes while `origin` is unknown.

    `start_m` is how far east and north the step before it ends. Gives the same of this one.
    """
    if isinstance(task, Mission) and origin is None:
        return 0.0, 0.0
    east_m, north_m = start_m
    source = task.source if isinstance(task, Mission) else name
    reach, safety = abs(slots(formation.shape, count)[0]), flight.safety
    lowest_m, highest_m = flight.vision_height_m / 2, safety.ceiling_m - _CEILING_MARGIN_M
    for leg in legs_of(task, origin, 0.0):
        baseline_m = leg.tuning.get("baseline_m")
        if baseline_m and not formation.min_baseline_m <= baseline_m <= formation.max_baseline_m:
            cause = f"a baseline of {baseline_m:g} m is outside the limits"
            allowed = f"{formation.min_baseline_m:g} to {formation.max_baseline_m:g} m"
            fix = f"Give {allowed}, or change the limits in flight.formation."
            raise InputError(source, cause, fix)
        if leg.altitude_m is not None and not lowest_m <= leg.altitude_m <= highest_m:
            cause = f"an altitude of {leg.altitude_m:.0f} m is outside {lowest_m:g} to {highest_m:g} m"
            fix = "Change it, or flight.vision_height_m or flight.safety.ceiling_m."
            raise InputError(source, cause, fix, leg.place)
        if leg.east_m is not None or leg.north_m is not None:
            east_m = east_m if leg.east_m is None else leg.east_m
            north_m = north_m if leg.north_m is None else leg.north_m
            half_width_m = reach * wanted_baseline(leg.altitude_m or highest_m, formation)
            needed_m = math.hypot(east_m, north_m) + half_width_m + _FENCE_MARGIN_M
            if needed_m > safety.fence_radius_m:
                cause = f"this needs {needed_m:.0f} m around the take-off point, beyond the fence"
                fix = f"Fly nearer, or raise flight.safety.fence_radius_m from {safety.fence_radius_m:g}."
                raise InputError(source, cause, fix, leg.place)
    return east_m, north_m


def _spacing(angle_deg: float | None, baseline_m: float | None) -> dict[str, float | None]:
    return {"baseline_m": baseline_m} if baseline_m else {"baseline_m": None, "angle_deg": angle_deg}


def _towards(waypoint: Waypoint, origin: GlobalPosition) -> Leg:
    east_m, north_m = east_north(origin, *waypoint.position_deg) if waypoint.position_deg else (None, None)
    altitude_m = waypoint.altitude_m
    if altitude_m is not None and waypoint.above_sea:
        altitude_m -= origin.altitude_m
    return Leg(
        east_m,
        north_m,
        altitude_m,
        waypoint.heading_deg,
        waypoint.speed_m_s,
        waypoint.hold_s,
        place=waypoint.place,
    )
