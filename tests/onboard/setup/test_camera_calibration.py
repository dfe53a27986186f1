"""`longbase calibrate camera`: on rendered images once, and otherwise on corners that are worked out."""

from dataclasses import replace
from functools import cache

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs
from typer.testing import CliRunner

from drivers.samples import Frame
from hil.experiments.calibration import INDOORS, figures
from hil.hand_held import HandHeld, Waving
from hil.scene import optics
from longbase.cli import build_app
from onboard.records.calibration.reader import read_camera
from onboard.setup.camera_calibration import Uncalibrated
from onboard.setup.camera_calibration.calibrate import Footage, calibrate
from onboard.setup.camera_calibration.corners import project
from onboard.setup.camera_calibration.footage import _thinned
from onboard.setup.camera_calibration.guide import Guide
from onboard.setup.camera_calibration.imu_record import ImuRecord
from onboard.setup.camera_calibration.solver import Term, solve
from onboard.setup.camera_calibration.target import Target, View, upside_down
from onboard.slam.rig import Lens, Rig

SIZE = (480, 320)
T_SC = np.array([[0, -1, 0, 0.07], [1, 0, 0, 0.01], [0, 0, 1, 0.05], [0, 0, 0, 1.0]])
RADTAN = Lens(SIZE, (292.0, 293.0, 243.0, 157.0), "radtan", (-0.28, 0.074, 2e-4, -1e-4))
FISHEYE = Lens(SIZE, (170.0, 170.5, 238.0, 162.0), "equidistant", (-0.01, 0.02, -0.012, 0.002))
RIG = Rig(RADTAN, T_SC, time_offset_s=-0.03, readout_time_s=0.016)
CHESSBOARD = Target("chessboard", (10, 7), 0.025)


@cache
def hand(waving=None, lens=RADTAN, target=None):
    camera = structs.replace(INDOORS.camera, rate_hz=5)
    return HandHeld(replace(RIG, lens=lens), camera, INDOORS.imu, 1, target, waving)


def exact_view(held, t_s, rng):
    points_T, rig = held.target.corners_T, held.rig
    pixels = np.tile(SIZE, (len(points_T), 1)) / 2
    for _ in range(3):
        R_TC, p_TC = held.poses(t_s + rig.readout_time_s * (np.clip(pixels[:, 1] / SIZE[1], 0, 1) - 0.5))
        pixels = optics.project(rig.lens, R_TC.apply(0.97 * points_T - p_TC, inverse=True))
    seen = np.all((pixels > 0) & (pixels < SIZE), axis=1)
    pixels += rng.normal(0, 0.1, pixels.shape)
    return View(round((t_s - rig.time_offset_s) * 1e9), points_T[seen], pixels[seen])


def footage(held, gyro_unit=1.0):
    rng, samples = np.random.default_rng(0), held.samples(np.arange(0, 18, 0.005))
    views = [
        view for t_s in np.arange(0.5, 17.5, 0.2) if len((view := exact_view(held, t_s, rng)).pixels) > 15
    ]
    t_ns, gyro, accel = (
        np.array([getattr(each, name) for each in samples]) for name in ("t_ns", "gyro", "accel")
    )
    return Footage(SIZE, views, 85, ImuRecord(t_ns, gyro * gyro_unit, accel))


def command(*words):
    return CliRunner().invoke(build_app(), ["calibrate", "camera", *map(str, words)])


def test_a_rendered_recording_gives_the_vehicle_its_file_and_keeps_the_old_one(vehicle, tmp_path):
    list(hand().write(tmp_path / "recording", 20))
    before = vehicle.calibration.camera.read_text()
    result = command(tmp_path / "recording", "--vehicle", tmp_path / "uav0.yaml")
    assert result.exit_code == 0, result.output
    rig = vehicle.read_rig()  # of a Pi camera, whose driver will add half of the readout time
    assert rig.lens.intrinsics == pytest.approx(RADTAN.intrinsics, abs=0.002 * 292)
    assert np.abs(rig.T_SC - T_SC)[:3, :3].max() < np.radians(0.2) and np.abs(rig.T_SC - T_SC).max() < 0.01
    assert (rig.time_offset_s, rig.readout_time_s) == pytest.approx((-0.038, 0.016), abs=0.001)
    assert [path.read_text() for path in vehicle.calibration.camera.parent.glob("*.before-*")] == [before]
    assert vehicle.calibration.camera.with_suffix(".html").read_text().count("<img") == 4


def test_a_fisheye_and_a_chessboard_seen_either_way_up_with_a_driver_that_moves_its_stamps():
    held = hand(lens=FISHEYE, target=CHESSBOARD)
    plain = footage(held)
    views = [upside_down(view) if n % 3 else view for n, view in enumerate(plain.views)]
    result = calibrate(
        replace(plain, views=views, readout_in_stamps_s=0.0), CHESSBOARD, "equidistant", RIG.imu
    )
    found = figures(result, replace(held.rig, time_offset_s=-0.03 - 0.008))
    assert found["Focal length (%)"] < 0.2 and found["Rotation (deg)"] < 0.2 and found["Time offset (ms)"] < 1
    assert found["Worst error (sigmas)"] < 3


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (
            lambda: footage(hand(Waving(0, 0, 0, 0, 45, 0.2))),
            "cannot show .* roll it and pitch it, to and fro",
        ),
        (lambda: footage(hand(), gyro_unit=57.3), "gyro does not feel the turns"),
        (lambda: replace(footage(hand(Waving(0, 0, 0, 0, 45, 0.2))), imu=None), "focal length.* at a slant"),
        (lambda: replace(footage(hand()), views=[]), "found in 0 of 85 images"),
    ],
)
def test_a_recording_that_cannot_show_a_value_is_refused_with_what_is_missing(make, named):
    with pytest.raises(Uncalibrated, match=named):
        calibrate(make(), Target(), "radtan", RIG.imu, R_BS=np.eye(3))


