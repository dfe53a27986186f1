import os
import select
import socket
import tty
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hil.autopilot.board import Codec, Port
from hil.autopilot.embedded import Embedded
from hil.autopilot.fleet import open_autopilots
from hil.autopilot.hitl import Hitl
from hil.autopilot.sitl import Sitl, find_build
from hil.motion import STEP_NS
from hil.scenario import Scenario
from hil.sensors.avionics import FlightSensors
from userfiles.errors import InputError

AT_REST = FlightSensors(0, np.zeros(3), np.array([0, 0, -9.81]), None, 95_000.0, None, 100.0, None, True)


def at(step, **changes):
    return replace(AT_REST, t_ns=step * STEP_NS, **changes)


def listener(port=0):
    udp = socket.socket(type=socket.SOCK_DGRAM)
    udp.bind(("127.0.0.1", port))
    udp.setblocking(False)
    return udp


def heard(udp):
    """The sender and kind of each waiting message."""
    found, codec = set(), Codec(0, 0)
    try:
        while True:
            found |= {
                (each.get_srcSystem(), each.get_srcComponent(), each.get_type())
                for each in codec.decode(udp.recv(999))
            }
    except BlockingIOError:
        return found


def test_a_silent_ground_station_hears_both_aircraft_and_a_companion_until_its_cable_is_cut():
    with (
        listener() as ground,
        open_autopilots(Scenario(), ground_station_port=ground.getsockname()[1]) as autopilots,
        listener(autopilots[1].companion_port) as companion,
    ):

        def run(steps, **changes):
            for step in steps:
                for autopilot in autopilots:
                    autopilot.step(at(step, **changes))

        text = Codec(2, 191).encode("STATUSTEXT", {"text": "hello"})
        run(range(1, 260))
        address = companion.recvfrom(999)[1]
        companion.sendto(text, address)
        run(range(260, 270))
        assert {(1, 1, "HEARTBEAT"), (2, 1, "HEARTBEAT"), (2, 191, "STATUSTEXT")} <= heard(ground)
        assert {system for system, _, _ in heard(companion)} == {2}
        companion.sendto(text, address)
        run(range(270, 320), companion_connected=False)
        assert not heard(companion) and {component for _, component, _ in heard(ground)} == {1}


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.binary(max_size=60),
    st.lists(st.floats(width=32), min_size=7, max_size=7),
    st.sampled_from([176, 400, 511, 512]),
)
def test_nonsense_does_not_stop_the_embedded_autopilot(noise, values, command):
    board, codec = Embedded(1, {}), Codec(1, 191)
    board.write(Port.GROUND, noise)
    for name, fields in (
        ("COMMAND_LONG", {"command": command} | {f"param{n}": value for n, value in enumerate(values, 1)}),
        ("SET_POSITION_TARGET_LOCAL_NED", {"coordinate_frame": 8, "vx": values[0], "afz": values[1]}),
        ("ODOMETRY", {"frame_id": 1, "child_frame_id": 12, "x": values[0], "vx": values[1], "q": values[3:]}),
    ):
        board.write(Port.COMPANION, codec.encode(name, fields))
    for step in range(1, 4):
        assert not board.step(at(step)).any()
    assert "HEARTBEAT" in [each.get_type() for each in codec.decode(b"".join(board.read(Port.COMPANION)))]


@pytest.fixture
def cable():
    """The board's end of a serial line, and the device that the bench opens."""
    board, bench = os.openpty()
    tty.setraw(bench)
    os.set_blocking(board, False)
    hitl = Hitl(os.ttyname(bench))
    yield board, hitl
    hitl.close()
    os.close(board)
    os.close(bench)


def test_a_board_in_hitl_gets_sensors_and_gives_motors(cable):
    (board, hitl), codec = cable, Codec(7, 1)
    motors = codec.encode("HIL_ACTUATOR_CONTROLS", {"controls": [0.25, 0.5, 0.75, 1] + [0] * 12})
    os.write(board, b"noise" + codec.encode("HEARTBEAT", {"base_mode": 33}) + motors)
    assert hitl.step(at(5, stick=(0.5, -0.25))).tolist() == [0.25, 0.5, 0.75, 1]
    hitl.write(Port.COMPANION, Codec(7, 191).encode("STATUSTEXT", {"text": "hello"}))
    heard = []
    while len(heard) < 3 and select.select([board], [], [], 10)[0]:  # a terminal passes each write on later
        heard += codec.decode(os.read(board, 999))
    sensors, sticks, text = heard
    assert (sensors.zacc, sensors.abs_pressure) == pytest.approx((-9.81, 950))
    assert (sticks.target, sticks.x, sticks.y, text.text) == (7, 500, -250, "hello")
    assert [each.get_type() for each in codec.decode(b"".join(hitl.read(Port.GROUND)))] == [
        "HEARTBEAT",
        "STATUSTEXT",
    ]
    with pytest.raises(OSError, match="no heartbeat"):
        hitl.step(at(2000))


def test_nothing_is_written_to_a_board_that_is_not_in_hitl(cable):
    board, hitl = cable
    hitl.write(Port.COMPANION, Codec(1, 191).encode("COMMAND_LONG", {"command": 400, "param1": 1}))
    os.write(board, Codec(1, 1).encode("HEARTBEAT", {"base_mode": 1}))
    with pytest.raises(InputError, match="SYS_HITL"):
        hitl.step(at(1))
    with pytest.raises(BlockingIOError):
        os.read(board, 999)


def test_a_folder_without_px4_a_px4_that_dies_and_a_missing_device_are_explained(tmp_path):
    with pytest.raises(InputError, match="no PX4 SITL build"):
        find_build(tmp_path)
    with pytest.raises(InputError, match="cannot be opened"):
        Hitl(str(tmp_path / "ttyACM0"))
    for name in ("bin/px4", "etc/init.d-posix/rcS"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text("#!/bin/sh\necho out of order\n")
        (tmp_path / name).chmod(0o755)
    with pytest.raises(OSError, match=r"(?s)did not start.*out of order"):
        Sitl(find_build(tmp_path), 1, {})


@pytest.mark.skipif("LONGBASE_PX4" not in os.environ, reason="LONGBASE_PX4 does not name a PX4 SITL build")
def test_real_px4_names_a_parameter_that_it_lacks():
    with pytest.raises(InputError, match="no parameter COM_OF_LOS_T"):
        Sitl(find_build(Path(os.environ["LONGBASE_PX4"])), 1, {"COM_OF_LOS_T": 1})
