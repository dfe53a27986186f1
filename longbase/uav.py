"""One aircraft, as a flight script sees it. See docs/flight-scripts.md."""

import inspect
import os
from contextlib import ExitStack
from pathlib import Path

from msgspec.structs import replace

from formation.legs import Task
from formation.mission_files import read_mission
from longbase.look_ahead import missions_ahead
from longbase.signals import flight_signals
from longbase.warming import warm_up_with_progress
from onboard.flight.state import FlightError, FlightState, Phase
from onboard.runtime.environment import VEHICLE_VARIABLE
from onboard.runtime.live import LiveFlight
from onboard.runtime.script import BENCH_RUNNER, Script
from onboard.slam.settings import PRESETS
from onboard.vehicle import Vehicle, load_vehicle
from userfiles.errors import InputError

__all__ = ["FlightError", "FlightState", "InputError", "Phase", "Uav"]


class Uav(Script):
    """Run the same script on every aircraft. Each step returns when the whole formation has done it.

    Places are those of the formation's centre, in metres east and north of where it first formed up,
    and above the take-off ground. A step raises InputError if it cannot be flown, and FlightError if
    the flight ends early. However the `with` block is left, the aircraft lands first.
    """

    def __init__(
        self, vehicle: str | os.PathLike[str] = "vehicle.yaml", *, estimate_only: bool = False
    ) -> None:
        """Under `longbase fly`, `hil` or `sim` with `--script`, their aircraft is used instead."""
        self._file = Path(os.environ.get(VEHICLE_VARIABLE) or vehicle)
        self._vehicle: Vehicle | None = None
        runner = BENCH_RUNNER.get()
        if runner is None:
            self._vehicle = loaded = load_vehicle(self._file)
            if estimate_only:
                self._vehicle = replace(loaded, flight=replace(loaded.flight, estimate_only=True))
            runner = LiveFlight(self._vehicle)
        super().__init__(runner)

    def takeoff(self, altitude_m: float = 20.0) -> None:
        """Wait until every aircraft is ready, arm, and climb straight up."""
        caller = inspect.stack(0)[1]
        for file, certain in missions_ahead(Path(caller.filename), caller.lineno):
            if certain:
                self.load_mission(file)
            else:
                self._warn_if_unreadable(file)
        super().takeoff(altitude_m)

    def _warn_if_unreadable(self, file: str) -> None:
        try:
            read_mission(Path(file))
        except InputError as error:
            self._runner.say(f"if the script comes to fly {file}, it will fail: {error.cause}")

    def _open(self, resources: ExitStack) -> None:
        """Load the kernels, connect to everything, and pass the preflight check."""
        if self._vehicle:
            resources.enter_context(flight_signals())
            warm_up_with_progress(PRESETS[self._vehicle.estimator])
        super()._open(resources)

    def _do(self, task: Task) -> None:
        if self._loop.logic.settings.estimate_only:
            fix = "Set it to false to fly a script or a mission."
            raise InputError(self._file, "only a person flies this aircraft", fix, "flight.estimate_only")
        super()._do(task)
