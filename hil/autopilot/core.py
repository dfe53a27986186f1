"""The embedded autopilot, with no I/O: sensors in, motors out, and methods for what it can be told."""

import math

import numpy as np

from formation.px4.release import Release
from hil.autopilot.commander import Commander, FlightMode
from hil.autopilot.control import HOVER_THRUST, LEAST_THRUST, Controller, Target
from hil.autopilot.inertial import HEIGHT, InertialFilter
from hil.autopilot.navigation import Navigation
from hil.autopilot.parameters import (
    V1_17,
    Parameters,
    default_parameters,
    embedded_parameters,
    embedded_release,
    flight_parameters,
)
from hil.motion import STEP_S
from hil.scenario import Scenario
from hil.sensors.avionics import FlightSensors
from hil.sensors.person import CENTRED, Stick
from onboard.slam.arrays import Array

_NAN = math.nan
_SPOOL_UP_NS = 1_600_000_000
_RAMP_S = 3.0
_SETTLING_S = 1.0
_CONTACT_THRUST = LEAST_THRUST + 0.3 * (HOVER_THRUST - LEAST_THRUST)
_IDLE_THRUST = 0.09  # MPC_MANTHR_MIN, and a little
_CRUISE_M_S, _STICK_M_S, _AUTO_SINK_M_S = 5.0, 10.0, 1.5
_SLOW_BELOW_M = (5.0, 10.0)  # a landing slows between these heights above home


def warm_up() -> None:
    """Compile the kernels now, or the first take-off would stall a run in real time."""
    inertial = InertialFilter()
    inertial.predict(0, np.zeros(3), np.zeros(3))
    inertial.fuse(0, HEIGHT, [0.0], 1.0, 1.0)
    inertial.reset(0, HEIGHT, [0.0], 1.0)
    Controller(inertial, default_parameters(V1_17)).follow(Target(np.zeros(3)), 1.0)


