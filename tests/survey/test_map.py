"""The whole command, over one short rendered flight with sensors that are worse than their files say."""

import json
import shutil
import sys
from dataclasses import replace

import numpy as np
import pytest
from rasterio.warp import transform
from scipy.spatial.transform import Rotation

from hil.open_loop import OpenLoopFlight, spiral
from hil.scenario import Scenario
from hil.scene.terrain import make_terrain
from hil.settings import CameraSettings, TerrainSettings, UwbSettings, Water
from longbase import cli
from onboard.records.logs.messages import Command, GpsOrigin, Motion
from onboard.records.logs.reader import read_logs
from onboard.records.recordings.sources import open_recording
from onboard.records.report.evaluation import rigid_alignment
from onboard.replay import replay
from onboard.slam.geometry import pose
from onboard.slam.settings import SlamSettings
from survey import NoMap
from survey.inertial import ImuRecord, ImuState
from survey.mapping import make_map
from tests.onboard.records.synthetic import Flight
from tests.survey.files import read_cloud, read_raster

S = 1_000_000_000
LAKE = Water(east_m=12, north_m=0, radius_m=6)
SCENARIO = Scenario(
    seed=2,
    aircraft=3,
    terrain=TerrainSettings(size_m=200, relief_m=6, water=(LAKE,)),
    camera=CameraSettings(
        resolution=(400, 280),
        rate_hz=10,
        readout_time_s=0.015,
        exposure_swing=0.2,
        time_offset_s=0.008,
        mount_error_deg=0.4,
    ),
    uwb=UwbSettings(noise_m=0.03, bias_m=0.3, wild_share=0.02),
)


def longbase(*arguments):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as exit_:
        patch.setattr(sys, "argv", ["longbase", *map(str, arguments)])
        cli.main()
    return exit_.value.code


@pytest.fixture(scope="module")
def flown():
    return OpenLoopFlight(SCENARIO, spiral(12, from_m=25, to_m=45, radius_m=12, speed_m_s=4))


@pytest.fixture(scope="module")
def folder(flown, tmp_path_factory):
    flown.write(path := tmp_path_factory.mktemp("flight"))
    return path


@pytest.fixture(scope="module")
def mapped(folder, tmp_path_factory):
    out = tmp_path_factory.mktemp("map")
    for earlier in ("map.json", "uav5.tum", "dsm.tif.aux.xml", "notes.txt"):
        (out / earlier).write_text("earlier")
    assert longbase("map", folder, "--out", out) == 0
    return out


def to_truth(flown, out):
    """The transform that aligns the folder's trajectories with the truth, and their RMS error."""
    tracks = {int(path.stem[3:]): np.loadtxt(path) for path in out.glob("uav*.tum")}
    true = np.array([flown.truth(n, round(t * S))[1] for n, rows in tracks.items() for t in rows[:, 0]])
    found = np.vstack(list(tracks.values()))[:, 1:4]
    T = pose.make(*rigid_alignment(found, true))
    return T, np.sqrt(np.mean(np.sum((pose.apply(T, found) - true) ** 2, axis=1)))


def height_errors(points):
    terrain = make_terrain(SCENARIO.terrain)
    return np.abs([z - terrain.height_m(x, y) for x, y, z in points[::20]])


def test_every_frame_of_three_aircraft_gets_a_pose_within_centimetres(flown, folder, mapped):
    for index, each in open_recording(folder).aircraft.items():
        assert len(np.loadtxt(mapped / f"uav{index}.tum")) == len(each.shots)
    ate_m = to_truth(flown, mapped)[1]
    assert ate_m < 0.04
    assert json.loads((mapped / "map.json").read_text())["ate_m"] == pytest.approx(ate_m, abs=0.002)


def test_the_sensors_hidden_errors_are_found(mapped):
    summary = json.loads((mapped / "map.json").read_text())
    assert list(summary["range_bias_m"].values()) == pytest.approx([0.3] * 3, abs=0.04)
    for each in summary["aircraft"].values():
        assert each["time_offset_s"] == pytest.approx(0.008, abs=0.001)
        assert each["camera_turn_deg"] == pytest.approx(0.4, abs=0.2)
    assert summary["reprojection_px"] < 0.15 and not summary["warnings"]


def test_the_cloud_lies_on_the_ground_and_the_lake_is_no_data(flown, mapped):
    points = pose.apply(to_truth(flown, mapped)[0], read_cloud(mapped)[0])
    median_m, p95_m = np.percentile(height_errors(points), [50, 95])
    assert median_m < 0.004 * 35 and p95_m < 0.02 * 35
    from_lake_m = np.hypot(points[:, 0] - LAKE.east_m, points[:, 1] - LAKE.north_m)
    assert from_lake_m.min() > LAKE.radius_m - 2.5
    shore_m2 = np.count_nonzero((from_lake_m > 7) & (from_lake_m < 12)) * cell_m(mapped) ** 2
    assert shore_m2 > 0.85 * np.pi * (12**2 - 7**2)


def cell_m(out):
    return json.loads((out / "map.json").read_text())["cell_m"]


