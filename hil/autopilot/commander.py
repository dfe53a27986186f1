"""Arming, modes and failsafes, as PX4 v1.15's commander decides them."""

import math
from enum import Enum

from hil.autopilot.control import Target
from hil.autopilot.navigation import Navigation
from hil.autopilot.parameters import Parameters
from hil.sensors.avionics import FlightSensors
from hil.sensors.person import Stick

_LONG_AGO_NS = -(10**15)


class FlightMode(Enum):
    """PX4's main mode and sub-mode."""

    ALTITUDE = (2, 0)
    POSITION = (3, 0)
    TAKEOFF = (4, 2)
    HOLD = (4, 3)
    RETURN = (4, 5)
    LAND = (4, 6)
    OFFBOARD = (6, 0)
    TERMINATED = (10, 0)


_MANUAL = FlightMode.ALTITUDE, FlightMode.POSITION
_NEED_GLOBAL_POSITION = FlightMode.HOLD, FlightMode.RETURN
_OFFBOARD_LOSS_ACTIONS = {  # COM_OBL_RC_ACT. Manual flies as Altitude here.
    0: FlightMode.POSITION,
    1: FlightMode.ALTITUDE,
    2: FlightMode.ALTITUDE,
    3: FlightMode.RETURN,
    4: FlightMode.LAND,
    5: FlightMode.HOLD,
}
_STICK_LOSS_ACTIONS = {1: FlightMode.HOLD, 2: FlightMode.RETURN, 3: FlightMode.LAND}  # NAV_RCL_ACT
_BATTERY_ACTIONS = {1: FlightMode.RETURN, 2: FlightMode.LAND, 3: FlightMode.RETURN}  # COM_LOW_BAT_ACT


class TakeOffTest:
    """PX4's check for a bad heading. Until it has passed, two seconds of rejections void the position."""

    def __init__(self) -> None:
        self.failed = self._passed = False
        self._fit_ns = self._misfit_ns = _LONG_AGO_NS
        self._take_off_ns: int | None = None

    def step(self, now_ns: int, navigation: Navigation, landed: bool) -> None:
        if self._passed:
            return
        if self._take_off_ns is None and not landed:
            self._take_off_ns = now_ns
        rejections = navigation.rejections
        if all(rejections):
            self._misfit_ns = now_ns
            self.failed |= now_ns - self._fit_ns > 2e9
        elif navigation.aided and not any(rejections):
            self._fit_ns = now_ns
            proven = (
                now_ns - (self._take_off_ns or now_ns) > 30e9
                or math.hypot(*navigation.inertial.velocity[:2]) > 5
            )
            if proven and now_ns - self._misfit_ns > 10e9:
                self._passed, self.failed = True, False


class Commander:
    """A failsafe overrides the chosen mode and does not replace it: it comes back when the cause goes."""

    def __init__(self, navigation: Navigation, parameters: Parameters) -> None:
        self._navigation, self._parameters = navigation, parameters
        self.armed = self.failsafe = False
        self.mode = self._chosen = self._after_disarming = FlightMode.HOLD
        self.target = Target()
        self.stick: Stick | None = None
        self._now_ns = self.armed_ns = 0
        self._target_ns = self._stick_ns = _LONG_AGO_NS
        self._armed_with_sticks = self._battery_critical = False
        self._alarm_ns: int | None = None
        self._test = TakeOffTest()

    @property
    def position_valid(self) -> bool:
        return self._navigation.position_valid and not self._test.failed

    def arm(self) -> bool:
        if (
            not self.armed
            and self._may_enter(self._chosen)
            and self._chosen not in (FlightMode.LAND, FlightMode.RETURN)
        ):
            self.armed, self.armed_ns, self._armed_with_sticks = True, self._now_ns, self.stick is not None
        return self.armed

    def disarm(self) -> None:
        self.armed = self.failsafe = False
        self.mode = self._chosen = self._after_disarming
        self._alarm_ns, self._test = None, TakeOffTest()

    def choose(self, mode: FlightMode) -> bool:
        """While disarmed any mode is accepted, and it is arming that is refused."""
        if self.armed and not self._may_enter(mode):
            return False
        self._chosen = mode
        if mode not in (FlightMode.TAKEOFF, FlightMode.LAND, FlightMode.RETURN):
            self._after_disarming = mode
        return True

    def set_target(self, target: Target) -> None:
        self.target, self._target_ns = target, self._now_ns

    def step(self, sensors: FlightSensors, landed: bool) -> None:
        self._now_ns = sensors.t_ns
        self._battery_critical = sensors.battery_pct < 100 * self._parameters["BAT_CRIT_THR"]
        self._watch_stick(sensors.stick)
        if not self.armed:
            self.mode = self._chosen
        elif self.mode is not FlightMode.TERMINATED:
            self._test.step(self._now_ns, self._navigation, landed)
            self.mode = self._fall_back(self._alarm() or self._chosen)
            self.failsafe = self.mode is not self._chosen

    def _watch_stick(self, stick: Stick | None) -> None:
        parameters = self._parameters
        if stick is None:
            if self._age_s(self._stick_ns) > parameters["COM_RC_LOSS_T"]:
                self.stick = None
            return
        jerked = self.stick is not None and 100 * math.dist(stick, self.stick) > parameters["COM_RC_STICK_OV"]
        self.stick, self._stick_ns = stick, self._now_ns
        bit = 2 if self.mode is FlightMode.OFFBOARD else 0 if self.mode in _MANUAL else 1
        if jerked and self.armed and int(parameters["COM_RC_OVERRIDE"]) & bit:
            self.choose(FlightMode.POSITION if self.position_valid else FlightMode.ALTITUDE)

    def _alarm(self) -> FlightMode | None:
        """For lost sticks or a flat battery it holds for a while, and then acts."""
        parameters, action = self._parameters, None
        exempt = self._chosen is FlightMode.OFFBOARD and int(parameters["COM_RCL_EXCEPT"]) & 4
        if self._armed_with_sticks and self.stick is None and not exempt:
            action = _STICK_LOSS_ACTIONS.get(int(parameters["NAV_RCL_ACT"]))
        if self._battery_critical:
            action = _BATTERY_ACTIONS.get(int(parameters["COM_LOW_BAT_ACT"]), action)
        if action is None or self._chosen is FlightMode.LAND:
            self._alarm_ns = None
            return None
        self._alarm_ns = self._alarm_ns or self._now_ns
        return FlightMode.HOLD if self._age_s(self._alarm_ns) < parameters["COM_FAIL_ACT_T"] else action

    def _fall_back(self, mode: FlightMode) -> FlightMode:
        if mode is FlightMode.OFFBOARD and not self._can_run(mode):
            mode = _OFFBOARD_LOSS_ACTIONS.get(int(self._parameters["COM_OBL_RC_ACT"]), FlightMode.TERMINATED)
        if self._can_run(mode):
            return mode
        return FlightMode.ALTITUDE if mode is FlightMode.POSITION else FlightMode.LAND

    def _may_enter(self, mode: FlightMode) -> bool:
        return self._can_run(mode) and (mode not in _MANUAL or self.stick is not None)

    def _can_run(self, mode: FlightMode) -> bool:
        valid = self.position_valid
        if mode is FlightMode.OFFBOARD:
            return valid and self._age_s(self._target_ns) < self._parameters["COM_OF_LOSS_T"]
        if mode in _NEED_GLOBAL_POSITION:
            return valid and self._navigation.origin is not None
        return valid or mode not in (FlightMode.POSITION, FlightMode.TAKEOFF)

    def _age_s(self, t_ns: int) -> float:
        return (self._now_ns - t_ns) * 1e-9
