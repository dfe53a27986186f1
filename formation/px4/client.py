"""PX4 as an `Autopilot`. It owns no clock or connection, so lockstep and live flights run the same code."""

import math
import threading
from collections.abc import Callable

from pymavlink.dialects.v20 import common as mavlink

from formation.autopilot import Command, Control, GlobalPosition, Mode, Odometry, Setpoint, Telemetry
from formation.geometry import displaced
from formation.px4 import messages
from formation.px4.attitude import HeightLoop
from formation.px4.messages import Fields
from formation.px4.release import OLDEST, Release
from formation.px4.telemetry import STREAMS, TelemetryReader

# All that `receive` has a use for.
HEARD = (*STREAMS, "HEARTBEAT", "AUTOPILOT_VERSION", "PARAM_VALUE", "GPS_GLOBAL_ORIGIN")

_UNUSED_STREAMS = ("ODOMETRY", "ATTITUDE", "HIGHRES_IMU")  # PX4 sends a companion 15 kB/s of these unasked
_DEAD_RECKONING, _GPS_USE, _HOVER = "EKF2_NOAID_TOUT", "EKF2_GPS_CTRL", "MPC_THR_HOVER"
_USUAL_GPS_USE = 7

_MODE_PERIOD_NS = 200_000_000  # PX4's own heartbeat, once a second, is too slow to show a takeover
_UPKEEP_PERIOD_NS = 2_000_000_000
_COMMAND_PERIOD_NS = 400_000_000
_PRIMING_NS = 900_000_000  # PX4 wants about a second of setpoints before it follows them
_LAPSE_NS = 1_000_000_000  # with none for this long, it has gone into its failsafe


