"""A flight process in a simulation: the loop that flies, driven by a script, with no wall clock.

The script has a thread of its own, for it blocks in each step. But it runs only while the simulation waits
for it, so a flight still repeats to the bit.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from drivers.clock import Clock
from onboard.flight.state import FlightError, FlightState, Orders
from onboard.runtime.loop import FlightLoop
from onboard.runtime.script import BENCH_RUNNER, Runner
from userfiles.errors import InputError
from userfiles.text import read_text

Program: TypeAlias = Callable[[Runner], None]

_FAREWELL_NS = 500_000_000  # as a live process, it goes on reporting for a moment after its script has ended
_LONGEST_TURN_S = 60.0


class _Killed(BaseException):
    """Unwinds the script of a process that is no more."""


def program_in(file: Path) -> Program:
    """A user's flight script."""
    code = compile(read_text(file), str(file), "exec")

    def program(runner: Runner) -> None:
        BENCH_RUNNER.set(runner)
        exec(code, {"__name__": "__main__", "__file__": str(file)})

    return program


class Companion:
    """One life of the process. It is its script's `Runner`."""

    def __init__(self, loop: FlightLoop, clock: Clock, program: Program) -> None:
        self.index, self.loop = loop.logic.index, loop
        self.said: list[str] = []  # all its messages to the operator
        self.remarks: list[str] = []  # only those of the script, such as a mission's notes
        self.error: BaseException | None = None  # that ended the script
        self._clock = clock
        self._until: Callable[[], object] = lambda: True
        self._ended_ns: int | None = None
        self._killed = False
        self._scripts_turn, self._our_turn = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=self._run, args=(program,), name=f"uav{self.index}", daemon=True).start()
        self._give_turn()

    @property
    def running(self) -> bool:
        exited = self._ended_ns is not None and self._clock() - self._ended_ns > _FAREWELL_NS
        return not (exited or self._killed)

    @property
    def failure(self) -> str:
        """Why the flight has not gone as planned, once that is certain."""
        if self.loop.logic.first_cause or isinstance(self.error, FlightError):
            return self.loop.failure or str(self.error)
        return f"uav{self.index}: the script failed: {self.error}" if self.error else ""

    def step(self, ticks: bool = True) -> Orders | None:
        """Give each of its threads a turn, but that of the flight loop only if it `ticks`."""
        orders = self.loop.tick() if ticks else None
        self.loop.watch()
        while self.loop.notices:
            self.said.append(self.loop.notices.popleft().text)
        if ticks and self._ended_ns is None and self._until():
            self._give_turn()
        return orders

    def kill(self) -> None:
        self._killed = True
        if self._ended_ns is None:
            self._give_turn()

    # The script's side.

    @property
    def state(self) -> FlightState:
        return self.loop.state

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        pass

    def wait(self, until: Callable[[], object]) -> None:
        if not (self._killed or until()):
            self._until = until
            self._our_turn.release()
            self._scripts_turn.acquire()
        if self._killed:
            raise _Killed

    def say(self, text: str) -> None:
        self.said.append(text)
        self.remarks.append(text)

    def _give_turn(self) -> None:
        self._scripts_turn.release()
        if not self._our_turn.acquire(timeout=_LONGEST_TURN_S):
            self._killed, self._ended_ns = True, self._clock()
            cause = "it waits for something other than a step, and in lockstep no time passes meanwhile"
            raise InputError("the flight script", cause, "Wait with uav.hold(), or fly it with longbase hil.")

    def _run(self, program: Program) -> None:
        self._scripts_turn.acquire()
        try:
            program(self)
        except SystemExit as leaving:
            self.error = leaving if leaving.code else None
        except _Killed:
            pass
        except BaseException as error:
            self.error = error
        finally:
            self._ended_ns = self._clock()
            self._our_turn.release()
