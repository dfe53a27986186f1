import subprocess
import sys
from collections import Counter
from dataclasses import replace
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
from msgspec import structs

from hil.experiments.closures import tiled
from hil.faults import Fault, Kind
from hil.open_loop import hover, line, spiral
from hil.settings import ImuSettings, LinkSettings, TerrainSettings, UwbSettings, WindSettings
from onboard.slam.estimate import State, Status
from onboard.slam.geometry import pose, rotation
from onboard.slam.window.fit import Misfit
from onboard.slam.window.health import weakness
from onboard.slam.window.window import Window
from tests.onboard.slam.flights import Flown, scenario

ODD_MOUNTING = {
    "camera": {"lens": "equidistant", "tilt_deg": 25, "pan_deg": 20, "spin_deg": 70},
    "imu": ImuSettings(roll_pitch_yaw_deg=(170, 30, 100), gyro_bias_rad_s=0.05),
}


@pytest.mark.parametrize(
    ("setting", "course", "preset"),
    [
        (scenario(relief_m=0), hover(3, 40), "default"),
        (scenario(relief_m=0), line(3, 40, speed_m_s=8), "default"),
        (scenario(**ODD_MOUNTING), spiral(3, 30, 36), "default"),
        (scenario(uwb=UwbSettings(reported_by="lower", wild_share=0.05)), line(3, 40), "default"),
        (scenario(), line(3, 40), "paper"),
    ],
    ids=["flat hover", "flat and moving", "odd mounting", "wild ranges on one side", "paper"],
)
def test_a_pair_initialises_at_once_and_tracks_in_one_level_frame(setting, course, preset):
    flown = Flown(setting, course, preset)
    assert flown.first_pose_s < 1.5
    assert flown.resets == [0, 0]
    assert flown.ate_m() < 0.1
    assert flown.tilt_deg() < 1.5


def test_once_the_window_has_settled_there_is_one_round_for_each_keyframe(monkeypatch):
    rounds, run_round = Counter(), Window.run_round

    def counted(window, *arguments, **options):
        rounds[window.own[-1].aircraft, window.own[-1].stamp_ns] += 1
        return run_round(window, *arguments, **options)

    monkeypatch.setattr(Window, "run_round", counted)
    flown = Flown(scenario(), hover(12, 40))
    ours = [count for (aircraft, _), count in rounds.items() if aircraft == 0]
    assert min(ours[4:8]) > 1
    assert ours[-4:] == [1] * 4
    assert flown.ate_m() < 0.1


def test_it_says_why_it_cannot_initialise_and_tries_again():
    faults = Fault(Kind.CAMERA_BLANK, for_s=1.0), Fault(Kind.UWB_UNPLUGGED, for_s=2.5)
    flown = Flown(scenario(faults=faults), hover(5, 40))
    assert "texture" in flown.causes(0)
    assert "no UWB ranges" in flown.causes(0)
    assert "no UWB ranges" in flown.causes(1)
    assert 2.5 < flown.first_pose_s < 4.5


def test_views_that_do_not_overlap_give_no_pose():
    flown = Flown(scenario(), hover(2.5, 20), baseline_m=50)
    assert flown.estimates == [[], []]
    assert "overlap" in flown.causes(0)


def test_no_map_is_begun_over_ground_that_repeats(tmp_path):
    """With a tile a little longer than the baseline, the views match best a tile apart."""
    cv2.imwrite(str(tmp_path / "tiles.png"), tiled(40, 800, seed=0))
    terrain = TerrainSettings(photo=tmp_path / "tiles.png", metres_per_pixel=0.2)
    flown = Flown(structs.replace(scenario(), terrain=terrain), hover(2.5, 15), baseline_m=7)
    assert flown.estimates == [[], []]
    assert "repeats" in flown.causes(0)


@pytest.mark.parametrize(("depth_m", "named"), [(30.0, True), (2.0, False)])
def test_a_lost_common_view_is_named_unless_we_are_about_to_touch_down(depth_m, named):
    window = SimpleNamespace(
        edges=[1], tracks={1: range(12)}, shares_view_with=lambda peer: False, misfit=Misfit()
    )
    assert weakness(window, depth_m).startswith("no common view") if named else not weakness(window, depth_m)


def test_it_rides_out_blank_images_in_the_same_frame():
    flown = Flown(scenario(faults=(Fault(Kind.CAMERA_BLANK, 4, 1.5),)), spiral(8, 30, 45))
    assert State.COASTING in {status.state for status in flown.statuses[0]}
    assert flown.resets == [0, 0]
    assert flown.ate_m() < 0.1
    assert flown.odometry_step_m(0) < 0.1


