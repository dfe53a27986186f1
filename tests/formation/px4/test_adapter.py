"""MAVSDK on our side, against pymavlink on the other."""

import contextlib
import os
import select
import socket
import struct
import threading

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink

from formation.autopilot import Directive, Notice, Setpoint, Severity
from formation.px4 import NoAutopilot, Px4
from formation.px4.component import Component
from formation.px4.ground_station import PARAMETERS, TURN_S, Downlink, GroundStation
from formation.settings import FormationSettings
from hil.autopilot.board import Codec
from hil.autopilot.udp import free_ports
from onboard.setup.watch import wait_until
from userfiles.errors import InputError


class Autopilot(threading.Thread):
    """System 7. It also passes on the heartbeat of system 3, as from a shared radio."""

    def __init__(self, port):
        super().__init__(daemon=True)
        self.heard, self.running, self.port = [], True, port

    def run(self):
        ours, other = Codec(7, 1), Codec(3, 1)
        heartbeat = {"type": 2, "autopilot": 12}
        with socket.socket(type=socket.SOCK_DGRAM) as wire:
            wire.settimeout(0.01)
            wire.connect(("127.0.0.1", self.port))
            while self.running:
                with contextlib.suppress(OSError):
                    wire.send(other.encode("HEARTBEAT", heartbeat | {"base_mode": 128}))
                    wire.send(ours.encode("HEARTBEAT", heartbeat))
                    wire.send(ours.encode("LOCAL_POSITION_NED", {}))
                    wire.send(ours.encode("ATTITUDE_QUATERNION", {"q1": 1}))
                    for message in ours.decode(wire.recv(1000)):
                        self.heard.append(message)
                        if message.get_type() == "PARAM_REQUEST_READ" and message.param_id == "EKF2_EV_CTRL":
                            (bits,) = struct.unpack("<f", struct.pack("<i", 15))
                            answer = {"param_id": "EKF2_EV_CTRL", "param_value": bits, "param_type": 6}
                            wire.send(ours.encode("PARAM_VALUE", answer))

    def of_type(self, name):
        return [each for each in self.heard if each.get_type() == name and each.get_srcSystem() == 7]


def test_we_join_the_right_vehicle_and_send_a_setpoint_only_once():
    (port,) = free_ports(1)
    autopilot = Autopilot(port)
    autopilot.start()
    try:
        with Px4(f"udpin://127.0.0.1:{port}") as px4:
            assert wait_until(lambda: (telemetry := px4.telemetry()) and not telemetry.stale, 5)
            px4.send_setpoint(Setpoint(np.array([1.0, 2, 3]), np.zeros(3), np.zeros(3), 0.0))
            assert px4.read_parameter("EKF2_EV_CTRL") == 15
            assert px4.read_parameter("NO_SUCH") is None  # a second in which a repeat would have come
            assert wait_until(lambda: autopilot.of_type("HEARTBEAT"), 5)
            assert not px4.telemetry().armed
    finally:
        autopilot.running = False
    (setpoint,) = autopilot.of_type("SET_POSITION_TARGET_LOCAL_NED")
    assert (setpoint.target_system, setpoint.x, setpoint.y, setpoint.z) == (7, 2, 1, -3)
    heartbeat = autopilot.of_type("HEARTBEAT")[0]
    assert (heartbeat.get_srcComponent(), heartbeat.type) == (191, mavlink.MAV_TYPE_ONBOARD_CONTROLLER)


def test_a_silent_or_missing_autopilot_is_named(tmp_path):
    with pytest.raises(NoAutopilot, match="no autopilot was heard"):
        Px4(f"udpin://127.0.0.1:{free_ports(1)[0]}", timeout_s=0.1)
    with pytest.raises(InputError, match="cannot open"):
        Px4(f"serial://{tmp_path}/tty:57600")


