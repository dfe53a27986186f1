"""Where an aircraft really was: truth/uavN.csv in a run folder. It is read for evaluation alone."""

import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from formation.quaternion import quaternion_xyzw
from onboard.slam.arrays import Array, Mat3, Vec3
from userfiles.errors import InputError
from userfiles.tables import read_table
from userfiles.text import read_head

_VERSION_LINE = re.compile(r"""[\s"]*# longbase truth (\d+)\b""")
# Version 2 may leave the velocity out. A truth that has one is still written as version 1.
_HEAD = "# longbase truth 1\nt_ns,world_t_ns,x,y,z,qx,qy,qz,qw,vx,vy,vz,depth_m\n"
_HEAD_OF_POSES = "# longbase truth 2\nt_ns,world_t_ns,x,y,z,qx,qy,qz,qw,depth_m\n"
_POSE = "{},{}" + ",{:.6f}" * 3 + ",{:.9f}" * 4
_ROW, _ROW_OF_POSES = _POSE + ",{:.6f}" * 3 + ",{:.3f}\n", _POSE + ",{:.3f}\n"


@dataclass(frozen=True)
class Truth:
    """The motion of the IMU's frame S, one row for each instant."""

    t_ns: Array  # on the aircraft's clock
    world_t_ns: Array  # on one clock for all aircraft
    p_WS: Array
    q_WS: Array  # x, y, z, w
    v_W: Array | None
    depth_m: Array  # of the ground along the camera's axis; 0 where it is not known


def truth_file(folder: Path, index: int) -> Path:
    return folder / "truth" / f"uav{index}.csv"


class TruthWriter:
    """Writes row by row, so that a long flight holds none of it in memory."""

    def __init__(self, folder: Path, index: int) -> None:
        path = truth_file(folder, index)
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("w")
        self._file.write(_HEAD)

    def add(
        self, t_ns: int, world_t_ns: int, R_WS: Mat3, p_WS: Vec3, v_W: Vec3, depth_m: float = math.nan
    ) -> None:
        depth_m = depth_m if math.isfinite(depth_m) else 0.0
        row = (*p_WS.tolist(), *quaternion_xyzw(R_WS), *v_W.tolist(), depth_m)
        self._file.write(_ROW.format(t_ns, world_t_ns, *row))

    def close(self) -> None:
        self._file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def write_truth(folder: Path, index: int, truth: Truth) -> None:
    head, form = (_HEAD_OF_POSES, _ROW_OF_POSES) if truth.v_W is None else (_HEAD, _ROW)
    parts = [part for part in (truth.p_WS, truth.q_WS, truth.v_W, truth.depth_m) if part is not None]
    rows = zip(truth.t_ns.tolist(), truth.world_t_ns.tolist(), np.column_stack(parts).tolist(), strict=True)
    path = truth_file(folder, index)
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w") as file:
        file.write(head)
        file.writelines(form.format(t_ns, world_t_ns, *row) for t_ns, world_t_ns, row in rows)


def read_truth(folder: Path, index: int) -> Truth | None:
    """An aircraft's truth, if the run folder has it."""
    path = truth_file(folder, index)
    if not path.is_file():
        return None
    version = _VERSION_LINE.match(read_head(path))
    if not version or version[1] not in ("1", "2"):
        fix = "Upgrade Longbase, or remove the file to do without the truth."
        raise InputError(path, "does not begin with '# longbase truth 1', or 2", fix)
    table = read_table(path)
    if len(table) < 2:
        return None
    has_velocity = version[1] == "1" or "vx" in table.header
    rows = table.numbers(range(2, 13 if has_velocity else 10))
    v_W = rows[:, 7:10] if has_velocity else None
    return Truth(table.integers(0), table.integers(1), rows[:, 0:3], rows[:, 3:7], v_W, rows[:, -1])
