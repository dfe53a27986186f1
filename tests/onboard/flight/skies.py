"""Point-mass flights, with what the tests need to steer and read them."""

import math

import numpy as np

from formation.settings import FlightSettings, FormationSettings, SafetySettings
from formation.steps import GoTo, Land, TakeOff
from hil.point_mass import sky as bench
from onboard.flight.state import Phase
from onboard.flight.team.itinerary import Itinerary

DT = 0.1
LINE = ((0, -3.5), (0, 3.5), (0, 10.5), (0, -10.5))
ROW = ((0, -7), (0, 0), (0, 7))
NO_SWEEP = FlightSettings(formation=FormationSettings(sweep_m=0))
OPEN = []  # conftest closes them


class Sky(bench.Sky):
    """Each aircraft has a transmitter on, so one whose software stops will hover."""

    def __init__(self, *arguments, transmitters=True, **options):
        super().__init__(*arguments, **options)
        OPEN.append(self)
        self.bodies = [each.body for each in self.aircraft]
        self.estimators = [each.estimator for each in self.aircraft]
        self.odometry = [[] for _ in self.aircraft]  # what was sent, and the autopilot's position then
        for body in self.bodies:
            body.transmitter = transmitters

    def tick(self):
        before = [body.T_L(body.p) for body in self.bodies]
        super().tick()
        for each, sent, position in zip(self.aircraft, self.odometry, before, strict=True):
            if each.orders and each.orders.odometry:
                sent.append((each.orders.odometry.p_VB, position))

    def run(self, seconds, until=lambda: False, each_tick=lambda: None):
        for _ in range(round(seconds / self.dt)):
            if until():
                return
            each_tick()
            self.tick()

    def run_to_step(self, done):
        self.run(120, lambda: all(each.logic.steps_done >= done for each in self.aircraft))
        assert self.phases() == [Phase.FORMATION] * len(self.aircraft), self.causes()

    def run_to_end(self):
        flying = [each for each in self.aircraft if each.companion.running and not each.hung]
        self.run(240, lambda: all(each.companion.loop.finished for each in flying))

    def lose_the_map(self):
        for estimator in self.estimators:
            estimator.restart()

    def phases(self):
        return [each.logic.phase for each in self.aircraft]

    def causes(self):
        return [each.logic.cause for each in self.aircraft]

    def said(self, index=None):
        return [text for each in self.aircraft if index in (None, each.index) for text in each.companion.said]

    def centre(self):
        return np.mean([body.p for body in self.bodies], axis=0)

    def distance(self, a=0, b=1):
        return math.dist(self.bodies[a].p, self.bodies[b].p)

    def speed(self, index):
        return np.linalg.norm(self.bodies[index].v)


def cruising(count=2, goal=(40, 0), transmitters=True, rate_hz=10, **safety):
    """At 20 m, 3.5 m apart, at full speed. North is along the baseline, and east across it."""
    settings = FlightSettings(formation=NO_SWEEP.formation, safety=SafetySettings(**safety))
    steps = [TakeOff(20), GoTo(*goal), Land()]
    sky = Sky(steps, LINE[:count], settings, transmitters=transmitters, rate_hz=rate_hz)
    sky.run(40, until=lambda: math.hypot(*sky.centre()[:2]) > 0.3 * min(math.hypot(*goal), 60))
    assert sky.phases() == [Phase.FORMATION] * count
    return sky


def assert_finishes(sky, goal=(40, 0), aircraft=(0, 1)):
    sky.run_to_end()
    assert [(sky.phases()[k], sky.causes()[k]) for k in aircraft] == [(Phase.LANDED, "")] * len(aircraft)
    by_the_compass = sky.bodies[0].T_L.inverse().turn(np.array([*goal, 0.0]))
    assert math.dist(np.mean([sky.bodies[k].p for k in aircraft], axis=0), by_the_compass) < 7
    assert sky.closest_m > 2


def far_out(count=2, goal=(120, 0), gps=True, wind=0j, seed=0, **safety):
    """It has been up to 45 m, and is now at 35 m and about 80 m out, at full speed."""
    settings = FlightSettings(formation=NO_SWEEP.formation, safety=SafetySettings(**safety))
    steps = [TakeOff(20), GoTo(goal[0] / 4, goal[1] / 4, 45), GoTo(*goal, 30), GoTo(0, 0), Land()]
    sky = Sky(steps, LINE[:count], settings, transmitters=False, seed=seed)
    for body in sky.bodies:
        body.gps, body.wind, body.gust_m_s = gps, wind, 0.2 * abs(wind)
    sky.run(70, until=lambda: math.hypot(*sky.centre()[:2]) > 80)
    assert sky.phases() == [Phase.FORMATION] * count
    return sky


def assert_home(sky, aircraft=None, within_m=2.0):
    sky.run_to_end()
    for k in aircraft or range(len(sky.bodies)):
        assert sky.phases()[k] is Phase.LANDED
        assert math.dist(sky.bodies[k].p[:2], LINE[k]) < within_m, sky.said(k)
    assert sky.closest_m > 2


def give(steps):
    """To one aircraft of a pair, which checks each."""
    itinerary = Itinerary(FlightSettings(), aircraft=2)
    for step in steps:
        itinerary.add(step, origin=None)
