"""PX4's messages, gathered into the facts of `Telemetry`."""

import math

from pymavlink.dialects.v20 import common as mavlink

from formation.autopilot import GlobalPosition, Mat3, Telemetry
from formation.geometry import displaced
from formation.px4 import messages
from formation.px4.aiding import Aiding
from formation.px4.local_position import LocalPosition
from formation.px4.messages import Fields, Heartbeat
from formation.px4.release import Release
from formation.px4.takeover import Takeover

# The streams that it is made from, and their rates in Hz.
STREAMS = {
    "LOCAL_POSITION_NED": 30,
    "ATTITUDE_QUATERNION": 30,
    "MANUAL_CONTROL": 20,
    "ESTIMATOR_STATUS": 5,
    "GPS_RAW_INT": 5,
    "SCALED_PRESSURE": 5,
    "ATTITUDE_TARGET": 5,
    "EXTENDED_SYS_STATE": 10,  # odometry that says "at rest" must end before the aircraft moves
    "SYS_STATUS": 2,
}

_UP_TO_DATE_NS, _STALE_NS = 200_000_000, 1_000_000_000  # ages of the position
_GAP_S = 1.0  # in which a person could take over
_SILENCE_NS = 1_500_000_000  # of any other stream: three periods of the slowest


class TelemetryReader:
    def __init__(self, now_ns: int) -> None:
        self.aiding = Aiding()
        self.takeover = Takeover(now_ns)
        self._position = LocalPosition()
        self._R_LB: Mat3 | None = None
        self._heartbeat: Heartbeat | None = None
        self._newest: dict[str, tuple[int, Fields]] = {}

    def add(self, now_ns: int, name: str, fields: Fields) -> None:
        self._newest[name] = now_ns, fields
        now_s = now_ns * 1e-9
        match name:
            case "HEARTBEAT":
                self._heartbeat = messages.heartbeat_of(fields)
                self.takeover.hear_heartbeat(self._heartbeat)
                self.aiding.hear_armed(now_s, self._heartbeat.armed)
            case "LOCAL_POSITION_NED":
                self._add_position(now_ns, fields)
            case "ATTITUDE_QUATERNION" if (R_LB := messages.attitude_of(fields)) is not None:
                self._R_LB = R_LB
            case "MANUAL_CONTROL":
                self.takeover.hear_sticks(now_ns, messages.sticks_of(fields))
            case "ESTIMATOR_STATUS":
                self.aiding.hear_flags(now_s, fields["flags"])
            case "GPS_RAW_INT":
                self.aiding.hear_gps(now_s, has_fix=messages.fix_of(fields) is not None)

    def hears(self, now_ns: int, name: str) -> bool:
        """False for a stream that has stopped or never begun."""
        return name in self._newest and now_ns - self._newest[name][0] < _SILENCE_NS

    def knows_who_flies(self, now_ns: int) -> bool:
        """After a stall of ours, that takes until all the messages that waited have been read."""
        up_to_date = self._age_ns(now_ns) < _UP_TO_DATE_NS
        return up_to_date and not self.takeover.undecided(now_ns) and not self.takeover.suspected

    def telemetry(self, now_ns: int, release: Release) -> Telemetry | None:
        """None until PX4 has told us its mode, position and attitude."""
        position, heartbeat = self._position, self._heartbeat
        if position.t_ns is None or heartbeat is None or self._R_LB is None:
            return None
        t_ns, t_s = position.t_ns, position.t_ns * 1e-9
        stale = self._age_ns(now_ns) > _STALE_NS or self.takeover.undecided(now_ns)
        stale |= heartbeat.armed and "ESTIMATOR_STATUS" not in self._newest  # as after a restart in the air
        pressure = self._current(t_ns, "SCALED_PRESSURE")
        speed_limit_m_s, descent_limit_m_s = self.aiding.speed_limits(t_s, release)
        return Telemetry(
            t_ns=t_ns,
            armed=heartbeat.armed,
            mode=heartbeat.mode,
            in_air=heartbeat.armed and not self._on_ground(t_ns),
            p_LB=position.p_LB,
            v_L=position.v_L,
            R_LB=self._R_LB,
            global_position=self._fix(t_ns),
            baro_altitude_m=messages.pressure_altitude_of(pressure) if pressure else None,
            battery_pct=self._battery_pct(),
            failsafe=heartbeat.failsafe,
            stale=stale,
            control=self.takeover.control,
            transmitter_lost=not stale and self.takeover.transmitter_lost(t_ns),
            navigates_by_gps=self.aiding.navigates_by_gps,
            seconds_of_dead_reckoning=self.aiding.seconds_of_dead_reckoning(t_s, release),
            resets_L=position.resets_L,
            speed_limit_m_s=speed_limit_m_s,
            descent_limit_m_s=descent_limit_m_s,
        )

    def _age_ns(self, now_ns: int) -> float:
        return math.inf if self._position.t_ns is None else now_ns - self._position.t_ns

    def _add_position(self, now_ns: int, fields: Fields) -> None:
        """It is the one stream that is both fast and dated, so a gap in it shows that messages were lost."""
        motion = messages.motion_of(fields)
        if motion is None:
            return
        step_s = self._position.add(now_ns, fields["time_boot_ms"] * 1_000_000, *motion)
        if step_s > _GAP_S:
            self.takeover.note_gap(now_ns)

    def _current(self, t_ns: int, name: str) -> Fields | None:
        return self._newest[name][1] if self.hears(t_ns, name) else None

    def _on_ground(self, t_ns: int) -> bool:
        state = self._current(t_ns, "EXTENDED_SYS_STATE")
        return state is not None and state["landed_state"] == mavlink.MAV_LANDED_STATE_ON_GROUND

    def _fix(self, t_ns: int) -> GlobalPosition | None:
        """Brought forward to the instant of the position."""
        report = self._current(t_ns, "GPS_RAW_INT")
        fix = messages.fix_of(report) if report else None
        if fix is None:
            return None
        age_s = (t_ns - self._newest["GPS_RAW_INT"][0]) * 1e-9
        return displaced(fix, self._position.v_L * age_s)

    def _battery_pct(self) -> float | None:
        """However old: a battery does not refill."""
        if "SYS_STATUS" not in self._newest:
            return None
        remaining = self._newest["SYS_STATUS"][1]["battery_remaining"]
        return remaining if 0 <= remaining <= 100 else None
