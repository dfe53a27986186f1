"""A probe that flies one autopilot through MAVLink alone.

Each test runs on the embedded autopilot as v1.17, those marked `by_release` as v1.15 too, and all on real
PX4 when LONGBASE_PX4 names a SITL build. Where the two differ, the embedded one is wrong.
"""

import math
import os
import struct
from collections import defaultdict
from contextlib import closing
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from formation.geometry import displaced
from formation.px4.client import Px4Client
from formation.px4.release import Release
from hil.autopilot.board import Codec, Port
from hil.autopilot.embedded import Embedded
from hil.autopilot.parameters import V1_15, V1_17
from hil.autopilot.sitl import Sitl, find_build
from hil.faults import Fault, Faults
from hil.motion import STEP_NS
from hil.multirotor import Multirotor
from hil.sensors.avionics import FRD_FROM_FLU, NED_FROM_ENU, Avionics
from hil.settings import GpsSettings, StartSettings

VISION_ONLY = {"EKF2_HGT_REF": 3, "EKF2_GPS_CTRL": 0, "EKF2_MAG_TYPE": 5, "SYS_HAS_GPS": 0, "SYS_HAS_MAG": 0}
MODES = {
    "ALTITUDE": (2, 0),
    "POSITION": (3, 0),
    "TAKEOFF": (4, 2),
    "HOLD": (4, 3),
    "RETURN": (4, 5),
    "LAND": (4, 6),
    "OFFBOARD": (6, 0),
}
QUIET = {31: -1, 33: 200_000, 105: -1, 30: 100_000, 32: 50_000, 230: 50_000}  # id: interval in µs


class Probe:
    """Set `setpoint` or `vision` to stream them. Places are north, east and down from the start."""

    def __init__(self, board, sticks):
        self.board, self.t_ns = board, 0
        self.body = Multirotor(np.zeros(3), math.pi / 2)
        self._start = self.body.p_W.copy()
        exact = GpsSettings(error_m=0, wander_m=0, heading_error_deg=0)
        self._avionics = Avionics(
            0, exact, StartSettings(), sticks, self.body.track, np.random.default_rng(0)
        )
        self._faults, self._motors = Faults(), np.zeros(4)
        self._codecs = {Port.COMPANION: Codec(1, 191), Port.GROUND: Codec(255, 190)}
        self.newest = {}
        self.inbox = {port: defaultdict(list) for port in Port}
        self.setpoint = None  # a place, or fields
        self.vision = None  # changes to the fields of a perfect ODOMETRY
        self.vision_period_ns = 32_000_000
        self.vision_shift, self.vision_yaw = np.zeros(3), 0.0
        self.gps_shift_m = 0.0  # north
        self.client = None  # see `connect`
        self.clock_ns = None  # how far ahead our answers to TIMESYNC are; None gives no answers

    @property
    def truth(self):
        return NED_FROM_ENU @ (self.body.p_W - self._start)

    @property
    def position(self):
        local = self.newest["LOCAL_POSITION_NED"]
        return np.array([local.x, local.y, local.z])

    @property
    def yaw_deg(self):
        return math.degrees(self.newest["ATTITUDE"].yaw)

    @property
    def mode(self):
        custom = self.newest["HEARTBEAT"].custom_mode
        return next(name for name, code in MODES.items() if code == (custom >> 16 & 255, custom >> 24))

    @property
    def armed(self):
        return bool(self.newest["HEARTBEAT"].base_mode & 128)

    @property
    def aided(self):
        """On v1.15 only by a position, and later by a velocity too."""
        return bool(self.newest["ESTIMATOR_STATUS"].flags & 256)

    @property
    def in_failsafe(self):
        return self.newest["HEARTBEAT"].system_status == 5

    def connect(self):
        """Gives Longbase's own client, listening and speaking on the companion's port."""
        self.client = Px4Client(lambda name, fields: self.send(name, **fields), lambda: self.t_ns, 1)
        self.run(1)
        return self.client

    def cause(self, *kinds, size=None):
        self._faults = Faults([Fault(kind, size=size) for kind in kinds])

    def send(self, message, port=Port.COMPANION, **fields):
        self.board.write(port, self._codecs[port].encode(message, fields))

    def ask(self, message, reply, wanted=lambda answer: True, **fields):
        replies = self.inbox[Port.COMPANION][reply]
        replies.clear()
        self.send(message, **{"target_system": 1, "target_component": 1} | fields)
        self.until(lambda: any(map(wanted, replies)), 2)
        return next(filter(wanted, replies))

    def command(self, number, *values):
        fields = {f"param{n}": value for n, value in enumerate(values, 1)}
        return self.ask(
            "COMMAND_LONG", "COMMAND_ACK", lambda ack: ack.command == number, command=number, **fields
        ).result

    def choose(self, mode):
        return self.command(176, 1, *MODES[mode])

    def arm(self):
        return self.command(400, 1)

    def set_integer(self, name, value):
        as_float = struct.unpack("<f", struct.pack("<i", value))[0]
        return self.set_float(name, as_float, param_type=6)

    def set_float(self, name, value, param_type=9):
        fields = {"param_id": name, "param_value": value, "param_type": param_type}
        return self.ask("PARAM_SET", "PARAM_VALUE", lambda answer: answer.param_id == name, **fields)

    def hover(self, height_m=2):
        self.run(1.5)
        self.setpoint = (0, 0, self.position[2] - height_m)
        self.run(1)
        assert self.choose("OFFBOARD") == 0 and self.arm() == 0
        self.until(lambda: self.truth[2] < 0.2 - height_m, 15)
        self.run(1.5)
        return self

    def until(self, condition, limit_s):
        """How many seconds it took."""
        start_ns = self.t_ns
        while not condition():
            assert self.t_ns - start_ns < limit_s * 1e9, f"not within {limit_s} s"
            self._step()
        return (self.t_ns - start_ns) * 1e-9

    def run(self, seconds):
        for _ in range(round(seconds * 1e9 / STEP_NS)):
            self._step()

    def _step(self):
        self.body.step(self._motors, np.zeros(3), 0.0)
        self.t_ns += STEP_NS
        self._motors = self.board.step(self._sensors())
        if self.client:
            self.client.attend()
        for port, codec in self._codecs.items():
            for message in codec.decode(b"".join(self.board.read(port))):
                self._hear(port, message)
        if self.setpoint is not None and self.t_ns % 48_000_000 == 0:
            place = self.setpoint
            fields = (
                place if isinstance(place, dict) else dict(zip("xyz", place, strict=True), type_mask=2552)
            )
            self.send("SET_POSITION_TARGET_LOCAL_NED", **{"coordinate_frame": 1} | fields)
        if self.t_ns % 60_000_000 == 0:  # HEARTBEAT itself comes only once a second
            self.send("COMMAND_LONG", target_system=1, target_component=1, command=512, param1=0)
        if self.vision is not None and self.t_ns % self.vision_period_ns == 0:
            self.send("ODOMETRY", **self._odometry() | self.vision)

    def _sensors(self):
        sensors = self._avionics.read(self.t_ns, self._faults, True)
        if not (self.gps_shift_m and sensors.gps and sensors.gps.position):
            return sensors
        shifted = displaced(sensors.gps.position, np.array([0, self.gps_shift_m, 0]))
        return replace(sensors, gps=replace(sensors.gps, position=shifted))

    def _hear(self, port, message):
        name = message.get_type()
        self.inbox[port][name].append(message)
        if port is Port.COMPANION and message.get_srcComponent() == 1:
            self.newest[name] = message
            if self.client:
                self.client.receive(name, message.to_dict())
            if name == "TIMESYNC" and message.tc1 == 0 and self.clock_ns is not None:
                self.send("TIMESYNC", tc1=self.t_ns + self.clock_ns, ts1=message.ts1)

    def _odometry(self):
        R, _, v = self.body.track.pose(self.t_ns, FRD_FROM_FLU, np.zeros(3))
        turn = Rotation.from_rotvec([0, 0, self.vision_yaw])
        q = np.roll((turn * Rotation.from_matrix(NED_FROM_ENU @ R)).as_quat(), 1)
        motion = [*(turn.apply(self.truth) + self.vision_shift), *(v @ R)]
        return dict(zip(("x", "y", "z", "vx", "vy", "vz"), motion, strict=True)) | {
            "time_usec": self.t_ns // 1000,
            "frame_id": 20,
            "child_frame_id": 12,
            "q": q.tolist(),
            "pose_covariance": [1e-3] * 21,
            "velocity_covariance": [1e-3] * 21,
            "estimator_type": 3,
        }


