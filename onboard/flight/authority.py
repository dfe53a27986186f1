"""Who is flying the aircraft: arming, Offboard, PX4's failsafes and a person's takeover.

We ask for Offboard only on the ground, and for Land only from Offboard. So nothing here can take
the aircraft from a person. After a failsafe of our own making, PX4 itself returns to Offboard
when the setpoints do, unless someone has chosen another mode meanwhile.
"""

import math

from formation.autopilot import Command, Mode, Telemetry
from formation.geometry import length
from onboard.flight.navigation import TELEMETRY_STALE_NS
from onboard.flight.safety import Fault

_STALL_S = 0.3
_RETURN_NS = 3_000_000_000  # for PX4 to come back to Offboard, once it has no reason not to
_PRIMING_S = 1.0  # PX4 wants setpoints before it accepts Offboard
_ARMING_S = 10.0
_REPEAT_NS = 500_000_000
_NAVIGATION_TEST_S, _LETTING_GO_S, _SLOW_M_S = 35.0, 7.5, 0.7
_WARY_DESCENT_M_S = 2.0  # PX4 objects from 2.25


class Authority:
    """Reads the autopilot's state, and paces the few commands that we give."""

    def __init__(self) -> None:
        self.in_control = False  # PX4 is following our setpoints
        self.guessing = False  # we cannot tell whether it is, nor where it thinks it is
        self.arming = False  # we have asked it to arm
        self.handed_to_land = False  # it is landing because we asked
        self.gps_loss = EarlyGpsLoss()
        self._primed_s = 0.0
        self._asked_to_land = False
        self._excused_until_ns: int | None = None
        self._commanded: tuple[Command, int] | None = None

    def review(self, now_ns: int, dt: float, telemetry: Telemetry) -> dict[Fault, str]:
        faults: dict[Fault, str] = {}
        if dt > _STALL_S:
            faults[Fault.STALLED] = "the flight software stalled"
        self.guessing = now_ns - telemetry.t_ns > TELEMETRY_STALE_NS
        if self.guessing:
            faults[Fault.AUTOPILOT] = "no data from PX4"
        elif not telemetry.position_valid:
            faults[Fault.AUTOPILOT] = "PX4 has no position"
        # It reports no position as soon as vision ends, but flies on its IMU for some seconds more.
        offboard = telemetry.armed and telemetry.mode is Mode.OFFBOARD
        self.in_control = offboard and not self.guessing and Fault.STALLED not in faults
        self.handed_to_land |= self._asked_to_land and telemetry.mode is Mode.LAND
        # A process that restarts in the air has stalled too.
        if (
            faults
            or (telemetry.failsafe and telemetry.mode is not Mode.OFFBOARD)
            or self._excused_until_ns is None
        ):
            self._excused_until_ns = now_ns + _RETURN_NS
        if telemetry.armed and self.handed_to_land:
            if telemetry.mode is Mode.OTHER and not telemetry.failsafe:
                faults[Fault.TAKEOVER] = "a pilot took over"
        elif telemetry.armed and telemetry.mode is not Mode.OFFBOARD:
            if now_ns < self._excused_until_ns:
                faults.setdefault(Fault.AUTOPILOT, "PX4 is in its failsafe")
            else:
                faults[Fault.TAKEOVER] = "a pilot took over"
        if self._primed_s > _PRIMING_S + _ARMING_S and not telemetry.armed:
            faults[Fault.ABORTED] = "PX4 refuses to arm; its own messages say why"
        return faults | self.gps_loss.review(dt, telemetry)

    def arm(self, now_ns: int, dt: float, telemetry: Telemetry) -> Command | None:
        """Call at each step while on the ground and ready, with setpoints going out."""
        self._primed_s += dt
        if self._primed_s < _PRIMING_S:
            return None
        if telemetry.mode is not Mode.OFFBOARD:
            return self._paced(now_ns, Command.OFFBOARD)
        self.arming = True
        return self._paced(now_ns, Command.ARM)

    def stop_arming(self) -> None:
        self._primed_s = 0.0

    def land(self, now_ns: int, telemetry: Telemetry) -> Command | None:
        if telemetry.mode is not Mode.OFFBOARD or now_ns - telemetry.t_ns > TELEMETRY_STALE_NS:
            return None
        self._asked_to_land = True
        return self._paced(now_ns, Command.LAND)

    def _paced(self, now_ns: int, command: Command) -> Command | None:
        if self._commanded and self._commanded[0] is command and now_ns - self._commanded[1] < _REPEAT_NS:
            return None
        self._commanded = (command, now_ns)
        return command


class EarlyGpsLoss:
    """Keeps the aircraft slow while PX4 lets go of GPS early in a flight.

    For 7 s after the fix is gone, PX4 still sets the receiver's empty reports against its own motion.
    Until 30 s after take-off, it takes two seconds of that disagreement for a navigation failure, and
    descends blind for ten more (commander's EstimatorChecks::checkEstimatorStatus, v1.15).
    """

    def __init__(self) -> None:
        self.fastest_descent_m_s = math.inf
        self._armed_s = 0.0
        self._lost_at_s: float | None = None
        self._holding = False

    def review(self, dt: float, telemetry: Telemetry) -> dict[Fault, str]:
        self._armed_s = self._armed_s + dt if telemetry.armed else 0.0
        if telemetry.global_position or not telemetry.armed:
            self._lost_at_s = None
        elif self._lost_at_s is None:
            self._lost_at_s = self._armed_s
        lost_at_s = self._lost_at_s
        wary = (
            lost_at_s is not None
            and lost_at_s < _NAVIGATION_TEST_S
            and self._armed_s < lost_at_s + _LETTING_GO_S
        )
        self.fastest_descent_m_s = _WARY_DESCENT_M_S if wary else math.inf
        self._holding = wary and (self._holding or length(telemetry.v_L) > _SLOW_M_S)
        return {Fault.GPS_LOSS: "PX4 is changing from GPS to vision"} if self._holding else {}
