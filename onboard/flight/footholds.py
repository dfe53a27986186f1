"""Where home is in each of the estimator's frames. See docs/formation.md#frames.

H keeps the drift that loop closure takes out, and slips while we are blind. So home is kept in W.
"""

import cmath
from collections import deque
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from formation.controller import Point, point
from formation.geometry import LevelTransform, level_of, raised
from onboard.slam.arrays import Vec3
from onboard.slam.estimate import ClimbPoint

_REMEMBERED_EPOCHS, _CLIMB_TICKS = 8, 1000
# How far H may slip from a frame that is out of sight: at once, over a restart, for each metre, and adrift.
_SLACK_M, _RESTART_SLACK_M, _SLACK_SHARE, _SLACK_M_S = 8.0, 40.0, 0.08, 3.0


class Foothold(Struct, frozen=True):
    """What we know of one epoch's W."""

    epoch: int
    home_W: Point
    steady_yaw: float  # turns W's axes to those that H had when vision first began
    slipped: bool = False  # it was taken from H after dead reckoning
    follows_climb: bool = True  # until W jumps, and takes the climb's images with it


class Bearings(NamedTuple):
    """H's relation to the ground."""

    home: Vec3
    steady_turn: complex  # from H's axes to ones that stay as they are on the ground
    slipped: bool


class Footholds:
    def __init__(self, remembered: Iterable[Foothold] = ()) -> None:
        self.by_epoch = {each.epoch: each for each in remembered}
        self.disowned: set[int] = set()  # epochs that came back, but not where they can be
        self._slack_m = dict.fromkeys(self.by_epoch, _RESTART_SLACK_M)
        self._epoch: int | None = None  # the last in use
        self._climb: deque[tuple[int, complex]] = deque(maxlen=_CLIMB_TICKS)
        self._climb_drift: tuple[int, complex] | None = None  # at one moment of it

    def note_motion(self, now_ns: int, from_home: complex, travel_m: float, adrift_s: float) -> None:
        """Call at each tick. `adrift_s` is the part of it with neither vision nor GPS."""
        if not self.by_epoch:
            self._climb.append((now_ns, from_home))
        for epoch in self._slack_m:
            self._slack_m[epoch] += _SLACK_SHARE * travel_m + _SLACK_M_S * adrift_s

    def note_false_step(self, epoch: int, T_HW: LevelTransform, ours: Bearings) -> None:
        """W has jumped with no cause, so home stays where it is in H."""
        self.by_epoch[epoch] = replace(_foothold(epoch, T_HW, ours), follows_climb=False)

    def bearings(
        self, epoch: int, T_HW: LevelTransform, position: Vec3, climb: ClimbPoint | None, ours: Bearings
    ) -> Bearings:
        """What this W makes of `ours`."""
        if epoch not in self.by_epoch:
            self.by_epoch[epoch] = _foothold(epoch, T_HW, ours)
        elif self._epoch not in (epoch, None) and not self._is_plausible(epoch, T_HW, position, ours):
            self.disowned.add(epoch)
            self.note_false_step(epoch, T_HW, ours)
        self._epoch = epoch
        self._slack_m[epoch] = _SLACK_M
        foothold = self.by_epoch[epoch]
        if len(self.by_epoch) > _REMEMBERED_EPOCHS:
            del self.by_epoch[list(self.by_epoch)[1]]  # the first is the one that saw the take-off

        if climb and foothold.follows_climb and (drift := self._drift_at(climb.t_ns)) is not None:
            home_W = climb.p_WS - T_HW.inverse().turn(raised(drift, 0.0))
            foothold = replace(foothold, home_W=(*point(home_W)[:2], foothold.home_W[2]))
            self.by_epoch[epoch] = foothold
        return _bearings(foothold, T_HW)

    def _is_plausible(self, epoch: int, T_HW: LevelTransform, position: Vec3, ours: Bearings) -> bool:
        """Ground that only looks the same would move us further than H can have slipped."""
        theirs = _bearings(self.by_epoch[epoch], T_HW)
        here, there = (each.steady_turn * level_of(position - each.home) for each in (ours, theirs))
        return abs(there - here) < self._slack_m[epoch]

    def _drift_at(self, t_ns: int) -> complex | None:
        """From home, by the autopilot. Low in the climb it has not had time to be far out."""
        if self._climb_drift is None or self._climb_drift[0] != t_ns:
            if not self._climb or not self._climb[0][0] <= t_ns <= self._climb[-1][0]:
                return None
            self._climb_drift = t_ns, min(self._climb, key=lambda each: abs(each[0] - t_ns))[1]
        return self._climb_drift[1]


def _foothold(epoch: int, T_HW: LevelTransform, ours: Bearings) -> Foothold:
    home_W = point(T_HW.inverse()(ours.home))
    return Foothold(epoch, home_W, cmath.phase(ours.steady_turn) + T_HW.yaw, ours.slipped)


def _bearings(foothold: Foothold, T_HW: LevelTransform) -> Bearings:
    steady_turn = cmath.rect(1.0, foothold.steady_yaw - T_HW.yaw)
    return Bearings(T_HW(np.array(foothold.home_W)), steady_turn, foothold.slipped)
