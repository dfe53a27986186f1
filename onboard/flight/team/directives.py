"""What the operator has asked of the team. It may be said to any aircraft, and the newest holds on all."""

from formation.autopilot import Control, Directive, Mode, Telemetry
from onboard.flight.team.tuning import next_number


class SharedDirective:
    def __init__(self, index: int) -> None:
        self.number, self.directive = 0, Directive.RESUME
        self.paused_s = 0.0
        self._index = index
        self._control = Control.NOBODY

    def give(self, directive: Directive) -> None:
        """A return or a landing that has begun is not undone by a later directive: see `faults`."""
        self.number, self.directive = next_number(self.number, self._index), directive

    def adopt(self, number: int, directive: Directive) -> None:
        if number > self.number:
            self.number, self.directive = number, directive

    def watch(self, dt: float, telemetry: Telemetry, must_go_on: bool) -> None:
        """The ground station's own buttons change our autopilot's mode, and that speaks for the team too."""
        before, self._control = self._control, telemetry.control
        if self._control is Control.PAUSED and before is not Control.PAUSED:
            self.give(Directive.PAUSE)
        elif self._control is not Control.PAUSED and before is Control.PAUSED:
            self._end_pause()
        returns = self._control is Control.PERSON and telemetry.mode is Mode.RETURN
        if returns and self.directive < Directive.RETURN:
            self.give(Directive.RETURN)
        self.paused_s = self.paused_s + dt if self.directive is Directive.PAUSE else 0.0
        if must_go_on:
            self._end_pause()

    def _end_pause(self) -> None:
        if self.directive is Directive.PAUSE:
            self.give(Directive.RESUME)
