"""The embedded autopilot's MAVLink face: bytes in and out on two ports, with PX4's forwarding between."""

from collections.abc import Mapping
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from formation.px4.release import Release
from hil.autopilot.board import Codec, Outbox, Port
from hil.autopilot.core import Autopilot, warm_up
from hil.autopilot.parameters import V1_17, embedded_parameters
from hil.autopilot.session import Session
from hil.sensors.avionics import FlightSensors
from onboard.slam.arrays import Array

_COMPONENT = mavlink.MAV_COMP_ID_AUTOPILOT1


class Embedded:
    """A `Board` that needs nothing installed."""

    def __init__(self, system_id: int, parameters: Mapping[str, float], release: Release = V1_17) -> None:
        warm_up()
        self._system_id = system_id
        self._autopilot = Autopilot(embedded_parameters(parameters, release), release)
        self._sessions = {port: Session(self._autopilot, port is Port.COMPANION) for port in Port}
        self._codecs = {port: Codec(system_id, _COMPONENT) for port in Port}
        self._outbox = Outbox()
        self._heard: dict[Port, set[tuple[int, int]]] = {port: set() for port in Port}

    def step(self, sensors: FlightSensors) -> Array:
        motors = self._autopilot.step(sensors)
        for port, session in self._sessions.items():
            for name, fields in session.poll():
                self._outbox.put(port, self._codecs[port].encode(name, fields))
        return motors

    def write(self, port: Port, data: bytes) -> None:
        for message in self._codecs[port].decode(data):
            self._route(port, message)

    def read(self, port: Port) -> list[bytes]:
        return self._outbox.take(port)

    def close(self) -> None:
        """It holds nothing that needs releasing."""

    def _route(self, port: Port, message: Any) -> None:
        system, component = getattr(message, "target_system", 0), getattr(message, "target_component", 0)
        sender = message.get_srcSystem(), message.get_srcComponent()
        self._heard[port].add(sender)
        if system in (0, self._system_id) and component in (0, _COMPONENT):
            self._sessions[port].receive(message.get_type(), message.to_dict(), sender)
        # It forwards only to a port on which it has heard from someone that the message is for.
        if any(
            system == 0 or (system == heard_system and component in (0, heard_component))
            for heard_system, heard_component in self._heard[port.other]
        ):
            self._outbox.put(port.other, bytes(message.get_msgbuf()))
