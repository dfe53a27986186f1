"""docs/reference.md lists what users may rely on. The code may offer more, but never less."""

import inspect
import re
from itertools import pairwise
from pathlib import Path

import msgspec
import typer

import longbase
from formation.px4.ground_station import COMMAND_PARAMETER, PARAMETERS
from hil import experiments
from hil.scenario import Scenario, shipped_names
from longbase import FlightState, Phase, Uav
from longbase.cli import build_app
from onboard.slam.settings import PRESETS
from onboard.vehicle import Vehicle

REFERENCE = Path(__file__).parents[1] / "docs/reference.md"


def promised():
    """Each table row's first cell, without arguments' names, and the names in its second."""
    lines = REFERENCE.read_text(encoding="utf-8").split("## Formats")[0].splitlines()
    for line, following in pairwise(lines):
        if line.startswith("| ") and not following.startswith("|---"):
            owner, names = line.split("|")[1:3]
            yield re.sub(r"`| \[?[A-Z]{3,}\b]?", "", owner).strip(), set(re.findall(r"`(.+?)`", names))


def commands(command, name):
    yield name, {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def python_names():
    yield "import longbase", {name for name in longbase.__all__ if hasattr(longbase, name)}
    yield "Uav()", set(inspect.signature(Uav).parameters)
    for kind in (Uav, FlightState):
        yield kind.__name__, set(dir(kind))
    yield "Phase", set(Phase.__members__)
    for name, method in inspect.getmembers(Uav, inspect.isfunction):
        yield f"Uav.{name}()", set(inspect.signature(method).parameters)


def settings(kind, path):
    match kind:
        case msgspec.inspect.UnionType(types=options):
            for option in options:
                yield from settings(option, path)
        case msgspec.inspect.VarTupleType(item_type=item):
            yield from settings(item, path)
        case msgspec.inspect.EnumType(cls=values):
            yield path, {each.value for each in values}
        case msgspec.inspect.StructType(tag=tag, fields=fields):
            yield f"{path} {tag}" if tag else path, {field.name for field in fields}
            for field in fields:
                yield from settings(field.type, f"{path}.{field.name}")


def offered():
    yield from commands(typer.main.get_command(build_app()), "longbase")
    yield from python_names()
    yield from settings(msgspec.inspect.type_info(Vehicle), "vehicle")
    yield from settings(msgspec.inspect.type_info(Scenario), "scenario")
    yield "Presets", set(PRESETS)
    yield "Shipped scenarios", set(shipped_names())
    yield "Experiments", set(experiments.NAMES)
    yield "Ground-station parameters", {*PARAMETERS, COMMAND_PARAMETER}


def test_nothing_that_the_reference_promises_has_gone():
    promises, offers = dict(promised()), dict(offered())
    assert sum(map(len, promises.values())) > 250, "the tables were not read"
    assert [owner for owner in promises if owner not in offers] == []
    assert {owner: gone for owner, names in promises.items() if (gone := names - offers[owner])} == {}
