"""The flight logic's part of the flight log, the same in lockstep and live."""

import cmath
import math
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from formation.autopilot import Notice, Severity, Telemetry
from formation.geometry import LevelTransform, yaw_of
from onboard.flight.logic import FlightLogic
from onboard.flight.navigation.georeference import Tie
from onboard.flight.state import Orders
from onboard.records.logs.messages import Autopilot, Level
from onboard.records.logs.recorder import Recorder
from onboard.slam.geometry import pose

_FORMATION_PERIOD_NS = 200_000_000
_ORIGIN_PERIOD_NS = 5_000_000_000
_LONGEST_RESTART_S = 120.0
_LEVELS: dict[Severity, Level] = {
    Severity.CRITICAL: "error",
    Severity.WARNING: "warning",
    Severity.INFO: "info",
}


def flight_folder(logs: Path, in_air: bool) -> Path:
    """A new one, named for the time. A process that restarts in a flight goes on in its forerunner's.

    On the ground, it is a checkpoint that shows the flight to be unfinished.
    """
    now = datetime.now(UTC)
    with suppress(OSError, ValueError):
        traces = [*logs.glob("*/*.checkpoint"), *(logs.glob("*/*.mcap") if in_air else ())]
        newest = max(traces, key=lambda trace: trace.stat().st_mtime)
        if abs(now.timestamp() - newest.stat().st_mtime) < _LONGEST_RESTART_S:
            return newest.parent
    return logs / f"{now:%Y-%m-%d-%H%M%S}"


class Logbook:
    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._due_ns: int | None = None
        self._placed: tuple[int | None, int] = (None, 0)  # the epoch, and when

    def note(self, now_ns: int, logic: FlightLogic, telemetry: Telemetry | None, orders: Orders) -> None:
        """Call after each tick. Starts and restarts are for whoever tells the estimator."""
        due = self._due_ns is None or now_ns >= self._due_ns
        if telemetry and (due or orders.command):
            self._recorder.autopilot(_exchange(now_ns, telemetry, orders))
        if not due:
            return
        self._due_ns, state = now_ns + _FORMATION_PERIOD_NS, logic.state
        self._recorder.formation(
            now_ns, state.phase.value, logic.baseline_goal_m or math.nan, state.target_angle_deg
        )
        epoch = logic.frames.epoch
        if epoch != self._placed[0] or now_ns - self._placed[1] >= _ORIGIN_PERIOD_NS:
            self._note_origin(now_ns, logic)

    def _note_origin(self, now_ns: int, logic: FlightLogic) -> None:
        frames, on_earth = logic.frames, logic.navigator.on_earth
        tie = logic.navigator.georeference.tie or Tie()
        if frames.estimate is None or on_earth is None:
            return
        self._placed, home = (frames.epoch, now_ns), on_earth.home
        T_EW = LevelTransform.taking(frames.home, np.zeros(3), cmath.phase(on_earth.factor)) @ frames.T_HW
        place = home.latitude_deg, home.longitude_deg, home.altitude_m
        self._recorder.gps_origin(now_ns, *place, pose.make(T_EW.R, T_EW.shift), tie.scale, tie.turn_sigma)

    def event(self, now_ns: int, notice: Notice) -> None:
        self._recorder.event(now_ns, notice.text, _LEVELS[notice.severity])


def _exchange(now_ns: int, telemetry: Telemetry, orders: Orders) -> Autopilot:
    setpoint, odometry = orders.setpoint, orders.odometry
    return Autopilot(
        t_ns=now_ns,
        age_s=(now_ns - telemetry.t_ns) * 1e-9,
        armed=telemetry.armed,
        mode=telemetry.mode.value,
        failsafe=telemetry.failsafe,
        position_valid=telemetry.can_hold_position,
        gps=telemetry.global_position is not None,
        battery_pct=math.nan if telemetry.battery_pct is None else telemetry.battery_pct,
        p_LB=telemetry.p_LB.tolist(),
        v_L=telemetry.v_L.tolist(),
        yaw=yaw_of(telemetry.R_LB),
        setpoint_p_L=setpoint.p_L.tolist() if setpoint and setpoint.p_L is not None else [],
        setpoint_v_L=setpoint.v_L.tolist() if setpoint else [],
        odometry_p_VB=odometry.p_VB.tolist() if odometry else [],
        command=orders.command.value if orders.command else "",
    )
