"""`longbase map` from end to end."""

import math
import re
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import msgspec
import numpy as np

from onboard.records.logs.reader import log_files
from onboard.records.recordings.recording import Recording
from onboard.replay import Progress
from onboard.slam.arrays import Array
from onboard.slam.window.variables import ROTATION, TIME_OFFSET
from survey import NoMap
from survey.dense.fusion import Fusion
from survey.dense.grid import Grid
from survey.dense.matching import STRIDE
from survey.dense.pairs import choose_pairs
from survey.dense.response import Responses
from survey.dense.stereo import Photo, depth_map
from survey.first_guess import first_guess
from survey.flight import Flight
from survey.georeference import Placement, place
from survey.live import live_estimates
from survey.products import FORMAT_VERSION, write_products
from survey.refine.refinement import Refinement, refine
from survey.report import render_report
from survey.summary import AircraftFigures, MapSummary, ate_m
from survey.trajectory import Trajectory, trajectory
from userfiles.errors import InputError

_CELL_SIZES = np.array([1.0, 1.5, 2.0, 2.5, 3.0, 4.0, 5.0, 7.5, 10.0])
_POOR_FIT_PX = 0.5
# QGIS keeps statistics beside a raster.
_OUTDATED = re.compile(r"uav\d+\.tum|(dsm|ortho)\.tif\.(aux\.xml|ovr)")


def make_map(recording: Recording, out: Path, progress: Progress = lambda stage, share: None) -> MapSummary:
    """Write a map folder. An earlier map in it stays until the new one is whole."""
    _prepare_folder(out)
    # Beside the output, since the system's temporary folder may be held in memory.
    with TemporaryDirectory(prefix=".unfinished-", dir=out) as name:
        scratch, staged = Path(name), Path(name) / "map"
        staged.mkdir()
        live = live_estimates(recording, scratch, progress)
        progress("Reading the IMUs", None)
        flight = first_guess(recording, live, scratch)
        refinement = refine(flight, progress)
        trajectories = {
            index: trajectory(flight, index) for index in np.unique(flight.keyframes.aircraft).tolist()
        }
        placement = place(flight, live)
        fusion = Fusion(Grid(_cell_m(flight), placement.R_MW), scratch, Responses(flight.aircraft))
        _run_stereo(flight, refinement.points_W, fusion, progress)
        tiles = fusion.tiles(lambda share: progress("Fusing", share))
        points = write_products(staged, fusion.grid, placement, fusion.keys, tiles) if fusion.keys else 0
        if not points:
            raise NoMap(
                "no two stereo pairs agreed on any ground; the flight is too short, or the ground too plain"
            )
        progress("Writing the report", None)
        summary = _summarise(recording, flight, refinement, trajectories, placement, fusion, points)
        for index, each in trajectories.items():
            each.write_tum(staged / f"uav{index}.tum")
        (staged / "map.json").write_bytes(msgspec.json.format(msgspec.json.encode(summary)) + b"\n")
        (staged / "report.html").write_text(render_report(staged, summary, trajectories), encoding="utf-8")
        for path in [path for path in out.iterdir() if _OUTDATED.fullmatch(path.name)]:
            path.unlink()
        for path in list(staged.iterdir()):
            path.replace(out / path.name)
    return summary


def _prepare_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        TemporaryDirectory(dir=out).cleanup()
    except OSError as error:
        raise InputError(out, f"cannot be written to ({error.strerror})", "Choose another folder.") from None
    if log_files(out) or (any(out.glob("uav*.tum")) and not (out / "map.json").exists()):
        cause = "holds a flight's logs or trajectories, and its live trajectories would be lost"
        raise InputError(out, cause, f"Choose another folder, such as {out / 'map'}.")


def _cell_m(flight: Flight) -> float:
    """A round size near that of a depth map's pixel on the ground."""
    keyframes = flight.keyframes
    focal_px = np.array([flight.aircraft[index].camera.fx for index in keyframes.aircraft])
    wanted_m = STRIDE * np.median(keyframes.depth_m / focal_px)
    sizes_m = _CELL_SIZES * 10.0 ** math.floor(math.log10(wanted_m))
    return round(float(sizes_m[np.argmin(np.abs(np.log(sizes_m / wanted_m)))]), 6)


def _run_stereo(flight: Flight, ground_W: Array, fusion: Fusion, progress: Progress) -> None:
    pairs = choose_pairs(flight)
    for done, pair in enumerate(pairs, 1):
        reference, partner = (_photo(flight, k) for k in pair)
        if depths := depth_map(reference, partner, ground_W):
            fusion.add(depths, reference)
            fusion.responses.observe(depths, reference, partner)
        progress("Dense stereo", done / len(pairs))


def _photo(flight: Flight, k: int) -> Photo:
    owner, t_s = flight.owner(k), float(flight.keyframes.t_s[k])
    return Photo(owner.recording.index, t_s, flight.view(k), flight.image(k), owner.clearance)


def _summarise(
    recording: Recording,
    flight: Flight,
    refinement: Refinement,
    trajectories: dict[int, Trajectory],
    placement: Placement,
    fusion: Fusion,
    points: int,
) -> MapSummary:
    return MapSummary(
        version=FORMAT_VERSION,
        title=recording.path.resolve().name,
        warnings=list(_warnings(flight, refinement)),
        aircraft={
            f"uav{index}": AircraftFigures(
                frames=len(each.recording.shots),
                refined_frames=len(trajectories[index].t_ns) if index in trajectories else 0,
                time_offset_s=float(each.calibration[TIME_OFFSET]),
                camera_turn_deg=math.degrees(np.linalg.norm(each.calibration[ROTATION])),
                intrinsics=tuple(map(float, each.lens.intrinsics)),
                distortion=tuple(map(float, each.lens.distortion)),
                obstructed_share=float(np.mean(each.clearance == 0)),
            )
            for index, each in flight.aircraft.items()
        },
        range_bias_m={f"uav{a}-uav{b}": bias_m for (a, b), bias_m in flight.range_bias_m.items()},
        keyframes=len(flight.keyframes),
        tie_points=len(refinement.points_W),
        sightings=refinement.observations,
        revisits=refinement.revisits,
        reprojection_px=refinement.reprojection_px,
        depth_maps=len(fusion.depth_maps),
        points=points,
        cell_m=fusion.grid.cell_m,
        area_m2=points * fusion.grid.cell_m**2,
        epsg=placement.epsg,
        cloud_to_rasters=placement.matrix.tolist(),
        ate_m=ate_m(recording, {index: (each.t_ns, each.p_WS) for index, each in trajectories.items()}),
    )


def _warnings(flight: Flight, refinement: Refinement) -> Iterator[str]:
    left_out = refinement.left_out
    for piece in np.unique(left_out.piece):
        t_s = left_out.t_s[left_out.piece == piece]
        yield (
            f"The part from {t_s.min():.0f} s to {t_s.max():.0f} s is left out: "
            "tracking stopped for too long to join it to the rest."
        )
    for index in sorted(flight.aircraft.keys() - set(flight.keyframes.aircraft.tolist())):
        yield f"uav{index} is left out: it was never tracked in the frame of the others."
    if not flight.range_bias_m:
        yield "No range falls in the part that was mapped, so its scale comes from the IMUs alone."
    if refinement.reprojection_px > _POOR_FIT_PX:
        yield f"The images fit only to {refinement.reprojection_px:.1f} px. Calibrate the cameras again."
