"""Numbers as bytes, for the estimator's messages. See docs/estimator.md#messages.

A message has two parts. What is as good as noise goes plainly, and what is predictable is packed by zstd.
Reading checks every size and value, and raises `Malformed`.
"""

import math
import operator
import struct
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import zstandard

from onboard.slam.arrays import Array

MAX_PACKED_BYTES = 2**20  # before compression

_PLAIN_LENGTH = struct.Struct("<I")
# Nearly all the gain is from Huffman codes: a short match would cost more than the bytes that it saves.
_COMPRESSION = zstandard.ZstdCompressionParameters.from_level(1, min_match=7)
_LARGEST_VALUE = 1e12
_LARGEST_HALF = 65000.0
_LARGEST_INTEGER = 2**62
_LONGEST_STEP = {"H": 2**16 - 1, "I": 2**32 - 1}


class Malformed(Exception):
    """The bytes are not a message of this version."""


def require(condition: object, fault: str) -> None:
    if not condition:
        raise Malformed(fault)


class PartWriter:
    """Forms are those of `struct`, and all is little-endian."""

    def __init__(self) -> None:
        self.data = bytearray()

    def integers(self, form: str, *values: int) -> None:
        self.data += struct.pack("<" + form, *values)

    def array(self, dtype: str, values: Array | Sequence[Any]) -> None:
        self.data += np.asarray(values, dtype).tobytes()

    def halves(self, values: Array) -> None:
        self.data += as_halves(values).tobytes()

    def series(self, form: str, values: Array) -> None:
        """A count, and each integer's step from the last. A step that `form` cannot hold follows in full."""
        integers, longest = values.tolist(), _LONGEST_STEP[form]
        steps = list(map(operator.sub, integers, [0, *integers]))
        short = [step if 0 < step <= longest else 0 for step in steps]
        leaps = [step for step in steps if not 0 < step <= longest]
        self.integers(f"H{len(short)}{form}{len(leaps)}q", len(short), *short, *leaps)


class PartReader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    @property
    def finished(self) -> bool:
        return self._at == len(self._data)

    def take(self, size: int) -> bytes:
        start, self._at = self._at, self._at + size
        require(self._at <= len(self._data), "cut short")
        return self._data[start : self._at]

    def integers(self, form: str) -> tuple[int, ...]:
        return self._unpack("<" + form)

    def scalars(self, form: str) -> tuple[float, ...]:
        values = self._unpack("<" + form)
        require(math.hypot(*values) < _LARGEST_VALUE, "a value that is not finite")
        return values

    def array(self, dtype: str, *shape: int) -> Array:
        """It is read-only, and its values are not checked."""
        return np.ndarray(shape, dtype, self.take(np.dtype(dtype).itemsize * math.prod(shape)))

    def floats(self, *shape: int) -> Array:
        return np.array(self.scalars(f"{math.prod(shape)}f")).reshape(shape)

    def halves(self, *shape: int) -> Array:
        return from_halves(self.array("<f2", *shape))

    def series(self, form: str) -> list[int]:
        (count,) = self.integers("H")
        short = self.integers(f"{count}{form}")
        leaps = iter(self.integers(f"{short.count(0)}q"))
        values = list(accumulate([step or next(leaps) for step in short]))
        require_modest(values)
        return values

    def _unpack(self, form: str) -> tuple[Any, ...]:
        return struct.unpack(form, self.take(struct.calcsize(form)))


class Writer:
    def __init__(self) -> None:
        self.plain, self.packed = PartWriter(), PartWriter()
        self._block_ends: list[int] = []

    def end_block(self) -> None:
        """What is packed from here on has other statistics, and gets a Huffman code of its own."""
        self._block_ends.append(len(self.packed.data))

    def columns(self, table: Array) -> None:
        """Rows of 16-bit numbers. The high bytes of a column are alike, and the low ones are noise."""
        octets = np.ascontiguousarray(table).view(np.uint8)
        self.plain.data += octets[:, 0::2].tobytes()
        self.packed.data += octets[:, 1::2].T.tobytes()

    def finish(self) -> bytes:
        return _PLAIN_LENGTH.pack(len(self.plain.data)) + self.plain.data + self._compressed()

    def _compressed(self) -> bytes:
        data = self.packed.data
        if not data:
            return b""
        stream = zstandard.ZstdCompressor(compression_params=_COMPRESSION).compressobj(len(data))
        frame, start = b"", 0
        for end in self._block_ends:
            frame += stream.compress(data[start:end]) + stream.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK)
            start = end
        return frame + stream.compress(data[start:]) + stream.flush()


class Reader:
    def __init__(self, data: bytes) -> None:
        require(len(data) >= _PLAIN_LENGTH.size, "cut short")
        end = _PLAIN_LENGTH.size + _PLAIN_LENGTH.unpack_from(data)[0]
        require(len(data) >= end, "cut short")
        self.plain = PartReader(data[_PLAIN_LENGTH.size : end])
        self.packed = PartReader(_decompressed(data[end:]))

    @property
    def finished(self) -> bool:
        return self.plain.finished and self.packed.finished

    def columns(self, dtype: str, rows: int, width: int) -> Array:
        low, high = self.plain.array("u1", rows, width), self.packed.array("u1", width, rows)
        octets = np.empty((rows, 2 * width), np.uint8)
        octets[:, 0::2], octets[:, 1::2] = low, high.T
        return octets.view(dtype)


def as_halves(values: Array) -> Array:
    return np.minimum(np.maximum(values, -_LARGEST_HALF), _LARGEST_HALF).astype("<f2")


def from_halves(halves: Array) -> Array:
    require(np.count_nonzero(np.isfinite(halves)) == halves.size, "a value that is not finite")
    return halves.astype(float)


def require_modest(integers: Sequence[int]) -> None:
    """So that the difference of any two fits 64 bits."""
    require(max(map(abs, integers), default=0) < _LARGEST_INTEGER, "a huge integer")


def _decompressed(frame: bytes) -> bytes:
    if not frame:
        return b""
    try:
        require(0 < zstandard.frame_content_size(frame) <= MAX_PACKED_BYTES, "a packed part of no fit size")
        return zstandard.ZstdDecompressor().decompress(frame, allow_extra_data=False)
    except zstandard.ZstdError as error:
        raise Malformed("a damaged packed part") from error
