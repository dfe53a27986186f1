"""What every kind of autopilot looks like from the bench, and the MAVLink coding that they share."""

from collections import deque
from enum import Enum
from functools import cache
from typing import Any, Protocol

from pymavlink.dialects.v20 import common as mavlink

from hil.autopilot.streams import Fields
from hil.sensors.avionics import FlightSensors
from onboard.slam.arrays import Array

_UNREAD_MESSAGES = 1000


class Port(Enum):
    """An autopilot forwards between the two."""

    COMPANION = "companion"
    GROUND = "ground station"

    @property
    def other(self) -> "Port":
        return Port.GROUND if self is Port.COMPANION else Port.COMPANION


class Board(Protocol):
    """The embedded autopilot, PX4's SITL, or a flight controller on a cable."""

    def step(self, sensors: FlightSensors) -> Array:
        """Give it one step's sensors, and get its four motor commands."""

    def write(self, port: Port, data: bytes) -> None: ...

    def read(self, port: Port) -> list[bytes]:
        """What it has sent since the last call, in whole messages."""

    def close(self) -> None: ...


class Outbox:
    """The messages that wait to be read on each port. Where nobody reads, the oldest are dropped."""

    def __init__(self) -> None:
        self._unread: dict[Port, deque[bytes]] = {port: deque(maxlen=_UNREAD_MESSAGES) for port in Port}

    def put(self, port: Port, message: bytes) -> None:
        self._unread[port].append(message)

    def take(self, port: Port) -> list[bytes]:
        messages = list(self._unread[port])
        self._unread[port].clear()
        return messages


class Codec:
    """One component's end of a MAVLink 2 stream."""

    def __init__(self, system: int, component: int) -> None:
        self._mavlink = mavlink.MAVLink(None, system, component)
        self._mavlink.robust_parsing = True

    def encode(self, name: str, fields: Fields) -> bytes:
        """Fields left out are zero."""
        kind, blank = _message_kind(name)
        texts = {key: value.encode() for key, value in fields.items() if isinstance(value, str)}
        data: bytes = kind(**blank | fields | texts).pack(self._mavlink)
        self._mavlink.seq = (self._mavlink.seq + 1) % 256
        return data

    def decode(self, data: bytes) -> list[Any]:
        """The pymavlink messages that these bytes complete. Damaged ones are dropped."""
        return [each for each in self._mavlink.parse_buffer(data) or () if each.get_type() != "BAD_DATA"]


@cache
def _message_kind(name: str) -> tuple[Any, Fields]:
    kind = getattr(mavlink, f"MAVLink_{name.lower()}_message")
    lengths = dict(zip(kind.ordered_fieldnames, kind.array_lengths, strict=True))
    blank: Fields = {}
    for field, base in zip(kind.fieldnames, kind.fieldtypes, strict=True):
        blank[field] = b"" if base == "char" else [0] * lengths[field] if lengths[field] else 0
    return kind, blank
