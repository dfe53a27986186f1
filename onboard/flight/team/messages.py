"""What the aircraft's flight logics tell each other, several times a second.

Each report holds its author's whole state, so a lost one is made good by the next. It is MessagePack
with single-precision floats; the bounds in the types refuse what is absurd or not finite.
"""

import struct
from typing import Annotated, Any, Literal, NamedTuple, Self

import msgspec
import numpy as np
from msgspec import Meta, Struct
from msgspec.structs import replace

from formation.autopilot import Directive, GlobalPosition
from formation.controller import Goal, Metres, Point, Radians, Rate, StereoRig, Velocity
from formation.geometry import LevelTransform, pattern
from formation.settings import AngleDeg, BaselineM, SpeedMS
from onboard.flight.faults import Cause
from onboard.flight.state import Phase, Stage

VERSION = 4
MAX_BYTES = 2048
_LONGEST_TEXT = 100
PHASES = tuple(Phase)

Aircraft = Annotated[int, Meta(ge=0, le=5)]
Group = Annotated[tuple[Aircraft, ...], Meta(max_length=6)]
Team = Annotated[tuple[Aircraft, ...], Meta(min_length=2, max_length=6)]
Count = Annotated[int, Meta(ge=0, lt=2**32)]
Seconds = Annotated[float, Meta(ge=0, le=1e4)]
Trouble = tuple[Aircraft, Annotated[str, Meta(max_length=_LONGEST_TEXT)]]  # where it began, and in words

# The version; the report's author, and its serial number; when it held, on the sender's clock.
_HEADER = struct.Struct("<BBIq")
_FLOAT32 = struct.Struct(">Bf")


def trouble_of(cause: Cause) -> Trouble:
    return cause.aircraft, cause.text[:_LONGEST_TEXT]


class _Part(Struct, frozen=True, array_like=True):
    pass


class Progress(NamedTuple):
    """Orders plans: the greater is the newer."""

    generation: Count = 0  # grows each time the formation gathers
    step: Count = 0  # how many steps are done
    leg: Count = 0  # how many legs of the next step have begun


class Place(_Part, frozen=True):
    """WGS 84."""

    latitude_e7: Annotated[int, Meta(ge=-900_000_000, le=900_000_000)]
    longitude_e7: Annotated[int, Meta(ge=-1_800_000_000, le=1_800_000_000)]
    altitude_m: Metres

    @classmethod
    def of(cls, where: GlobalPosition) -> Self:
        return cls(round(where.latitude_deg * 1e7), round(where.longitude_deg * 1e7), where.altitude_m)

    def on_earth(self) -> GlobalPosition:
        return GlobalPosition(self.latitude_e7 * 1e-7, self.longitude_e7 * 1e-7, self.altitude_m)


class Plan(_Part, frozen=True):
    """The formation's state in G, the frame of the steps. Any aircraft can lead on from its copy."""

    progress: Progress
    epoch: Count
    yaw_GW: Radians
    shift_GW: Point
    origin: Place | None  # of G
    shape: Literal["line", "ring"]
    slots: Team  # who was given each slot
    members: Team  # who still flies in one. The first leads
    gather_s: Seconds  # the time allowed for flying to the slots
    gathered_s: Seconds  # and how much of it has gone
    rig: StereoRig
    goal: Goal
    dwelt_s: Seconds = 0.0  # at the end of the leg under way
    homeward: bool = False  # its legs are those of the way home
    retraces: bool = False  # and that is the way that it came
    recall: Trouble | None = None  # why, if that is not one of the steps
    descending: bool = False  # the last leg has begun
    landing: bool = False  # and is flown: each aircraft lands alone

    @property
    def T_GW(self) -> LevelTransform:
        return LevelTransform(self.yaw_GW, np.array(self.shift_GW))

    @property
    def pattern(self) -> dict[int, complex]:
        """The place of each aircraft that was given a slot, in baselines from the centre."""
        return pattern(self.shape, self.slots)

    def on_next_leg(self, goal: Goal) -> Self:
        progress = self.progress._replace(leg=self.progress.leg + 1)
        return replace(self, progress=progress, goal=goal, dwelt_s=0.0)


