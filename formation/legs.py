"""Steps and missions as straight legs for the formation's centre, and whether they may be flown."""

import math
import zlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple, TypeAlias

import msgspec
import numpy as np

from formation.autopilot import GlobalPosition
from formation.controller import Point, wanted_baseline
from formation.fence import Fence, Zone
from formation.geometry import east_north, slots
from formation.mission_files import Mission, Waypoint, read_mission
from formation.settings import FlightSettings, FormationSettings
from formation.steps import (
    FlyMission,
    FormUp,
    GoTo,
    Hold,
    Land,
    ReturnHome,
    SetAngle,
    SetBaseline,
    Step,
    TakeOff,
)
from userfiles.errors import InputError

Task: TypeAlias = TakeOff | FormUp | GoTo | SetAngle | SetBaseline | Hold | Mission | Land | ReturnHome

FENCE_MARGIN_M, CEILING_MARGIN_M = 5.0, 3.0
_MOVE_THE_FENCE = "Move the route or the fence. The formation needs half its width and 5 m on each side."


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
    returns: bool = False  # by a way that is only worked out then
    place: str = ""  # in a mission file
    clearance_m: float | None = None  # above the ground at its end, where that is not the altitude

    def end(self, start: Point) -> Point:
        east_m, north_m, altitude_m = start
        return (
            east_m if self.east_m is None else self.east_m,
            north_m if self.north_m is None else self.north_m,
            altitude_m if self.altitude_m is None else self.altitude_m,
        )

    def baseline_m(self, depth_m: float, formation: FormationSettings, flight: FlightSettings) -> float:
        """The one to fly this leg with, at this depth."""
        usual_m = wanted_baseline(depth_m, formation)
        if self.lands:
            return max(usual_m, min(flight.landing_spacing_m, formation.max_baseline_m))
        wider_m = min(usual_m + self.widen_m, formation.max_baseline_m)
        narrower_m = max(usual_m - self.widen_m, formation.min_baseline_m)
        return wider_m if wider_m - usual_m >= usual_m - narrower_m - 1e-6 else narrower_m


class Course(NamedTuple):
    """Where the steps so far leave the formation."""

    formation: FormationSettings
    centre: Point = (0.0, 0.0, 0.0)
    swept: bool = False
    zones: tuple[Zone, ...] = ()  # of the fence in force


def load(step: Step, folder: Path) -> Task:
    """Read the file that a step names, relative to `folder`. Other steps pass through."""
    return read_mission(folder / step.file) if isinstance(step, FlyMission) else step


def checksum(task: Task, before: int) -> int:
    """Of a step and those `before` it. Equal for the same steps, wherever each aircraft keeps its files."""
    content = (task.waypoints, task.ending, task.zones) if isinstance(task, Mission) else task
    return zlib.crc32(msgspec.msgpack.encode(content), before)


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
        case ReturnHome():
            return [Leg(returns=True)]
    if origin is None:
        raise ValueError("a mission needs a GPS fix at take-off, a home, or flight.take_off_place")
    return [_towards(waypoint, origin) for waypoint in task.waypoints]


def check_task(
    task: Task, name: str, origin: GlobalPosition | None, flight: FlightSettings, count: int, course: Course
) -> Course:
    """Raise InputError unless `count` aircraft can fly this next. A mission passes while `origin` is unknown.

    The whole width of the formation must stay inside the fence, wherever a leg moves or widens it.
    """
    if isinstance(task, Mission) and task.zones:
        course = course._replace(zones=task.zones)
    if isinstance(task, Mission) and origin is None:
        return course._replace(centre=(0.0, 0.0, course.centre[2]))
    source = task.source if isinstance(task, Mission) else name
    formation, centre, swept, zones = course
    fence = Fence.around(origin, zones, math.inf)
    reach = abs(slots(formation.shape, count)[0])

    def needed_m(leg: Leg) -> float:
        return reach * leg.baseline_m(centre[2], formation, flight) + FENCE_MARGIN_M

    if fence.room_m(0j) < reach * flight.landing_spacing_m + FENCE_MARGIN_M:
        raise InputError(source, "the plan's fence leaves no room at the take-off point", _MOVE_THE_FENCE)
    for leg in legs_of(task, origin, 0.0 if swept else formation.sweep_m):
        _check_limits(leg, source, formation, flight)
        start, start_needs_m = complex(*centre[:2]), needed_m(Leg())
        formation = formation.changed(**leg.tuning) if leg.tuning else formation
        centre = leg.end(centre)
        end, end_needs_m = complex(*centre[:2]), needed_m(leg)
        if abs(end) + end_needs_m > flight.safety.fence_radius_m:
            cause = f"this needs {abs(end) + end_needs_m:.0f} m around the take-off point, beyond the fence"
            fix = f"Fly nearer, or raise flight.safety.fence_radius_m from {flight.safety.fence_radius_m:g}."
            raise InputError(source, cause, fix, leg.place)
        if cause := _breach(fence, start, end, start_needs_m, end_needs_m):
            raise InputError(source, cause, _MOVE_THE_FENCE, leg.place)
    return Course(formation, centre, swept or isinstance(task, FormUp), zones)


def _check_limits(leg: Leg, source: Path | str, formation: FormationSettings, flight: FlightSettings) -> None:
    baseline_m = leg.tuning.get("baseline_m")
    if baseline_m and not formation.min_baseline_m <= baseline_m <= formation.max_baseline_m:
        cause = f"a baseline of {baseline_m:g} m is outside the limits"
        allowed = f"{formation.min_baseline_m:g} to {formation.max_baseline_m:g} m"
        raise InputError(source, cause, f"Give {allowed}, or change the limits in flight.formation.")
    lowest_m, highest_m = flight.vision_height_m / 2, flight.safety.ceiling_m - CEILING_MARGIN_M
    if leg.altitude_m is None:
        return
    if leg.altitude_m > highest_m:
        cause = f"an altitude of {leg.altitude_m:.0f} m is outside {lowest_m:g} to {highest_m:g} m"
        raise InputError(source, cause, "Change it, or flight.safety.ceiling_m.", leg.place)
    if leg.clearance_m is not None and leg.clearance_m < lowest_m:
        cause = f"{leg.clearance_m:.0f} m above the terrain is less than {lowest_m:g} m"
        raise InputError(source, cause, "Change it, or flight.vision_height_m.", leg.place)
    if leg.clearance_m is None and leg.altitude_m < lowest_m:
        cause = f"an altitude of {leg.altitude_m:.0f} m is outside {lowest_m:g} to {highest_m:g} m"
        fix = "Change it, or flight.vision_height_m. Where the ground falls, plan it as above the terrain."
        raise InputError(source, cause, fix, leg.place)


def _breach(fence: Fence, start: complex, end: complex, start_needs_m: float, end_needs_m: float) -> str:
    """Why the formation cannot fly this straight way. Where its width changes, it is judged in pieces."""
    shares = np.linspace(0, 1, math.ceil(abs(end_needs_m - start_needs_m)) + 2)
    places = start + shares * (end - start)
    needs_m = start_needs_m + shares * (end_needs_m - start_needs_m)
    for k in range(1, len(shares)):
        room_m = fence.room_along(places[k - 1], places[k : k + 1])[0]
        needed_m = max(needs_m[k - 1], needs_m[k])
        if room_m <= 0:
            return "the way here crosses the plan's fence"
        if room_m < needed_m:
            return f"the way here comes within {room_m:.0f} m of the plan's fence, and needs {needed_m:.0f} m"
    return ""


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
        clearance_m=waypoint.clearance_m,
    )
