"""Arming, modes and failsafes, as PX4's commander decides them."""

import math
from enum import Enum

from formation.px4.release import Release
from hil.autopilot.control import Target
from hil.autopilot.navigation import Navigation
from hil.autopilot.parameters import V1_15, V1_17, Parameters
from hil.motion import STEP_S
from hil.sensors.avionics import FlightSensors
from hil.sensors.person import Stick
from onboard.slam.arrays import Vec3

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
_FENCE_ACTIONS = {2: FlightMode.HOLD, 3: FlightMode.RETURN, 5: FlightMode.LAND}  # GF_ACTION
_BY_GRAVITY = [None, FlightMode.HOLD, FlightMode.RETURN, FlightMode.LAND]  # the gravest action wins
_STICK_FILTER_S = 0.1


class TakeOffTest:
    """v1.15's check for a bad heading. Until it has passed, two seconds of rejections void the position."""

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
    """A failsafe overrides the chosen mode and does not replace it.

    A mode that could not run comes back as soon as it can. An alarm lasts until a person chooses a mode.
    """

    def __init__(self, navigation: Navigation, parameters: Parameters, release: Release) -> None:
        self._navigation, self._parameters, self._release = navigation, parameters, release
        self.armed = self.failsafe = False
        self.mode = self._chosen = self._after_disarming = FlightMode.HOLD
        self.target = Target()
        self.stick: Stick | None = None
        self._now_ns = self.armed_ns = 0
        self._target_ns = self._stick_ns = _LONG_AGO_NS
        self._stick_speeds = [0.0, 0.0]
        self._had_sticks = False  # in this flight
        self._alarm: FlightMode | None = None
        self._alarm_ns = 0
        self._overruled = False  # a person has chosen a mode since the alarm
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
            self.armed, self.armed_ns, self._had_sticks = True, self._now_ns, False
        return self.armed

    def disarm(self) -> None:
        self.armed = self.failsafe = False
        self.mode = self._chosen = self._after_disarming
        self._alarm, self._overruled, self._test = None, False, TakeOffTest()

    def choose(self, mode: FlightMode) -> bool:
        """While disarmed any mode is accepted, and it is arming that is refused."""
        if self.armed and not self._may_enter(mode):
            return False
        self._chosen = mode
        if self._alarm:
            self._alarm, self._overruled = None, True
        if mode not in (FlightMode.TAKEOFF, FlightMode.LAND, FlightMode.RETURN):
            self._after_disarming = mode
        return True

    def set_target(self, target: Target) -> None:
        self.target, self._target_ns = target, self._now_ns

    def step(self, sensors: FlightSensors, landed: bool, home: Vec3) -> None:
        self._now_ns = sensors.t_ns
        self._watch_stick(sensors.stick)
        if not self.armed:
            self.mode = self._chosen
        elif self.mode is not FlightMode.TERMINATED:
            if self._release == V1_15:
                self._test.step(self._now_ns, self._navigation, landed)
            fence = None if landed else self._fence_action(home)
            self._raise_alarm(self._stick_loss_action(), self._battery_action(sensors.battery_pct), fence)
            self.mode = self._fall_back(self._alarm_mode() or self._chosen)
            self.failsafe = self.mode is not self._chosen

    def _watch_stick(self, stick: Stick | None) -> None:
        if stick is None:
            if self._age_s(self._stick_ns) > self._parameters["COM_RC_LOSS_T"]:
                self.stick, self._stick_speeds = None, [0.0, 0.0]
            return
        self._stick_speeds = [
            speed + ((now - before) / STEP_S - speed) * STEP_S / _STICK_FILTER_S
            for speed, now, before in zip(self._stick_speeds, stick, self.stick or stick, strict=True)
        ]
        self.stick, self._stick_ns, self._had_sticks = stick, self._now_ns, True
        moving = 100 * max(map(abs, self._stick_speeds)) > self._parameters["COM_RC_STICK_OV"]
        if moving and self.armed and self._sticks_may_override():
            self.choose(FlightMode.POSITION if self.position_valid else FlightMode.ALTITUDE)

    def _sticks_may_override(self) -> bool:
        """Not in a mode that obeys them anyway, even if only a failsafe has chosen it."""
        if self.mode in _MANUAL or (self._alarm and self.mode is FlightMode.HOLD):
            return False
        bit = 2 if self.mode is FlightMode.OFFBOARD else 1
        return bool(int(self._parameters["COM_RC_OVERRIDE"]) & bit)

    def _stick_loss_action(self) -> FlightMode | None:
        exempt = self._chosen is FlightMode.OFFBOARD and int(self._parameters["COM_RCL_EXCEPT"]) & 4
        if self.stick is not None or not self._had_sticks or exempt:
            return None
        return _STICK_LOSS_ACTIONS.get(int(self._parameters["NAV_RCL_ACT"]))

    def _battery_action(self, battery_pct: float) -> FlightMode | None:
        if battery_pct >= 100 * self._parameters["BAT_CRIT_THR"]:
            return None
        return _BATTERY_ACTIONS.get(int(self._parameters["COM_LOW_BAT_ACT"]))

    def _fence_action(self, home: Vec3) -> FlightMode | None:
        navigation, parameters = self._navigation, self._parameters
        if navigation.origin is None or not navigation.position_valid:
            return None
        north, east, down = (navigation.inertial.position - home).tolist()
        out_m = math.hypot(north, east)
        if parameters["GF_SOURCE"] and navigation.gps.position is None:
            out_m = math.inf  # it believes the empty report, which says 0 degrees north and east
        if 0 < parameters["GF_MAX_HOR_DIST"] < out_m or 0 < parameters["GF_MAX_VER_DIST"] < -down:
            return _FENCE_ACTIONS.get(int(parameters["GF_ACTION"]))
        return None

    def _raise_alarm(self, *actions: FlightMode | None) -> None:
        if not any(actions):
            self._overruled = False
        elif not self._overruled and self._chosen is not FlightMode.LAND:
            if self._alarm is None:
                self._alarm_ns = self._now_ns
            self._alarm = max((self._alarm, *actions), key=_BY_GRAVITY.index)

    def _alarm_mode(self) -> FlightMode | None:
        """It holds for a while before it acts."""
        if self._alarm and self._age_s(self._alarm_ns) < self._parameters["COM_FAIL_ACT_T"]:
            return FlightMode.HOLD
        return self._alarm

    def _fall_back(self, mode: FlightMode) -> FlightMode:
        if mode is FlightMode.OFFBOARD and not self._can_run(mode):
            mode = self._offboard_loss_action()
        if self._can_run(mode):
            return mode
        return FlightMode.ALTITUDE if mode is FlightMode.POSITION else FlightMode.LAND

    def _offboard_loss_action(self) -> FlightMode:
        """v1.15 falls back on a mode that needs the sticks even when there are none."""
        mode = _OFFBOARD_LOSS_ACTIONS.get(int(self._parameters["COM_OBL_RC_ACT"]), FlightMode.TERMINATED)
        if self._release >= V1_17 and mode in _MANUAL and self.stick is None and self._can_run(mode):
            return _STICK_LOSS_ACTIONS.get(int(self._parameters["NAV_RCL_ACT"]), FlightMode.TERMINATED)
        return mode

    def _may_enter(self, mode: FlightMode) -> bool:
        return self._can_run(mode) and (mode not in _MANUAL or self.stick is not None)

    def _can_run(self, mode: FlightMode) -> bool:
        valid = self.position_valid
        if mode is FlightMode.OFFBOARD:
            followable = valid or self.target.attitude is not None
            return followable and self._age_s(self._target_ns) < self._parameters["COM_OF_LOSS_T"]
        if mode in _NEED_GLOBAL_POSITION:
            return valid and self._navigation.origin is not None
        return valid or mode not in (FlightMode.POSITION, FlightMode.TAKEOFF)

    def _age_s(self, t_ns: int) -> float:
        return (self._now_ns - t_ns) * 1e-9
