"""An autopilot for each aircraft of a live run, wired to its companion and to a ground station over UDP."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from hil.autopilot.board import Board, Codec, Port
from hil.autopilot.embedded import Embedded
from hil.autopilot.hitl import Hitl
from hil.autopilot.parameters import embedded_release, flight_parameters
from hil.autopilot.sitl import Sitl, find_build
from hil.autopilot.streams import Fields
from hil.autopilot.udp import Udp, free_ports
from hil.scenario import Scenario
from hil.sensors.avionics import FlightSensors
from onboard.slam.arrays import Array
from userfiles.errors import InputError

GROUND_STATION_PORT = 14550
_PRIMING_NS = range(10**9, 10**10, 10**9)  # once a second, while the autopilots start


class WiredAutopilot:
    """The companion listens on `companion_port`, and answers to where the messages come from."""

    def __init__(self, board: Board, companion_port: int, ground_station_port: int) -> None:
        self.companion_port = companion_port
        self._board = board
        self._wires = {Port.COMPANION: Udp(companion_port), Port.GROUND: Udp(ground_station_port)}

    def step(self, sensors: FlightSensors) -> Array:
        """Its four motor commands. All its traffic moves in this call."""
        cut = None if sensors.companion_connected else Port.COMPANION
        for port, wire in self._wires.items():
            for data in wire.receive():
                if port is not cut:
                    self._board.write(port, data)
        if sensors.t_ns in _PRIMING_NS:
            # PX4 forwards nothing to a port that has never spoken. This lets a silent listener hear it all.
            self._board.write(Port.GROUND, Codec(254, 25).encode("PING", {"target_system": 254}))
        motors = self._board.step(sensors)
        for port, wire in self._wires.items():
            for data in self._board.read(port):
                if port is not cut:
                    wire.send(data)
        return motors

    def command(self, fields: Fields) -> None:
        """A COMMAND_LONG from the ground station."""
        self._board.write(Port.GROUND, Codec(255, 190).encode("COMMAND_LONG", fields))

    def close(self) -> None:
        for wire in self._wires.values():
            wire.close()


@contextmanager
def open_autopilots(
    scenario: Scenario,
    px4: Path | None = None,
    serial: Sequence[str] = (),
    ground_station_port: int = GROUND_STATION_PORT,
    logs: Path | None = None,
) -> Iterator[list[WiredAutopilot]]:
    """The first aircraft get the boards on `serial`. The rest get SITL from `px4`, or else the embedded one.

    SITL's console output goes under `logs`, if that is given.
    """
    if len(serial) > scenario.aircraft:
        cause = f"there are {len(serial)} boards for {scenario.aircraft} aircraft"
        raise InputError(serial[-1], cause, "Name one for each aircraft at the most.")
    build = px4 and find_build(px4)
    with ExitStack() as stack:
        boards: list[Board] = []
        for index in range(scenario.aircraft):
            parameters = flight_parameters(scenario, index)
            if index < len(serial):
                boards.append(Hitl(serial[index]))
            elif build:
                boards.append(Sitl(build, index + 1, parameters, logs and logs / f"px4-uav{index}"))
            else:
                boards.append(Embedded(index + 1, parameters, embedded_release(scenario)))
            stack.callback(boards[-1].close)
        yield [
            stack.enter_context(closing(WiredAutopilot(board, port, ground_station_port)))
            for board, port in zip(boards, free_ports(len(boards)), strict=True)
        ]
