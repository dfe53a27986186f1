"""The real drivers against emulated devices on pseudo-terminals."""

import socket
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest

from drivers import serial_reader
from drivers.device import Modules
from drivers.samples import ImuSample
from drivers.sensors import Sensors
from drivers.settings import Dwm1001, Dwm3001, LinkTrack, VectorNav, WitMotion, Xsens
from hil.wire import ImuEmulator, UwbEmulator
from hil.wire.imu_firmware import XsensFirmware
from hil.wire.uwb_firmware import LinkTrackFirmware

GYRO, ACCEL = np.array([0.5, -1.0, 2.0]), np.array([1.0, -3.0, 9.8])
MODULES = Modules(0, {0: 10, 1: 11})


def run_until(condition, emulator, timeout_s=30):
    """Plays the device, whose clock is far from ours, until the condition holds."""
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline
        device_ns = time.monotonic_ns() + 1234 * 10**9
        if isinstance(emulator, ImuEmulator):
            emulator.send([ImuSample(device_ns, GYRO, ACCEL)])
        elif emulator:
            emulator.send(device_ns, {11: 6.25, 99: 3.0})
        time.sleep(0.005)


def open_imu(settings):
    sensors, samples = Sensors(time.monotonic_ns), []
    sensors.add_imu(settings, samples.append)
    return sensors, samples


def open_uwb(settings):
    sensors, samples = Sensors(time.monotonic_ns), []
    sensors.add_uwb(settings, MODULES, samples.append)
    return sensors, samples


@pytest.mark.parametrize("driver", [VectorNav, Xsens, WitMotion])
def test_an_imu_is_set_up_from_its_factory_state_and_again_after_replugging(driver):
    with closing(ImuEmulator(driver.__struct_config__.tag)) as device:
        sensors, samples = open_imu(driver(port=device.port))
        started_ns = time.monotonic_ns()
        with sensors:
            run_until(lambda: len(samples) > 10, device)
            device.unplug()
            run_until(lambda: "No such file" in sensors.health()["imu"].problem, device)
            device.plug()
            before = len(samples)
            run_until(lambda: len(samples) > before + 10, device)
            health = sensors.health()["imu"]
    assert health.problem == "" and health.reconnects >= 1  # a busy machine can look like a silent device
    assert np.all(np.diff([started_ns, *(sample.t_ns for sample in samples)]) > 0)
    assert samples[-1].t_ns < time.monotonic_ns() + 50_000_000
    assert np.allclose([[s.gyro, s.accel] for s in samples], [GYRO, ACCEL], atol=0.003)


@pytest.mark.parametrize("driver", [LinkTrack, Dwm1001, Dwm3001])
def test_a_module_is_set_up_and_a_second_start_does_not_stop_it(driver):
    with closing(UwbEmulator(driver.__struct_config__.tag, 10)) as device:
        for _ in range(2):
            sensors, samples = open_uwb(driver(port=device.port))
            with sensors:
                run_until(lambda: len(samples) > 5, device)  # noqa: B023
            assert {(sample.peer, sample.range_m) for sample in samples} == {(1, 6.25)}
    assert sensors.health()["uwb"].unknown_modules == (set() if driver is Dwm3001 else {99})


def test_a_module_that_went_idle_is_started_again(monkeypatch):
    monkeypatch.setattr(serial_reader, "SILENCE_S", 0.3)
    with closing(UwbEmulator("dwm3001", 10)) as device:
        sensors, samples = open_uwb(Dwm3001(port=device.port))
        with sensors:
            run_until(lambda: samples, device)
            device.firmware.hear(b"STOP\r\n")
            run_until(lambda: "silent" in sensors.health()["uwb"].problem, device)
            run_until(lambda: not sensors.health()["uwb"].problem, device)
    assert sensors.health()["uwb"].reconnects >= 1


def test_a_dwm1001_at_rest_is_made_to_range_with_one_write_of_its_flash():
    with closing(UwbEmulator("dwm1001", 10)) as device:
        for writes in (1, 0):
            sensors, samples = open_uwb(Dwm1001(port=device.port))
            with sensors:
                run_until(lambda: len(samples) > 5, device)  # noqa: B023
            assert device.firmware.flash_writes == writes
            device.unplug(), device.plug()


def test_a_dwm1001_that_words_its_rates_in_another_way_is_still_read(monkeypatch):
    monkeypatch.setattr("drivers.uwb.dwm1001._PERIODS", rb"(never) (said)")
    with closing(UwbEmulator("dwm1001", 10)) as device:
        device.firmware.flash["at_rest"] = 1
        sensors, samples = open_uwb(Dwm1001(port=device.port))
        with sensors:
            run_until(lambda: len(samples) > 5, device)
        assert device.firmware.flash_writes == 0


def test_a_dwm3001_that_refuses_is_quoted_and_its_wiring_is_not_blamed():
    with closing(UwbEmulator("dwm3001", 10)) as device:
        device.firmware.stuck = True
        sensors, _ = open_uwb(Dwm3001(port=device.port))
        with sensors:
            run_until(lambda: "'error incompatible mode'. Switch" in sensors.health()["uwb"].problem, device)


def test_an_hwt905_has_its_rate_saved_once_and_gives_nothing_until_it_is_restarted():
    with closing(ImuEmulator("hwt905")) as device:
        sensors, samples = open_imu(WitMotion(port=device.port))
        with sensors:
            run_until(lambda: "Switch it off and on" in sensors.health()["imu"].problem, device)
            retried = time.monotonic() + 1.5
            run_until(lambda: time.monotonic() > retried, device)
            assert device.firmware.flash_writes == 1 and not samples
            device.unplug(), device.plug()
            run_until(lambda: len(samples) > 10, device)


def test_a_socket_can_stand_for_a_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        sensors, samples = open_uwb(LinkTrack(port=f"socket://127.0.0.1:{server.getsockname()[1]}"))
        with sensors, server.accept()[0] as wire:
            device = SimpleNamespace(send=lambda *round: wire.sendall(LinkTrackFirmware(10).report(*round)))
            run_until(lambda: samples, device)
    assert samples[0].range_m == 6.25


def test_the_wrong_driver_is_explained(monkeypatch):
    monkeypatch.setattr(serial_reader, "SILENCE_S", 0.3)
    with closing(ImuEmulator("xsens")) as device:
        sensors, samples = open_uwb(LinkTrack(port=device.port))
        with sensors:
            run_until(lambda: "Check the driver" in sensors.health()["uwb"].problem, device)
    assert not samples and sensors.health()["uwb"].bad_frames


def test_a_rate_that_the_device_will_not_give_is_explained():
    with closing(ImuEmulator("xsens")) as device:
        device.firmware = XsensFirmware(max_rate_hz=100)
        sensors, samples = open_imu(Xsens(port=device.port))
        with sensors:
            run_until(lambda: "will not run at 200 Hz" in sensors.health()["imu"].problem, device)
    assert not samples


def test_a_port_in_use_is_explained():
    with closing(UwbEmulator("linktrack", 10)) as device:
        (first, samples), (second, _) = (open_uwb(LinkTrack(port=device.port)) for _ in range(2))
        with first:
            run_until(lambda: samples, device)
            with second:
                run_until(lambda: "other program" in second.health()["uwb"].problem, device)
    assert second.health()["uwb"].samples == 0
