"""One aircraft's flight process, which never outlives the bench."""

import os
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from hil import disk

# Runs as the leader of the flight process's group. When the bench's end of the pipe closes, however
# the bench ended, the watcher kills the group: a frozen process and a script's own children too.
_LIFELINE = (
    'exec 3<&0; (trap "" HUP TERM; read -r _ <&3; kill -KILL 0) >/dev/null 2>&1 & exec "$@" </dev/null 3<&-'
)
_GRACE_S = 3.0


class FlightProcess:
    """`say` gets each line that it prints, on a thread of its own."""

    def __init__(
        self, command: Sequence[str], environment: Mapping[str, str], say: Callable[[str], None]
    ) -> None:
        self.last_line = ""
        self._killed = self._frozen = False
        self._command = ["/bin/sh", "-c", _LIFELINE, "sh", *command]
        self._environment, self._say = {**os.environ, **environment}, say
        self._start()

    @property
    def exit_code(self) -> int | None:
        """None while it runs, and while a fault has it killed."""
        return None if self._killed else self._process.poll()

    def set_killed(self, killed: bool) -> None:
        """Kill it outright, or start it afresh."""
        if killed and self.exit_code is None and not self._killed:
            self._killed = True
            self._signal(signal.SIGKILL)
        elif self._killed and not killed:
            self._reap()
            self._start()

    def set_frozen(self, frozen: bool) -> None:
        if frozen != self._frozen:
            self._frozen = frozen
            self._signal(signal.SIGSTOP if frozen else signal.SIGCONT)

    def fill_disk(self) -> None:
        if self._process.poll() is None:
            disk.fill_for_process(self._process.pid)

    def close(self) -> None:
        """Give it a moment to close its log. The first signal only asks it to land."""
        self.set_frozen(False)
        for wait_s in (0.2, _GRACE_S):
            self._signal(signal.SIGTERM)
            deadline = time.monotonic() + wait_s
            while self._process.poll() is None and time.monotonic() < deadline:
                time.sleep(0.02)
        self._reap()

    def _start(self) -> None:
        self._killed = self._frozen = False
        self._process = subprocess.Popen(
            self._command,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=self._environment,
            process_group=0,  # Ctrl-C is for the bench alone
            text=True,
            errors="replace",
        )
        self._listener = threading.Thread(target=self._listen, args=(self._process,), daemon=True)
        self._listener.start()

    def _listen(self, process: subprocess.Popen[str]) -> None:
        assert process.stdout is not None
        with process.stdout:
            for line in process.stdout:
                self.last_line = line.rstrip()
                self._say(self.last_line)

    def _signal(self, number: int) -> None:
        with suppress(ProcessLookupError):
            self._process.send_signal(number)

    def _reap(self) -> None:
        assert self._process.stdin is not None
        self._process.kill()
        self._process.wait()
        self._process.stdin.close()
        self._listener.join(1.0)
