"""Walks an MCAP file from the front, so that one cut short needs no index and no repair.

The library's own reader parses every record in full, which takes several times as long as this.
"""

import io
import struct
from collections.abc import Container, Iterator
from functools import lru_cache
from pathlib import Path
from typing import BinaryIO, NamedTuple

from mcap.data_stream import ReadDataStream
from mcap.exceptions import McapError
from mcap.opcode import Opcode
from mcap.records import Channel, Chunk, Metadata
from mcap.stream_reader import MAGIC_SIZE, get_chunk_data_stream, read_magic
from zstandard import ZstdError

DAMAGE = (McapError, ZstdError, struct.error, ValueError, OverflowError, KeyError)  # what a scan may raise

_MAX_RECORD_BYTES = 256 * 2**20
_RECORD = struct.Struct("<BQ")  # opcode, length
_MESSAGE = struct.Struct("<HIQQ")  # channel, sequence, log time, publish time
_MESSAGE_OPCODE = int(Opcode.MESSAGE)

Place = tuple[int, int, int]  # a record's offset in the file; the data's start and end in its `_contents`


class RawMessage(NamedTuple):
    topic: str
    t_ns: int
    data: memoryview
    place: Place


def find_metadata(path: Path, name: str) -> Metadata | None:
    """We write it first, but a tool that rewrites the file may put it anywhere."""
    with path.open("rb") as file:
        read_magic(ReadDataStream(file))
        while (head := _read_head(file))[0] != Opcode.DATA_END:
            opcode, length = head
            if opcode != Opcode.METADATA:
                file.seek(length, io.SEEK_CUR)
            elif (metadata := Metadata.read(_stream(_read_body(file, length)))).name == name:
                return metadata
    return None


def messages(path: Path, wanted: Container[str] | None = None) -> Iterator[RawMessage]:
    """Each message in turn, or those on the `wanted` topics.

    If the data do not end properly, one of `DAMAGE` follows the last good one.
    """
    topics: dict[int, str] = {}
    with path.open("rb") as file:
        offset = file.seek(MAGIC_SIZE)
        while (record := _read_record(file))[0] != Opcode.DATA_END:
            chunk = _contents(*record)
            end, size = 0, len(chunk)
            while end < size:
                opcode, length = _RECORD.unpack_from(chunk, end)
                start = end + _RECORD.size
                end = start + length
                if opcode == _MESSAGE_OPCODE:
                    channel_id, _, t_ns, _ = _MESSAGE.unpack_from(chunk, start)
                    topic = topics[channel_id]
                    if wanted is None or topic in wanted:
                        start += _MESSAGE.size
                        yield RawMessage(topic, t_ns, chunk[start:end], (offset, start, end))
                elif opcode == Opcode.CHANNEL:
                    channel = Channel.read(_stream(chunk[start:end]))
                    topics[channel.id] = channel.topic
            offset = file.tell()


def message_at(path: Path, place: Place) -> memoryview:
    """The data of a message that `messages` has passed."""
    offset, start, end = place
    return _chunk_at(path, offset, path.stat().st_mtime_ns)[start:end]


@lru_cache(maxsize=8)  # one for each aircraft, and to spare
def _chunk_at(path: Path, offset: int, modified_ns: int) -> memoryview:
    with path.open("rb") as file:
        file.seek(offset)
        return _contents(*_read_record(file))


def _read_record(file: BinaryIO) -> tuple[int, bytes]:
    opcode, length = _read_head(file)
    return opcode, _read_body(file, length)


def _read_head(file: BinaryIO) -> tuple[int, int]:
    opcode, length = _RECORD.unpack(file.read(_RECORD.size))
    # No record has the opcode zero, but a power cut can leave a file's tail full of zeros.
    if not opcode or length > _MAX_RECORD_BYTES:
        raise ValueError("a record is damaged")
    return opcode, length


def _read_body(file: BinaryIO, length: int) -> bytes:
    if len(body := file.read(length)) < length:
        raise ValueError("a record is cut short")
    return body


def _contents(opcode: int, body: bytes) -> memoryview:
    """A chunk's records. Channels and messages may also stand outside any chunk, each as its own."""
    if opcode in (Opcode.CHANNEL, Opcode.MESSAGE):
        return memoryview(_RECORD.pack(opcode, len(body)) + body)
    if opcode != Opcode.CHUNK:
        return memoryview(b"")
    chunk = Chunk.read(_stream(body))
    if chunk.uncompressed_size > _MAX_RECORD_BYTES:
        raise ValueError("a chunk's size is damaged")
    stream, length = get_chunk_data_stream(chunk, validate_crc=True)
    return memoryview(stream.read(length))


def _stream(body: bytes | memoryview) -> ReadDataStream:
    return ReadDataStream(io.BytesIO(body))