class Px4Client:
    """Give `receive` each message from PX4, and it gives `send` each message for PX4. Any thread may call."""

    def __init__(
        self, send: Callable[[str, Fields], object], clock: Callable[[], int], system_id: int
    ) -> None:
        self.release: Release | None = None
        self.parameters: dict[str, float | None] = {}  # those that PX4 has reported
        self._send, self._clock = send, clock
        self._target = {"target_system": system_id, "target_component": mavlink.MAV_COMP_ID_AUTOPILOT1}
        self._lock = threading.RLock()
        self._reader = TelemetryReader(clock())
        self._rates_hz: dict[int, float] = {_id(name): hz for name, hz in STREAMS.items()}
        self._rates_hz |= {_id(name): 0 for name in _UNUSED_STREAMS}
        self._in_touch = self._has_origin = False
        self._origin: GlobalPosition | None = None  # that we have offered
        self._height_loop = HeightLoop()
        self._gps_use_to_restore: int | None = None  # None until we first shut it out
        self._due_ns: dict[str, int] = {}
        self._first_setpoint_ns = self._last_setpoint_ns = -math.inf  # of the present unbroken stream

    def receive(self, name: str, fields: Fields) -> None:
        with self._lock:
            if name == "AUTOPILOT_VERSION":
                self.release = Release.unpack(fields["flight_sw_version"])
            elif name == "PARAM_VALUE":
                self._hear_parameter(fields["param_id"], messages.parameter_of(fields))
            elif name == "GPS_GLOBAL_ORIGIN":
                self._has_origin = True
            elif name in HEARD:
                self._reader.add(self._clock(), name, fields)
            if name == "ATTITUDE_TARGET" and (telemetry := self.telemetry()):
                self._height_loop.hear_thrust(self._clock() * 1e-9, fields["thrust"] or 0.0, telemetry)

    def attend(self) -> None:
        if self._is_due("upkeep", _UPKEEP_PERIOD_NS):
            self._keep_up()
        if self._is_due("mode", _MODE_PERIOD_NS):
            self._command(messages.request_fields(mavlink.MAVLINK_MSG_ID_HEARTBEAT))

    def telemetry(self) -> Telemetry | None:
        """Until the release is known, it relies on no more than the oldest reports."""
        with self._lock:
            return self._reader.telemetry(self._clock(), self.release or OLDEST)

    def send_setpoint(self, setpoint: Setpoint) -> None:
        """After a lapse the first one takes the aircraft back, so it waits until we know from whom."""
        with self._lock:
            now_ns = self._clock()
            lapsed = now_ns - self._last_setpoint_ns > _LAPSE_NS
            if self._reader.takeover.control is Control.PERSON:
                return
            if lapsed:
                if not self._reader.knows_who_flies(now_ns):
                    return
                self._first_setpoint_ns = now_ns
            self._last_setpoint_ns = now_ns
            if setpoint.lean_L is not None and (telemetry := self.telemetry()):
                target = self._height_loop.target(now_ns * 1e-9, setpoint, telemetry)
                name, fields = "SET_ATTITUDE_TARGET", messages.attitude_target_fields(target)
            else:
                name, fields = "SET_POSITION_TARGET_LOCAL_NED", messages.setpoint_fields(setpoint)
        self._send(name, fields | self._target)

    def send_odometry(self, odometry: Odometry) -> None:
        with self._lock:
            self._reader.aiding.note_odometry(self._clock() * 1e-9)
        self._send("ODOMETRY", messages.odometry_fields(odometry))

    def send_command(self, command: Command) -> None:
        """Offboard is asked for only on the ground, and Land only from Offboard: never from a person."""
        telemetry = self.telemetry()
        if telemetry is None or telemetry.stale:
            return
        if command is Command.LAND:
            if telemetry.control is Control.COMPANION and self._is_due("land", _COMMAND_PERIOD_NS):
                self._reader.takeover.note_landing_request()
                self._command(messages.ENTER_LAND)
        elif not telemetry.armed and self._is_primed():
            self._arm(in_offboard=telemetry.mode is Mode.OFFBOARD)

    def send_place(self, place: GlobalPosition) -> None:
        """From v1.16 an origin that comes before the local position is valid would move that position."""
        telemetry = self.telemetry()
        ready = telemetry is not None and telemetry.aided and not (telemetry.armed or self._has_origin)
        if telemetry and ready and self._is_due("origin", _COMMAND_PERIOD_NS):
            # Taking an origin can step PX4's height, so a repeat must not be worked out afresh.
            self._origin = self._origin or displaced(place, -telemetry.p_LB)
            fields = messages.origin_fields(self._origin)
            self._send("SET_GPS_GLOBAL_ORIGIN", fields | {"target_system": self._target["target_system"]})
            self._command(messages.request_fields(mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN))

    def shut_out_gps(self, shut: bool) -> None:
        """By a parameter, which PX4 stores. If we die before restoring it, the next preflight check warns."""
        use = self.parameters.get(_GPS_USE)
        if shut and self._gps_use_to_restore is None:
            self._gps_use_to_restore = _USUAL_GPS_USE if use is None else int(use)
        if self._gps_use_to_restore is None:
            return
        wanted = 0 if shut else self._gps_use_to_restore
        if use != wanted and self._is_due("gps", _MODE_PERIOD_NS):
            self._send("PARAM_SET", messages.integer_parameter_fields(_GPS_USE, wanted) | self._target)

    def request_rate(self, message_id: int, rate_hz: float) -> None:
        """It is asked for again whenever PX4 may have restarted."""
        self._rates_hz[message_id] = rate_hz
        self._command(messages.rate_fields(message_id, rate_hz))

    def request_parameter(self, name: str) -> None:
        self._send("PARAM_REQUEST_READ", {"param_id": name, "param_index": -1} | self._target)

    def request_release(self) -> None:
        self._command(messages.request_fields(mavlink.MAVLINK_MSG_ID_AUTOPILOT_VERSION))

    def _hear_parameter(self, name: str, value: float | None) -> None:
        self.parameters[name] = value
        if name == _DEAD_RECKONING and value is not None:
            self._reader.aiding.timeout_s = value * 1e-6
        elif name == _GPS_USE:
            self._reader.aiding.takes_gps = value != 0
        elif name == _HOVER and value:
            self._height_loop.nominal_hover = value

    def _keep_up(self) -> None:
        """A request can be lost, and PX4 forgets them all when it restarts."""
        with self._lock:
            now_ns = self._clock()
            was_in_touch, self._in_touch = self._in_touch, self._reader.hears(now_ns, "HEARTBEAT")
            missing = [_id(name) for name in STREAMS if not self._reader.hears(now_ns, name)]
        for message_id in missing if was_in_touch else list(self._rates_hz):
            self._command(messages.rate_fields(message_id, self._rates_hz[message_id]))
        if self.release is None or not was_in_touch:
            self.request_release()
        for name in (_DEAD_RECKONING, _GPS_USE, _HOVER):
            if name not in self.parameters or not was_in_touch:
                self.request_parameter(name)
        self._has_origin &= was_in_touch
        if not self._has_origin:
            self._command(messages.request_fields(mavlink.MAVLINK_MSG_ID_GPS_GLOBAL_ORIGIN))

    def _arm(self, in_offboard: bool) -> None:
        if in_offboard and self._is_due("arm", _COMMAND_PERIOD_NS):
            self._command(messages.ARM)
        elif not in_offboard and self._is_due("offboard", _COMMAND_PERIOD_NS):
            self._command(messages.ENTER_OFFBOARD)

    def _is_primed(self) -> bool:
        now_ns = self._clock()
        streaming = now_ns - self._last_setpoint_ns <= _LAPSE_NS
        return streaming and now_ns - self._first_setpoint_ns >= _PRIMING_NS

    def _is_due(self, chore: str, period_ns: int) -> bool:
        """True once in each period."""
        now_ns = self._clock()
        if now_ns < self._due_ns.get(chore, now_ns):
            return False
        self._due_ns[chore] = now_ns + period_ns
        return True

    def _command(self, fields: Fields) -> None:
        self._send("COMMAND_LONG", fields | self._target)


def _id(message: str) -> int:
    return getattr(mavlink, f"MAVLINK_MSG_ID_{message}")