def test_a_long_blackout_loses_the_map_and_it_joins_its_neighbours_frame_again():
    flown = Flown(scenario(faults=(Fault(Kind.CAMERA_BLANK, 2, 3.5, aircraft=(0,)),)), line(10, 40))
    assert flown.resets == [1, 0]
    assert "blank" in flown.causes(0)
    assert flown.agents[0].status.state is State.TRACKING
    assert len(flown.epochs) == 1
    assert flown.ate_m(from_s=8.5) < 0.15


def test_a_restarted_process_joins_the_frame_that_is_flying():
    def restart_once(t_s, flown):
        if t_s > 2.5 and flown.agents[1].status.state is State.TRACKING and len(flown.estimates[1]) < 20:
            flown.estimates[1] += [flown.estimates[1][-1]] * 20
            flown.agents[1] = flown.boot(1)

    flown = Flown(scenario(), line(7, 40), meddle=restart_once)
    assert State.INITIALISING in {status.state for status in flown.statuses[1][30:]}
    assert flown.estimates[1][-1][0] > 6.5
    assert len(flown.epochs) == 1
    assert flown.ate_m() < 0.15


def test_over_a_bad_link_each_carries_on_alone_and_they_come_back_together():
    link = LinkSettings(delay_s=0.2, loss=0.3)
    flown = Flown(scenario(link=link, faults=(Fault(Kind.LINK_DOWN, 6, 6),)), spiral(17, 30, 50))
    assert flown.resets == [0, 0]
    assert all(len([t for t, _ in track if t > 6]) > 105 for track in flown.estimates)
    assert flown.ate_m(from_s=15) < 0.1
    assert max(flown.odometry_step_m(index) for index in (0, 1)) < 0.1
    assert flown.agents[0].view().shared_share > 0.4


def test_real_sensors_are_calibrated_in_flight():
    camera = {"time_offset_s": 0.012, "mount_error_deg": 1.0, "readout_time_s": 0.016, "exposure_swing": 0.3}
    imu, uwb = (
        ImuSettings(vibration_m_s2=0.8, spikes_hz=0.5),
        UwbSettings(noise_m=0.04, bias_m=0.35, wild_share=0.02),
    )
    flown = Flown(scenario(camera=camera, imu=imu, uwb=uwb), spiral(14, 25, 55))
    for index, agent in enumerate(flown.agents):
        found, true = agent.view().calibration, flown.flight.aircraft[index].true_rig
        assert found.range_bias_m[1 - index] == pytest.approx(0.35, abs=0.05)
        assert found.time_offset_s == pytest.approx(0.012, abs=0.002)
        left = np.linalg.norm(rotation.log(found.T_SC[:3, :3] @ true.T_SC[:3, :3].T))
        assert left < min(np.radians(camera["mount_error_deg"]) / 2, 3 * found.rotation_sigma_rad)
    assert flown.ate_m(from_s=10) < 0.1


def test_strong_vibration_is_measured_and_fakes_no_calibration():
    flown = Flown(scenario(imu=ImuSettings(vibration_m_s2=2.0)), spiral(8, 30, 45))
    assert flown.agents[0].view().calibration.range_bias_m == {1: 0.0}
    assert flown.ate_m() < 0.1


def test_a_step_in_the_accelerometers_bias_leaves_no_lasting_error_in_the_velocity():
    flown = Flown(scenario(faults=(Fault(Kind.IMU_BIAS, 4, aircraft=(0,), size=0.8),)), hover(6, 20))
    speeds = [np.linalg.norm(estimate.v_W) for t_s, estimate in flown.estimates[0] if t_s > 5]
    assert len(speeds) > 5 and max(speeds[-4:]) < 0.15


def test_a_knock_to_the_imus_fakes_no_range_bias_and_costs_no_map():
    flown = Flown(scenario(faults=(Fault(Kind.IMU_BIAS, 5, 0.3, size=-1.5),)), line(9, 20))
    biases = [bias for agent in flown.agents for bias in agent.view().calibration.range_bias_m.values()]
    assert flown.resets == [0, 0] and max(map(abs, biases)) < 0.1 and flown.ate_m() < 0.1


def test_a_good_calibration_is_left_alone():
    flown = Flown(scenario(), spiral(8, 30, 45))
    found = flown.agents[0].view().calibration
    assert (found.range_bias_m, found.time_offset_s) == ({1: 0.0}, 0.0)
    assert np.array_equal(found.T_SC, flown.flight.rigs[0].T_SC)