def test_a_serial_port_opens_by_a_name_with_colons(tmp_path):
    far, near = os.openpty()
    by_path = tmp_path / "platform-usb-0:1:1.0-port0"
    by_path.symlink_to(os.ttyname(near))
    heard = []
    with (
        open(far, "wb", buffering=0) as wire,
        open(near, "rb"),
        contextlib.closing(Component(f"serial://{by_path}:921600", 7)) as component,
    ):
        component.subscribe("SCALED_PRESSURE", lambda _, fields: heard.append(fields["press_abs"]))
        wire.write(Codec(7, 1).encode("SCALED_PRESSURE", {"press_abs": 950.0}))
        assert wait_until(lambda: heard == [950.0], 5)


def test_our_parameters_are_announced_unasked_just_as_the_list_gives_them():
    settings, codec, values = FormationSettings(), Codec(255, 190), []
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.bind(("127.0.0.1", 0))

        def hear(count):
            while len(values) < count:
                assert select.select([wire], [], [], 10)[0]
                data, address = wire.recvfrom(999)
                values.extend(each for each in codec.decode(data) if each.get_type() == "PARAM_VALUE")
            return address

        with contextlib.closing(Component(f"udpout://127.0.0.1:{wire.getsockname()[1]}", 7)) as component:
            station = GroundStation(component, settings)
            for _ in range(round(6 / TURN_S)):
                station.turn({"baseline": None}, lambda: settings)
            request = codec.encode("PARAM_REQUEST_LIST", {"target_system": 7, "target_component": 191})
            wire.sendto(request, hear(2))
            hear(3 + len(PARAMETERS))
    first, second, *listed = (each.to_dict() for each in values)
    assert first == second == listed[0]
    assert [each["param_id"] for each in listed] == [*PARAMETERS, "LB_COMMAND"]


def test_the_operators_commands_are_acknowledged_and_so_is_the_parameter_taken():
    codec, directives, acks = Codec(255, 190), [], []
    us = {"target_system": 7, "target_component": 191}
    with socket.socket(type=socket.SOCK_DGRAM) as wire:
        wire.bind(("127.0.0.1", 0))
        wire.settimeout(10)
        with contextlib.closing(Component(f"udpout://127.0.0.1:{wire.getsockname()[1]}", 7)) as component:
            station, address = GroundStation(component, FormationSettings()), wire.recvfrom(999)[1]

            def give(name, **fields):
                count = len(directives)
                wire.sendto(codec.encode(name, us | fields), address)
                assert wait_until(
                    lambda: directives.extend(station.take_directives()) or directives[count:], 5
                )

            wire.sendto(codec.encode("COMMAND_LONG", us | {"command": 21, "target_component": 1}), address)
            give("COMMAND_LONG", command=193, param1=0)
            give("COMMAND_LONG", command=193, param1=1)
            give("COMMAND_LONG", command=20)
            give("PARAM_SET", param_id="LB_COMMAND", param_value=3, param_type=9)
            while len(acks) < 3:
                acks += [each for each in codec.decode(wire.recv(999)) if each.get_type() == "COMMAND_ACK"]
    assert directives == [Directive.PAUSE, Directive.RESUME, Directive.RETURN, Directive.LAND]
    assert [(each.command, each.result) for each in acks] == [(193, 0), (193, 0), (20, 0)]


@pytest.mark.parametrize("size", [10, 50, 51, 100, 149])
def test_a_text_arrives_whole_and_ends_with_a_short_chunk(size):
    downlink = Downlink()
    downlink.tell(Notice(Severity.WARNING, "x" * size))
    chunks = [
        fields for _ in range(10) for name, fields in downlink.turn({"a": None}) if name == "STATUSTEXT"
    ]
    assert "".join(chunk["text"] for chunk in chunks) == "x" * size
    assert len(chunks) == 1 or len(chunks[-1]["text"]) < 50


def test_a_flood_of_texts_stays_within_the_radios_budget():
    downlink, codec, sent = Downlink(), Codec(1, 191), 0
    for _ in range(100):
        downlink.tell(Notice(Severity.INFO, "x" * 500))
        sent += sum(len(codec.encode(*message)) for message in downlink.turn({"baseline": 1.0}))
    assert 200 < sent / (100 * TURN_S) <= 315
