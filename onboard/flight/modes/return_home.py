"""Fly alone to our own take-off point, at a height that is ours alone."""

import math
from collections.abc import Iterator

from formation.geometry import level_of, raised
from formation.legs import CEILING_MARGIN_M, FENCE_MARGIN_M
from formation.motion import Carrot, approach_speed
from onboard.flight.faults import Alarm, Fault
from onboard.flight.modes.base import LEASH_M, Intent, Mode
from onboard.flight.navigation.way_home import stretches_of
from onboard.flight.situation import Situation
from onboard.flight.state import Phase

_LANE_M = 4.0  # more than the guard asks, and the first is that far above a peer that has stayed behind
_SIDESTEP_M = 4.0  # so near home that no other aircraft's way can cross ours
_AT_HEIGHT_M, _AT_CORNER_M = 1.5, 2.0
_SPARE_S, _SLOWNESS = 40.0, 3.0
_STOPPING = (Fault.PAUSED, Fault.COASTING, Fault.TOO_FAST)


class ReturnMode(Mode):
    phase = Phase.RETURNING

    def __init__(self) -> None:
        self._lane_m: float | None = None  # above the take-off point
        self._route: list[complex] = []
        self._retraces = self._climbed = False
        self._left_s = math.inf

    def enter(self, now: Situation) -> None:
        if self._lane_m is None:
            self._lane_m = _lane_m(now)
        self._climbed = False
        self._plan(now)

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        if self._left_s < 0:
            yield Alarm(Fault.NOT_HOME)

    def step(self, now: Situation, carrot: Carrot) -> Intent:
        assert self._lane_m is not None
        outlook, limits = now.outlook, now.settings.limits
        outlook.way.note_passage(outlook.place)
        if outlook.way.retraces != self._retraces:
            self._plan(now)
        if Fault.PAUSED not in now.faults:
            self._left_s -= now.dt
        if not now.aided or _must_wait(now):
            return Intent(raised(0j, 0.0))

        braking_m_s2 = limits.acceleration_m_s2 / 2
        rise_m = min(now.home[2] + self._lane_m, now.position[2] + LEASH_M) - carrot.position[2]
        climb_m_s = approach_speed(float(rise_m), limits.climb_m_s, braking_m_s2)
        self._climbed |= now.altitude_m > self._lane_m - _AT_HEIGHT_M
        if not self._climbed:
            return Intent(raised(0j, climb_m_s))
        if len(self._route) > 1 and abs(self._route[0] - outlook.place) < _AT_CORNER_M:
            del self._route[0]
        # The setpoint steers for the gap that the aircraft will have when it has caught up.
        gap = self._route[0] - outlook.place - level_of(carrot.position - now.position)
        speed_m_s = approach_speed(abs(gap), now.settings.formation.speed_m_s, braking_m_s2)
        return Intent(raised(gap * speed_m_s / max(abs(gap), 1e-6), climb_m_s))

    def needs_vision(self, now: Situation) -> bool:
        return now.height_m > now.settings.vision_height_m

    def _plan(self, now: Situation) -> None:
        assert self._lane_m is not None
        way, place, settings = now.outlook.way, now.outlook.place, now.settings
        self._route, self._retraces = way.route(place, 0j, FENCE_MARGIN_M), way.retraces
        length_m = sum(map(abs, stretches_of(place, self._route)))
        climb_s = max(self._lane_m - now.altitude_m, 0.0) / settings.limits.climb_m_s
        self._left_s = _SPARE_S + _SLOWNESS * (length_m / settings.formation.speed_m_s + climb_s)


def _lane_m(now: Situation) -> float:
    """Each works its own out from the way that they flew together, so it needs no link."""
    outlook = now.outlook
    if abs(outlook.place) < _SIDESTEP_M:
        return now.altitude_m
    team = sorted([now.index, *now.tracks])
    together_m = now.plan.rig.centre[2] if now.plan and now.index in now.plan.members else now.altitude_m
    lowest_m = outlook.way.height_m(outlook.place, together_m) + _LANE_M
    top_m = now.settings.safety.ceiling_m - CEILING_MARGIN_M
    return min(lowest_m, top_m - _LANE_M * (len(team) - 1)) + _LANE_M * team.index(now.index)


def _must_wait(now: Situation) -> bool:
    """On GPS, it is no matter that vision falters."""
    on_gps = now.telemetry.navigates_by_gps
    return any(fault in now.faults for fault in _STOPPING if not (on_gps and fault is Fault.COASTING))
