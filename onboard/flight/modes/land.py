"""Come down, with the guard at work, and hand the last metres to the autopilot if it has a position."""

import math
from collections.abc import Iterator

import numpy as np

from formation.autopilot import Command, Control
from formation.geometry import level_of, raised
from formation.motion import Carrot, approach_speed
from onboard.flight.avoidance.guard import crowding
from onboard.flight.faults import Alarm, Fault
from onboard.flight.modes.base import Intent, Mode
from onboard.flight.modes.descent import TOUCHDOWN_M_S, descent_m_s, is_stuck
from onboard.flight.situation import TOUCHDOWN_M, Situation
from onboard.flight.state import Phase

_WIDE_BERTH_M = 10.0  # once landed, we cannot dodge
_LONGEST_SIDESTEP_S = 20.0
_SPARE_S = 60.0  # allowed on top of a slow descent
_SETTLING_S = 2.0  # from touching the ground until the autopilot knows it
_HANDOVER_M_S = 0.5
_REACH_M, _AIM_M_S = 10.0, 1.5  # from how far, and how fast, we make for the place that was planned
_LOW_REACH_M = 1.0  # the same, under `TOUCHDOWN_M`
_AIM_GAIN = 0.5  # the wind changes on the way down, and the aircraft does not follow its setpoint exactly
# We come down within a funnel over it, and wait at the funnel's wall if we are outside.
_FUNNEL_FOOT_M, _FUNNEL_TOP_M = 0.6, TOUCHDOWN_M + 1
_FUNNEL_RADIUS_M, _FUNNEL_SLOPE = 0.1, 6.0
_LOWEST_AIM_M = 1.0
_LONGEST_AIM_S = 15.0  # counted from just above the funnel's top


class LandMode(Mode):
    phase = Phase.LANDING

    def __init__(self) -> None:
        self._left_s = math.inf
        self._sidestep_s = self._aim_s = 0.0
        self._came_home = False

    def enter(self, now: Situation) -> None:
        self._came_home = now.over_home
        slowest_m_s = min(TOUCHDOWN_M_S, now.settings.limits.descent_m_s)
        self._left_s = _SPARE_S + 1.5 * max(now.height_m, now.altitude_m, 0.0) / slowest_m_s

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        if self._left_s < 0:
            yield Alarm(Fault.NOT_LANDING)

    def step(self, now: Situation, carrot: Carrot) -> Intent | None:
        telemetry = now.telemetry
        if Fault.PAUSED in now.faults and self._may_hover(now):
            return Intent(np.zeros(3))
        self._left_s -= now.dt
        if telemetry.control is Control.LANDING:
            return None
        # As planned, each expects to lose sight of the ground at the end, and so none is taken to drift.
        berth_m = 0.0 if now.steps_flown else _WIDE_BERTH_M
        if self._may_hover(now) and self._sidestep_s < _LONGEST_SIDESTEP_S and crowding(now, berth_m):
            self._sidestep_s += now.dt
            self._aim_s = math.inf  # or we would steer back over the peer
            return Intent(np.zeros(3), berth_m=berth_m)

        gap = self._way_to_spot(now)
        if now.height_m < TOUCHDOWN_M and (gap is None or abs(gap) > _LOW_REACH_M):
            self._aim_s = math.inf  # so low, we do not go looking for it
        elif gap is not None and telemetry.in_air and not is_stuck(now, carrot):
            return self._aim(now, carrot, gap)
        low = now.height_m < TOUCHDOWN_M or is_stuck(now, carrot) or not telemetry.in_air
        needs_s = max(now.height_m, 0.0) / TOUCHDOWN_M_S + _SETTLING_S
        keeps_position = not now.leans and telemetry.seconds_of_dead_reckoning > needs_s
        hands_over = low and keeps_position and math.hypot(*carrot.velocity[:2]) < _HANDOVER_M_S
        velocity = np.array([0.0, 0.0, -descent_m_s(now, carrot)])
        return Intent(velocity, command=Command.LAND if hands_over else None, berth_m=0.0)

    def needs_vision(self, now: Situation) -> bool:
        return now.height_m > now.settings.vision_height_m

    def _way_to_spot(self, now: Situation) -> complex | None:
        """None unless the landing is a planned one, and vision can still take us there."""
        steers = now.telemetry.control is Control.COMPANION and not now.objection
        if not steers or now.height_m < _LOWEST_AIM_M or self._aim_s > _LONGEST_AIM_S:
            return None
        if self._came_home or (now.homeward and now.steps_flown):
            gap = -now.outlook.place
            taken = any(abs(level_of(track.offset) - gap) < abs(gap) for track in now.tracks.values())
            return None if taken or abs(gap) > _REACH_M else gap
        gap = math.inf if now.last_slot is None else level_of(now.last_slot - now.position)
        return gap if abs(gap) < _REACH_M else None

    def _aim(self, now: Situation, carrot: Carrot, gap: complex) -> Intent:
        braking_m_s2, sink_m_s = now.settings.limits.acceleration_m_s2 / 2, descent_m_s(now, carrot)
        speed_m_s = approach_speed(_AIM_GAIN * abs(gap), _AIM_M_S, braking_m_s2)
        wall_m = min(_FUNNEL_FOOT_M + _FUNNEL_SLOPE * max(abs(gap) - _FUNNEL_RADIUS_M, 0.0), _FUNNEL_TOP_M)
        height_m = now.height_m + float(carrot.position[2] - now.position[2])
        sink_m_s = min(sink_m_s, TOUCHDOWN_M_S + max(height_m - TOUCHDOWN_M, 0.0))
        sink_m_s = approach_speed(max(height_m - wall_m, 0.0), sink_m_s, braking_m_s2)
        self._aim_s += now.dt if now.height_m < _FUNNEL_TOP_M + 1 else 0.0
        return Intent(raised(gap * speed_m_s / max(abs(gap), 1e-6), -sink_m_s), berth_m=0.0)

    def _may_hover(self, now: Situation) -> bool:
        steers = now.telemetry.control is Control.COMPANION and now.aided
        return steers and now.height_m > TOUCHDOWN_M
