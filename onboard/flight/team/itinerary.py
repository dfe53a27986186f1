"""What this aircraft has been told: its settings, and the steps that its script has given."""

import json
import operator
import zlib

import msgspec

from formation.autopilot import GlobalPosition
from formation.fence import Zone
from formation.legs import Course, Task, check_task, checksum
from formation.mission_files import Mission
from formation.settings import FlightSettings
from formation.steps import Land, ReturnHome, TakeOff
from userfiles.errors import InputError

# These must be the same on every aircraft, for each works out the plan, and checks the steps, by its own.
SHARED_SETTINGS = (
    "vision_height_m",
    "landing_spacing_m",
    "muster_s",
    "formation",
    "limits",
    "safety.fence_radius_m",
    "safety.ceiling_m",
    "safety.on_fault",
)


class Itinerary:
    """One thread may add to it while another reads it, so a long mission's check holds nothing up."""

    def __init__(self, settings: FlightSettings, aircraft: int) -> None:
        self.tasks: list[Task] = []
        self.unflyable = ""  # why a mission that could not be checked when it was given cannot be flown
        self.settings_checksums = tuple(
            _checksum_of(operator.attrgetter(name)(settings)) for name in SHARED_SETTINGS
        )
        self._settings, self._aircraft = settings, aircraft
        self._checksums: list[int] = []
        self._course = Course(settings.formation)
        self._zones: list[tuple[Zone, ...]] = []  # in force during each step
        self._unplaced: list[tuple[Task, str, Course]] = []
        self.planned_home: GlobalPosition | None = None  # the first mission's

    @property
    def take_off_m(self) -> float | None:
        return self.tasks[0].altitude_m if self.tasks and isinstance(self.tasks[0], TakeOff) else None

    @property
    def awaits_origin(self) -> bool:
        """A mission cannot be checked against the fence until we know where on earth we are."""
        return bool(self._unplaced)

    def zones(self, step: int) -> tuple[Zone, ...]:
        """Of the newest plan that has a fence. The first plan's is in force from the take-off."""
        return self._zones[step] if step < len(self._zones) else self._course.zones

    def add(self, task: Task, origin: GlobalPosition | None) -> None:
        """Raise InputError unless it can come next."""
        name = f"step {len(self.tasks) + 1}"
        landed = bool(self.tasks) and isinstance(self.tasks[-1], Land | ReturnHome)
        is_first = not self.tasks
        if isinstance(task, TakeOff) != is_first or landed:
            raise InputError(name, "it is out of order", "Take off first and only then, and land last.")
        self._course = self._check(task, name, origin)
        self._zones.append(self._course.zones)
        self._checksums.append(checksum(task, self.checksum(len(self.tasks))))
        self.tasks.append(task)

    def foresee(self, mission: Mission, origin: GlobalPosition | None) -> None:
        """Raise InputError if it would break the limits or the fence, flown from where the steps end."""
        self._check(mission, str(mission.source), origin)
        self.planned_home = self.planned_home or mission.home
        if not (self.tasks or self._course.zones):
            self._course = self._course._replace(zones=mission.zones)

    def place(self, origin: GlobalPosition) -> None:
        """Check the steps that were waiting for the origin."""
        while self._unplaced:
            task, name, course = self._unplaced.pop()
            try:
                check_task(task, name, origin, self._settings, self._aircraft, course)
            except InputError as error:
                self.unflyable = f"{task.source.name if isinstance(task, Mission) else name}: {error.cause}"

    def _check(self, task: Task, name: str, origin: GlobalPosition | None) -> Course:
        after = check_task(task, name, origin, self._settings, self._aircraft, self._course)
        if origin is None and (isinstance(task, Mission) or self._course.zones):
            self._unplaced.append((task, name, self._course))
        return after

    def checksum(self, steps: int) -> int:
        """Of the first so many steps."""
        return self._checksums[steps - 1] if steps else 0


def _checksum_of(setting: object) -> int:
    """A whole number and the equal float are the same setting."""
    floats = json.loads(msgspec.json.encode(setting), parse_int=float)
    return zlib.crc32(json.dumps(floats).encode()) & 0xFFFF
