"""Who is flying the aircraft, from PX4's heartbeats and the sticks that it reports.

A mode that is neither ours nor a failsafe was chosen by a person, and PX4 stays in it. Hold is
QGroundControl's Pause, which they end by choosing Offboard; any other mode is theirs for good.

The hard case is a failsafe that falls back on Position or Altitude mode. There PX4 obeys the sticks, but does
not count them as a takeover: it returns to Offboard as soon as our setpoints do. So we watch the sticks
ourselves, and where we were not there to watch, we assume that they were moved.
"""

import math

import numpy as np

from formation.autopilot import Control, Mode, Vec3
from formation.px4.messages import Heartbeat

_MOVED = 0.1  # of the travel from the middle to the end. PX4's own dead zone is as wide
_LISTENING_NS = 500_000_000  # to be sure that no transmitter is on
_TRANSMITTER_SILENCE_NS = 1_000_000_000


class Takeover:
    def __init__(self, now_ns: int) -> None:
        self._heartbeat: Heartbeat | None = None
        self._taken = False
        self._asked_to_land = False
        self._resting_sticks: Vec3 | None = None  # where they were while PX4 did not obey them
        self._sticks_moved = False
        self._sticks_ns = -math.inf
        self._had_transmitter = False  # in this flight
        self._missed_until_ns: int | None = now_ns  # None once PX4 has been seen not to obey the sticks
        self._mode_is_known = False  # since then

    @property
    def control(self) -> Control:
        heartbeat = self._heartbeat
        if heartbeat is None or not heartbeat.armed:
            return Control.NOBODY
        if self._taken:
            return Control.PERSON
        if heartbeat.mode is Mode.OFFBOARD:
            return Control.COMPANION
        if heartbeat.mode is Mode.LAND and self._asked_to_land:
            return Control.LANDING
        if heartbeat.mode is Mode.HOLD and not heartbeat.failsafe:
            return Control.PAUSED
        return Control.FAILSAFE

    @property
    def suspected(self) -> bool:
        """The sticks have moved, and the next heartbeat will say whether PX4 obeys them."""
        return self._sticks_moved

    def undecided(self, now_ns: int) -> bool:
        """We have missed something, and cannot yet tell whether it was a takeover."""
        if self._missed_until_ns is None or self._taken:
            return False
        return not self._mode_is_known or now_ns - self._missed_until_ns < _LISTENING_NS

    def transmitter_lost(self, now_ns: int) -> bool:
        return self._had_transmitter and now_ns - self._sticks_ns > _TRANSMITTER_SILENCE_NS

    def note_landing_request(self) -> None:
        self._asked_to_land = True

    def note_gap(self, now_ns: int) -> None:
        """PX4's messages have been lost for long enough to hide a takeover."""
        self._missed_until_ns, self._mode_is_known = now_ns, False

    def hear_heartbeat(self, heartbeat: Heartbeat) -> None:
        self._heartbeat, self._mode_is_known = heartbeat, True
        if not heartbeat.armed:
            self._taken = self._asked_to_land = self._had_transmitter = False
        if not (heartbeat.armed and heartbeat.obeys_sticks):
            self._resting_sticks, self._sticks_moved, self._missed_until_ns = None, False, None
        if self.control is Control.FAILSAFE and (self._sticks_moved or not heartbeat.failsafe):
            self._taken = True

    def hear_sticks(self, now_ns: int, sticks: Vec3) -> None:
        self._sticks_ns, self._had_transmitter = now_ns, True
        if self._resting_sticks is None:
            self._resting_sticks = sticks
        unwatched = self._missed_until_ns is not None
        if unwatched or np.abs(sticks - self._resting_sticks).max() > _MOVED:
            self._sticks_moved = True
        if self._sticks_moved and self._mode_is_known and self._heartbeat and self._heartbeat.obeys_sticks:
            self._taken = self._heartbeat.armed
