"""The live estimator's output, read message by message into the few columns that a map needs."""

from array import array
from collections import defaultdict
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np
from scipy.spatial.transform import Rotation

from onboard.records import mcap_scan, messages
from onboard.records.log_reader import log_files, read_header
from onboard.records.recording import Recording
from onboard.replay import Progress, replay
from onboard.slam.arrays import Array, Table
from onboard.slam.geometry import pose

_GROUND_POINTS = 64


@dataclass
class Track(Table):
    t_ns: Array
    epoch: Array
    p_WS: Array
    q_WS: Array
    v_W: Array

    def T_WS(self, row: int) -> Array:
        return pose.make(Rotation.from_quat(self.q_WS[row]).as_matrix(), self.p_WS[row])


@dataclass
class Mounts(Table):
    t_ns: Array
    time_offset_s: Array
    T_SC: Array


@dataclass
class Clouds(Table):
    t_ns: Array
    ground_W: Array  # an even sample of the live map


@dataclass(frozen=True)
class Live:
    """One aircraft's estimates."""

    track: Track
    mounts: Mounts
    clouds: Clouds
    last_cause: str  # of a change in the estimator's state


def live_estimates(recording: Recording, scratch: Path, progress: Progress) -> dict[int, Live]:
    """Flight logs hold the estimates as flown. Any other recording is replayed, without its truth."""
    if recording.settings is not None:
        return _read_folder(recording.path)
    blind = {index: replace(each, truth=None) for index, each in recording.aircraft.items()}
    with TemporaryDirectory(dir=scratch) as folder:
        replay(replace(recording, aircraft=blind), Path(folder), progress=progress)
        return _read_folder(Path(folder))


def _read_folder(folder: Path) -> dict[int, Live]:
    readers: defaultdict[int, _Reader] = defaultdict(_Reader)
    for path in log_files(folder):
        if path.stat().st_size:  # a restart onto a full disk leaves an empty log
            index = read_header(path).index
            with suppress(*mcap_scan.DAMAGE):  # all before the damage is good
                for message in mcap_scan.messages(path):
                    readers[index].add(message.topic.removeprefix(f"/uav{index}/"), message.data)
    return {index: reader.live() for index, reader in sorted(readers.items())}


class _Motion(msgspec.Struct):
    """Of `messages.Motion`. The logs hold NaN as null, which matters only in these fields."""

    t_ns: int
    epoch: int
    p_WS: list[float]
    q_WS: list[float]
    v_W: list[float]


class _Mount(msgspec.Struct):
    """Of `messages.Keyframe`, likewise."""

    t_ns: int
    time_offset_s: float
    T_SC: list[float]


class _Reader:
    def __init__(self) -> None:
        self._frames, self._mount_stamps, self._cloud_stamps = array("q"), array("q"), array("q")
        self._states, self._mounts, self._grounds = array("d"), array("d"), array("f")
        self._last_cause = ""

    def add(self, topic: str, data: memoryview) -> None:
        with suppress(msgspec.ValidationError):  # an estimate that is not finite
            if topic == messages.TOPICS[messages.Motion]:
                motion = msgspec.json.decode(data, type=_Motion)
                self._frames.extend([motion.t_ns, motion.epoch])
                self._states.extend(motion.p_WS + motion.q_WS + motion.v_W)
            elif topic == messages.TOPICS[messages.Keyframe]:
                mount = msgspec.json.decode(data, type=_Mount)
                self._mount_stamps.append(mount.t_ns)
                self._mounts.extend([mount.time_offset_s, *mount.T_SC])
            elif topic == messages.TOPICS[messages.PointCloud]:
                cloud = msgspec.json.decode(data, type=messages.PointCloud)
                if len(points := np.frombuffer(cloud.data, "<f4").reshape(-1, 3)):
                    self._cloud_stamps.append(cloud.t_ns)
                    spread = np.linspace(0, len(points) - 1, _GROUND_POINTS).astype(int)
                    self._grounds.extend(points[spread].flat)
            elif topic == messages.TOPICS[messages.StatusChange]:
                change = msgspec.json.decode(data, type=messages.StatusChange)
                self._last_cause = change.cause or self._last_cause

    def live(self) -> Live:
        frames, states = np.reshape(self._frames, (-1, 2)), np.reshape(self._states, (-1, 10))
        mounts = np.reshape(self._mounts, (-1, 17))
        return Live(
            Track(frames[:, 0], frames[:, 1], states[:, :3], states[:, 3:7], states[:, 7:]),
            Mounts(np.asarray(self._mount_stamps), mounts[:, 0], mounts[:, 1:].reshape(-1, 4, 4)),
            Clouds(np.asarray(self._cloud_stamps), np.reshape(self._grounds, (-1, _GROUND_POINTS, 3))),
            self._last_cause,
        )
