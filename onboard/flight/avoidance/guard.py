"""The one guard: every mode's velocity goes through it. See docs/safety.md#the-guard.

Each danger is a limit on the velocity along one direction, and the guard gives a velocity near the wanted
one that keeps them all. Where they conflict, those that keep us from adding speed towards a closing peer,
the fence, the ceiling or the ground come first. Standing still keeps those, so they can always be kept.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from formation.autopilot import Vec3
from formation.geometry import flattened, length, raised
from formation.motion import approach_speed, shorten, stopping_speed
from onboard.flight.avoidance.ranges import Separation
from onboard.flight.avoidance.tracks import Track
from onboard.flight.situation import Situation

_UP = np.array([0.0, 0.0, 1.0])
_HORIZON_M = 40.0  # nothing further off can matter yet
_NEAR_M = 20.0
CLOSING_M_S = 0.3  # a slower change of the range may be noise

_REACTION_S, _BRAKING_M_S2 = 0.5, 1.6  # gentler than those of the alarm, so that the guard acts first
# In guard distances. The formation's least baseline is 1.25 of them, and must be left alone.
_CLEARANCE, _FELLOW_CLEARANCE, _LANDING_CLEARANCE = 1.25, 1.1, 1.15
_ESCAPE_M = 0.8  # beyond the guard distance, so that the alarm clears
_RETREAT_M_S, _FASTEST_RETREAT_M_S = 1.5, 6.0
_FENCE_MARGIN_M = 2.0
_BLIND_MARGIN_M, _INWARDS_M_S = 30.0, 2.0
_LOWEST_DIVE_M = 4.0

_LEVEL_M = 1.0  # within this, neither aircraft is above the other
_PARTED_M = 3.5
_CLIMB_M_S, _SINK_M_S = 1.5, 1.0
_PASSING_M, _PASSING_S = 6.0, 2.5  # how far ahead we begin to go over a peer
_DRIFT_WARNING_S = 8.0
_SIDESTEP_M_S = 1.5

_SWEEPS = 8
_SLACK_M_S = 0.02


class Limit(NamedTuple):
    """The velocity along this unit vector may be at most so much. A negative bound pushes the other way."""

    direction: Vec3
    bound_m_s: float


def guarded(wanted: Vec3, now: Situation, berth_m: float | None = None) -> Vec3:
    """The velocity to fly. `berth_m` is given in a landing, where we part sideways and not in height."""
    walls = list(_fence(now, wanted))
    pushes = [] if now.aided else list(_room_to_drift(now))
    escapes: list[Limit] = []  # from peers that will not do their half, so these outrank the pushes
    velocity = wanted
    tracks = now.tracks if now.settings.safety.separation_guard else {}
    for peer, track in tracks.items():
        separation = track.separation
        if separation is None or separation.range_m > _HORIZON_M:
            continue
        allowed_m_s = _allowed_closing(separation.range_m - _clearance_m(now, peer, track))
        closing_m_s = -separation.rate_m_s
        if track.bearing_known:
            towards = track.offset / length(track.offset)
            bound_m_s = allowed_m_s + _receding(track, float(towards @ now.velocity) - closing_m_s)
            # One that a person or PX4 flies cannot be outrun, so the acceleration is better spent on height.
            retreat_m_s = _RETREAT_M_S if track.released else _FASTEST_RETREAT_M_S
            pushes.append(Limit(towards, max(bound_m_s, -retreat_m_s)))
            if closing_m_s > CLOSING_M_S:
                walls.append(Limit(towards, max(float(towards @ wanted), 0.0)))
        elif closing_m_s > -CLOSING_M_S:
            velocity = _slowed(velocity, track, max(allowed_m_s, 0.0))

        threatened = _threatens(track, separation, allowed_m_s)
        if threatened or (berth_m is None and _level_is_unsafe(now, peer, track, separation, wanted)):
            does_its_half = track.report is not None and not track.released
            if does_its_half:
                pushes += _parting(now, peer, track)
            else:
                escapes += _parting(now, peer, track)
        if berth_m is not None and _crowds(now, track, berth_m) and not wanted.any():
            pushes += _sidestep(now, track)
    return _nearest(velocity, pushes + escapes, walls)


def crowding(now: Situation, berth_m: float) -> bool:
    """Whether a peer is too near to the ground below us for a landing."""
    guards = now.settings.safety.separation_guard
    return guards and any(_crowds(now, track, berth_m) for track in now.tracks.values())


def _nearest(velocity: Vec3, pushes: list[Limit], walls: list[Limit]) -> Vec3:
    """Project onto each limit in turn, so the later wins. What is left over a wall is taken off the speed."""
    limits = pushes + walls
    for _ in range(_SWEEPS):
        kept = True
        for direction, bound_m_s in limits:
            excess_m_s = float(direction @ velocity) - bound_m_s
            if excess_m_s > _SLACK_M_S:
                velocity, kept = velocity - direction * excess_m_s, False
        if kept:
            return velocity
    for direction, bound_m_s in walls:
        along_m_s = float(direction @ velocity)
        if along_m_s > bound_m_s + _SLACK_M_S:
            velocity = velocity * ((bound_m_s + _SLACK_M_S) / along_m_s)
    return velocity


def _receding(track: Track, by_range_m_s: float) -> float:
    """How fast a peer moves away. The range's rate lags our own speeding up, which would pass for that."""
    if track.report is None:
        return by_range_m_s
    return min(by_range_m_s, math.hypot(*track.report.v_H))


