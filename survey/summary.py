"""map.json, and the same in words."""

import numpy as np
from msgspec import Struct

from onboard.records.recordings.recording import Recording
from onboard.records.report.evaluation import interpolate, rigid_alignment, within
from onboard.slam.arrays import Array


class AircraftFigures(Struct):
    frames: int
    refined_frames: int
    time_offset_s: float
    camera_turn_deg: float  # from the calibration file's mounting
    intrinsics: tuple[float, ...] = ()  # of the refined lens: fx, fy, cx, cy
    distortion: tuple[float, ...] = ()
    obstructed_share: float = 0.0  # of the image


class MapSummary(Struct):
    version: int
    title: str
    warnings: list[str]
    aircraft: dict[str, AircraftFigures]
    range_bias_m: dict[str, float]  # by pair, as "uav0-uav1"; zero unless the flight proves one
    keyframes: int
    tie_points: int
    sightings: int  # observations of the tie points; version 1 of the format named the key
    revisits: int
    reprojection_px: float
    depth_maps: int
    points: int
    cell_m: float
    area_m2: float
    epsg: int | None
    cloud_to_rasters: list[list[float]]  # 4x4
    ate_m: float | None  # only with truth


def ate_m(recording: Recording, tracks: dict[int, tuple[Array, Array]]) -> float | None:
    """RMS error of each aircraft's stamped positions, after one rigid alignment for all."""
    estimated, true = [np.empty((0, 3))], [np.empty((0, 3))]
    for index, (t_ns, p_WS) in tracks.items():
        if truth := recording.aircraft[index].truth:
            covered = within(t_ns, truth.t_ns)
            estimated.append(p_WS[covered])
            true.append(interpolate(t_ns[covered], truth.t_ns, truth.p_WS))
    points, onto = np.vstack(estimated), np.vstack(true)
    if len(points) < 3:
        return None
    R, shift = rigid_alignment(points, onto)
    return float(np.sqrt(np.mean(np.sum((points @ R.T + shift - onto) ** 2, axis=1))))


def describe(summary: MapSummary) -> str:
    where = f"in EPSG:{summary.epsg}" if summary.epsg else "in the flight's own frame (no GPS origin)"
    lines = [
        *(
            f"{name}: {each.refined_frames} of {each.frames} frames refined"
            for name, each in summary.aircraft.items()
        ),
        f"{summary.area_m2 / 1e4:.2f} ha in {summary.points:,} cells of {summary.cell_m:g} m, {where}",
        *([f"Trajectory error {summary.ate_m:.3f} m"] if summary.ate_m is not None else []),
        *(f"Warning: {text}" for text in summary.warnings),
    ]
    return "\n".join(lines)
