"""Where the embedded autopilot believes it is. It sees its own sensors and what it is sent, never truth."""

import math

import numpy as np

from formation.autopilot import GlobalPosition
from hil.autopilot.inertial import HEIGHT, POSITION, VELOCITY, YAW, InertialFilter
from hil.autopilot.parameters import Parameters
from hil.autopilot.vision import (
    GPS_POSITION_VARIANCE,
    GPS_VELOCITY_VARIANCE,
    HEIGHT_FROM_VISION,
    Fused,
    Offset,
    VisionAiding,
)
from hil.sensors.avionics import DECLINATION, GPS_SIGMA_M, FlightSensors, GpsReport, altitude_at
from onboard.slam.arrays import Vec3

_EARTH_RADIUS_M = 6_371_000.0  # PX4 maps a sphere
_NO_COMPASS = 5  # EKF2_MAG_TYPE
_HEIGHT_FROM_GPS = 1  # EKF2_HGT_REF
_GPS_SETTLING_NS = 2_000_000_000
_GPS_SILENCE_NS = 7_000_000_000
_AIDING_LAG_NS = 1_000_000_000  # PX4 dates the last aiding this far back
_PROBATION_NS = 1_000_000_000
_GPS_GATE = 5.0
_BARO_VARIANCE = 3.5**2


