"""The facts that Longbase's own client gives, held against what the autopilot then does. See conftest.py."""

from contextlib import closing

import numpy as np
import pytest
from pytest import approx

from formation.autopilot import Command, Control, GlobalPosition, Odometry, Setpoint
from formation.settings import FlightSettings
from hil.autopilot.board import Port
from hil.faults import Kind
from onboard.setup.px4_parameters import wanted_parameters
from tests.hil.autopilot.conftest import switch_on


def as_the_manual_asks(release):
    return {name: each.value for name, each in wanted_parameters(0, FlightSettings(), release).items()}


def steer(probe, seconds, command=None):
    """Ask through the client for the place at which the probe last hovered."""
    north, east, down = probe.setpoint or probe.hovered_at
    probe.hovered_at, probe.setpoint = (north, east, down), None
    for _ in range(round(seconds / 0.04)):
        probe.client.send_setpoint(Setpoint(np.array([east, north, -down]), np.zeros(3), np.zeros(3), 1.57))
        if command:
            probe.client.send_command(command)
        probe.run(0.04)
    return probe.client.telemetry()


@pytest.mark.by_release
def test_it_knows_the_release_and_the_moment_at_which_dead_reckoning_ends(boot, release):
    probe = boot(gps=True, **as_the_manual_asks(release)).hover(5)
    client = probe.connect()
    telemetry = client.telemetry()
    assert client.release == release and telemetry.aided and telemetry.navigates_by_gps
    probe.cause(Kind.GPS_LOSS)
    probe.run(2)
    telemetry = client.telemetry()
    assert telemetry.can_hold_position and not telemetry.aided and not telemetry.navigates_by_gps
    left_s = probe.until(lambda: probe.mode != "OFFBOARD", 10)
    assert 0 <= left_s - telemetry.seconds_of_dead_reckoning < 1.2
    assert not client.telemetry().can_hold_position and client.telemetry().control is Control.FAILSAFE


@pytest.mark.by_release
def test_with_no_position_it_is_flown_down_by_its_attitude_until_it_disarms(boot, release):
    probe = boot(gps=True, **as_the_manual_asks(release) | {"EKF2_NOAID_TOUT": 2_000_000}).hover(6)
    client, modes = probe.connect(), set()
    client.shut_out_gps(True)
    height_m, probe.setpoint = client.telemetry().p_LB[2], None
    while probe.armed:
        height_m -= 0.04
        down = np.array([0, 0, -1.0])
        client.send_setpoint(Setpoint(-down * height_m, down, np.zeros(3), 1.57, lean_L=0.3 + 0j))
        probe.run(0.04)
        modes.add((probe.mode, client.telemetry().can_hold_position))
        assert height_m > -20
    assert modes == {("OFFBOARD", True), ("OFFBOARD", False)}
    assert probe.truth[1] > 1.5 and probe.body.hardest_impact_m_s < 2
    client.shut_out_gps(False)
    probe.run(0.3)
    assert client.parameters["EKF2_GPS_CTRL"] == 7


@pytest.mark.by_release
def test_with_no_gps_it_takes_an_origin_and_arms_on_odometry_that_says_it_stands_still(kind, release):
    probe, place = switch_on(kind, as_the_manual_asks(release)), GlobalPosition(47.4, 8.55, 470.0)
    with closing(probe.board):
        probe.cause(Kind.GPS_LOSS)
        probe.until(lambda: "LOCAL_POSITION_NED" in probe.newest, 30)
        client, still = probe.connect(), np.zeros(3)
        while not probe.armed:
            p_LB = client.telemetry().p_LB * (0, 0, 1)
            client.send_odometry(Odometry(probe.t_ns, p_LB, None, still, still, 0.01, 0.01, 0.01, 1.0))
            client.send_place(place)
            client.send_setpoint(Setpoint(p_LB, still, still, 1.57))
            client.send_command(Command.ARM)
            probe.run(0.04)
            assert probe.t_ns < 25e9
        probe.run(0.3)
        assert probe.newest["GLOBAL_POSITION_INT"].lat == approx(47.4e7, abs=100)


def test_a_person_who_takes_the_sticks_in_a_failsafe_keeps_the_aircraft(boot, release):
    probe = boot(gps=True, sticks=True, **as_the_manual_asks(release)).hover()
    client = probe.connect()
    assert steer(probe, 0.5).control is Control.COMPANION
    probe.run(1.5)
    assert client.telemetry().control is Control.FAILSAFE
    assert steer(probe, 0.5).control is Control.COMPANION
    probe.run(1)
    probe.cause(Kind.TAKEOVER)
    probe.run(0.5)
    probe.cause(Kind.TAKEOVER, size=0)
    probe.run(1)
    assert steer(probe, 1).control is Control.PERSON and probe.mode == "POSITION"
    probe.connect()  # as after a restart
    assert steer(probe, 1).control is Control.PERSON and probe.mode == "POSITION"


def test_a_lost_transmitter_is_reported_and_leaves_the_aircraft_with_us_until_we_land(boot, release):
    probe = boot(gps=True, sticks=True, **as_the_manual_asks(release)).hover()
    assert not probe.connect().telemetry().transmitter_lost
    probe.cause(Kind.TRANSMITTER_LOSS)
    telemetry = steer(probe, 2)
    assert telemetry.transmitter_lost and telemetry.control is Control.COMPANION
    steer(probe, 0.6, Command.LAND)
    assert probe.until(lambda: not probe.armed, 20) > 3
    assert probe.truth == approx([0, 0, 0], abs=0.7)


def test_the_streams_that_we_do_not_use_stop(switched_on):
    probe, inbox = switched_on, switched_on.inbox[Port.COMPANION]
    probe.run(0.5)
    assert inbox["HIGHRES_IMU"]
    probe.connect()
    inbox.clear()
    probe.run(0.5)
    assert inbox["LOCAL_POSITION_NED"] and not (
        inbox["HIGHRES_IMU"] or inbox["ODOMETRY"] or inbox["ATTITUDE"]
    )