class Autopilot:
    """It flies on `navigation` alone. Give it modes and targets through `commander`."""

    def __init__(self, parameters: Parameters, release: Release = V1_17) -> None:
        self.parameters, self.release = parameters, release
        self.navigation = Navigation(parameters, release)
        self.commander = Commander(self.navigation, parameters, release)
        self.landed = True
        self.t_ns = 0
        self.battery_pct = 100.0
        self.home = np.zeros(3)
        self._inertial = self.navigation.inertial
        self._controller = Controller(self._inertial, parameters)
        self._mode: FlightMode | None = None
        self._held = np.zeros(3)  # where the present mode began, or where the stick was let go
        self._held_yaw = 0.0
        self._ramp = 0.0
        self._contact_s = 0.0
        self._landed_ns = 0

    def step(self, sensors: FlightSensors) -> Array:
        """The four motor commands."""
        commander = self.commander
        self.t_ns, self.battery_pct = sensors.t_ns, sensors.battery_pct
        self.navigation.step(sensors, at_rest=self.landed)
        if step_m := self.navigation.height_step_m:
            self.home[2] -= step_m
            self._held[2] -= step_m
        commander.step(sensors, self.landed, self.home)
        if not commander.armed or commander.mode is FlightMode.TERMINATED:
            self._mode, self._ramp = None, 0.0
            self.landed |= abs(self._inertial.velocity[2]) < 0.1 and self._inertial.accel[2] < -9
            return np.zeros(4)
        if commander.mode is not self._mode:
            self._mode, self._held_yaw = commander.mode, self._inertial.yaw
            self._hold_here()
        target = self._target()
        if self.landed and not self._leaves_the_ground(target):
            return self._controller.idle()
        self._ramp = min(self._ramp + STEP_S / _RAMP_S, 1.0)
        controller = self._controller
        if target.attitude:
            motors = controller.hold_attitude(*target.attitude)
            self._detect_landing(pressing=controller.thrust < _IDLE_THRUST)
        else:
            motors = controller.follow(target, self._ramp)
            self._detect_landing(pressing=controller.sink_m_s > 0.2 and controller.thrust < _CONTACT_THRUST)
        return motors

    @property
    def thrust(self) -> float:
        return self._controller.thrust

    def _leaves_the_ground(self, target: Target) -> bool:
        """Or else it waits there, and in time disarms."""
        commander, position = self.commander, self._inertial.position
        climbing = target.position[2] < position[2] or target.velocity[2] < 0 or target.acceleration[2] < 0
        driven = commander.mode in (FlightMode.OFFBOARD, FlightMode.TAKEOFF)
        if climbing and driven and self.t_ns - commander.armed_ns > _SPOOL_UP_NS:
            self.landed, self._ramp, self._contact_s = False, 0.0, 0.0
            if self._landed_ns < commander.armed_ns:
                self.home = position.copy()
            return True
        has_flown = self._landed_ns > commander.armed_ns
        patience_s = self.parameters["COM_DISARM_LAND" if has_flown else "COM_DISARM_PRFLT"]
        if 0 < patience_s < (self.t_ns - max(self._landed_ns, commander.armed_ns)) * 1e-9:
            commander.disarm()
        return False

    def _detect_landing(self, pressing: bool) -> None:
        """It is asked to sink, gives little thrust, and does not sink."""
        touching = pressing and self._ramp == 1 and abs(self._inertial.velocity[2]) < 0.25
        self._contact_s = self._contact_s + STEP_S if touching else 0.0
        if self._contact_s > _SETTLING_S:
            self.landed, self._landed_ns = True, self.t_ns

    def _target(self) -> Target:
        commander = self.commander
        match commander.mode:
            case FlightMode.OFFBOARD if commander.target.attitude or commander.target.complete:
                return commander.target
            case FlightMode.POSITION | FlightMode.ALTITUDE if commander.stick is not None:
                return self._by_stick(commander.stick)
            case FlightMode.HOLD:
                return Target(self._held, yaw=self._held_yaw)
            case FlightMode.TAKEOFF:
                return self._take_off()
            case FlightMode.RETURN:
                return self._return()
            case FlightMode.LAND if commander.position_valid:
                return self._land()
        # A mode that has nothing to follow comes down where it is; without a position, blind.
        level = 0.0 if commander.position_valid else _NAN
        velocity = np.array([level, level, self.parameters["MPC_LAND_SPEED"]])
        return Target(velocity=velocity, acceleration=np.zeros(3), yaw=self._held_yaw)

    def _hold_here(self) -> None:
        """Where it can stop, rather than where it is."""
        self._held = self._inertial.position + 0.7 * self._inertial.velocity

    def _by_stick(self, stick: Stick) -> Target:
        (forward, right), cos, sin = stick, math.cos(self._held_yaw), math.sin(self._held_yaw)
        ahead = np.array([forward * cos - right * sin, forward * sin + right * cos, 0.0])
        height = np.array([_NAN, _NAN, self._held[2]])
        if self.commander.mode is FlightMode.ALTITUDE:
            return Target(height, acceleration=5 * ahead, yaw=self._held_yaw)
        if stick == CENTRED:
            return Target(self._held, yaw=self._held_yaw)
        self._hold_here()
        self._held[2] = height[2]
        return Target(height, _STICK_M_S * math.hypot(*stick) * ahead, yaw=self._held_yaw)

    def _take_off(self) -> Target:
        top = self._held - (0, 0, self.parameters["MIS_TAKEOFF_ALT"])
        if self._inertial.position[2] < top[2] + 0.3 and self.commander.choose(FlightMode.HOLD):
            self._mode, self._held = FlightMode.HOLD, top
        return Target(top, yaw=self._held_yaw)

    def _return(self) -> Target:
        position = self._inertial.position
        away = (self.home - position) * (1, 1, 0)
        distance_m = float(np.linalg.norm(away))
        if distance_m < 1:
            self._held[:2] = self.home[:2]
            return self._land()
        top = min(self._held[2], self.home[2] - min(self.parameters["RTL_RETURN_ALT"], distance_m))
        if position[2] > top + 1:
            return Target(np.array([*self._held[:2], top]), yaw=self._held_yaw)
        return Target(
            np.array([_NAN, _NAN, position[2]]), away * min(0.7, _CRUISE_M_S / distance_m), yaw=self._held_yaw
        )

    def _land(self) -> Target:
        height_m = self.home[2] - self._inertial.position[2]
        sink_m_s = np.interp(height_m, _SLOW_BELOW_M, (self.parameters["MPC_LAND_SPEED"], _AUTO_SINK_M_S))
        return Target(np.array([*self._held[:2], _NAN]), np.array([_NAN, _NAN, sink_m_s]), yaw=self._held_yaw)


def autopilot_for(scenario: Scenario, index: int) -> Autopilot:
    """One aircraft's, set up as the manual and the scenario ask. Raises InputError for a wrong parameter."""
    release = embedded_release(scenario)
    return Autopilot(embedded_parameters(flight_parameters(scenario, index), release), release)