def pytest_generate_tests(metafunc):
    """Tests of what the releases do alike run on one embedded autopilot, to keep the suite short."""
    if "kind" in metafunc.fixturenames:
        differs = metafunc.definition.get_closest_marker("by_release")
        embedded = [V1_17, V1_15] if differs or "LONGBASE_PX4" in os.environ else [V1_17]
        metafunc.parametrize("kind", [*embedded, "px4"], ids=str)


def switch_on(kind, parameters, sticks=False):
    if kind != "px4":
        board = Embedded(1, parameters, kind)
    elif "LONGBASE_PX4" in os.environ:
        board = Sitl(find_build(Path(os.environ["LONGBASE_PX4"])), 1, parameters)
    else:
        pytest.skip("LONGBASE_PX4 does not name a PX4 SITL build")
    return Probe(board, sticks)


@cache
def release_of_px4():
    probe = switch_on("px4", {})
    with closing(probe.board):
        probe.until(lambda: "LOCAL_POSITION_NED" in probe.newest, 30)
        version = probe.ask("COMMAND_LONG", "AUTOPILOT_VERSION", command=512, param1=148)
    return Release.unpack(version.flight_sw_version)


@pytest.fixture
def release(kind):
    return release_of_px4() if kind == "px4" else kind


@pytest.fixture
def switched_on(kind):
    """A probe on an autopilot whose parameters are as it came."""
    probe = switch_on(kind, {})
    with closing(probe.board):
        probe.until(lambda: "LOCAL_POSITION_NED" in probe.newest, 30)
        probe.run(4 if kind == "px4" else 0)
        yield probe


@pytest.fixture
def boot(request, kind):
    """Gives a probe on an autopilot that has had time to start. Without `gps` it has vision alone."""

    def start(gps=False, sticks=False, **parameters):
        probe = switch_on(kind, {"EKF2_EV_CTRL": 15} | ({} if gps else VISION_ONLY) | parameters, sticks)
        request.addfinalizer(probe.board.close)
        probe.until(lambda: "LOCAL_POSITION_NED" in probe.newest and "HEARTBEAT" in probe.newest, 30)
        for message_id, interval_us in QUIET.items():
            probe.command(511, message_id, interval_us)
        probe.run(4 if kind == "px4" else 0.5)
        if gps:
            probe.until(lambda: probe.aided, 10)
        if gps and parameters.get("EKF2_HGT_REF") == 0:
            probe.run(3.5)  # until v1.17 has set its barometer by GPS
        return probe

    return start


@pytest.fixture
def hovering(boot):
    """Gives a probe that holds 2 m in Offboard, on vision alone."""

    def start(**options):
        probe = boot(**options)
        probe.vision = {}
        return probe.hover()

    return start
