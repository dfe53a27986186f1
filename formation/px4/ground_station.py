"""What the ground station sees of us and may change. See docs/ground-station.md."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Mapping

import numpy as np
from mavsdk.plugins.param_server import ParamServer
from pymavlink.dialects.v20 import common as mavlink

from formation.autopilot import Directive, Notice, Severity
from formation.px4.component import Component
from formation.px4.messages import Fields, directive_of
from formation.settings import FormationSettings

# Our component's parameters, and the settings behind them.
PARAMETERS = {
    "LB_ANGLE": "angle_deg",
    "LB_BASELINE": "baseline_m",  # 0 follows the angle
    "LB_BASE_MIN": "min_baseline_m",
    "LB_BASE_MAX": "max_baseline_m",
    "LB_SPEED": "speed_m_s",
}
COMMAND_PARAMETER = "LB_COMMAND"  # it takes the values of `Directive`
TURN_S = 0.2

_NO_COMMAND = -1.0  # the parameter goes back to this, so that the same command can be given again

_CHUNK, _LONGEST_TEXT = 50, 149
_WAITING_TEXTS = 12
_TURNS_BETWEEN_ANNOUNCEMENTS = 25


class Downlink:
    """Each turn gives one named value, and every other turn a piece of text: 315 B/s at the most."""

    def __init__(self) -> None:
        self._texts: deque[Notice] = deque(maxlen=_WAITING_TEXTS)  # the oldest gives way
        self._chunks: list[Fields] = []
        self._turn = 0

    def tell(self, notice: Notice) -> None:
        """Any thread may call this."""
        self._texts.append(notice)

    def turn(self, values: Mapping[str, float | None]) -> list[tuple[str, Fields]]:
        """The messages to send now. Call every `TURN_S`."""
        self._turn += 1
        name = list(values)[self._turn % len(values)]
        out: list[tuple[str, Fields]] = []
        if values[name] is not None:
            stamp_ms = round(self._turn * TURN_S * 1000)
            out.append(("NAMED_VALUE_FLOAT", {"time_boot_ms": stamp_ms, "name": name, "value": values[name]}))
        if self._texts and not self._chunks:
            self._chunks = _chunks(self._texts.popleft(), self._turn % 0xFFFF + 1)
        if self._chunks and self._turn % 2:
            out.append(("STATUSTEXT", self._chunks.pop(0)))
        return out


class GroundStation:
    """Sends the downlink, serves the parameters and takes the operator's commands, on one component."""

    def __init__(self, component: Component, settings: FormationSettings) -> None:
        self.downlink = Downlink()
        self._component = component
        self._server = ParamServer(component.server)
        self._server.set_protocol(False)  # the plain one, which QGroundControl lists
        self._served: dict[str, float] = {}
        self._turns = itertools.count()
        self._directives: deque[Directive] = deque(maxlen=8)
        self._serve(settings)
        self._server.provide_param_float(COMMAND_PARAMETER, _NO_COMMAND)
        component.serve_commands(self._obey)

    def take_directives(self) -> list[Directive]:
        """Those given since the last call, by a command or by the parameter."""
        value = self._server.retrieve_param_float(COMMAND_PARAMETER)
        if value != _NO_COMMAND:
            self._server.provide_param_float(COMMAND_PARAMETER, _NO_COMMAND)
            if value in list(Directive):
                self._directives.append(Directive(int(value)))
            else:
                text = f"{COMMAND_PARAMETER} {value:g} refused: give 0 resume, 1 pause, 2 return or 3 land"
                self.downlink.tell(Notice(Severity.WARNING, text))
        return [self._directives.popleft() for _ in range(len(self._directives))]

    def turn(self, values: Mapping[str, float | None], tune: Callable[..., FormationSettings]) -> None:
        """Call every `TURN_S`. `tune(**changes)` gives the settings then in force, or raises ValueError."""
        for name, fields in self.downlink.turn(values):
            self._component.send(name, fields)
        for parameter, setting in PARAMETERS.items():
            value = self._server.retrieve_param_float(parameter)
            if value == self._served[parameter]:
                continue
            self._served[parameter] = value
            try:
                tune(**{setting: None if setting == "baseline_m" and value == 0 else value})
                self.downlink.tell(Notice(Severity.INFO, f"{parameter} is now {value:g}"))
            except ValueError as error:
                text = f"{parameter} {value:g} refused: {_plain(error)}"
                self.downlink.tell(Notice(Severity.WARNING, text))
        self._serve(tune())
        if next(self._turns) % _TURNS_BETWEEN_ANNOUNCEMENTS == 0:
            self._announce()

    def _obey(self, fields: Fields) -> bool:
        directive = directive_of(fields)
        if directive is not None:
            self._directives.append(directive)
        return directive is not None

    def _announce(self) -> None:
        """QGroundControl asks for parameters only as it connects, which is usually before we have started.

        One value that it did not ask for makes it fetch the rest.
        """
        name = next(iter(PARAMETERS))
        fields = {
            "param_id": name,
            "param_value": self._served[name],
            "param_type": mavlink.MAV_PARAM_TYPE_REAL32,
            "param_index": 0,
            "param_count": len(PARAMETERS) + 1,
        }
        self._component.send("PARAM_VALUE", fields)

    def _serve(self, settings: FormationSettings) -> None:
        """MAVSDK accepts any value and answers at once. This announces the true one where it differs."""
        for parameter, setting in PARAMETERS.items():
            value = float(np.float32(getattr(settings, setting) or 0.0))
            if value != self._served.get(parameter, math.nan):
                self._served[parameter] = value
                self._server.provide_param_float(parameter, value)


def _chunks(notice: Notice, text_id: int) -> list[Fields]:
    """A long text ends with its first chunk that is not full, which may be an empty one."""
    text = notice.text.encode("ascii", "replace").decode()[:_LONGEST_TEXT]
    if len(text) <= _CHUNK:
        return [{"severity": int(notice.severity), "text": text}]
    return [
        {
            "severity": int(notice.severity),
            "text": text[start : start + _CHUNK],
            "id": text_id,
            "chunk_seq": k,
        }
        for k, start in enumerate(range(0, len(text) + 1, _CHUNK))
    ]


def _plain(error: ValueError) -> str:
    """msgspec's "Expected `float` <= 45.0 - at `$.angle_deg`" as "must be <= 45.0"."""
    return str(error).split(" - at ")[0].replace("Expected `float`", "must be")
