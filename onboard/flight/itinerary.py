"""The steps that a script has given, each checked against the limits and the fence."""

from typing import NamedTuple

from formation.autopilot import GlobalPosition
from formation.legs import Task, check_task, checksum
from formation.mission_files import Mission
from formation.settings import FlightSettings, FormationSettings
from formation.steps import Land, TakeOff
from userfiles.errors import InputError


class Circumstances(NamedTuple):
    """What a step is checked against that can change in flight."""

    origin: GlobalPosition | None
    formation: FormationSettings


class Itinerary:
    """One thread may add to it while the pilot's reads it, so a long mission's check holds nothing up."""

    def __init__(self, settings: FlightSettings, aircraft: int) -> None:
        self.tasks: list[Task] = []
        self._settings, self._aircraft = settings, aircraft
        self._checksums: list[int] = []
        self._end_m = (0.0, 0.0)  # east and north
        self._rechecked = 0

    def add(self, task: Task, now: Circumstances) -> None:
        name = f"step {len(self.tasks) + 1}"
        if isinstance(task, TakeOff) != (not self.tasks) or self.lands_by(len(self.tasks)):
            raise InputError(name, "it is out of order", "Take off first and only then, and land last.")
        self._end_m = self.check(task, name, now)
        self._checksums.append(checksum(task))
        self.tasks.append(task)

    def check(self, task: Task, name: str, now: Circumstances) -> tuple[float, float]:
        """Raise InputError unless it could come next. Gives where it ends."""
        return check_task(task, name, *now, self._settings, self._aircraft, self._end_m)

    def obstacle_to_take_off(self, now: Circumstances) -> str:
        """GPS may have told us by now where the missions lie. Empty if all the steps can be flown."""
        tasks, end_m = self.tasks[:], (0.0, 0.0)
        if len(tasks) == self._rechecked:
            return ""
        if now.origin is None and any(isinstance(task, Mission) for task in tasks):
            return "a mission needs a GPS fix at take-off"
        try:
            for number, task in enumerate(tasks, start=1):
                end_m = check_task(task, f"step {number}", *now, self._settings, self._aircraft, end_m)
        except InputError as error:
            return f"{error.source}: {error.cause}"
        self._rechecked = len(tasks)
        return ""

    def lands_by(self, steps: int) -> bool:
        """Whether the landing is among the first so many steps."""
        return 0 < len(self.tasks) <= steps and isinstance(self.tasks[-1], Land)

    def checksum(self, step: int) -> int:
        return self._checksums[step] if step < len(self.tasks) else 0
