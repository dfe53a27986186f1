"""Missions for the formation's centre, from QGroundControl's .plan files and from .waypoints lists."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

from formation.autopilot import GlobalPosition
from formation.fence import Zone
from formation.plan_fence import read_zones
from userfiles.documents import MAX_JSON_BYTES, Document, Keys, read_document
from userfiles.errors import InputError
from userfiles.hints import quoted
from userfiles.text import read_text

MAX_ITEMS = 10_000

# MAV_CMD and MAV_FRAME numbers.
_WAYPOINT, _LOITER_TIME, _RETURN, _LAND, _TAKE_OFF, _DELAY, _CHANGE_SPEED = 16, 19, 20, 21, 22, 93, 178
_FACE, _GATE = 115, 4501
_ABOVE_SEA, _ABOVE_HOME, _ABOVE_TERRAIN = (0, 5), (3, 6), (10, 11)
_PX4, _FROM_TERRAIN = 12, 3  # a plan's firmwareType, and an item's AltitudeMode
_CALCULATED_ABOVE_TERRAIN = 3  # a survey's DistanceMode
# These leave the path as it is. Our camera runs all the time, and we work no payload.
_PASSED_OVER = {
    "camera and gimbal commands": {
        200, 202, 203, 204, 205, 206, 214, 260, 530, 531, 532, 1000, 1001, 2000, 2001, 2003, 2500, 2501
    },
    "servo, relay and gripper commands": {181, 182, 183, 184, 187, 211},
    "conditions that only delay such commands": {112, 114},
    "markers": {189, 197},  # where a landing sequence starts, and the end of a region of interest
}  # fmt: skip
_NAMES = {
    17: "loiter without end",
    18: "loiter turns",
    31: "loiter to altitude",
    82: "spline waypoint",
    84: "VTOL take-off",
    85: "VTOL landing",
    177: "jump",
    179: "set home",
    195: "region of interest",
    201: "region of interest",
    3000: "VTOL transition",
    _GATE: "a gate outside a survey or without an altitude",
}
_SAVE_AGAIN = "Open the plan in QGroundControl and save it again."


@dataclass(frozen=True)
class Waypoint:
    """A place for the formation's centre. What is None stays as it was."""

    place: str  # in the file, for messages: "item 3" or "line 4"
    position_deg: tuple[float, float] | None  # latitude, longitude
    altitude_m: float | None
    above_sea: bool = False  # the altitude is above mean sea level, not above the take-off ground
    speed_m_s: float | None = None  # on the way here; None is the formation's usual speed
    heading_deg: float | None = None  # compass
    hold_s: float = 0.0
    clearance_m: float | None = None  # above the ground there, where the plan's map of the terrain gave that


@dataclass(frozen=True)
class Mission:
    """At least one waypoint. A take-off item is the first of them."""

    source: Path
    waypoints: tuple[Waypoint, ...]
    ending: Literal["hold", "land", "return"]  # land at the last waypoint, or return to the start and land
    notes: tuple[str, ...]  # what the file holds that is passed over; show these before take-off
    zones: tuple[Zone, ...] = ()  # of its fence
    home: GlobalPosition | None = None  # where it was planned to take off


@dataclass(frozen=True)
class _Item:
    place: str
    command: int
    frame: int
    params: tuple[float, ...]  # seven; NaN where unset
    zero_is_north: bool = False  # as a heading
    from_terrain: bool = False  # QGroundControl works the altitude out from its map of the terrain
    clearance_m: float | None = None  # the height above that terrain
    waits: bool = False  # for the operator, since autocontinue is off


def read_mission(path: Path) -> Mission:
    """Raises InputError naming every item that would change the path and that we cannot fly."""
    if path.suffix.lower() in (".plan", ".json"):
        return _read_plan(read_document(path))
    return _read_list(path)


def _read_plan(document: Document) -> Mission:
    if document.data.get("fileType") != "Plan":
        raise document.error(("fileType",), "this is not a QGroundControl plan", "Give a saved .plan file.")
    if document.data.get("version", 1) not in (1, "1"):
        raise document.error(("version",), "only version 1 of the plan format is known", _SAVE_AGAIN)
    items, refused, notes = [], [], []
    for index in range(len(_list(document, ("mission", "items")))):
        keys: Keys = ("mission", "items", index)
        place = f"item {index + 1}"
        if _find(document, (*keys, "type")) != "ComplexItem":
            items.append(_plan_item(document, keys, place))
        elif _find(document, (*keys, "TransectStyleComplexItem")) is not None:  # a survey or a corridor scan
            clearance_m = _survey_clearance_m(document, (*keys, "TransectStyleComplexItem"))
            keys = (*keys, "TransectStyleComplexItem", "Items")
            for step in range(len(_list(document, keys))):
                item = _plan_item(document, (*keys, step), f"{place}, step {step + 1}")
                items.append(replace(_gate_as_waypoint(item), clearance_m=clearance_m))
        else:
            kind = quoted(_find(document, (*keys, "complexItemType")))
            refused.append(f"{place} ({kind}, whose waypoints are not stored in the file)")
    if _find(document, ("rallyPoints", "points")):
        notes.append("the plan's rally points are not used")
    if _find(document, ("geoFence", "breachReturn")):
        notes.append("the fence's breach return point is not used")
    home = _home(_find(document, ("mission", "plannedHomePosition")))
    return replace(_assemble(document.source, items, refused, notes), zones=read_zones(document), home=home)


