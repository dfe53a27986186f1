"""All that an autopilot senses, in its own axes: north-east-down, and forward-right-down."""

import math
from dataclasses import dataclass

import numpy as np

from formation.autopilot import GlobalPosition
from hil.faults import Faults, Kind
from hil.motion import STEP_NS, STEP_S, Pose, Track
from hil.sensors.person import CENTRED, Person, Stick
from hil.settings import GpsSettings, StartSettings
from onboard.slam.arrays import Array, Vec3

FRD_FROM_FLU = np.diag([1.0, -1.0, -1.0])
NED_FROM_ENU = np.array([[0.0, 1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 0.0, -1.0]])
DECLINATION = math.radians(3.0)  # the field is that of the default start, wherever the start is
GPS_SIGMA_M = (0.8, 1.2)  # as the receiver reports them, level and vertical

_FIELD_GAUSS = (0.215, 0.427)  # level and down
_GPS_PERIOD_NS = 100_000_000
_AIR_PERIOD_NS = 20_000_000  # of the compass and the barometer
_WANDER_S = 60.0
_ENDURANCE_S = 3600.0
_IMU_NOISE = np.repeat([0.002, 0.03], 3)
_IMU_BIAS = np.repeat([0.001, 0.02], 3)
_CENTRE, _EAST = np.zeros(3), np.array([1.0, 0.0, 0.0])


@dataclass(frozen=True, slots=True)
class GpsReport:
    """A jammed receiver goes on reporting, with no position."""

    position: GlobalPosition | None
    velocity: Vec3


@dataclass(frozen=True, slots=True)
class FlightSensors:
    """One step's input to an autopilot. The slower sensors are None between their samples."""

    t_ns: int  # since power-on
    gyro: Vec3
    accel: Vec3
    field_gauss: Vec3 | None
    pressure_pa: float | None
    gps: GpsReport | None
    battery_pct: float
    stick: Stick | None  # None without a transmitter
    companion_connected: bool


def pressure_at(altitude_m: float) -> float:
    """In pascals, in the standard atmosphere."""
    return 101_325 * (1 - altitude_m / 44_330.8) ** 5.25588


def altitude_at(pressure_pa: float) -> float:
    return 44_330.8 * (1 - (pressure_pa / 101_325) ** (1 / 5.25588))


def on_earth(start: StartSettings, p_W: Vec3) -> GlobalPosition:
    """On the plane that touches WGS 84 at the start."""
    east, north, up = p_W.tolist()
    latitude = math.radians(start.latitude_deg)
    squash = 1 - 6.694_38e-3 * math.sin(latitude) ** 2
    across_m = 6_378_137 / math.sqrt(squash)
    along_m = across_m * (1 - 6.694_38e-3) / squash
    return GlobalPosition(
        start.latitude_deg + math.degrees(north / along_m),
        math.remainder(start.longitude_deg + math.degrees(east / (across_m * math.cos(latitude))), 360),
        start.altitude_m + up,
    )


class Avionics:
    """Each has its own errors of position, height and heading, so no two autopilots share a frame."""

    def __init__(
        self,
        index: int,
        gps: GpsSettings,
        start: StartSettings,
        has_sticks: bool,
        track: Track,
        rng: np.random.Generator,
    ) -> None:
        self._index, self._start, self._track, self._rng = index, start, track, rng
        self._person = Person() if has_sticks else None
        shape = np.array([1.0, 1.0, 1.5])
        self._gps_offset = gps.error_m * shape * rng.normal(size=3)
        self._wander_sigma = gps.wander_m * shape
        self._wander = np.zeros((2, 3))  # white noise through two lags, so that it is smooth
        self.set_compass_error(gps.heading_error_deg * rng.normal())
        self._baro_offset_m = rng.normal(0, 3.0)
        self._imu_bias = _IMU_BIAS * rng.normal(size=6)
        self._battery_pct = 100.0
        self._walked_m = 0.0

    def set_compass_error(self, error_deg: float) -> None:
        north, (level, down) = DECLINATION + math.radians(error_deg), _FIELD_GAUSS
        self._field_W = np.array([level * math.sin(north), level * math.cos(north), -down])

    def read(self, t_ns: int, faults: Faults, rotors_turn: bool) -> FlightSensors:
        index, rng = self._index, self._rng
        imu: Array = self._track.inertial(t_ns - STEP_NS // 2, FRD_FROM_FLU, _CENTRE)  # the step's mean
        imu += self._imu_bias + _IMU_NOISE * rng.standard_normal(6)
        field = pressure_pa = gps = None
        if t_ns % _AIR_PERIOD_NS == 0:
            pose = self._track.pose(t_ns, FRD_FROM_FLU, _CENTRE)
            field = self._field_W @ pose.R + rng.normal(0, 0.002, 3)
            pressure_pa = pressure_at(
                self._start.altitude_m + pose.p[2] + rng.normal(self._baro_offset_m, 0.1)
            )
            if t_ns % _GPS_PERIOD_NS == 0:
                gps = self._gps(pose, faults)
        self._battery_pct = max(self._battery_pct - rotors_turn * 100 * STEP_S / _ENDURANCE_S, 0.0)
        battery_pct = faults.amount(Kind.LOW_BATTERY, index, self._battery_pct)
        stick = self._stick(t_ns, faults, self._person) if self._person else None
        connected = not faults.active(Kind.AUTOPILOT_LINK, index)
        return FlightSensors(t_ns, imu[:3], imu[3:], field, pressure_pa, gps, battery_pct, stick, connected)

    def _stick(self, t_ns: int, faults: Faults, person: Person) -> Stick | None:
        if faults.active(Kind.TRANSMITTER_LOSS, self._index):
            return None
        if takeover := faults.active(Kind.TAKEOVER, self._index):
            return person.push(takeover.amount)
        return person.steady(self._track.pose(t_ns, FRD_FROM_FLU, _CENTRE)) if person.in_charge else CENTRED

    def _gps(self, pose: Pose, faults: Faults) -> GpsReport:
        """A false fix is as steady as a true one, and its velocity agrees with it."""
        walk_m_s = faults.amount(Kind.GPS_WALK, self._index)
        self._walked_m = self._walked_m + walk_m_s * _GPS_PERIOD_NS * 1e-9 if walk_m_s else 0.0
        if faults.active(Kind.GPS_LOSS, self._index):
            return GpsReport(None, np.zeros(3))
        off_m = self._walked_m + faults.amount(Kind.GPS_JUMP, self._index)
        return self._fix(pose._replace(p=pose.p + off_m * _EAST, v=pose.v + walk_m_s * _EAST))

    def _fix(self, pose: Pose) -> GpsReport:
        share = 2 * _GPS_PERIOD_NS * 1e-9 / _WANDER_S
        self._wander[0] += 2 * math.sqrt(share) * self._rng.standard_normal(3) - share * self._wander[0]
        self._wander[1] += share * (self._wander[0] - self._wander[1])
        p_W = pose.p + self._gps_offset + self._wander_sigma * self._wander[1] + self._rng.normal(0, 0.03, 3)
        return GpsReport(on_earth(self._start, p_W), NED_FROM_ENU @ pose.v + self._rng.normal(0, 0.04, 3))
