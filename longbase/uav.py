"""One aircraft, as a flight script sees it. See docs/flight-scripts.md."""

import ast
import inspect
import os
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from types import TracebackType
from typing import Self

import msgspec

from formation.legs import Task
from formation.mission_files import Mission, read_mission
from formation.steps import FormUp, GoTo, Hold, Land, SetAngle, SetBaseline, TakeOff
from longbase.signals import flight_signals
from longbase.warming import warm_up_with_progress
from onboard.flight.environment import VEHICLE_VARIABLE
from onboard.flight.live import LiveFlight
from onboard.flight.state import FlightError, FlightState, Phase
from onboard.slam.settings import PRESETS
from onboard.vehicle import load_vehicle
from userfiles.errors import InputError

__all__ = ["FlightError", "FlightState", "InputError", "Phase", "Uav"]

_POLL_S = 0.05


class Uav:
    """Run the same script on every aircraft. Each step returns when the whole formation has done it.

    Places are those of the formation's centre, in metres east and north of where it first formed up,
    and above the take-off ground. A step raises InputError if it cannot be flown, and FlightError if
    the flight ends early. However the `with` block is left, the aircraft lands first.
    """

    def __init__(
        self, vehicle: str | os.PathLike[str] = "vehicle.yaml", *, estimate_only: bool = False
    ) -> None:
        """Under `longbase fly --script` or `longbase hil --script`, their vehicle file is used instead."""
        self._file = Path(os.environ.get(VEHICLE_VARIABLE) or vehicle)
        self._vehicle = load_vehicle(self._file)
        if estimate_only:
            flight = msgspec.structs.replace(self._vehicle.flight, estimate_only=True)
            self._vehicle = msgspec.structs.replace(self._vehicle, flight=flight)
        self._flight = LiveFlight(self._vehicle, self._say)
        self._resources: ExitStack | None = None
        self._steps = 0
        self._landed = False

    def __enter__(self) -> Self:
        """Load the kernels, connect to everything, and pass the preflight check."""
        with ExitStack() as resources:
            resources.enter_context(flight_signals())
            warm_up_with_progress(PRESETS[self._vehicle.estimator])
            resources.enter_context(self._flight)
            self._resources = resources.pop_all()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        assert self._resources is not None
        with self._resources:
            try:
                if error is None and self._steps and not self.state.finished:
                    self.land()
            except BaseException as raised:
                error = raised
                raise
            finally:
                if not self._vehicle.flight.estimate_only:
                    self._see_down(error)

    @property
    def index(self) -> int:
        """This aircraft's number."""
        return self._vehicle.index

    @property
    def state(self) -> FlightState:
        """The flight as it is now. Any thread may read it."""
        return self._flight.state

    def takeoff(self, altitude_m: float = 20.0) -> None:
        """Wait until every aircraft is ready, arm, and climb straight up on GPS."""
        for file in _missions_named_in_script():
            self.load_mission(file)
        self._do(_checked(TakeOff, altitude_m=altitude_m))

    def form_up(self, angle_deg: float | None = None, baseline_m: float | None = None) -> None:
        """Take up the formation, at an angle or a fixed baseline; by default as the vehicle file says."""
        self._do(_checked(FormUp, angle_deg=angle_deg, baseline_m=baseline_m))

    def go_to(
        self,
        east_m: float | None = None,
        north_m: float | None = None,
        altitude_m: float | None = None,
        heading_deg: float | None = None,
        speed_m_s: float | None = None,
    ) -> None:
        """Fly there in a straight line. What is left out stays as it is."""
        self._do(
            _checked(
                GoTo,
                east_m=east_m,
                north_m=north_m,
                altitude_m=altitude_m,
                heading_deg=heading_deg,
                speed_m_s=speed_m_s,
            )
        )

    def set_angle(self, angle_deg: float) -> None:
        """Let the baseline follow the depth, so that the ground is seen under this angle."""
        self._do(_checked(SetAngle, angle_deg=angle_deg))

    def set_baseline(self, baseline_m: float) -> None:
        """Fix the baseline."""
        self._do(_checked(SetBaseline, baseline_m=baseline_m))

    def hold(self, duration_s: float) -> None:
        """Stay in formation. Use this rather than sleep: a script that gives no step is taken as hung."""
        self._do(_checked(Hold, duration_s=duration_s))

    def load_mission(self, file: str | os.PathLike[str]) -> Mission:
        """Read and check a mission for `fly`. Call it before `takeoff`, to learn of a fault on the ground."""
        mission = read_mission(Path(file))
        self._flight.check(mission, str(file))
        if not self._steps:
            for note in mission.notes:
                self._say(f"{mission.source}: {note}")
        return mission

    def fly(self, file: str | os.PathLike[str] | Mission) -> None:
        """Fly a .plan or .waypoints file. If it ends with a landing or a return, so does the flight."""
        mission = file if isinstance(file, Mission) else self.load_mission(file)
        self._do(mission)
        if mission.ending != "hold":
            self.land()

    def land(self) -> None:
        """Descend in formation, and land apart. It does nothing if that has been done."""
        if not self._landed:
            self._do(Land())
            self._landed = True

    def observe(self) -> None:
        """In estimate-only mode: return when the person who is flying has landed and disarmed."""
        self._wait(lambda: self.state.finished or self._flight.breakdown)
        if not self.state.finished:
            raise FlightError(f"uav{self.index}: {self._flight.breakdown}")

    def _see_down(self, error: BaseException | None) -> None:
        """Even after a takeover we stay, for the person may be flying on our odometry."""
        if not self.state.finished:
            stopped = error is None or isinstance(error, KeyboardInterrupt | SystemExit)
            self._flight.abort("the script was stopped" if stopped else f"the script failed: {error}")
        if not isinstance(error, KeyboardInterrupt):  # it takes two to quit in the air
            with suppress(KeyboardInterrupt):
                return self._wait(lambda: not self._flight.armed)
        if self._flight.armed:
            self._say("staying until the aircraft is down; interrupt again to quit")
        return self._wait(lambda: not self._flight.armed)

    def _do(self, task: Task) -> None:
        if self._resources is None:
            raise RuntimeError("use Uav in a `with` block")
        if self._vehicle.flight.estimate_only:
            fix = "Set it to false to fly a script or a mission."
            raise InputError(self._file, "only a person flies this aircraft", fix, "flight.estimate_only")
        self._flight.submit(task)
        self._steps += 1
        self._wait(
            lambda: self.state.steps_done >= self._steps or self.state.finished or self._flight.breakdown
        )
        state = self.state
        if state.steps_done < self._steps or (state.finished and state.cause):
            raise FlightError(f"uav{self.index} {state.phase.value}: {state.cause or self._flight.breakdown}")

    def _wait(self, until: Callable[[], object]) -> None:
        while not until():
            time.sleep(_POLL_S)

    def _say(self, text: str) -> None:
        with suppress(OSError):  # a terminal that has gone must not end the flight
            print(f"uav{self.index}: {text}", flush=True)


def _checked(kind: type[Task], **arguments: float | None) -> Task:
    """The step, with its arguments checked as a scenario file's would be."""
    try:
        return msgspec.convert(
            {name: None if value is None else float(value) for name, value in arguments.items()}, kind
        )
    except (ValueError, TypeError) as error:
        given = ", ".join(f"{name}={value!r}" for name, value in arguments.items() if value is not None)
        cause = str(error).replace("`float`", "a number").replace("`$.", "`")
        raise InputError(given or kind.__name__, cause, "Correct the script.") from None


def _missions_named_in_script() -> list[str]:
    """The files in the calls `.fly("file")` of the script that is taking off, so we can read them first."""
    script = next((frame.filename for frame in inspect.stack(0) if frame.filename != __file__), "")
    try:
        tree = ast.parse(Path(script).read_bytes())
    except (OSError, SyntaxError):
        return []
    files = []
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Attribute(attr="fly"), args=[ast.Constant(value=str(file))]):
                files.append(file)
    return files