def _slowed(velocity: Vec3, track: Track, allowed_m_s: float) -> Vec3:
    """With no bearing, a peer may lie straight ahead whichever way we go. One that we hear has a level."""
    if track.report is None:
        return shorten(velocity, allowed_m_s)
    slowed = shorten(flattened(velocity), allowed_m_s)
    climb_m_s, their_climb_m_s = float(velocity[2]), track.report.v_H[2]
    if track.above_m > _LEVEL_M:
        climb_m_s = min(climb_m_s, allowed_m_s + max(their_climb_m_s, 0.0))
    elif track.above_m < -_LEVEL_M:
        climb_m_s = max(climb_m_s, -allowed_m_s + min(their_climb_m_s, 0.0))
    slowed[2] = climb_m_s
    return slowed


def _allowed_closing(room_m: float, braking_m_s2: float = _BRAKING_M_S2) -> float:
    """The speed from which we can react and stop within this room. With less than none, we must back away."""
    if room_m < 0:
        return max(room_m / _REACTION_S, -_RETREAT_M_S)
    return stopping_speed(room_m, braking_m_s2, _REACTION_S)


def _fence(now: Situation, wanted: Vec3) -> Iterator[Limit]:
    safety, braking_m_s2 = now.settings.safety, 0.7 * now.settings.limits.acceleration_m_s2

    def wall(outwards: Vec3, room_m: float) -> Limit:
        return Limit(outwards, _allowed_closing(max(room_m - _FENCE_MARGIN_M, 0.0), braking_m_s2))

    for room_m, outwards in now.outlook.way.fence.walls(now.outlook.place):
        if room_m < 2 * _HORIZON_M:
            yield wall(raised(outwards, 0.0), room_m)
    up_m = now.altitude_m
    if up_m > safety.ceiling_m - _HORIZON_M:
        yield wall(_UP, safety.ceiling_m - up_m)
    if now.height_m < _LOWEST_DIVE_M:
        yield Limit(-_UP, max(-float(wanted[2]), 0.0))


def _room_to_drift(now: Situation) -> Iterator[Limit]:
    """A blind aircraft does not know how far the gusts take it, so it comes down well inside the fence."""
    if now.height_m <= _LOWEST_DIVE_M:
        return
    fence = now.outlook.way.fence
    margin_m = min(_BLIND_MARGIN_M, fence.room_m(0j))
    for room_m, outwards in fence.walls(now.outlook.place):
        if room_m < margin_m:
            inwards_m_s = approach_speed(margin_m - room_m, _INWARDS_M_S, _BRAKING_M_S2)
            yield Limit(raised(outwards, 0.0), -inwards_m_s)


def _clearance_m(now: Situation, peer: int, track: Track) -> float:
    if track.too_close:
        return now.guard_m + _ESCAPE_M
    return now.guard_m * (_FELLOW_CLEARANCE if _flies_with_us(now, peer, track) else _CLEARANCE)


def _flies_with_us(now: Situation, peer: int, track: Track) -> bool:
    return track.report is not None and peer in now.roll.members and not track.released


