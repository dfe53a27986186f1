"""The simulated world: motor commands in, sensor readings out. It owns no clock, so runners step it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from drivers.samples import ImuSample, RangeSample
from hil.faults import Faults, Kind
from hil.motion import STEP_NS
from hil.multirotor import Multirotor, Wind
from hil.scenario import Scenario
from hil.scene.terrain import make_terrain
from hil.sensors.avionics import Avionics, FlightSensors
from hil.sensors.camera import Shot
from hil.sensors.clock import Clock
from hil.sensors.payload import TRUTH_PERIOD_NS, Payload
from hil.sensors.uwb import Ranging
from hil.wobble import Wobble
from onboard.records.logs.truth import TruthWriter
from onboard.slam.arrays import Array

_WEATHER_PERIOD_NS = 100_000_000
CRASH_M_S = 3.0
_COLLISION_M = 0.6
_NEED_STICKS = Kind.TAKEOVER, Kind.TRANSMITTER_LOSS


@dataclass(frozen=True, slots=True)
class Readings:
    """What one aircraft sensed during a step. The lists are stamped on its companion's clock."""

    imu: list[ImuSample]
    ranges: list[RangeSample]
    shots: list[Shot]
    autopilot: FlightSensors


class World:
    """A scenario and its seed decide everything that it does."""

    def __init__(self, scenario: Scenario) -> None:
        count, start = scenario.aircraft, scenario.start
        seeds = np.random.SeedSequence(scenario.seed).spawn(2 + count)
        wind_rng, uwb_rng = map(np.random.default_rng, seeds[:2])
        self.t_ns = 0
        self.faults = Faults(scenario.faults)
        self.terrain = make_terrain(scenario.terrain)
        self.bodies: list[Multirotor] = []
        self.aircraft: list[Payload] = []
        self.avionics: list[Avionics] = []
        has_sticks = scenario.sticks or any(fault.kind in _NEED_STICKS for fault in scenario.faults)
        yaw = math.radians(90 - start.heading_deg)
        rocking_deg_s = scenario.wind.wobble_deg_s
        for index, seed in enumerate(seeds[2:]):
            rng = np.random.default_rng(seed)
            left_m = (index - (count - 1) / 2) * start.spacing_m
            east, north = -left_m * math.sin(yaw), left_m * math.cos(yaw)
            place = np.array([east, north, self.terrain.height_m(east, north)])
            wobble = Wobble(rocking_deg_s, wind_rng.spawn(1)[0]) if rocking_deg_s else None
            body = Multirotor(place, yaw + rng.normal(0, 0.05), wobble)
            self.bodies.append(body)
            self.aircraft.append(Payload(index, scenario, self.terrain, body.track, Clock.random(rng), seed))
            self.avionics.append(Avionics(index, scenario.gps, start, has_sticks, body.track, rng))
        tracks, clocks = [body.track for body in self.bodies], [each.clock for each in self.aircraft]
        self._ranging = Ranging(scenario.uwb, tracks, clocks, uwb_rng)
        self._wind = Wind(scenario.wind, count, wind_rng)
        self._winds = np.zeros((count, 3))
        self._grounds_m = [0.0] * count
        self._first_motor_ns: int | None = None
        self._collision = ""

    @property
    def flight_s(self) -> float:
        """Since the first motor started; minus infinity before that."""
        return -math.inf if self._first_motor_ns is None else (self.t_ns - self._first_motor_ns) * 1e-9

    @property
    def accident(self) -> str:
        """A collision or a crash so far, in words; empty if there has been none."""
        for index, body in enumerate(self.bodies):
            if body.hardest_impact_m_s > CRASH_M_S:
                return self._collision or f"uav{index} hit the ground at {body.hardest_impact_m_s:.1f} m/s"
        return self._collision

    def step(self, motors: Sequence[Array]) -> list[Readings]:
        """Advance by `STEP_NS`, under each aircraft's four motor commands."""
        turning = [any(each.tolist()) for each in motors]
        if self._first_motor_ns is None and any(turning):
            self._first_motor_ns = self.t_ns
        if self.t_ns % TRUTH_PERIOD_NS == 0:
            self._look_around()
        for index, body in enumerate(self.bodies):
            body.step(motors[index], self._winds[index], self._grounds_m[index])
        self.t_ns += STEP_NS
        t_ns, faults = self.t_ns, self.faults
        ranges = self._ranging.read(t_ns, faults)
        return [
            Readings(
                payload.imu.read(t_ns, faults, turning[index]),
                ranges[index],
                payload.camera.read(t_ns, faults),
                self.avionics[index].read(t_ns, faults, turning[index]),
            )
            for index, payload in enumerate(self.aircraft)
        ]

    def write_truth(self, writers: Sequence[TruthWriter]) -> None:
        """Call after each step. It writes 50 rows a second."""
        if self.t_ns % TRUTH_PERIOD_NS == 0:
            for payload, writer in zip(self.aircraft, writers, strict=True):
                payload.write_truth(self.t_ns, writer)

    def _look_around(self) -> None:
        """Update what changes too slowly to be worth a look at every step."""
        self.faults.advance(self.flight_s)
        places = [body.p_W.tolist() for body in self.bodies]
        for index, place in enumerate(places):
            self._grounds_m[index] = self.terrain.height_m(*place[:2])
            if not self._collision and place[2] < self.terrain.roof_m(*place[:2]):
                self._collision = f"uav{index} hit a structure"
            for other in range(index):
                if not self._collision and math.dist(place, places[other]) < _COLLISION_M:
                    self._collision = f"uav{other} and uav{index} collided"
        if self.t_ns % _WEATHER_PERIOD_NS == 0:
            extra = [self.faults.amount(Kind.GUST, index) for index in range(len(places))]
            gusts = np.outer(extra, self._wind.direction)
            self._winds = self._wind.advance(_WEATHER_PERIOD_NS * 1e-9) + gusts
