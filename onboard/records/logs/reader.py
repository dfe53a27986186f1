"""Reads flight logs, whole or cut short."""

import math
import re
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar, cast

import msgspec

from onboard.records.logs import mcap_scan
from onboard.records.logs.header import METADATA_NAME, LogHeader
from onboard.records.logs.messages import FORMAT_VERSION, TOPICS, Command, CompressedImage, Message
from userfiles.errors import InputError

_M = TypeVar("_M", bound=Message)
_VERSIONS = [str(number) for number in range(1, FORMAT_VERSION + 1)]


@dataclass(frozen=True, slots=True)
class StoredImage:
    """Where an image is, so that it is read only when it is needed."""

    t_ns: int
    path: Path
    place: mcap_scan.Place

    def read(self) -> bytes:
        return _decode(mcap_scan.message_at(self.path, self.place), CompressedImage).data


@dataclass
class FlightLog:
    """One aircraft's flight: its first log, then those of any restarts of its process."""

    path: Path
    header: LogHeader
    cut_short: bool = False  # by a kill, a full disk or damage; all before that point is here
    images: list[StoredImage] = field(default_factory=list)
    _messages: defaultdict[type, list[Any]] = field(default_factory=lambda: defaultdict(list))

    def __getitem__(self, kind: type[_M]) -> list[_M]:
        """The messages of one kind, in the order in which they were logged."""
        return self._messages[kind]


def log_files(folder: Path) -> list[Path]:
    """In a run folder or any other; a restart's log comes after the one before it."""
    return sorted(folder.glob("*.mcap"), key=lambda path: (_part_number(path), path.name))


def read_logs(folder: Path, kinds: Collection[type[Message]]) -> dict[int, FlightLog]:
    """The logs in a folder, by aircraft, with only these kinds of message."""
    logs: dict[int, FlightLog] = {}
    for path in _logs_with_content(folder):
        header = read_header(path)
        if header.index in logs and _part_number(path) == 1:
            cause = f"is from uav{header.index}, and so is {logs[header.index].path.name}"
            raise InputError(path, cause, "Keep each flight's logs in a folder of their own.")
        rebooted = header.index in logs
        _read_messages(path, logs.setdefault(header.index, FlightLog(path, header)), kinds, rebooted)
    return dict(sorted(logs.items()))


def stream_logs(folder: Path, kinds: Collection[type[_M]]) -> Iterator[tuple[int, _M]]:
    """Each message of these kinds with its aircraft, in the order logged, where they are too many to keep."""
    for path in _logs_with_content(folder):
        index = read_header(path).index
        by_topic = _topics(index, kinds)
        with suppress(*mcap_scan.DAMAGE):  # all before the damage is good
            for message in mcap_scan.messages(path, by_topic):
                yield index, _decode(message.data, by_topic[message.topic])


def read_header(path: Path) -> LogHeader:
    fix = "Give a uavN.mcap that Longbase wrote."
    try:
        metadata = mcap_scan.find_metadata(path, METADATA_NAME)
    except mcap_scan.DAMAGE:
        raise InputError(path, "is empty, or is not an MCAP file", fix) from None
    if metadata is None:
        raise InputError(path, "is an MCAP file, but not a flight log", fix)
    if (version := metadata.metadata.get("version")) not in _VERSIONS:
        cause = f"has format version {version}, and this Longbase reads up to {FORMAT_VERSION}"
        raise InputError(path, cause, "Upgrade Longbase.")
    try:
        return LogHeader.from_metadata(metadata.metadata)
    except ValueError as error:
        raise InputError(
            path, f"its header is damaged ({error})", "Copy it from the aircraft again."
        ) from None


def _logs_with_content(folder: Path) -> list[Path]:
    """A restart onto a full disk leaves an empty one."""
    return [path for path in log_files(folder) if _part_number(path) == 1 or path.stat().st_size]


def _topics(index: int, kinds: Collection[type[_M]]) -> dict[str, type[_M]]:
    return {f"/uav{index}/{TOPICS[cast(type[Message], kind)]}": kind for kind in kinds}


def _part_number(path: Path) -> int:
    numbered = re.search(r"\.(\d+)\.mcap$", path.name)
    return int(numbered[1]) if numbered else 1


def _read_messages(path: Path, log: FlightLog, kinds: Collection[type[Message]], rebooted: bool) -> None:
    by_topic = _topics(log.header.index, kinds)
    try:
        for message in mcap_scan.messages(path, None if rebooted else by_topic):
            if rebooted:
                log[Command].append(Command(message.t_ns, "reboot", "the flight process restarted"))
                rebooted = False
            if (kind := by_topic.get(message.topic)) is CompressedImage:
                log.images.append(StoredImage(message.t_ns, path, message.place))
            elif kind:
                log[kind].append(_decode(message.data, kind))
    except mcap_scan.DAMAGE:
        log.cut_short = True


def _decode(data: memoryview, kind: type[_M]) -> _M:
    try:
        return msgspec.json.decode(data, type=kind)
    except msgspec.ValidationError:
        return msgspec.convert(_null_as_nan(msgspec.json.decode(data)), kind)


def _null_as_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _null_as_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_null_as_nan(item) for item in value]
    return math.nan if value is None else value
