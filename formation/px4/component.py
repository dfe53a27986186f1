"""Our place on a MAVLink connection: the onboard computer of one vehicle, through MAVSDK."""

import logging
import os
import time
from collections import Counter
from collections.abc import Callable
from typing import Any

import mavsdk
import msgspec
from mavsdk.plugins.mavlink_direct_server import MavlinkDirectServer, MavlinkDirectServerError, MavlinkMessage
from pymavlink.dialects.v20 import common as mavlink

from formation.px4.messages import Fields
from userfiles.errors import InputError

_UNCLAIMED_SYSTEM = 245
_CENSUS_S, _CENSUS_MESSAGES = 1.5, 30
_log = logging.getLogger(__name__)


class Component:
    """MAVSDK sends its heartbeat. Any thread may send; callbacks run on MAVSDK's."""

    def __init__(self, url: str, system_id: int) -> None:
        mavsdk.log_subscribe(_keep_off_the_terminal)
        configuration = mavsdk.Configuration.create_with_component_type(
            mavsdk.ComponentType.COMPANION_COMPUTER
        )
        configuration.system_id, configuration.component_id = system_id, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER
        self.system_id = system_id
        self._mavsdk = mavsdk.Mavsdk(configuration)
        self.server = self._mavsdk.server_component_by_id(mavlink.MAV_COMP_ID_ONBOARD_COMPUTER)
        self._direct = MavlinkDirectServer(self.server)
        result = self._mavsdk.add_any_connection(_without_colons_in_path(url))
        if result is not mavsdk.ConnectionResult.SUCCESS:
            self.close()
            cause = f"MAVSDK cannot open it ({result.name.lower().replace('_', ' ')})"
            raise InputError(url, cause, "Check the device or the port, and that nothing else is using it.")

    def send(self, name: str, fields: Fields) -> bool:
        """False if the connection is down."""
        try:
            self._direct.send_message(MavlinkMessage(name, fields_json=msgspec.json.encode(fields).decode()))
        except MavlinkDirectServerError:
            return False
        return True

    def subscribe(self, name: str, callback: Callable[[int, Fields], None]) -> None:
        """Hear the autopilots' messages of one name, or all for "". It gets the system id; NaN is None."""

        def deliver(message: MavlinkMessage, _: Any) -> None:
            if message.component_id == mavlink.MAV_COMP_ID_AUTOPILOT1:
                callback(message.system_id, msgspec.json.decode(message.fields_json))

        self._direct.subscribe_message(name, deliver)

    def serve_commands(self, obey: Callable[[Fields], bool]) -> None:
        """Hear each COMMAND_LONG that is sent to this component. Those that `obey` takes are acknowledged."""

        def deliver(message: MavlinkMessage, _: Any) -> None:
            fields = msgspec.json.decode(message.fields_json)
            addressee = fields["target_system"], fields["target_component"]
            if addressee == (self.system_id, mavlink.MAV_COMP_ID_ONBOARD_COMPUTER) and obey(fields):
                sender = {"target_system": message.system_id, "target_component": message.component_id}
                accepted = {"command": fields["command"], "result": mavlink.MAV_RESULT_ACCEPTED}
                self.send("COMMAND_ACK", accepted | sender)

        self._direct.subscribe_message("COMMAND_LONG", deliver)

    def close(self) -> None:
        self._mavsdk.destroy()


def find_system(url: str, timeout_s: float) -> int | None:
    """The id of the autopilot at the other end.

    It may pass on another vehicle's heartbeat from a shared radio, so take the one that says most.
    """
    heard: list[int] = []
    listener = Component(url, _UNCLAIMED_SYSTEM)
    try:
        listener.subscribe("", lambda system_id, _: heard.append(system_id))
        _wait(lambda: bool(heard), timeout_s)
        if heard:
            _wait(lambda: len(heard) >= _CENSUS_MESSAGES, _CENSUS_S)
    finally:
        listener.close()
    return Counter(heard).most_common(1)[0][0] if heard else None


def _without_colons_in_path(url: str) -> str:
    """MAVSDK ends a serial device's name at its first colon, and those in /dev/serial/by-path have some."""
    scheme, _, rest = url.partition("://")
    device, _, baud = rest.rpartition(":")
    if scheme.startswith("serial") and ":" in device:
        return f"{scheme}://{os.path.realpath(device)}:{baud}"
    return url


def _wait(until: Callable[[], bool], timeout_s: float) -> None:
    deadline = time.monotonic() + timeout_s
    while not until() and time.monotonic() < deadline:
        time.sleep(0.02)


def _keep_off_the_terminal(level: int, message: str, file: str | None, line: int) -> bool:
    _log.debug("%s (%s:%d)", message, file, line)
    return True