class Navigation:
    """Its origin is where it was switched on, and its north is its own compass's."""

    def __init__(self, parameters: Parameters) -> None:
        self._parameters = parameters
        self.inertial = InertialFilter()
        self.vision = VisionAiding(self.inertial, parameters)
        self.on_gps = False  # as in PX4, it outlasts the last fix by seven seconds
        self.position_valid = False
        self.origin: GlobalPosition | None = None
        self.gps = GpsReport(None, np.zeros(3))
        self.pressure_pa = math.nan
        self._baro_level_m: float | None = None
        self._baro_offset, self._gps_height_offset = Offset(1), Offset(1)
        self._gps_rejected = False, False
        self._no_fix_ns = self._fix_ns = self._gps_fused_ns = 0
        self._trusted_until_ns = self._untrusted_ns = 0

    @property
    def aided(self) -> bool:
        return self.on_gps or self.vision.fuses(Fused.POSITION) or self.vision.fuses(Fused.VELOCITY)

    @property
    def rejections(self) -> tuple[bool, bool]:
        """Whether some active source's position is outside its gate, and whether some velocity is."""
        position, velocity = self._gps_rejected if self.on_gps else (False, False)
        return position or self.vision.rejects(Fused.POSITION), velocity or self.vision.rejects(
            Fused.VELOCITY
        )

    @property
    def global_position(self) -> GlobalPosition | None:
        """It outlives GPS for as long as the local position does."""
        if self.origin is None or not self.position_valid:
            return None
        north, east, down = self.inertial.position.tolist()
        north_m, east_m = self._metres_per_degree(self.origin)
        longitude_deg = math.remainder(self.origin.longitude_deg + east / east_m, 360)
        return GlobalPosition(
            self.origin.latitude_deg + north / north_m, longitude_deg, self.origin.altitude_m - down
        )

    def step(self, sensors: FlightSensors, at_rest: bool) -> None:
        t_ns, inertial = sensors.t_ns, self.inertial
        inertial.predict(t_ns, sensors.gyro, sensors.accel)
        if sensors.field_gauss is not None and self._parameters["EKF2_MAG_TYPE"] != _NO_COMPASS:
            self._fuse_compass(t_ns, sensors.field_gauss)
        if sensors.pressure_pa is not None:
            self._fuse_barometer(t_ns, sensors.pressure_pa)
            if at_rest:
                inertial.fuse(t_ns, VELOCITY, (0, 0, 0), 0.2**2, math.inf)
            elif t_ns > self._trusted_until_ns:  # with nothing to go on, this at least keeps it level
                inertial.fuse(t_ns, VELOCITY, (0, 0), 10.0**2, math.inf)
        if sensors.gps is not None:
            self._fuse_gps(t_ns, sensors.gps)
        self.vision.step(t_ns, self.on_gps)

        if self.aided:
            fused_ns = max(self._gps_fused_ns, self.vision.aided_ns or 0)
            dead_reckoning_ns = 1000 * int(self._parameters["EKF2_NOAID_TOUT"])
            self._trusted_until_ns = min(fused_ns, t_ns - _AIDING_LAG_NS) + dead_reckoning_ns
        if t_ns > self._trusted_until_ns:
            self._untrusted_ns = t_ns
        self.position_valid = t_ns - self._untrusted_ns > _PROBATION_NS

    def _fuse_compass(self, t_ns: int, field: Vec3) -> None:
        inertial, vision = self.inertial, self.vision
        if vision.fuses(Fused.YAW):
            return
        north, east, _ = (inertial.R @ field).tolist()
        yaw = [inertial.yaw + DECLINATION - math.atan2(east, north)]
        if vision.yaw_aligned:
            inertial.fuse(t_ns, YAW, yaw, 0.1**2, 2.6)
        else:
            inertial.reset(t_ns, YAW, yaw, 0.05**2)
            vision.yaw_aligned = True

    def _fuse_barometer(self, t_ns: int, pressure_pa: float) -> None:
        self.pressure_pa = pressure_pa
        if self._baro_level_m is None:
            self._baro_level_m = altitude_at(pressure_pa)
        down = np.array([self._baro_level_m - altitude_at(pressure_pa)])
        if self._height_reference_is_elsewhere():
            down = self._baro_offset.remove(self.inertial, t_ns, HEIGHT, down, _BARO_VARIANCE)
        else:
            down -= self._baro_offset.value
        self.inertial.fuse(t_ns, HEIGHT, down, _BARO_VARIANCE, math.inf)

    def _height_reference_is_elsewhere(self) -> bool:
        reference = self._parameters["EKF2_HGT_REF"]
        on_vision = reference == HEIGHT_FROM_VISION and self.vision.fuses(Fused.HEIGHT)
        return on_vision or (reference == _HEIGHT_FROM_GPS and self.on_gps)

    def _fuse_gps(self, t_ns: int, gps: GpsReport) -> None:
        self.gps, inertial, control = gps, self.inertial, int(self._parameters["EKF2_GPS_CTRL"])
        if gps.position is None:
            # The empty report is not fused, but it is still held against the filter, as if it were a fix.
            speeds = np.abs(inertial.velocity) / (1, 1, 1.5)
            self._gps_rejected = True, bool(speeds.max() > _GPS_GATE * math.sqrt(GPS_VELOCITY_VARIANCE))
            self._no_fix_ns = t_ns
        if not control or gps.position is None or t_ns - self._no_fix_ns < _GPS_SETTLING_NS:
            self.on_gps &= bool(control) and t_ns - self._fix_ns < _GPS_SILENCE_NS
            return
        if not self.vision.yaw_aligned:
            return
        self._fix_ns = t_ns
        self.origin = self.origin or self._origin_under(gps.position)
        north_m, east_m = self._metres_per_degree(self.origin)
        north = (gps.position.latitude_deg - self.origin.latitude_deg) * north_m
        level = north, math.remainder(gps.position.longitude_deg - self.origin.longitude_deg, 360) * east_m
        variance = max(GPS_SIGMA_M[0] ** 2, GPS_POSITION_VARIANCE)
        if not self.on_gps or t_ns - self._gps_fused_ns > _GPS_SILENCE_NS:
            if not self.aided or self.on_gps:
                inertial.reset(t_ns, VELOCITY, gps.velocity, GPS_VELOCITY_VARIANCE)
            inertial.reset(t_ns, POSITION, level, variance)
            self._gps_height_offset.forget()
            self.on_gps = True
        velocity_fits = inertial.fuse(t_ns, VELOCITY, gps.velocity, GPS_VELOCITY_VARIANCE, _GPS_GATE)
        if position_fits := inertial.fuse(t_ns, POSITION, level, variance, _GPS_GATE):
            self._gps_fused_ns = t_ns
        self._gps_rejected = not position_fits, not velocity_fits
        down, variance = np.array([self.origin.altitude_m - gps.position.altitude_m]), GPS_SIGMA_M[1] ** 2
        if self._parameters["EKF2_HGT_REF"] != _HEIGHT_FROM_GPS:
            down = self._gps_height_offset.remove(inertial, t_ns, HEIGHT, down, variance)
        inertial.fuse(t_ns, HEIGHT, down, variance, _GPS_GATE)

    def _origin_under(self, fix: GlobalPosition) -> GlobalPosition:
        """The origin that puts this fix at the present position."""
        north, east, down = self.inertial.position.tolist()
        north_m, east_m = self._metres_per_degree(fix)
        return GlobalPosition(
            fix.latitude_deg - north / north_m, fix.longitude_deg - east / east_m, fix.altitude_m + down
        )

    @staticmethod
    def _metres_per_degree(place: GlobalPosition) -> tuple[float, float]:
        north_m = math.radians(_EARTH_RADIUS_M)
        return north_m, north_m * math.cos(math.radians(place.latitude_deg))