def _survey_clearance_m(document: Document, keys: Keys) -> float | None:
    """None unless its altitudes follow the terrain. Older plans say so by FollowTerrain."""
    follows = _find(document, (*keys, "CameraCalc", "DistanceMode")) == _CALCULATED_ABOVE_TERRAIN
    if not (follows or _find(document, (*keys, "FollowTerrain")) is True):
        return None
    return _height_m(_find(document, (*keys, "CameraCalc", "DistanceToSurface")))


def _height_m(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and abs(value) < 10_000 else None


def _home(values: Any) -> GlobalPosition | None:
    """A file that was planned with no vehicle may give zeros, or no altitude."""
    try:
        latitude, longitude, altitude = (math.nan if value is None else float(value) for value in values)
    except (TypeError, ValueError, OverflowError):
        return None
    if not (abs(latitude) <= 89 and abs(longitude) <= 180) or latitude == longitude == 0:
        return None
    return GlobalPosition(latitude, longitude, altitude if abs(altitude) < 10_000 else 0.0)


def _find(document: Document, keys: Keys) -> Any:
    value: Any = document.data
    for key in keys:
        try:
            value = value[key]
        except (KeyError, IndexError, TypeError):
            return None
    return value


def _list(document: Document, keys: Keys) -> list[Any]:
    value = _find(document, keys)
    if not isinstance(value, list) or not value:
        raise document.error(keys, "there are no items here", _SAVE_AGAIN)
    return value


def _plan_item(document: Document, keys: Keys, place: str) -> _Item:
    command, frame, params, coordinate = (
        _find(document, (*keys, name)) for name in ("command", "frame", "params", "coordinate")
    )
    try:
        # Older plans keep the last three parameters apart, as the coordinate.
        if not isinstance(params, list):
            raise TypeError
        item = _item(place, command, frame, params + (coordinate if len(params) == 4 else []))
    except (TypeError, ValueError, OverflowError):
        cause = "an item needs a command, a frame and seven numbers as params"
        raise document.error(keys, cause, _SAVE_AGAIN) from None
    from_terrain = _find(document, (*keys, "AltitudeMode")) == _FROM_TERRAIN
    return replace(
        item,
        zero_is_north=_find(document, ("mission", "firmwareType")) == _PX4,
        from_terrain=from_terrain,
        clearance_m=_height_m(_find(document, (*keys, "Altitude"))) if from_terrain else None,
        waits=_find(document, (*keys, "autoContinue")) is False,
    )


def _gate_as_waypoint(item: _Item) -> _Item:
    """QGroundControl has a setting that writes a survey's edges as gates in the place of waypoints."""
    _, uses_altitude, _, _, *position = item.params
    if item.command != _GATE or uses_altitude != 1:
        return item
    return replace(item, command=_WAYPOINT, params=(0.0, 0.0, 0.0, math.nan, *position))


def _item(place: str, command: Any, frame: Any, params: list[Any]) -> _Item:
    values = tuple(math.nan if value is None else float(value) for value in params)
    if len(values) != 7 or any(map(math.isinf, values)) or float(command) % 1 or float(frame) % 1:
        raise ValueError
    return _Item(place, int(float(command)), int(float(frame)), values)


def _read_list(path: Path) -> Mission:
    lines = enumerate(read_text(path, MAX_JSON_BYTES).split("\n"), 1)
    rows = [(n, cells) for n, line in lines if (cells := _cells(line)) and not cells[0].startswith("#")]
    if not rows or " ".join(rows[0][1]).upper() not in ("QGC WPL 110", "QGC WPL 120"):
        fix = "Give a .plan file, or a waypoint list that starts with that line."
        raise InputError(path, "does not start with 'QGC WPL 110'", fix)
    numbered = [_row(path, line, cells) for line, cells in rows[1:]]
    items, home, notes = [item for _, item in numbered], None, []
    # Row 0 of version 110 is the home position, whatever its frame. Version 120 has no such row.
    if rows[0][1][-1] == "110" and numbered and numbered[0][0] == 0 and items[0].command in (0, _WAYPOINT):
        first = items.pop(0)
        latitude, longitude, altitude = first.params[4:]
        home = _home((latitude, longitude, altitude if first.frame in _ABOVE_SEA else None))
        if first.frame not in _ABOVE_SEA:
            notes.append(f"{first.place} is row 0, which is the home position, so it is not flown to")
    return replace(_assemble(path, items, [], notes), home=home)


def _row(path: Path, line: int, cells: list[str]) -> tuple[float, _Item]:
    """Its index in the list, and its item."""
    try:
        index, _current, frame, command, *params, continues = cells
        item = _item(f"line {line}", command, frame, params)
        return float(index), replace(item, waits=continues.lower() in ("0", "0.0", "false"))
    except ValueError:
        fix = "Give index, current, frame, command, four parameters, latitude, longitude, altitude, 1."
        raise InputError(path, "is not a row of 12 numbers", fix, f"line {line}") from None


def _cells(line: str) -> list[str]:
    if re.search(r"[\t;]", line.strip()):  # so any comma is a decimal one
        line = line.replace(",", ".")
    return re.findall(r'[^\s;,"]+', line)


def _assemble(path: Path, items: list[_Item], refused: list[str], notes: list[str]) -> Mission:
    if len(items) > MAX_ITEMS:
        raise InputError(path, f"has more than the limit of {MAX_ITEMS:,} items", "Split the mission.")
    waypoints: list[Waypoint] = []
    ending: Literal["hold", "land", "return"] = "hold"
    speed_m_s = None
    for item in items:
        if any(item.command in commands for commands in _PASSED_OVER.values()):
            continue
        if ending != "hold":
            refused.append(f"{item.place} (it comes after the landing)")
        elif reason := _why_not(item):
            refused.append(f"{item.place} ({reason})")
        elif item.command == _RETURN:
            ending = "return"
        elif item.command == _CHANGE_SPEED:
            speed_m_s = _changed_speed(speed_m_s, wanted=item.params[1])
        else:
            waypoints.append(replace(_waypoint(item), speed_m_s=speed_m_s))
            ending = "land" if item.command == _LAND else "hold"
    if refused:
        fix = "Use take-off, waypoints, surveys, corridor scans, delays, speed changes, land and return."
        raise InputError(path, f"cannot fly {_listed(refused)}", fix)
    notes = notes + list(_passed_over(items))
    if not any(waypoint.position_deg for waypoint in waypoints):
        raise InputError(path, "; ".join(["has no waypoint to fly", *notes]), "Add a waypoint.")
    return Mission(path, tuple(waypoints), ending, tuple(notes))


def _changed_speed(speed_m_s: float | None, wanted: float) -> float | None:
    """-1 keeps the speed, and -2 goes back to the usual one."""
    if wanted == -2:
        return None
    return wanted if wanted > 0 else speed_m_s


def _passed_over(items: list[_Item]) -> Iterator[str]:
    for kind, commands in _PASSED_OVER.items():
        if those := [f"{item.place} (command {item.command})" for item in items if item.command in commands]:
            yield f"{kind} are passed over: {_listed(those)}"
    if pauses := [item.place for item in items if item.waits]:
        yield f"autocontinue is off, but the flight does not wait, at {_listed(pauses)}"


def _why_not(item: _Item) -> str:
    first, *_, latitude, longitude, altitude = item.params
    if item.command == _RETURN:
        return ""
    if item.command == _CHANGE_SPEED:
        return "a change of the climb or descent rate" if first in (2, 3) else ""
    if item.command == _FACE:
        return "" if abs(first) <= 360 and item.params[3] != 1 else "a turn that is not to a compass heading"
    if item.command == _DELAY:
        return "" if first >= 0 else "a delay until a time of day"
    if item.command not in (_WAYPOINT, _LOITER_TIME, _LAND, _TAKE_OFF):
        return f"command {item.command}, {_NAMES.get(item.command, 'not supported')}"
    if item.frame in _ABOVE_TERRAIN:
        return "an altitude above the terrain"
    if item.frame not in _ABOVE_SEA + _ABOVE_HOME:
        return f"frame {item.frame} is not a global one"
    if abs(latitude) > 90 or abs(longitude) > 180 or math.isnan(latitude) != math.isnan(longitude):
        return f"{latitude:g}, {longitude:g} is not a latitude and longitude"
    if item.command != _LAND and item.from_terrain and math.isnan(altitude):
        return "it was saved without the terrain's height"
    if item.command != _LAND and item.frame in _ABOVE_HOME and altitude <= 0 and item.clearance_m is None:
        return f"an altitude of {altitude:g} m is not above the take-off ground"
    return ""


def _waypoint(item: _Item) -> Waypoint:
    hold_s, _, _, heading, latitude, longitude, altitude = item.params
    if item.command == _DELAY:
        return Waypoint(item.place, None, None, hold_s=hold_s)
    if item.command == _FACE:
        return Waypoint(item.place, None, None, heading_deg=item.params[0] % 360)
    here = math.isnan(latitude) or latitude == longitude == 0
    # PX4 takes 0 for north, and its plans write null for "any heading". Other files write 0 for that.
    any_heading = math.isnan(heading) or (heading == 0 and not item.zero_is_north)
    return Waypoint(
        item.place,
        None if here else (latitude, longitude),
        None if item.command == _LAND or math.isnan(altitude) else altitude,
        above_sea=item.frame in _ABOVE_SEA,
        heading_deg=None if any_heading or item.command == _LOITER_TIME else heading,
        hold_s=hold_s if item.command in (_WAYPOINT, _LOITER_TIME) and hold_s > 0 else 0.0,
        clearance_m=item.clearance_m,
    )


def _listed(names: list[str], most: int = 8) -> str:
    return "; ".join(names[:most]) + (f" and {len(names) - most} more" if len(names) > most else "")