def test_photographs_that_cannot_show_the_centre_are_not_told_to_turn_an_imu(monkeypatch):
    monkeypatch.setattr("onboard.setup.camera_calibration.calibrate._FOCAL_SHARE", 1.0)
    monkeypatch.setattr("onboard.setup.camera_calibration.calibrate._CENTRE_SHARE", 0.0)
    with pytest.raises(Uncalibrated, match="cannot show the image's centre") as caught:
        calibrate(replace(footage(hand()), imu=None), Target(), "radtan", RIG.imu)
    assert "IMU" not in str(caught.value)


def test_photographs_of_a_chessboard_give_the_lens_alone(tmp_path):
    for n in range(12):
        cv2.imwrite(str(tmp_path / f"IMG_{n}.JPG"), hand(target=CHESSBOARD).frame(1.3 * n).image)
    result = command(tmp_path, "--chessboard", "9x6", "--out", tmp_path / "lens.json")
    camera = read_camera(tmp_path / "lens.json")
    assert "lens alone" in result.output and camera.T_SC is None
    assert camera.lens.intrinsics[0] == pytest.approx(
        292, rel=0.02
    )  # a rolling shutter, and no IMU to undo it


def test_the_printed_target_is_the_one_that_is_looked_for(tmp_path):
    assert command("--print-target", tmp_path / "target.png").exit_code == 0
    view = Target().find(
        cv2.resize(cv2.imread(str(tmp_path / "target.png"), 0), (891, 630), interpolation=cv2.INTER_AREA)
    )
    assert view.pixels == pytest.approx(view.points_T[:, :2] * 3000 + (445, 314.5), abs=0.05)
    assert len(view.pixels) == 40
    command("--print-target", tmp_path / "target.pdf")
    assert b"/MediaBox [ 0 0 841.8" in (tmp_path / "target.pdf").read_bytes()  # A4


def test_the_guide_says_what_is_wrong_and_then_what_is_missing():
    guide, still = Guide(Target(), SIZE, np.eye(3)), np.zeros(3)
    guide.look(Frame(0, np.zeros(SIZE[::-1], np.uint8)), still)
    assert "not in view" in guide.advice
    guide.look(hand().frame(1.0), np.array([3.0, 0, 0]))
    assert guide.advice == "too fast"
    for n in range(20):
        guide.look(hand().frame(1.0 + n / 2), np.array([1.9, 0, 0]))
    guide.look(hand().frame(guide.views[-1].t_ns * 1e-9), still)
    assert guide.advice == "pitch it and yaw it, to and fro"
    assert guide.shares["roll"] == 1 and 0.3 < guide.shares["image"] < 1


def test_a_live_recording_with_no_target_is_advised_kept_and_refused(desk, vehicle):
    vehicle.calibration.camera.write_text(before := "a file that cannot be read")
    result = command(desk, "--seconds", 1)
    assert result.exit_code == 1 and vehicle.calibration.camera.read_text() == before
    assert "the target is not in view" in result.output and "was found in 0 of" in result.output
    assert list(vehicle.calibration.camera.parent.glob("recording-*/imu0.csv"))


def test_thinning_does_not_favour_late_stamps():
    late_ns = np.random.default_rng(0).normal(0, 1e6, 801)
    shots = [(round(n * 5e7 + late), late) for n, late in enumerate(late_ns)]
    assert [late for _, late in _thinned(shots)] == late_ns[::2].tolist()


@given(st.sampled_from([RADTAN, FISHEYE]), st.floats(-0.7, 0.7), st.floats(-0.5, 0.5))
def test_the_lens_models_are_the_benchs(lens, x, y):
    point = np.array([[x, y, 1.0]])
    ours = project(point, np.array(lens.intrinsics), lens.distortion_model, np.array(lens.distortion))
    assert ours == pytest.approx(optics.project(lens, point), abs=1e-6)


def test_the_solver_finds_a_chains_drift_with_the_sigma_of_the_textbook():
    steps, links = np.random.default_rng(0).normal(0.5, 2, (400, 1)), np.arange(400)
    walk = np.vstack([[0], np.cumsum(steps, axis=0)])
    terms = [
        Term(lambda values: (values["x"] - walk) / 1e-3, ["x"], np.arange(401), robust=False),
        Term(
            lambda values: (np.diff(values["x"], axis=0) - values["drift"]) / 2,
            ["x", "drift"],
            links,
            True,
            False,
        ),
    ]
    solution = solve(terms, {"x": np.zeros((401, 1)), "drift": np.zeros(1)})
    assert solution.values["drift"] == pytest.approx(steps.mean(), abs=1e-4)
    assert 0.1 <= solution.sigmas["drift"] * 1.001 < 0.15 and solution.noise_ratios[1] == pytest.approx(
        1, abs=0.1
    )


@pytest.mark.parametrize(
    ("words", "named"),
    [(["--chessboard", "7x7", "."], "oblong"), (["--charuco", "nine", "."], "like 9x6"), ([], "is missing")],
)
def test_bad_options_are_named(words, named):
    assert named in str(command(*words).exception)
