"""What every mode is."""

from collections.abc import Iterator
from typing import ClassVar, NamedTuple

from formation.autopilot import Command, Vec3
from formation.motion import Carrot
from onboard.flight.faults import Alarm
from onboard.flight.situation import Situation
from onboard.flight.state import Phase

LEASH_M = 5.0  # a climb or descent waits for an aircraft that is this far behind its setpoint
_HURRIED_SHARE = 0.6  # of `vision_height_m`, from which vision starts while dead reckoning is running out


class Intent(NamedTuple):
    """What a mode would like. The guard has the last word on the velocity."""

    velocity: Vec3
    yaw: float | None = None  # None keeps it
    command: Command | None = None
    berth_m: float | None = None  # when landing: how far to come down from a peer that may drift


class Mode:
    """One behaviour of the aircraft."""

    phase: ClassVar[Phase]

    def enter(self, now: Situation) -> None:
        """Called when the machine changes to this mode."""

    def alarms(self, now: Situation) -> Iterator[Alarm]:
        """The mode's time-outs. Called at each tick that begins in this mode."""
        return iter(())

    def step(self, now: Situation, carrot: Carrot) -> Intent | None:
        """None sends the autopilot nothing. The carrot is the setpoint so far, and is not to be moved."""
        return None

    def needs_vision(self, now: Situation) -> bool:
        """Whether the estimator should be started, if it is not running yet."""
        share = 1.0 if now.telemetry.aided else _HURRIED_SHARE
        return now.telemetry.armed and now.altitude_m >= share * now.settings.vision_height_m


class Patience:
    """Time spent on something, which is won back at half the rate. So what comes and goes adds up."""

    def __init__(self) -> None:
        self.spent_s = 0.0
        self._until_ns: int | None = None

    def spend(self, now: Situation) -> None:
        """Call at each tick that is spent so."""
        if self._until_ns is not None and not now.stalled:
            away_s = max((now.now_ns - self._until_ns) * 1e-9 - now.dt, 0.0)
            self.spent_s = max(self.spent_s - away_s / 2, 0.0)
        self.spent_s += now.dt
        self._until_ns = now.now_ns
