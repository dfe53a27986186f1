"""Where the embedded autopilot believes it is. It sees its own sensors and what it is sent, never truth."""

import math
from dataclasses import replace

import numpy as np

from formation.autopilot import GlobalPosition
from formation.px4.release import Release
from hil.autopilot.inertial import HEIGHT, POSITION, VELOCITY, YAW, InertialFilter
from hil.autopilot.parameters import V1_17, Parameters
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

Level = tuple[float, float]  # north and east

_EARTH_RADIUS_M = 6_371_000.0  # PX4 maps a sphere
_NO_COMPASS = 5  # EKF2_MAG_TYPE
_HEIGHT_FROM_BAROMETER, _HEIGHT_FROM_GPS = 0, 1  # EKF2_HGT_REF
_GPS_SETTLING_NS = 2_000_000_000
_GPS_SILENCE_NS = 7_000_000_000
_AIDING_LAG_NS = 1_000_000_000  # PX4 dates the last aiding this far back
_BARO_CALIBRATION_NS = 5_000_000_000  # from the first fix
_PROBATION_NS = 1_000_000_000
_GPS_GATE = 5.0
_BARO_VARIANCE = 3.5**2


class Navigation:
    """Its origin is where it was switched on, and its north is its own compass's."""

    def __init__(self, parameters: Parameters, release: Release) -> None:
        self._parameters, self._release = parameters, release
        self.inertial = InertialFilter()
        self.vision = VisionAiding(self.inertial, parameters)
        self.on_gps = False  # as in PX4, it outlasts the last fix by seven seconds
        self.position_valid = False
        self.origin: GlobalPosition | None = None
        self.gps = GpsReport(None, np.zeros(3))
        self.pressure_pa = math.nan
        self.height_step_m = 0.0  # by which its height has jumped up in this step
        self._first_fix_ns: int | None = None
        self._barometer_is_calibrated = release < V1_17  # earlier releases leave it alone
        self._baro_level_m: float | None = None
        self._baro_offset, self._gps_height_offset = Offset(1), Offset(1)
        self._gps_rejected = False, False
        self._gps_fault = False  # it has disagreed with vision, and is never reset to again
        self._no_fix_ns = self._fix_ns = self._gps_fused_ns = 0
        self._gps_aided_ns = 0  # by its position or its velocity
        self._trusted_until_ns = self._untrusted_ns = 0

    @property
    def aided(self) -> bool:
        return self.on_gps or self.vision.fuses(Fused.POSITION) or self.vision.fuses(Fused.VELOCITY)

    @property
    def rejections(self) -> tuple[bool, bool]:
        """Whether some active source's position is outside its gate, and whether some velocity is."""
        position, velocity = self._gps_rejected if self.on_gps else (False, False)
        position = position or self.vision.rejects(Fused.POSITION)
        velocity = velocity or self.vision.rejects(Fused.VELOCITY)
        return position, velocity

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
        self.height_step_m = 0.0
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
            if sensors.gps.position and not self._barometer_is_calibrated:
                self._calibrate_barometer(t_ns, sensors.gps.position)
        self.vision.step(t_ns, self.on_gps)

        if self.aided:
            fused_ns = max(self._gps_aided_ns, self.vision.aided_ns or 0)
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

    def _calibrate_barometer(self, t_ns: int, fix: GlobalPosition) -> None:
        """Once, to GPS, armed or not. If it is the height reference, the local height jumps by its error."""
        self._first_fix_ns = self._first_fix_ns or t_ns
        if t_ns - self._first_fix_ns < _BARO_CALIBRATION_NS or self._baro_level_m is None:
            return
        self._barometer_is_calibrated = True
        if self._parameters["EKF2_HGT_REF"] != _HEIGHT_FROM_BAROMETER:
            return
        inertial, step_m = self.inertial, fix.altitude_m - altitude_at(self.pressure_pa)
        inertial.reset(t_ns, HEIGHT, [inertial.position[2] - step_m], inertial.variance(HEIGHT))
        self.height_step_m = step_m
        self._baro_level_m -= step_m
        if self.origin:
            self.origin = replace(self.origin, altitude_m=self.origin.altitude_m - step_m)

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
        self._fix_ns, first_fix = t_ns, self.origin is None
        self.origin = self.origin or self._origin_under(gps.position)
        north_m, east_m = self._metres_per_degree(self.origin)
        north = (gps.position.latitude_deg - self.origin.latitude_deg) * north_m
        east = math.remainder(gps.position.longitude_deg - self.origin.longitude_deg, 360) * east_m
        level = north, east
        variance = max(GPS_SIGMA_M[0] ** 2, GPS_POSITION_VARIANCE)
        if first_fix:
            self._reset_to_gps(t_ns, gps, level, variance)
        elif not self.on_gps:
            self._resume_gps(t_ns, gps, level, variance)
        elif t_ns - self._gps_fused_ns > _GPS_SILENCE_NS:
            self._settle_gps_dispute(t_ns, gps, level, variance)
        if not self.on_gps:
            return
        velocity_fits = inertial.fuse(t_ns, VELOCITY, gps.velocity, GPS_VELOCITY_VARIANCE, _GPS_GATE)
        if position_fits := inertial.fuse(t_ns, POSITION, level, variance, _GPS_GATE):
            self._gps_fused_ns = t_ns
        if position_fits or velocity_fits:
            self._gps_aided_ns = t_ns
        self._gps_rejected = not position_fits, not velocity_fits
        down, variance = np.array([self.origin.altitude_m - gps.position.altitude_m]), GPS_SIGMA_M[1] ** 2
        if self._parameters["EKF2_HGT_REF"] != _HEIGHT_FROM_GPS:
            down = self._gps_height_offset.remove(inertial, t_ns, HEIGHT, down, variance)
        inertial.fuse(t_ns, HEIGHT, down, variance, _GPS_GATE)

    def _resume_gps(self, t_ns: int, gps: GpsReport, level: Level, variance: float) -> None:
        """v1.15 believes the first fix after an outage. v1.17 lets none move it while it has vision."""
        if self._release < V1_17:
            self._reset_to_gps(t_ns, gps, level, variance)
            return
        error_m = math.hypot(*self.inertial.surprise(t_ns, POSITION, level))
        if error_m < _GPS_GATE / 2 * math.sqrt(variance + self.inertial.variance(POSITION)):
            self.on_gps, self._gps_fault = True, False
        elif not (self._gps_fault or self.vision.fuses(Fused.POSITION)):
            self._reset_to_gps(t_ns, gps, level, variance)

    def _settle_gps_dispute(self, t_ns: int, gps: GpsReport, level: Level, variance: float) -> None:
        """Every fix for seven seconds has been outside the gate."""
        if self._release < V1_17:
            unfused_ns = t_ns - max(self._gps_fused_ns, self.vision.aided_ns or 0)
            velocity_rejected = self._gps_rejected[1]
            if unfused_ns > (1 if velocity_rejected else 2) * _GPS_SILENCE_NS:
                self._reset_to_gps(t_ns, gps, level, variance)
        elif self.vision.fuses(Fused.POSITION):
            self.on_gps, self._gps_fault = False, True
        else:
            self._reset_to_gps(t_ns, gps, level, variance)

    def _reset_to_gps(self, t_ns: int, gps: GpsReport, level: Level, variance: float) -> None:
        if not self.vision.fuses(Fused.VELOCITY):
            self.inertial.reset(t_ns, VELOCITY, gps.velocity, GPS_VELOCITY_VARIANCE)
        self.inertial.reset(t_ns, POSITION, level, variance)
        self._gps_height_offset.forget()
        self.on_gps = True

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
