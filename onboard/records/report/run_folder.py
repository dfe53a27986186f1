"""Replacing the run in a folder, without losing it if the new one comes to nothing."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from onboard.records.logs.reader import log_files, read_header
from userfiles.errors import InputError

# A run moves a file at a time, and a folder is renamed at once. So a folder's name says what it holds,
# wherever the process is killed.
EARLIER = ".earlier-run"  # all of it
_MOVING = ".moving-run"  # part of it, with the rest in the run's own folder
_REPLACED = ".replaced-run"  # nothing that is still wanted

_OUR_FILES = re.compile(
    r"uav\d+(\.\d+)?\.mcap|uav\d+\.(tum|checkpoint|places)|summary\.json|report\.html|truth/uav\d+\.csv"
)


@contextmanager
def new_run(folder: Path) -> Iterator[None]:
    """The block writes a run. An earlier one waits aside, and comes back unless the block leaves a new one.

    The log of a real flight is never replaced.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(folder, f"cannot be made a folder ({error.strerror})", "Choose another.") from None
    for path in _run_files(folder):
        if path.suffix == ".mcap" and path.stat().st_size and not _can_be_made_again(path):
            raise InputError(path, "may be a real flight's log, and would be lost", "Choose another folder.")
    earlier, moving = folder / EARLIER, folder / _MOVING
    _restore(folder)  # if a run was killed
    try:
        _move_run(folder, moving)
        if moving.is_dir():
            moving.rename(earlier)
        yield
        if log_files(folder) and earlier.is_dir():
            earlier.rename(folder / _REPLACED)
    finally:
        _restore(folder)


def _restore(folder: Path) -> None:
    earlier, moving = folder / EARLIER, folder / _MOVING
    shutil.rmtree(folder / _REPLACED, ignore_errors=True)
    if earlier.is_dir():
        for path in _run_files(folder):
            path.unlink()
        earlier.rename(moving)
    if moving.is_dir():
        _move_run(moving, folder)
        shutil.rmtree(moving)


def _move_run(source: Path, destination: Path) -> None:
    for path in _run_files(source):
        moved = destination / path.relative_to(source)
        moved.parent.mkdir(parents=True, exist_ok=True)
        path.replace(moved)


def _run_files(folder: Path) -> list[Path]:
    candidates = [*folder.iterdir(), *folder.glob("truth/*")]
    return [path for path in candidates if _OUR_FILES.fullmatch(path.relative_to(folder).as_posix())]


def _can_be_made_again(log: Path) -> bool:
    try:
        return read_header(log).source != "fly"
    except InputError:
        return False
