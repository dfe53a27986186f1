"""Writes an MCAP file: zstd chunks with their indexes, and a summary at the end.

This redoes the library's writer on purpose, for speed, and makes the same file. The library builds each
message field by field, which takes several times as long, and a log has 300 messages a second.
"""

import struct
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import BinaryIO

from mcap import records
from mcap.data_stream import RecordBuilder
from mcap.opcode import Opcode
from mcap.writer import LIBRARY_IDENTIFIER, MCAP0_MAGIC
from zstandard import ZstdCompressor

_CHUNK_BYTES = 2**20
_COMPRESSION_LEVEL = 1  # on digits and base64, higher levels only take longer
_RECORD_HEAD_BYTES = 9  # opcode, length
_MESSAGE = struct.Struct("<BQHIQQ")  # opcode, length, channel, sequence, log time, publish time
_MESSAGE_OPCODE, _MESSAGE_FIELD_BYTES = int(Opcode.MESSAGE), _MESSAGE.size - _RECORD_HEAD_BYTES
_CRC_BYTES = 4


class McapWriter:
    """For one thread. It does not close the file."""

    def __init__(self, file: BinaryIO, metadata: records.Metadata) -> None:
        self._file = file
        self._compressor = ZstdCompressor(_COMPRESSION_LEVEL)
        self._chunk = bytearray()
        self._places = defaultdict[int, list[int]](list)  # by channel: each message's time, then its offset
        self._schemas: list[records.Schema] = []
        self._channels: list[records.Channel] = []
        self._chunk_indexes: list[records.ChunkIndex] = []
        self._counts = Counter[int]()
        file.write(MCAP0_MAGIC + _serialised([records.Header("", LIBRARY_IDENTIFIER)]))
        data = _serialised([metadata])
        self._metadata_index = records.MetadataIndex(offset=file.tell(), length=len(data), name=metadata.name)
        file.write(data)

    def add_channel(self, topic: str, schema_name: str, json_schema: bytes) -> int:
        """A channel of JSON messages, with a schema of its own. Returns its number."""
        number = len(self._channels) + 1
        schema = records.Schema(id=number, data=json_schema, encoding="jsonschema", name=schema_name)
        channel = records.Channel(
            id=number, topic=topic, message_encoding="json", metadata={}, schema_id=number
        )
        self._schemas.append(schema)
        self._channels.append(channel)
        self._chunk += _serialised([schema, channel])
        return number

    def add_message(self, channel: int, t_ns: int, data: bytes) -> None:
        chunk = self._chunk
        head = _MESSAGE.pack(_MESSAGE_OPCODE, _MESSAGE_FIELD_BYTES + len(data), channel, 0, t_ns, t_ns)
        self._places[channel] += t_ns, len(chunk)
        chunk += head
        chunk += data
        if len(chunk) > _CHUNK_BYTES:
            self._end_chunk()

    def flush(self) -> None:
        self._end_chunk()
        self._file.flush()

    def finish(self) -> None:
        self._end_chunk()
        self._file.write(_serialised([records.DataEnd(0)]))
        groups: dict[Opcode, Iterable[records.McapRecord]] = {
            Opcode.SCHEMA: self._schemas,
            Opcode.CHANNEL: self._channels,
            Opcode.STATISTICS: [self._statistics()],
            Opcode.CHUNK_INDEX: self._chunk_indexes,
            Opcode.ATTACHMENT_INDEX: [],
            Opcode.METADATA_INDEX: [self._metadata_index],
        }
        start, summary, offsets = self._file.tell(), b"", []
        for opcode, group in groups.items():
            data = _serialised(group)
            offsets.append(records.SummaryOffset(opcode, start + len(summary), len(data)))
            summary += data
        footer = records.Footer(summary_start=start, summary_offset_start=start + len(summary), summary_crc=0)
        checked = (summary + _serialised([*offsets, footer]))[:-_CRC_BYTES]
        self._file.write(checked + zlib.crc32(checked).to_bytes(_CRC_BYTES, "little") + MCAP0_MAGIC)

    def _end_chunk(self) -> None:
        if not self._places:
            return
        times = [t_ns for places in self._places.values() for t_ns in places[::2]]
        chunk = records.Chunk(
            compression="zstd",
            data=self._compressor.compress(self._chunk),
            message_start_time=min(times),
            message_end_time=max(times),
            uncompressed_crc=zlib.crc32(self._chunk),
            uncompressed_size=len(self._chunk),
        )
        start, data = self._file.tell(), _serialised([chunk])
        indexes, index_offsets = b"", {}
        for channel, places in self._places.items():
            index_offsets[channel] = start + len(data) + len(indexes)
            indexes += _message_index(channel, places)
            self._counts[channel] += len(places) // 2
        self._chunk_indexes.append(
            records.ChunkIndex(
                message_start_time=chunk.message_start_time,
                message_end_time=chunk.message_end_time,
                chunk_start_offset=start,
                chunk_length=len(data),
                message_index_offsets=index_offsets,
                message_index_length=len(indexes),
                compression=chunk.compression,
                compressed_size=len(chunk.data),
                uncompressed_size=chunk.uncompressed_size,
            )
        )
        self._chunk.clear()
        self._places.clear()
        self._file.write(data + indexes)

    def _statistics(self) -> records.Statistics:
        return records.Statistics(
            attachment_count=0,
            channel_count=len(self._channels),
            channel_message_counts=self._counts,
            chunk_count=len(self._chunk_indexes),
            message_count=self._counts.total(),
            message_start_time=min((each.message_start_time for each in self._chunk_indexes), default=0),
            message_end_time=max((each.message_end_time for each in self._chunk_indexes), default=0),
            metadata_count=1,
            schema_count=len(self._schemas),
        )


def _message_index(channel: int, places: list[int]) -> bytes:
    body = struct.pack(f"<HI{len(places)}Q", channel, 8 * len(places), *places)
    return struct.pack("<BQ", Opcode.MESSAGE_INDEX, len(body)) + body


def _serialised(some: Iterable[records.McapRecord]) -> bytes:
    builder = RecordBuilder()
    for record in some:
        record.write(builder)
    return builder.end()
