"""Replacing the run in a folder, without losing it if the new one comes to nothing."""

import re
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from onboard.records.logs.reader import log_files, read_header
from userfiles.errors import InputError

EARLIER = ".earlier-run"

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
    aside = folder / EARLIER
    _restore(aside, folder)  # if a run was killed
    _move_run(folder, aside)
    try:
        yield
        if log_files(folder):
            shutil.rmtree(aside, ignore_errors=True)
    finally:
        _restore(aside, folder)


def _restore(aside: Path, folder: Path) -> None:
    if aside.is_dir():
        for path in _run_files(folder):
            path.unlink()
        _move_run(aside, folder)
        shutil.rmtree(aside)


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
