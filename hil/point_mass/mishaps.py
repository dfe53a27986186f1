"""What can be done to a point-mass flight. Each mishap does its harm, and gives the way to undo it."""

import math
import random
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from formation.autopilot import Directive
from formation.geometry import length
from hil.point_mass.sky import Aircraft, Sky
from onboard.flight.state import Phase
from onboard.link.channel import Outage

Undo: TypeAlias = Callable[[], None]
Strike: TypeAlias = Callable[[Sky, Aircraft, random.Random], Undo]

_BRIEF_S = (0.3, 1.0, 2.0, 4.0)
_ANY_S = (*_BRIEF_S, 8.0, 20.0, math.inf)
_FOR_GOOD = (math.inf,)


class Mishap(NamedTuple):
    name: str
    strike: Strike
    durations_s: Sequence[float]
    all_share: float = 0.0  # how often it strikes the whole team at once
    airborne_only: bool = False


def _setting(part: str, name: str, value: object) -> Strike:
    """Sets an attribute of a part of the aircraft, or of the aircraft itself. A callable draws the value."""

    def strike(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
        owner = getattr(aircraft, part) if part else aircraft
        before = getattr(owner, name)
        setattr(owner, name, value(rng) if callable(value) else value)
        return lambda: setattr(owner, name, before)

    return strike


def _kill(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    """A process whose flight is over is left alone: to start it again would be to ask for another flight."""
    if not aircraft.companion.running or aircraft.logic.phase is Phase.LANDED:
        return lambda: None
    aircraft.kill()
    return lambda: aircraft.boot(sky.program)


def _cut(sky: Sky, links: Sequence[tuple[int | None, int | None]]) -> Undo:
    ours = [Outage(sky.t_s - 1, math.inf, sender, receiver) for sender, receiver in links]
    sky.air.conditions = replace(sky.air.conditions, outages=(*sky.air.conditions.outages, *ours))

    def mend() -> None:
        others = tuple(each for each in sky.air.conditions.outages if not any(each is one for one in ours))
        sky.air.conditions = replace(sky.air.conditions, outages=others)

    return mend


def _cut_one_link(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    a, b = aircraft.index, rng.choice([each.index for each in sky.aircraft if each is not aircraft])
    return _cut(sky, rng.choice([[(a, b)], [(a, b), (b, a)]]))


def _cut_radio(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    mute, deaf = (aircraft.index, None), (None, aircraft.index)
    ways: list[list[tuple[int | None, int | None]]] = [[mute], [deaf], [mute, deaf]]
    return _cut(sky, rng.choice(ways))


def _spoil_link(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    before = sky.air.conditions
    sky.air.conditions = replace(
        before, delay_s=rng.uniform(0.05, 1.0), jitter_s=0.05, loss=rng.uniform(0, 0.7)
    )

    def mend() -> None:
        sky.air.conditions = replace(before, outages=sky.air.conditions.outages)

    return mend


def _lose_map(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    aircraft.estimator.restart()
    return lambda: None


def _reset_position(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    aircraft.body.reset_position(np.array([rng.gauss(0, 2), rng.gauss(0, 2), rng.gauss(0, 0.5)]))
    return lambda: None


def _take_over(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    """The person flies a little away from the others, and hovers."""
    body = aircraft.body
    away = (body.p - np.mean([each.body.p for each in sky.aircraft], axis=0)) * (1, 1, 0)
    ahead = [(each.body.p - body.p) @ away > 0 for each in sky.aircraft if each is not aircraft]
    body.take_over()
    body.sticks = np.zeros(3) if any(ahead) else away * (2.0 / max(length(away), 1.0))
    return lambda: setattr(body, "sticks", np.zeros(3))


def _direct(directive: Directive) -> Strike:
    def strike(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
        aircraft.companion.loop.direct(directive)
        return lambda: rng.choice(sky.aircraft).companion.loop.direct(Directive.RESUME)

    return strike


def _choose_return(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
    aircraft.body.choose_return()
    return lambda: None


def _level(least: float, most: float) -> Callable[[random.Random], object]:
    """Draws a level vector in any direction, of a length between these."""

    def draw(rng: random.Random) -> object:
        bearing = rng.uniform(0, math.tau)
        return np.array([math.cos(bearing), math.sin(bearing), 0.0]) * rng.uniform(least, most)

    return draw


def _spoof(name: str, least: float, most: float) -> Strike:
    """One transmitter misleads every receiver that it captures in the same way."""

    def strike(sky: Sky, aircraft: Aircraft, rng: random.Random) -> Undo:
        misled = [getattr(each.body, name) for each in sky.aircraft if getattr(each.body, name).any()]
        return _setting("body", name, misled[0] if misled else _level(least, most))(sky, aircraft, rng)

    return strike


MISHAPS = (
    Mishap("GPS lost", _setting("body", "gps", False), (8.0, math.inf, math.inf), 0.7, airborne_only=True),
    Mishap("GPS jumps", _spoof("false_gps", 5, 200), _ANY_S, 0.7, airborne_only=True),
    Mishap("GPS walks", _spoof("false_gps_m_s", 1, 3), _FOR_GOOD, 0.7, airborne_only=True),
    Mishap("camera blind", _setting("estimator", "blind", True), _ANY_S, 0.3),
    Mishap("map lost", _lose_map, _FOR_GOOD, 0.5),
    Mishap("loop hung", _setting("", "hung", True), _ANY_S, 0.1),
    Mishap("process killed", _kill, _ANY_S, 0.1),
    Mishap("process restarted", _kill, _BRIEF_S, 0.4),
    Mishap("one link cut", _cut_one_link, _ANY_S),
    Mishap("many links cut", _cut_one_link, _ANY_S, 1.0),
    Mishap("radio cut", _cut_radio, _ANY_S, 0.2),
    Mishap("link slow and lossy", _spoil_link, _ANY_S),
    Mishap("no ranges", _setting("", "hears_ranges", False), _ANY_S, 0.6),
    Mishap("ranges biased", _setting("", "range_bias_m", lambda rng: rng.uniform(-3, 3)), _ANY_S, 0.5),
    Mishap("autopilot mute", _setting("body", "mute", True), _ANY_S),
    Mishap("autopilot deaf", _setting("body", "deaf", True), _ANY_S),
    Mishap("autopilot reset", _reset_position, _FOR_GOOD),
    Mishap("battery low", _setting("body", "battery_pct", 15.0), _FOR_GOOD),
    Mishap("transmitter lost", _setting("body", "transmitter_lost", True), _ANY_S, airborne_only=True),
    Mishap("takeover", _take_over, _BRIEF_S, airborne_only=True),
    Mishap("operator pauses", _direct(Directive.PAUSE), (*_BRIEF_S, 8.0, 20.0)),
    Mishap("operator returns", _direct(Directive.RETURN), _FOR_GOOD),
    Mishap("operator lands", _direct(Directive.LAND), _FOR_GOOD),
    Mishap("PX4's Return chosen", _choose_return, _FOR_GOOD, airborne_only=True),
    Mishap("gust", _setting("body", "push", _level(0.3, 1.0)), _BRIEF_S, 0.5, airborne_only=True),
)
