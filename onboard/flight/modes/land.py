"""Come down here, with the guard at work, and hand the last metres to the autopilot if it has a position."""

import math
from collections.abc import Iterator

import numpy as np

from formation.autopilot import Command, Control
from formation.motion import Carrot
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


class LandMode(Mode):
    phase = Phase.LANDING

    def __init__(self) -> None:
        self._left_s = math.inf
        self._sidestep_s = 0.0

    def enter(self, now: Situation) -> None:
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
            return Intent(np.zeros(3), berth_m=berth_m)

        low = now.height_m < TOUCHDOWN_M or is_stuck(now, carrot) or not telemetry.in_air
        needs_s = max(now.height_m, 0.0) / TOUCHDOWN_M_S + _SETTLING_S
        keeps_position = not now.leans and telemetry.seconds_of_dead_reckoning > needs_s
        hands_over = low and keeps_position and math.hypot(*carrot.velocity[:2]) < _HANDOVER_M_S
        velocity = np.array([0.0, 0.0, -descent_m_s(now, carrot)])
        return Intent(velocity, command=Command.LAND if hands_over else None, berth_m=0.0)

    def needs_vision(self, now: Situation) -> bool:
        return now.height_m > now.settings.vision_height_m

    def _may_hover(self, now: Situation) -> bool:
        steers = now.telemetry.control is Control.COMPANION and now.aided
        return steers and now.height_m > TOUCHDOWN_M
