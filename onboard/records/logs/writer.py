"""Writes one aircraft's flight log and trajectory. A failing disk ends the writing, never the flight."""

import os
import shutil
from contextlib import ExitStack, suppress
from itertools import count
from pathlib import Path
from typing import BinaryIO

from mcap.records import Metadata

from onboard.records.logs.header import METADATA_NAME, LogHeader, encode
from onboard.records.logs.mcap_write import McapWriter
from onboard.records.logs.messages import TOPICS, Message, Motion, json_schema, schema_name

TRAJECTORY_HEADER = "# longbase trajectory 1: t x y z qx qy qz qw\n"


class LogWriter:
    """For one thread. After a kill, the files hold all that came before the last `flush`."""

    def __init__(self, folder: Path, header: LogHeader) -> None:
        self.failure = ""
        self._folder = folder
        self._name = f"uav{header.index}"
        self._channels: dict[type[Message], int] = {}
        self._files = ExitStack()
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._log = self._files.enter_context(self._create_log())
            self._trajectory = self._files.enter_context((folder / f"{self._name}.tum").open("a"))
            if self._trajectory.tell() == 0:
                self._trajectory.write(TRAJECTORY_HEADER)
            self._mcap = McapWriter(self._log, Metadata(METADATA_NAME, header.to_metadata()))
        except OSError as error:
            self._fail(error)
        self.flush()

    def write(self, message: Message) -> None:
        if self.failure:
            return
        try:
            channel = self._channels.get(type(message)) or self._open_channel(type(message))
            t_ns = message.t_ns
            self._mcap.add_message(channel, t_ns if t_ns > 0 else 0, encode(message))  # MCAP's have no sign
            if type(message) is Motion:
                self._trajectory.write(tum_line(message.t_ns, message.p_WS, message.q_WS))
        except OSError as error:
            self._fail(error)

    def flush(self, to_disk: bool = False) -> None:
        """Hand it all to the system, which outlives a kill; `to_disk` outlives a pulled battery too."""
        if self.failure:
            return
        try:
            self._mcap.flush()
            self._trajectory.flush()
            if to_disk:
                os.fsync(self._log.fileno())
        except OSError as error:
            self._fail(error)

    def free_bytes(self) -> int:
        try:
            return shutil.disk_usage(self._folder).free
        except OSError:
            return 0

    def close(self) -> None:
        if self.failure:
            return
        try:
            self._mcap.finish()
            self._files.close()
        except OSError as error:
            self._fail(error)

    def _create_log(self) -> BinaryIO:
        """A restarted process must not overwrite the log of what killed it."""
        names = (f"{self._name}.mcap" if n == 1 else f"{self._name}.{n}.mcap" for n in count(1))
        unused = next(name for name in names if not os.path.lexists(self._folder / name))
        return (self._folder / unused).open("xb")

    def _open_channel(self, kind: type[Message]) -> int:
        topic = f"/{self._name}/{TOPICS[kind]}"
        self._channels[kind] = self._mcap.add_channel(topic, schema_name(kind), encode(json_schema(kind)))
        return self._channels[kind]

    def _fail(self, error: OSError) -> None:
        self.failure = f"cannot write the log in {self._folder}: {error.strerror or error}"
        with suppress(OSError):
            self._files.close()


def tum_line(t_ns: int, p_WS: list[float], q_WS: list[float]) -> str:
    """One line of a trajectory. The stamp keeps its nanoseconds, which a float would not."""
    seconds, nanoseconds = divmod(abs(t_ns), 1_000_000_000)
    pose = "{:.6f} {:.6f} {:.6f} {:.9f} {:.9f} {:.9f} {:.9f}".format(*p_WS, *q_WS)
    return f"{'-' * (t_ns < 0)}{seconds}.{nanoseconds:09d} {pose}\n"