def _threatens(track: Track, separation: Separation, allowed_m_s: float) -> bool:
    """One that may be adrift will not brake, so it is a threat sooner."""
    closing_m_s = -separation.rate_m_s
    if track.too_close or closing_m_s > max(allowed_m_s, CLOSING_M_S):
        return True
    return track.may_drift and closing_m_s > max(separation.range_m / _DRIFT_WARNING_S, CLOSING_M_S)


def _level_is_unsafe(now: Situation, peer: int, track: Track, separation: Separation, wanted: Vec3) -> bool:
    """Whether to keep off the peer's level before it is a threat."""
    if track.report and not track.down and not (now.aided and track.report.aided):
        # One of us will soon go with the wind, but keeps its height by the barometer.
        return separation.range_m < _NEAR_M
    speed_m_s = math.hypot(wanted[0], wanted[1])
    passes = speed_m_s > CLOSING_M_S and separation.rate_m_s < CLOSING_M_S
    if not passes or _flies_with_us(now, peer, track):
        return False
    if track.bearing_known:
        aside_m = abs(wanted[0] * track.offset[1] - wanted[1] * track.offset[0]) / speed_m_s
        if aside_m > _PARTED_M or wanted[:2] @ track.offset[:2] < -_PARTED_M * speed_m_s:
            return False
    return separation.range_m < _PASSING_M + _PASSING_S * speed_m_s


def _parting(now: Situation, peer: int, track: Track) -> list[Limit]:
    """Part in height, which needs no bearing."""
    above_m, outranks = track.above_m, now.index > peer
    if track.report is None:
        # It may have sunk, so the only way is over it. It may also be doing just as we do: so the higher
        # number goes twice as high, twice as fast.
        if above_m > _LEVEL_M:
            return []
        gap_m, top_m_s = (2 * _PARTED_M, 2.0) if outranks else (_PARTED_M, 1.0)
        return [Limit(-_UP, -_towards_level(gap_m + above_m, top_m_s))]
    if track.released and above_m < _LEVEL_M:  # it will not do its half
        return [Limit(-_UP, -_towards_level(_PARTED_M + _LEVEL_M + above_m, now.settings.limits.climb_m_s))]
    if _goes_above(now, peer, track):
        return [Limit(-_UP, -_towards_level(_PARTED_M + above_m, _CLIMB_M_S))]
    return [Limit(_UP, -_towards_level(_PARTED_M - above_m, _SINK_M_S))]


def _towards_level(short_m: float, top_m_s: float) -> float:
    """The least speed away from a peer's level when we are this far short of enough."""
    return approach_speed(short_m, top_m_s if short_m > 0 else math.inf, _BRAKING_M_S2)


def _goes_above(now: Situation, peer: int, track: Track) -> bool:
    """Both aircraft work this out, and get opposite answers."""
    assert track.report is not None
    if abs(track.above_m) > _LEVEL_M:
        return track.above_m < 0
    if now.aided != track.report.aided:  # an autopilot's failsafes descend, so the fitter goes above
        return now.aided
    members = now.roll.members
    if (now.index in members) != (peer in members):
        return now.index in members
    return track.report.landing or now.index > peer


def _crowds(now: Situation, track: Track, berth_m: float) -> bool:
    if track.separation is None or track.separation.range_m > _NEAR_M:
        return False
    if not track.may_drift:
        berth_m = 0.0
    if track.report is None:  # it may be straight below us, and we must be able to step aside before that
        return track.separation.range_m < max(berth_m, 2 * now.guard_m)
    if track.bearing_known:
        across_m = length(flattened(track.offset))
    else:  # its level is still known
        across_m = math.sqrt(max(track.separation.range_m**2 - track.above_m**2, 0.0))
    return across_m < max(berth_m, _LANDING_CLEARANCE * now.guard_m)


def _sidestep(now: Situation, track: Track) -> list[Limit]:
    """Level, and away. On a guessed bearing, only slowly and only while the range is not closing."""
    assert track.separation is not None
    across = flattened(track.offset)
    if length(across) < 0.1:
        across = np.array([1.0 if track.above_m > 0 else -1.0, 0.0, 0.0])
    if track.bearing_known:
        return [Limit(across / length(across), -_SIDESTEP_M_S)]
    if track.separation.rate_m_s < -CLOSING_M_S:
        return []
    room_m_s = _allowed_closing(track.separation.range_m - now.guard_m)
    return [Limit(across / length(across), -max(min(room_m_s, _SIDESTEP_M_S), 0.5))]
