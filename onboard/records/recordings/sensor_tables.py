"""Each sensor's table in a recording. Columns and units are as its header says, or else EuRoC's."""

import os
import re
from pathlib import Path, PureWindowsPath

import numpy as np

from drivers.samples import RangeSample
from onboard.records.logs.truth import Truth
from onboard.slam.arrays import Array
from userfiles import columns
from userfiles.columns import Quantity, column_named, read_stamps, read_vectors
from userfiles.errors import InputError
from userfiles.hints import quoted
from userfiles.tables import MAX_TABLE_BYTES, Table, read_table
from userfiles.text import read_text

_GYRO = Quantity("angular rate", "w g omega gyro gyr gyroscope angular rate", columns.ANGULAR_RATE)
_ACCEL = Quantity("acceleration", "a alpha acc accel acceleration accelerometer", columns.ACCELERATION)
_POSITION = Quantity("position", "- p t pos position", columns.LENGTH)
_ATTITUDE = Quantity("quaternion", "q quat quaternion orientation", {"1": 1}, axes="wxyz")
_VELOCITY = Quantity("velocity", "v vel velocity", columns.SPEED)

_SHORTEST_FRAME_PERIOD_NS, _SHORTEST_SAMPLE_PERIOD_NS = 1_000_000, 100_000
_EUROC_TRUTH_COLUMNS = 11


def read_rows(path: Path) -> Table:
    table = read_table(path)
    if not len(table):
        raise InputError(path, "has no rows of data", "Copy the recording again.")
    return table


def read_imu(table: Table) -> tuple[Array, Array, Array]:
    """The stamps, the angular rates and the accelerations."""
    t_ns, order = _in_order(table, _SHORTEST_SAMPLE_PERIOD_NS)
    gyro, accel = read_vectors(table, _GYRO, _ACCEL)
    if not 5 < (gravity := np.median(np.linalg.norm(accel, axis=1))) < 15:
        cause = f"its accelerations are about {gravity:.2g} m/s², where gravity alone is 9.8"
        raise InputError(table.source, cause, "Name each column and its unit in the header, like 'a_x [g]'.")
    return t_ns, gyro[order], accel[order]


def read_frames(table: Table, folder: Path) -> list[tuple[int, Path]]:
    """Each image's stamp and file. Any folder before a name is dropped, for recordings get moved."""
    column = column_named(table, "filename file image name path", but=columns.stamp_column(table))
    given = table.texts(1 if column is None else column)
    present = set(os.listdir(folder))
    names = [name if name in present else PureWindowsPath(name).name for name in given]
    _refuse_unstamped_rows(table, present)
    for row, name in enumerate(names):
        if name not in present:
            raise table.error(row, f"{quoted(name)} is not in {folder}", "Copy it again, or remove the row.")
    t_ns, order = _in_order(table, _SHORTEST_FRAME_PERIOD_NS)
    return [(stamp, folder / names[row]) for stamp, row in zip(t_ns.tolist(), order, strict=True)]


def read_ranges(table: Table, index: int) -> list[RangeSample]:
    """Those that aircraft `index` measured."""
    peer_column, range_column = column_named(table, "peer"), column_named(table, "range distance")
    names, numbers = table.texts(1 if peer_column is None else peer_column), {}
    for name in dict.fromkeys(names):
        number = re.fullmatch(r"(?:uav)?(\d\d?)", name.lower())
        if not number or int(number[1]) == index:
            fix = "Name the other aircraft, such as uav1."
            raise table.error(names.index(name), f"{quoted(name)} is not a peer", fix)
        numbers[name] = int(number[1])
    peers = [numbers[name] for name in names]
    ranges_m = columns.read_quantity(table, 2 if range_column is None else range_column, columns.LENGTH)
    samples = map(RangeSample, read_stamps(table).tolist(), peers, ranges_m.tolist())
    return sorted(samples, key=lambda sample: sample.t_ns)


def read_true_poses(table: Table) -> Truth:
    """The velocity may be left out."""
    t_ns, order = _in_order(table, _SHORTEST_SAMPLE_PERIOD_NS)
    wanted = (_POSITION, _ATTITUDE, _VELOCITY) if _has_velocity(table) else (_POSITION, _ATTITUDE)
    p_WS, wxyz, *velocity = read_vectors(table, *wanted)
    for row in np.flatnonzero(np.abs(np.linalg.norm(wxyz, axis=1) - 1) > 0.01)[:1]:
        fix = "Give w, x, y, z in columns 5 to 8, or name them q_w, q_x, q_y and q_z."
        raise table.error(row, "its attitude is not a unit quaternion", fix)
    v_W = velocity[0][order] if velocity else None
    return Truth(t_ns, t_ns, p_WS[order], wxyz[order][:, [1, 2, 3, 0]], v_W, np.zeros(len(order)))


def _has_velocity(table: Table) -> bool:
    if columns.named_columns(table, _POSITION):
        return bool(columns.named_columns(table, _VELOCITY))
    return table.width >= _EUROC_TRUTH_COLUMNS


def _in_order(table: Table, shortest_period_ns: int) -> tuple[Array, Array]:
    """The stamps, sorted and each once, and their rows."""
    return np.unique(read_stamps(table, shortest_period_ns), return_index=True)


def _refuse_unstamped_rows(table: Table, images: set[str]) -> None:
    """At the top of the file, a row whose only number is spoilt would pass for a title."""
    above = read_text(table.source, MAX_TABLE_BYTES).split("\n")[: table.lines[0] - 1]
    for number, line in enumerate(above, 1):
        stamp, _, name = line.partition(table.delimiter)
        if name.strip(' "') in images and not re.match(r"#\s*\d", stamp):  # unless commented out
            cause = f"the first stamp, {quoted(stamp)}, is not a number"
            fix = "Give it in nanoseconds, or remove the row."
            raise InputError(table.source, cause, fix, f"line {number}")
