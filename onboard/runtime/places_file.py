"""The atlas's places on disk, where the next process of the same flight finds them.

Each record is a version, a length, a checksum, and the arrays of one keepsake in MessagePack.
"""

import struct
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard.slam.places.store import Keepsake

VERSION = 1
_HEADER = struct.Struct("<BII")


class PlacesFile:
    """It is only appended to, so a kill spoils no more than the last record. The log reports a bad disk."""

    def __init__(self, folder: Path, index: int) -> None:
        self._path = folder / f"uav{index}.places"

    def read(self) -> list[Keepsake]:
        """All up to the first record that is not sound, where the file is cut so that it can go on."""
        keepsakes: list[Keepsake] = []
        with suppress(OSError), self._path.open("r+b") as file:
            sound_bytes = 0
            while len(header := file.read(_HEADER.size)) == _HEADER.size:
                version, size, checksum = _HEADER.unpack(header)
                if version != VERSION or not size or zlib.crc32(body := file.read(size)) != checksum:
                    break
                keepsakes.append(_built(Keepsake, msgspec.msgpack.decode(body)))
                sound_bytes = file.tell()
            file.truncate(sound_bytes)
        return keepsakes

    def append(self, keepsakes: Iterable[Keepsake]) -> None:
        for keepsake in keepsakes:
            body = msgspec.msgpack.encode(_arrays(keepsake))
            with suppress(OSError), self._path.open("ab") as file:
                file.write(_HEADER.pack(VERSION, len(body), zlib.crc32(body)) + body)

    def discard(self) -> None:
        with suppress(OSError):
            self._path.unlink()


def _arrays(value: Any, name: str = "") -> dict[str, Any]:
    if not is_dataclass(value):
        array = np.asarray(value)
        return {name: (array.dtype.str, array.shape, array.tobytes())}
    parts = (_arrays(getattr(value, each.name), f"{name}.{each.name}") for each in fields(value))
    return {key: array for part in parts for key, array in part.items()}


def _built(kind: Any, arrays: Any, name: str = "") -> Any:
    if not is_dataclass(kind):
        dtype, shape, data = arrays[name]
        array = np.frombuffer(data, dtype).reshape(shape)
        return int(array) if kind is int else array.copy()
    assert isinstance(kind, type)
    return kind(**{each.name: _built(each.type, arrays, f"{name}.{each.name}") for each in fields(kind)})