def test_a_long_straight_line_fakes_no_range_bias():
    """Nothing shows the bias here, so any force of the consensus that passed for evidence would."""
    gaps = []

    def compare(t_s, flown):
        if t_s > 5:
            for agent in flown.agents:
                evidence = agent.estimator._backend._mapper.window.calibrator.bias_evidence(1 - agent.index)
                gaps.append(abs(evidence.weighted_mean) / evidence.precision**0.5)

    flown = Flown(scenario(wind=WindSettings(gust_m_s=0.1)), line(30, 80), meddle=compare)
    assert max(gaps) < 3.5
    assert flown.agents[0].view().calibration.range_bias_m == {1: 0.0}


def test_an_inverted_camera_transform_is_named_and_not_flown_on():
    def inverted(rig):
        return replace(rig, T_SC=pose.inverse(rig.T_SC))

    flown = Flown(scenario(camera={"tilt_deg": 25}), spiral(6, 30, 40), tell=inverted)
    assert "camera transform" in flown.causes(0)
    assert flown.resets[0] > 0 or not flown.estimates[0]


def test_four_aircraft_share_one_frame_and_close_ranks_when_one_drops_out():
    flown = Flown(scenario(aircraft=4, faults=(Fault(Kind.LINK_DOWN, 2.5, aircraft=(1,)),)), line(8, 40))
    assert flown.first_pose_s < 1.5
    assert len(flown.epochs) == 1
    assert 2 in flown.estimates[0][-1][1].peers
    assert flown.ate_m() < 0.15


@pytest.mark.parametrize(
    ("kind", "size", "cause"),
    [
        (Kind.IMU_BIAS, 2.0, "IMU and the camera disagree"),
        (Kind.CAMERA_FROZEN, None, "frozen"),
        (Kind.IMU_FROZEN, None, "IMU"),
    ],
)
def test_a_faulty_aircraft_says_so_and_does_not_drag_its_neighbour_along(kind, size, cause):
    flown = Flown(scenario(faults=(Fault(kind, 4, aircraft=(0,), size=size),)), line(11, 40))
    assert cause in flown.causes(0)
    assert flown.agents[0].status.state is State.LOST
    assert flown.resets[1] == 0
    flown.estimates[0] = []
    assert flown.ate_m() < 0.3


@pytest.mark.parametrize("blind", [0, 1])
def test_one_blind_aircraft_does_not_keep_the_others_apart(blind):
    flown = Flown(scenario(aircraft=3, faults=(Fault(Kind.CAMERA_BLANK, aircraft=(blind,)),)), line(6, 40))
    assert list(flown.estimates[2][-1][1].peers) == [1 - blind]


def test_ranges_that_stop_or_go_wrong_are_reported_while_it_tracks_on():
    faults = Fault(Kind.UWB_BIAS, 4, 5, size=2.0), Fault(Kind.UWB_UNPLUGGED, 9)
    flown = Flown(scenario(faults=faults), line(17, 40, speed_m_s=6))
    assert "ranges disagree" in flown.causes(0)
    assert flown.agents[0].status == Status(State.TRACKING, "no UWB ranges: scale rests on the IMU", 0)


def test_a_stalled_back_thread_loses_the_map():
    def stall(t_s, flown):
        if t_s > 2:
            flown.agents[0].work = lambda now_ns: False

    assert "stalled" in Flown(scenario(), hover(9, 40), meddle=stall).causes(0)


def test_without_images_the_prediction_says_that_it_is_coasting():
    flown = Flown(scenario(faults=(Fault(Kind.CAMERA_UNPLUGGED, 2),)), hover(3, 40))
    assert (flown.agents[0].predict().state, flown.agents[0].predict().quality) == (State.COASTING, 0)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_nothing_is_compiled_after_the_warm_up(preset):
    """In a process of its own, where no other test has loaded a kernel."""
    program = f"""
import gc
from numba.core.dispatcher import Dispatcher
from tests.onboard.slam.test_estimator import *
from onboard.agent import warm_up
from onboard.slam.settings import PRESETS

def loaded():
    kernels = [each for each in gc.get_objects() if isinstance(each, Dispatcher)]
    return {{(k.__name__, str(s)) for k in kernels if "slam" in k.py_func.__module__ for s in k.signatures}}

warm_up(PRESETS["{preset}"])
before = loaded()
faults = (Fault(Kind.CAMERA_BLANK, 2, 1), Fault(Kind.LINK_DOWN, 3, 1), Fault(Kind.UWB_UNPLUGGED, 1.5, 3))
Flown(scenario(**ODD_MOUNTING, faults=faults), line({8 if preset == "default" else 4}, 40), "{preset}")
assert before and loaded() == before, loaded() - before
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-2000:]
