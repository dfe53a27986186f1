"""The checkpoint on disk, where the next process finds it."""

import os
from collections import deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from onboard.flight.checkpoint import Checkpoint

VERSION = 2


class _Stored(msgspec.Struct):
    version: int
    checkpoint: Checkpoint


class CheckpointFile:
    """`keep` never waits for the disk: another thread calls `flush`."""

    def __init__(self, folder: Path, index: int) -> None:
        self._path = folder / f"uav{index}.checkpoint"
        self._pending: deque[Checkpoint | None] = deque(maxlen=1)

    def read(self) -> Checkpoint | None:
        """None if there is none, or none that this release understands."""
        with suppress(OSError, msgspec.DecodeError, LookupError, TypeError):
            stored = msgspec.json.decode(self._path.read_bytes())
            if stored["version"] == 1:
                stored = _from_version_1(stored["checkpoint"])
            if stored["version"] == VERSION:
                return msgspec.convert(stored["checkpoint"], Checkpoint, str_keys=True)
        return None

    def keep(self, checkpoint: Checkpoint | None) -> None:
        self._pending.append(checkpoint)

    def flush(self) -> None:
        """It is replaced whole, so a power cut leaves the old one or the new. The log reports a bad disk."""
        if not self._pending:
            return
        checkpoint, draft = self._pending.popleft(), self._path.with_suffix(".checkpoint-draft")
        with suppress(OSError):
            if checkpoint is None:
                self._path.unlink(missing_ok=True)
                return
            with draft.open("wb") as file:
                file.write(msgspec.json.encode(_Stored(VERSION, checkpoint), enc_hook=np.generic.item))
                file.flush()
                os.fsync(file.fileno())
            draft.replace(self._path)


def _from_version_1(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """It knew home in one W alone. The turn from that to H shows in a plan of the same epoch."""
    anchors, plan = checkpoint["anchors"], checkpoint["plan"]
    epoch, home_W = anchors.pop("home_W") or (None, None)
    if plan and checkpoint["T_HG"] and plan[1] == epoch:
        yaw_HW = checkpoint["T_HG"][0] + plan[2]
        anchors["footholds"] = [{"epoch": epoch, "home_W": home_W, "steady_yaw": yaw_HW}]
    return {"version": 2, "checkpoint": checkpoint}
