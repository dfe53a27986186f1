"""A flight controller on a serial port, in PX4's HITL mode. It keeps its own clock and its own parameters."""

import numpy as np
import serial
from pymavlink.dialects.v20 import common as mavlink

from hil.autopilot.board import Codec, Outbox, Port
from hil.autopilot.hil_messages import HilMessages, motors_of
from hil.sensors.avionics import FlightSensors
from onboard.slam.arrays import Array
from userfiles.errors import InputError

_BAUD = 921_600
_SILENCE_NS = 5_000_000_000


class Hitl:
    """A `Board`. The sensors, the companion and the ground station share the one cable."""

    def __init__(self, device: str) -> None:
        self._device = device
        try:
            self._serial = serial.Serial(device, _BAUD, timeout=0, write_timeout=1.0, exclusive=True)
        except serial.SerialException as error:
            fix = "Check the device's name, and close any ground station that has it open."
            raise InputError(device, f"cannot be opened ({error.strerror or error})", fix) from None
        self._codec = Codec(0, 0)
        self._messages: HilMessages | None = None  # once its heartbeat has told us its system id
        self._outbox = Outbox()
        self._motors = np.zeros(4)
        self._heard_ns = 0

    def step(self, sensors: FlightSensors) -> Array:
        for message in self._codec.decode(self._serial.read(65_536)):
            name = message.get_type()
            if name == "HIL_ACTUATOR_CONTROLS":
                self._motors = motors_of(message)
                continue
            if name == "HEARTBEAT" and message.get_srcComponent() == mavlink.MAV_COMP_ID_AUTOPILOT1:
                self._greet(
                    message.get_srcSystem(),
                    in_hitl=bool(message.base_mode & mavlink.MAV_MODE_FLAG_HIL_ENABLED),
                )
                self._heard_ns = sensors.t_ns
            for port in Port:
                self._outbox.put(port, bytes(message.get_msgbuf()))
        if sensors.t_ns - self._heard_ns > _SILENCE_NS:
            raise OSError(f"{self._device}: no heartbeat from an autopilot for 5 s")
        if self._messages:
            self._serial.write(self._messages.sensors(sensors) + self._messages.sticks(sensors))
        return self._motors

    def write(self, port: Port, data: bytes) -> None:
        """PX4 does not forward within one link, so that is done here."""
        if self._messages:
            self._serial.write(data)
        self._outbox.put(port.other, data)

    def read(self, port: Port) -> list[bytes]:
        return self._outbox.take(port)

    def close(self) -> None:
        self._serial.close()

    def _greet(self, system_id: int, in_hitl: bool) -> None:
        """Nothing is written to a board that is not in HITL: an arming command would turn its real motors."""
        if not in_hitl:
            fix = "Take the propellers off, set SYS_HITL to 1, and reboot it."
            raise InputError(self._device, "this autopilot is not in HITL mode", fix)
        self._messages = self._messages or HilMessages(system_id)