def test_an_earlier_map_is_replaced_and_other_files_stay(mapped):
    assert {path.name for path in mapped.iterdir()} == {
        *(f"uav{index}.tum" for index in range(3)),
        *("cloud.ply", "dsm.tif", "ortho.tif", "map.json", "report.html", "notes.txt"),
    }
    assert (mapped / "report.html").read_text().count("data:image/jpeg") == 2


@pytest.fixture(scope="module")
def logs_with_a_reset(folder, tmp_path_factory):
    pair, out = open_recording(folder).subset([0, 1]), tmp_path_factory.mktemp("logs")
    restart = Command(6 * S, "restart", "a test")
    team = {n: replace(each, commands=[*each.commands, restart]) for n, each in pair.aircraft.items()}
    replay(replace(pair, aircraft=team), out, SlamSettings(loop_closure=False), images="jpeg")
    return out


def test_logs_with_a_reset_make_one_map_placed_by_the_later_frames_origin(flown, logs_with_a_reset, tmp_path):
    first, *_, last = read_logs(logs_with_a_reset, [Motion])[0][Motion]
    assert first.epoch != last.epoch
    R, p, _ = flown.truth(0, last.t_ns)
    T_EW = pose.make(R, p) @ pose.inverse(pose.make(Rotation.from_quat(last.q_WS).as_matrix(), last.p_WS))
    origin = GpsOrigin(9 * S, 47.4, 8.5, 488.0, last.epoch, T_EW.ravel().tolist())
    logged = open_recording(logs_with_a_reset)
    team = logged.aircraft | {0: replace(logged.aircraft[0], gps_origins=[origin])}

    summary = make_map(replace(logged, aircraft=team), tmp_path)
    assert not summary.warnings and to_truth(flown, tmp_path)[1] < 0.06
    assert all(each.refined_frames == each.frames for each in summary.aircraft.values())
    x, y, z = read_raster(tmp_path / "dsm.tif")[::10].T
    east, north = transform("EPSG:32632", "+proj=tmerc +lat_0=47.4 +lon_0=8.5 +datum=WGS84", x, y)
    assert np.median(height_errors(np.column_stack([east, north, z - 488.0]))) < 0.4


def test_a_part_beyond_the_imus_reach_is_left_out_and_named(flown, logs_with_a_reset, tmp_path, monkeypatch):
    monkeypatch.setattr("survey.flight.LONGEST_RECKONING_S", 0.7)
    monkeypatch.setattr("survey.refine.adjustment.MOST_KEYFRAMES", 0)  # so the frontal solver meets pieces
    summary = make_map(open_recording(logs_with_a_reset), tmp_path)
    (warning,) = summary.warnings
    assert "is left out" in warning and to_truth(flown, tmp_path)[1] < 0.15


def test_a_flight_that_never_tracked_says_so_and_keeps_the_earlier_map(folder, mapped, tmp_path):
    out = shutil.copytree(mapped, tmp_path / "map")
    with pytest.raises(NoMap, match="never tracked"):
        make_map(open_recording(folder).until(0.3), out)
    assert all((out / path.name).read_bytes() == path.read_bytes() for path in mapped.iterdir())


def test_dead_reckoning_follows_the_truth_and_runs_backwards(flown, folder, tmp_path):
    imu = ImuRecord(open_recording(folder).aircraft[0], tmp_path)
    start = ImuState(3 * S + 1, *flown.truth(0, 3 * S + 1), np.zeros(6))
    later = imu.carry(start, 4 * S)
    assert later.p_WS == pytest.approx(flown.truth(0, 4 * S)[1], abs=0.1)  # the biases are not given
    assert imu.carry(later, start.t_ns).p_WS == pytest.approx(start.p_WS, abs=1e-9)


def test_the_imu_is_trusted_up_to_its_last_sample_and_not_beyond(folder, tmp_path):
    recording = open_recording(folder).aircraft[0]
    imu, end_ns = ImuRecord(recording, tmp_path), int(recording.imu_t_ns[-1])
    middle, last, beyond = (imu.span(t - S // 2, t).densities[0] for t in (6 * S, end_ns, end_ns + S))
    assert last < 2 * middle and beyond > 100 * middle


def test_a_log_with_no_images_gets_its_cause_and_fix(tmp_path, capsys):
    assert longbase("map", Flight(seconds=1).write(tmp_path), "--out", tmp_path / "map") == 2
    assert "holds no images. Turn on the logging of images" in capsys.readouterr().err
    assert not (tmp_path / "map").exists()


def test_a_run_folder_is_not_overwritten(logs_with_a_reset, capsys):
    live = (logs_with_a_reset / "uav0.tum").read_bytes()
    assert longbase("map", logs_with_a_reset, "--out", logs_with_a_reset) == 2
    assert (
        "would be lost" in capsys.readouterr().err and (logs_with_a_reset / "uav0.tum").read_bytes() == live
    )


@pytest.mark.parametrize("package", ["pyceres", "rasterio"])
def test_a_missing_package_is_named(package, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, package, None)
    assert longbase("map", tmp_path, "--out", tmp_path / "map") == 2
    assert f"needs {package}," in capsys.readouterr().err
