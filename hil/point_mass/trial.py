"""One random flight, and the rules that it must keep. See docs/safety.md#random-flights."""

import cmath
import itertools
import math
import random
import traceback
from contextlib import closing
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from formation.autopilot import Control
from formation.legs import Task
from formation.settings import FlightSettings
from formation.steps import FormUp, GoTo, Hold, Land, ReturnHome, SetAngle, SetBaseline, TakeOff
from hil.point_mass.mishaps import MISHAPS, Mishap, Undo
from hil.point_mass.sky import Aircraft, Sky
from onboard.flight.state import FlightError, Phase

CLOSEST_M = 2.0
_LONGEST_FLIGHT_S = 900.0
_FAR_SHARE, _HIGH_SHARE, _LATE_SHARE = 0.02, 0.02, 0.1
_NO_GPS_SHARE, _RETURN_SHARE = 0.25, 0.2
_GUST_SHARE = 0.2  # of the wind
_MOST_MISHAPS = 4
_BETWEEN_MISHAPS_S = 9.0  # on average


class Rule(Enum):
    SEPARATION = "closer than 2 m"
    FENCE = "outside the fence"
    ENDING = "did not end"
    RELEASE = "commanded after release"
    MISSION = "gave up with no fault"
    ERROR = "internal error"


@dataclass
class Trial:
    """What was done to one flight, and what came of it."""

    seed: int
    aircraft: int = 0
    seconds: float = 0.0
    closest_m: float = math.inf
    flew_mission: bool = False  # a majority did
    story: list[str] = field(default_factory=list)
    # Each rule that was broken, and whether that was only by aircraft that our software could not steer.
    violations: dict[Rule, bool] = field(default_factory=dict)


def fly_trial(seed: int) -> Trial:
    """The seed decides all. The settings are the defaults, but for `muster_s` where one starts late."""
    rng = random.Random(seed)
    count = rng.choice((2, 2, 3, 3, 4))
    late = rng.randrange(count) if count > 2 and rng.random() < _LATE_SHARE else None
    settings = FlightSettings(muster_s=None if late is None else 3.0)
    steps, trial = _random_steps(rng), Trial(seed, count)
    with closing(Sky(steps, _random_row(rng, count), settings, seed=seed)) as sky:
        bearing, transmitters = rng.uniform(0, math.tau), rng.random() < 0.5
        wind = cmath.rect(rng.uniform(0, 6), bearing)
        gps = late is not None or rng.random() > _NO_GPS_SHARE
        for each in sky.aircraft:
            each.body.wind, each.body.gust_m_s = wind, _GUST_SHARE * abs(wind)
            each.body.transmitter, each.body.gps = transmitters, gps
        adversary, referee = _Adversary(sky, rng, trial, steps), _Referee(sky, trial)
        if late is not None:
            adversary.strike(_LATE_START, [sky.aircraft[late]], rng.uniform(15, 40))
        try:
            while not (referee.all_ended and adversary.has_no_restart_due) and sky.t_s < _LONGEST_FLIGHT_S:
                adversary.act()
                sky.tick()
                referee.watch()
        except Exception:
            trial.violations[Rule.ERROR] = False
            trial.story.append(traceback.format_exc())
        referee.finish()
    return trial


def _random_row(rng: random.Random, count: int) -> list[tuple[float, float]]:
    bearing, spacing_m = rng.uniform(0, math.tau), rng.uniform(5, 8)
    along_m = ((k - (count - 1) / 2) * spacing_m for k in range(count))
    return [
        (m * math.cos(bearing) + rng.gauss(0, 0.3), m * math.sin(bearing) + rng.gauss(0, 0.3))
        for m in along_m
    ]


def _random_steps(rng: random.Random) -> list[Task]:
    """Mostly short, to be cheap. A few go out to the fence, or up to the ceiling."""

    def go_to() -> GoTo:
        heading_deg = rng.uniform(0, 360) if rng.random() < 0.15 else None
        return GoTo(
            rng.uniform(-14, 14), rng.uniform(-14, 14), rng.choice((None, rng.uniform(13, 30))), heading_deg
        )

    menu = (go_to, go_to, go_to, FormUp, lambda: Hold(rng.uniform(0, 5)))
    spacing = rng.choice((SetBaseline(rng.uniform(3, 9)), SetAngle(rng.uniform(5, 20))))
    steps: list[Task] = [rng.choice(menu)() for _ in range(rng.randint(1, 2))]
    if rng.random() < 0.4:
        steps.insert(rng.randrange(len(steps)), spacing)
    chance, bearing = rng.random(), rng.uniform(0, math.tau)
    if chance < _FAR_SHARE:
        heading_deg = 90 - math.degrees(bearing)
        steps = [
            SetBaseline(8),
            GoTo(482 * math.cos(bearing), 482 * math.sin(bearing), 20, heading_deg, 8),
            Hold(20),
        ]
    elif chance < _FAR_SHARE + _HIGH_SHARE:
        steps = [GoTo(altitude_m=117), Hold(10)]
    return [TakeOff(rng.uniform(13, 20)), *steps, ReturnHome() if rng.random() < _RETURN_SHARE else Land()]


_LATE_START = next(each for each in MISHAPS if each.name == "process killed")._replace(name="started late")


class _Strike(NamedTuple):
    until_s: float
    mishap: Mishap
    victim: Aircraft
    undo: Undo