class Tuning(_Part, frozen=True):
    """The settings that can change in flight."""

    angle_deg: AngleDeg
    baseline_m: BaselineM | None
    min_baseline_m: BaselineM
    max_baseline_m: BaselineM
    speed_m_s: SpeedMS


class Sighting(_Part, frozen=True):
    """The author's body in the shared frame, by its own estimate."""

    epoch: Count
    p_W: Point
    yaw_WH: Radians
    depth_m: Metres
    home_W: Point


class Report(_Part, frozen=True, kw_only=True):
    """One aircraft's state."""

    phase_number: Annotated[int, Meta(ge=0, lt=len(PHASES))]
    stage: Stage
    trouble: Trouble | None  # why it is unfit to fly with, or why its flight has ended
    recall: Trouble | None  # why it asks the formation to go home
    met_shore: bool
    directive: tuple[Count, Directive]  # the operator's newest, and its number
    still: bool  # it holds, and has stopped
    fallen_out: bool  # of the plan that `progress` names

    hears: Group  # directly or through others
    hears_directly: Group
    proposal: Group  # the members that it would gather with now

    settings: Annotated[tuple[Count, ...], Meta(max_length=16)]  # checksums
    steps_given: Count
    steps_checksum: tuple[Count, Count]  # how many steps it covers, and their checksum
    progress: Progress
    revision: Count  # of its tuning

    p_H: Point  # in its own H, which goes on when vision does not
    v_H: Velocity
    yaw: Radians
    altitude_m: Metres  # above its take-off point
    height_m: Metres  # above the ground
    lag_m: Metres  # behind where it should be
    aided: bool
    sighting: Sighting | None
    gps: Place | None
    ranges: Annotated[tuple[tuple[Aircraft, Metres, Rate], ...], Meta(max_length=5)]  # for a peer with none

    tuning: Tuning | None = None  # while a peer's is older
    plan: Plan | None = None  # from the leader, and from any aircraft while a peer's is older

    @property
    def phase(self) -> Phase:
        return PHASES[self.phase_number]

    @property
    def fit(self) -> bool:
        return self.trouble is None

    @property
    def ended(self) -> bool:
        """It has left the formation for good."""
        return self.landing or self.phase is Phase.RETURNING

    @property
    def landing(self) -> bool:
        return self.phase in (Phase.LANDING, Phase.LANDED)


class Header(NamedTuple):
    """An aircraft that passes a report on gives it a new header, and leaves its bytes as they are."""

    author: int
    serial: int
    t_ns: int


_DECODER = msgspec.msgpack.Decoder(Report)


def encode(report: Report) -> bytes:
    return msgspec.msgpack.encode(_narrowed(msgspec.to_builtins(report, enc_hook=np.generic.item)))


def decode(body: bytes) -> Report | None:
    """None for anything but a sound report."""
    try:
        report = _DECODER.decode(body)
    except (msgspec.DecodeError, UnicodeDecodeError):
        return None
    plan = report.plan
    if plan and not (len(set(plan.slots)) == len(plan.slots) and set(plan.members) <= set(plan.slots)):
        return None
    return report


def wrap(header: Header, body: bytes) -> bytes:
    return _HEADER.pack(VERSION, *header) + body


def unwrap(payload: bytes) -> tuple[Header, bytes] | None:
    """None for anything but a message of this version."""
    if not _HEADER.size < len(payload) <= MAX_BYTES or payload[0] != VERSION:
        return None
    return Header._make(_HEADER.unpack_from(payload)[1:]), payload[_HEADER.size :]


def _narrowed(values: Any) -> list[Any]:
    """msgspec reads MessagePack's 32-bit floats, but writes only 64-bit ones."""
    narrowed = list(values)
    for k, value in enumerate(narrowed):
        if type(value) is float:
            narrowed[k] = msgspec.Raw(_FLOAT32.pack(0xCA, value))
        elif type(value) in (list, tuple):
            narrowed[k] = _narrowed(value)
    return narrowed
