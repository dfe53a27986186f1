"""The facts that the client makes of PX4's messages, and what it lets through. No PX4 flies here."""

import math
import struct

import numpy as np
import pytest
from pymavlink.dialects.v20 import common as mavlink
from pytest import approx

from formation.autopilot import Command, Control, GlobalPosition, Odometry, Setpoint
from formation.px4 import messages
from formation.px4.client import Px4Client

TICK_NS = 50_000_000
MODES = {"position": 3 << 16, "offboard": 6 << 16, "hold": 0x0304 << 16, "land": 0x0604 << 16}
VALID, AIDING, GPS_FUSED = 8 | 16, 256, 512
STAY = Setpoint(np.zeros(3), np.zeros(3), np.zeros(3), 0.0)
POSE = Odometry(0, np.zeros(3), np.eye(3), np.zeros(3), np.zeros(3), 0.1, 0.1, 0.1, 1.0)


class Wire:
    """Reports whatever its attributes say. At first that is a hover in Offboard, on GPS."""

    def __init__(self, minor=17, **state):
        self.t_ns, self.sent = 0, []
        self.armed, self.mode, self.failsafe = True, "offboard", False
        self.flags, self.fix_type, self.north_m = VALID | AIDING | GPS_FUSED, 3, 0.0
        self.stick = None  # forward, in thousandths
        vars(self).update(state)
        self.client = Px4Client(lambda *message: self.sent.append(message), lambda: self.t_ns, 1)
        self.client.receive("AUTOPILOT_VERSION", {"flight_sw_version": 1 << 24 | minor << 16 | 0x02FF})
        (ten_seconds,) = struct.unpack("<f", struct.pack("<i", 10_000_000))
        timeout = {"param_id": "EKF2_NOAID_TOUT", "param_value": ten_seconds, "param_type": 6}
        self.client.receive("PARAM_VALUE", timeout)

    def run(self, seconds, each=lambda client: None, heard=True, **state):
        vars(self).update(state)
        for _ in range(round(seconds * 1e9 / TICK_NS)):
            self.t_ns += TICK_NS
            each(self.client)
            for message in self.reports().items() if heard else ():
                self.client.receive(*message)
        return self.client.telemetry()

    def reports(self):
        status = mavlink.MAV_STATE_CRITICAL if self.failsafe else mavlink.MAV_STATE_ACTIVE
        position = dict.fromkeys(("y", "z", "vx", "vy", "vz"), 0.0) | {"x": self.north_m}
        sticks = {"MANUAL_CONTROL": {"x": self.stick, "y": 0, "z": 500, "r": 0}}
        return ({} if self.stick is None else sticks) | {
            "LOCAL_POSITION_NED": position | {"time_boot_ms": self.t_ns // 1_000_000},
            "ATTITUDE_QUATERNION": {"q1": 1.0, "q2": 0.0, "q3": 0.0, "q4": 0.0},
            "HEARTBEAT": {
                "base_mode": 128 * self.armed,
                "custom_mode": MODES[self.mode],
                "system_status": status,
            },
            "ESTIMATOR_STATUS": {"flags": self.flags},
            "GPS_RAW_INT": {"fix_type": self.fix_type, "lat": 474_000_000, "lon": 85_000_000, "alt": 488_000},
            "GLOBAL_POSITION_INT": {"lat": 474_010_000, "lon": 85_000_000, "alt": 400_000},
        }

    def count(self, name, like=None):
        return sum(each == name and (like or {}).items() <= fields.items() for each, fields in self.sent)


def steer(client):
    client.send_setpoint(STAY)


def see(client):
    client.send_odometry(POSE)


def test_an_origin_is_offered_unchanged_until_px4_says_that_it_has_one():
    def offer(client):
        client.send_place(GlobalPosition(47.4, 8.5, 488.0))

    wire = Wire(armed=False)
    wire.run(0.5, offer)
    wire.run(1, offer, north_m=50.0)
    wire.client.receive("GPS_GLOBAL_ORIGIN", {})
    offers = wire.count("SET_GPS_GLOBAL_ORIGIN")
    wire.run(1, offer)
    assert wire.count("SET_GPS_GLOBAL_ORIGIN", {"latitude": 474_000_000}) == offers > 2


def test_the_global_position_is_the_receivers_and_not_one_made_from_our_odometry_and_the_barometer():
    wire = Wire()
    place = wire.run(1).global_position
    assert (place.latitude_deg, place.altitude_m) == approx((47.4, 488), abs=1e-6)
    assert wire.run(0.1, fix_type=1).global_position is None


def test_a_late_position_keeps_its_own_time_and_silence_makes_it_stale():
    wire = Wire()
    wire.run(1)
    late = wire.reports()["LOCAL_POSITION_NED"] | {"time_boot_ms": 1033}
    wire.run(0.2, heard=False)
    wire.client.receive("LOCAL_POSITION_NED", late)
    telemetry = wire.client.telemetry()
    assert telemetry.t_ns == 1_033_000_000 and not telemetry.stale
    assert wire.run(1, heard=False).stale


def test_resets_of_the_position_add_up():
    wire = Wire()
    wire.run(1)
    wire.run(1, north_m=2.0)
    assert wire.run(1, north_m=1.5).resets_L == approx([0, 1.5, 0])


@pytest.mark.parametrize(("minor", "blind_flags"), [(15, 0), (16, VALID), (17, VALID), (18, VALID)])
def test_dead_reckoning_counts_down_alike_on_every_release(minor, blind_flags):
    wire = Wire(minor, fix_type=0, flags=VALID | AIDING)
    assert wire.run(2, see).aided
    wire.run(0.5)
    blind = wire.run(2.5, flags=blind_flags)
    assert blind.can_hold_position and blind.seconds_of_dead_reckoning == approx(6.5, abs=0.1)
    assert not wire.run(7).can_hold_position


def test_dead_reckoning_runs_from_the_last_fix_though_the_flags_outlive_it():
    wire = Wire()
    assert wire.run(1).navigates_by_gps
    lost = wire.run(5, fix_type=0)
    assert not lost.navigates_by_gps and lost.seconds_of_dead_reckoning == approx(4.5, abs=0.1)


def test_a_fix_that_px4_refuses_is_no_aid_and_a_sensor_of_its_own_is_one():
    wire = Wire(flags=VALID | AIDING)
    wire.run(2, see)
    refused = wire.run(2, flags=VALID)
    assert refused.global_position and not refused.navigates_by_gps and not refused.aided
    assert wire.run(1, flags=VALID | AIDING).aided


@pytest.mark.parametrize(("minor", "flown_s", "wary"), [(15, 10, True), (15, 40, False), (16, 10, False)])
def test_only_v1_15_must_be_slow_when_gps_goes_early_in_a_flight(minor, flown_s, wary):
    wire = Wire(minor)
    wire.run(flown_s)
    lost = wire.run(1, fix_type=0)
    assert (lost.speed_limit_m_s < 1.5 and lost.descent_limit_m_s < 2.25) == wary
    assert wire.run(7).speed_limit_m_s == math.inf


def test_a_failsafe_with_the_sticks_at_rest_is_no_takeover():
    wire = Wire(stick=300)
    wire.run(1, steer)
    assert wire.run(3, mode="position", failsafe=True, stick=340).control is Control.FAILSAFE
    wire.sent.clear()
    assert wire.run(1, steer, mode="offboard", failsafe=False).control is Control.COMPANION
    assert wire.count("SET_POSITION_TARGET_LOCAL_NED") == 20


def test_sticks_moved_in_a_failsafe_take_the_aircraft_until_it_is_disarmed():
    wire = Wire(stick=0)
    wire.run(1, steer)
    wire.run(1, mode="position", failsafe=True)
    wire.run(0.1, stick=300)
    wire.sent.clear()
    assert wire.run(5, steer, stick=0).control is Control.PERSON
    wire.client.send_command(Command.LAND)
    assert not wire.sent
    assert wire.run(1, armed=False).control is Control.NOBODY


@pytest.mark.parametrize("restarted", [False, True])
@pytest.mark.parametrize(
    ("mode", "stick", "control"),
    [("position", 0, Control.PERSON), ("position", None, Control.FAILSAFE), ("hold", 0, Control.FAILSAFE)],
)
def test_sticks_that_we_could_not_watch_count_as_moved(restarted, mode, stick, control):
    wire = Wire(stick=stick)
    if not restarted:
        wire.run(1, steer)
        wire.run(5, heard=False)
    wire.sent.clear()
    assert wire.run(1, steer, mode=mode, failsafe=True).control is control
    assert bool(wire.sent) == (control is Control.FAILSAFE)


def test_no_setpoint_slips_out_while_the_messages_of_a_stall_are_still_being_read():
    wire, waiting = Wire(stick=0), []
    wire.run(1, steer)
    wire.run(1.5, lambda _: waiting.extend(wire.reports().items()), heard=False)
    wire.run(0.4, lambda _: waiting.extend(wire.reports().items()), heard=False, stick=500)
    wire.sent.clear()
    for name, fields in waiting:
        if name != "HEARTBEAT":  # none was asked for
            wire.client.receive(name, fields)
            steer(wire.client)
    assert wire.run(1, steer, mode="position", failsafe=True).control is Control.PERSON
    assert not wire.sent


def test_setpoints_go_on_while_only_the_telemetry_is_lost():
    wire = Wire()
    wire.run(1, steer)
    wire.sent.clear()
    assert wire.run(5, steer, heard=False).stale
    assert wire.count("SET_POSITION_TARGET_LOCAL_NED") == 100


@pytest.mark.parametrize(("asked", "control"), [(True, Control.LANDING), (False, Control.PERSON)])
def test_a_landing_is_ours_only_if_we_asked_for_it(asked, control):
    wire = Wire()
    wire.run(1)
    if asked:
        wire.client.send_command(Command.LAND)
    assert wire.run(1, mode="land").control is control
    assert wire.run(1, mode="hold").control is (Control.PAUSED if asked else Control.PERSON)


def test_a_transmitter_is_lost_only_if_there_was_one():
    wire = Wire()
    assert not wire.run(3).transmitter_lost
    assert not wire.run(1, stick=0).transmitter_lost
    assert not wire.run(3, heard=False).transmitter_lost
    assert not wire.run(1).transmitter_lost
    assert wire.run(1.5, stick=None).transmitter_lost


def test_arming_follows_a_second_of_setpoints_and_offboard_and_is_never_asked_for_in_the_air():
    def arm(client):
        client.send_setpoint(STAY)
        client.send_command(Command.ARM)

    wire = Wire(armed=False, mode="hold")
    wire.run(0.9, arm)
    assert not wire.count("COMMAND_LONG")
    wire.run(0.3, arm)
    wire.run(0.3, arm, mode="offboard")
    wire.run(2, arm, armed=True, mode="hold", failsafe=True)
    assert wire.count("COMMAND_LONG", messages.ENTER_OFFBOARD) == 1
    assert wire.count("COMMAND_LONG", messages.ARM) == 1


def test_unused_streams_are_stopped_and_stopped_again_after_px4_restarts():
    stop_odometry = messages.rate_fields(mavlink.MAVLINK_MSG_ID_ODOMETRY, 0)
    assert stop_odometry["param2"] == -1
    wire = Wire()
    wire.run(5, Px4Client.attend)
    assert wire.count("COMMAND_LONG", stop_odometry)
    wire.sent.clear()
    wire.run(5, Px4Client.attend)
    assert not wire.count("COMMAND_LONG", stop_odometry)
    wire.run(5, Px4Client.attend, heard=False)
    wire.sent.clear()
    wire.run(5, Px4Client.attend)
    assert wire.count("COMMAND_LONG", stop_odometry) == 1


@pytest.mark.parametrize("owners", [0, 5])
def test_the_owners_use_of_gps_is_what_is_restored(owners):
    wire, in_px4 = Wire(), messages.integer_parameter_fields("EKF2_GPS_CTRL", owners)
    for shut in (True, False):
        wire.client.receive("PARAM_VALUE", in_px4)
        wire.run(2, lambda client, shut=shut: client.shut_out_gps(shut))
        in_px4 = next((fields for name, fields in reversed(wire.sent) if name == "PARAM_SET"), in_px4)
    wire.client.receive("PARAM_VALUE", in_px4)
    assert wire.client.parameters["EKF2_GPS_CTRL"] == owners
