"""Makes the writes of a flight's log fail, as they do on a full disk. Both ways need Linux."""

import os
import resource
from contextlib import suppress
from pathlib import Path


def fill_for_process(pid: int) -> None:
    with suppress(ProcessLookupError):
        resource.prlimit(pid, resource.RLIMIT_FSIZE, (0, 0))


def fill_for_log(folder: Path, index: int) -> None:
    """Within this process: the aircraft's open files are swapped for the device that is always full."""
    with open("/dev/full", "wb") as full:
        for descriptor in Path("/proc/self/fd").iterdir():
            target = descriptor.resolve()
            if target.parent == folder.resolve() and target.name.startswith(f"uav{index}."):
                os.dup2(full.fileno(), int(descriptor.name))
