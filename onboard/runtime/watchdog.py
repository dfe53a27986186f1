"""Stops the aircraft when the flight loop itself stops."""

import numpy as np

from formation.autopilot import Setpoint

PATIENCE_NS = 300_000_000


class Watchdog:
    """Left alone, an autopilot flies the last setpoint's velocity until its own time-out.

    So a hang is answered with a brake, and then with silence, which hands the aircraft to its
    failsafe. One thread may feed while another checks.
    """

    def __init__(self) -> None:
        self._last: tuple[int, Setpoint | None] = (0, None)
        self._answered_ns: int | None = None

    def feed(self, now_ns: int, setpoint: Setpoint | None) -> None:
        """Call after each tick, with the setpoint that it gave."""
        self._last = (now_ns, setpoint)

    def check(self, now_ns: int) -> Setpoint | None:
        """The brake, once for each hang."""
        fed_ns, setpoint = self._last
        if setpoint is None or now_ns - fed_ns < PATIENCE_NS or fed_ns == self._answered_ns:
            return None
        self._answered_ns = fed_ns
        if setpoint.lean_L is not None:  # with no position it cannot brake
            return None
        return Setpoint(None, np.zeros(3), np.zeros(3), setpoint.yaw)