class _Adversary:
    """Strikes at random moments, with whichever mishaps the flight's state allows."""

    def __init__(self, sky: Sky, rng: random.Random, trial: Trial, steps: list[Task]) -> None:
        self._sky, self._rng, self._trial = sky, rng, trial
        self._left = rng.randint(0, _MOST_MISHAPS) or rng.randint(0, 1)
        # In a long flight it waits for the far end, which is what that flight is for.
        self._bides = _is_long(steps)
        self._next_s = rng.uniform(0, 30)
        self._acting: list[_Strike] = []

    @property
    def has_no_restart_due(self) -> bool:
        return all(each.until_s == math.inf or each.victim.companion.running for each in self._acting)

    def act(self) -> None:
        sky, rng = self._sky, self._rng
        for ended in [each for each in self._acting if each.until_s <= sky.t_s]:
            self._acting.remove(ended)
            ended.undo()
        self._bides = self._bides and not any(_is_far(*each.body.p.tolist()) for each in sky.aircraft)
        if self._bides:
            self._next_s = sky.t_s + rng.uniform(0, 10)
        if not self._left or sky.t_s < self._next_s:
            return
        mishap = rng.choice(MISHAPS)
        victims = sky.aircraft if rng.random() < mishap.all_share else [rng.choice(sky.aircraft)]
        if victims := [each for each in victims if self._may_strike(mishap, each)]:
            self.strike(mishap, victims, rng.choice(mishap.durations_s))
            self._left -= 1
            self._next_s = sky.t_s + rng.expovariate(1 / _BETWEEN_MISHAPS_S)

    def strike(self, mishap: Mishap, victims: list[Aircraft], duration_s: float) -> None:
        sky = self._sky
        for each in victims:
            undo = mishap.strike(sky, each, self._rng)
            self._acting.append(_Strike(sky.t_s + duration_s, mishap, each, undo))
        names = " ".join(f"uav{each.index}" for each in victims)
        lasting = f" for {duration_s:.3g} s" if duration_s < math.inf else ""
        self._trial.story.append(f"{mishap.name} on {names} at {sky.t_s:.1f} s{lasting}")

    def _may_strike(self, mishap: Mishap, aircraft: Aircraft) -> bool:
        struck = any(each.mishap.strike is mishap.strike and each.victim is aircraft for each in self._acting)
        return not struck and (aircraft.body.p[2] > 1 or not mishap.airborne_only)


def _is_long(steps: list[Task]) -> bool:
    goals = (step for step in steps if isinstance(step, GoTo))
    return any(_is_far(goal.east_m or 0, goal.north_m or 0, goal.altitude_m or 0) for goal in goals)


def _is_far(east_m: float, north_m: float, altitude_m: float) -> bool:
    return math.hypot(east_m, north_m) > 450 or altitude_m > 105


class _Referee:
    """Judges on the truth."""

    def __init__(self, sky: Sky, trial: Trial) -> None:
        self._sky, self._trial = sky, trial
        self._homes = [each.body.p.tolist() for each in sky.aircraft]
        self._released: set[int] = set()
        self._breaking: set[tuple[Rule, tuple[int, ...]]] = set()

    @property
    def all_ended(self) -> bool:
        return all(map(self._has_ended, self._sky.aircraft))

    def watch(self) -> None:
        team = self._sky.aircraft
        places = [each.body.p.tolist() for each in team]
        for a, b in itertools.combinations(team, 2):
            self._judge(Rule.SEPARATION, math.dist(places[a.index], places[b.index]) < CLOSEST_M, a, b)
        for each, (east, north, up), home in zip(team, places, self._homes, strict=True):
            safety = each.settings.safety
            outside = math.dist((east, north), home[:2]) > safety.fence_radius_m or up > safety.ceiling_m
            self._judge(Rule.FENCE, outside, each)
            if each.orders is None:
                continue
            now = each.logic.situation
            if each.logic.phase is Phase.RELEASED or (now and now.telemetry.control is Control.PERSON):
                self._released.add(each.index)
            if each.index in self._released and (each.orders.setpoint or each.orders.command):
                self._trial.violations[Rule.RELEASE] = False

    def finish(self) -> None:
        trial, team = self._trial, self._sky.aircraft
        trial.seconds, trial.closest_m = self._sky.t_s, self._sky.closest_m
        flew = [each.logic.phase is Phase.LANDED and not each.companion.failure for each in team]
        trial.flew_mission = 2 * sum(flew) > len(team)
        if not (trial.story or all(flew)):
            trial.violations[Rule.MISSION] = False
        if not self.all_ended and Rule.ERROR not in trial.violations:
            trial.violations[Rule.ENDING] = False
        for error in (each.companion.error for each in team):
            if error and not isinstance(error, FlightError):
                trial.violations[Rule.ERROR] = False
                trial.story.append(repr(error))

    def _judge(self, rule: Rule, broken: bool, *those: Aircraft) -> None:
        """It is who could steer when a breach began that says whose it is."""
        if not (broken or self._breaking):
            return
        breach, violations = (rule, tuple(each.index for each in those)), self._trial.violations
        if not broken:
            self._breaking.discard(breach)
        elif breach not in self._breaking:
            self._breaking.add(breach)
            violations[rule] = violations.get(rule, True) and not any(map(_can_steer, those))

    def _has_ended(self, aircraft: Aircraft) -> bool:
        """Its process has ended or handed it over, and it is down or left to a person with a transmitter."""
        body, works = aircraft.body, aircraft.companion.running and not aircraft.hung
        if works and not (aircraft.logic.phase is Phase.RELEASED and body.armed):
            return False
        hovers = body.control is Control.PERSON or (body.control is Control.FAILSAFE and body.transmitter)
        return not body.armed or hovers


def _can_steer(aircraft: Aircraft) -> bool:
    return aircraft.body.control is Control.COMPANION and aircraft.companion.running and not aircraft.hung
