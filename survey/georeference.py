"""Where the map lies on Earth, from the GPS origins in the logs. See docs/map.md#georeferencing."""

import math
from dataclasses import dataclass, field

import numpy as np
from rasterio.crs import CRS
from rasterio.warp import transform

from onboard.records.logs.messages import GpsOrigin
from onboard.slam.arrays import Array, Mat3, Vec3
from onboard.slam.geometry import pose
from survey.flight import Flight
from survey.live import Live, Track
from survey.refine.pieces import level_motion

_LOCAL = CRS.from_wkt('LOCAL_CS["Longbase shared frame",UNIT["metre",1],AXIS["X",EAST],AXIS["Y",NORTH]]')
_SAME_FRAME_NS = 100_000_000
_PROBE_M = 100.0


@dataclass(frozen=True)
class Placement:
    """A point of W is at `origin + scale * R_MW @ p`; the projection's scale leaves heights alone."""

    epsg: int | None = None
    R_MW: Mat3 = field(default_factory=lambda: np.eye(3))
    origin: Vec3 = field(default_factory=lambda: np.zeros(3))
    scale: float = 1.0

    @property
    def crs(self) -> CRS:
        return CRS.from_epsg(self.epsg) if self.epsg else _LOCAL

    @property
    def matrix(self) -> Array:
        return pose.make(np.diag([self.scale, self.scale, 1.0]) @ self.R_MW, self.origin)


def place(flight: Flight, live: dict[int, Live]) -> Placement:
    """Each aircraft's last word gives a placement, with errors of its own; this is their mean."""
    fixes = []
    for index, aircraft in flight.aircraft.items():
        for origin in reversed(aircraft.recording.gps_origins):
            if (T_EW := _refined_to_local(flight, index, live[index].track, origin)) is not None:
                fixes.append((origin, T_EW))
                break
    return mean_placement(fixes) if fixes else Placement()


def _refined_to_local(flight: Flight, index: int, live: Track, origin: GpsOrigin) -> Array | None:
    """The log places the live frame of one epoch. The keyframes in that epoch relate it to ours."""
    numbers = [origin.latitude_deg, origin.longitude_deg, origin.altitude_m, *origin.T_EW]
    if len(origin.T_EW) != 16 or not np.isfinite(numbers).all() or abs(origin.latitude_deg) > 90:
        return None
    turns, refined_W, live_W = [], [], []
    for k in np.flatnonzero(flight.keyframes.aircraft == index).tolist():
        refined = flight.state(k)
        row = int(np.argmin(np.abs(live.t_ns - refined.t_ns)))
        if abs(live.t_ns[row] - refined.t_ns) < _SAME_FRAME_NS and live.epoch[row] == origin.epoch:
            turns.append(live.T_WS(row)[:3, :3] @ refined.R_WS.T)
            refined_W.append(refined.p_WS)
            live_W.append(live.p_WS[row])
    if not turns:
        return None
    to_live = level_motion(*(np.mean(each, axis=0) for each in (turns, refined_W, live_W)))
    return np.reshape(origin.T_EW, (4, 4)) @ to_live


def mean_placement(fixes: list[tuple[GpsOrigin, Array]]) -> Placement:
    """Each fix is an origin, and the transform from W to east-north-up there."""
    epsg, origins, axes = _projection(fixes[0][0]), [], []
    for origin, T_EW in fixes:
        local = CRS.from_dict(
            proj="aeqd", lat_0=origin.latitude_deg, lon_0=origin.longitude_deg, datum="WGS84"
        )
        east, north, up = pose.apply(T_EW, np.array([[0, 0, 0], [_PROBE_M, 0, 0]])).T
        x, y = transform(local, CRS.from_epsg(epsg), east, north)
        origins.append([x[0], y[0], origin.altitude_m + up[0]])
        axes.append(complex(x[1] - x[0], y[1] - y[0]) / _PROBE_M)  # W's x axis, on the projection
    turn = np.angle(np.mean(axes))
    R_MW = np.array([[math.cos(turn), -math.sin(turn), 0], [math.sin(turn), math.cos(turn), 0], [0, 0, 1]])
    return Placement(epsg, R_MW, np.mean(origins, axis=0), float(np.mean(np.abs(axes))))


def _projection(origin: GpsOrigin) -> int:
    """The EPSG code of the UTM zone, or of the polar projection beyond them."""
    hemisphere = 32600 if origin.latitude_deg >= 0 else 32700
    if not -80 <= origin.latitude_deg <= 84:
        return hemisphere + 61
    return hemisphere + int((origin.longitude_deg + 180) % 360 // 6) + 1
