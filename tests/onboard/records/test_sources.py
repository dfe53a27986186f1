import shutil
from dataclasses import replace

import cv2
import numpy as np
import pytest

from onboard.link.channel import Conditions
from onboard.records.calibration.writer import camera_yaml, write_rig
from onboard.records.recordings.sources import open_recording
from tests.onboard.records.synthetic import FRAME_NS, RIG, Flight, image_at
from userfiles.errors import InputError

T0 = 1_700_000_000_000_000_001  # a float would lose the 1
MS = 1_000_000


def write_table(folder, header, rows):
    folder.mkdir(parents=True, exist_ok=True)
    (folder / "data.csv").write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")


def write_camera(folder):
    stamps = [T0 + 50 * MS * step for step in range(4)]
    write_table(folder, "#timestamp [ns],filename", [(t_ns, f"{t_ns}.png") for t_ns in stamps])
    (folder / "data").mkdir()
    for step, t_ns in enumerate(stamps):
        cv2.imwrite(str(folder / "data" / f"{t_ns}.png"), image_at(step))


def write_euroc(folder, aircraft=2):
    for index in range(aircraft):
        mav = folder / f"uav{index}" / "mav0"
        write_rig(mav, RIG)
        write_camera(mav / "cam0")
        imu = [(T0 + 5 * MS * step, 0.1, 0.2, step, 0.4, 0.5, 9.8) for step in range(40)]
        write_table(mav / "imu0", "#t,wx,wy,wz,ax,ay,az", imu)
        ranges = [(T0 + 30 * MS * peer, f"uav{peer}", 7.5) for peer in range(aircraft) if peer != index]
        write_table(mav / "uwb0", "#timestamp [ns],peer,range [m]", ranges)
        truth = [(T0 + 100 * MS * step, step, 2, 3, 0.6, 0.8, 0, 0, 10, 0, 0) for step in range(3)]
        write_table(mav / "state_groundtruth_estimate0", "#t,x,y,z,qw,qx,qy,qz,vx,vy,vz", truth)
    return folder


def test_a_team_is_read_exactly_and_can_be_narrowed(tmp_path):
    recording = open_recording(write_euroc(tmp_path, aircraft=3))
    uav1 = recording.aircraft[1]
    assert (recording.start_ns, uav1.imu_t_ns[1]) == (T0, T0 + 5 * MS)
    assert (uav1.gyro[2].tolist(), uav1.accel[2].tolist()) == ([0.1, 0.2, 2], [0.4, 0.5, 9.8])
    assert [(each.peer, each.range_m) for each in uav1.ranges] == [(0, 7.5), (2, 7.5)]
    assert uav1.truth.q_WS[0].tolist() == [0.8, 0, 0, 0.6]
    np.testing.assert_array_equal(uav1.frame(uav1.shots[3]).image, image_at(3))
    narrowed = recording.subset([1, 2]).until(0.1)
    assert list(narrowed.aircraft) == [1, 2]
    assert ([each.peer for each in narrowed.aircraft[1].ranges], len(narrowed.aircraft[2].shots)) == ([2], 2)


def test_symlinked_sensors_with_no_truth_and_ranges_on_one_side_will_do(tmp_path):
    write_euroc(tmp_path / "real")
    for sensor in ("uav0/mav0/cam0", "uav0/mav0/imu0", "uav0/mav0/uwb0", "uav1/mav0/cam0", "uav1/mav0/imu0"):
        (tmp_path / "linked" / sensor).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "linked" / sensor).symlink_to(tmp_path / "real" / sensor)
    team = open_recording(tmp_path / "linked").aircraft
    assert [(len(each.shots), len(each.ranges), each.truth) for each in team.values()] == [
        (4, 1, None),
        (4, 0, None),
    ]


def test_rows_out_of_order_or_repeated_give_the_same_samples(tmp_path):
    path = write_euroc(tmp_path) / "uav0/mav0/imu0/data.csv"
    header, *rows = path.read_text().splitlines()
    path.write_text("\r\n".join([header, *reversed(rows), "", rows[3]]), encoding="utf-16")
    a, b = open_recording(tmp_path).aircraft.values()
    np.testing.assert_array_equal(np.c_[a.imu_t_ns - T0, a.gyro], np.c_[b.imu_t_ns - T0, b.gyro])


def test_a_stereo_folder_becomes_two_aircraft_with_antennas_at_the_cameras(tmp_path):
    mav = write_euroc(tmp_path, aircraft=1) / "uav0" / "mav0"
    with pytest.raises(InputError, match="add --stereo-as-pair"):
        open_recording(mav.parent)
    with pytest.raises(InputError, match=r"cam1.sensor.yaml: is missing"):
        open_recording(mav.parent, stereo_as_pair=True)
    T_SC = RIG.T_SC.copy()
    T_SC[0, 3] = 0.11
    write_camera(mav / "cam1")
    (mav / "cam1" / "sensor.yaml").write_text(camera_yaml(replace(RIG, T_SC=T_SC)))
    for given in (mav, mav.parent):
        left, right = open_recording(given, stereo_as_pair=True).aircraft.values()
        assert (left.rig.uwb.p_SU.tolist(), right.rig.uwb.p_SU.tolist()) == ([0, 0, 0], [0.11, 0, 0])
        assert [(each.peer, each.range_m) for each in left.ranges] == [(1, 0.11)] * 4 and not right.ranges
        assert right.shots[0].source.parts[-3] == "cam1" and right.gyro is left.gyro
        assert left.rig.uwb.noise_m < 0.005 and left.rig.uwb.corrected(0.11) == 0.11


def edit(name, old, new):
    return lambda folder: (folder / name).write_text((folder / name).read_text().replace(old, new))


def write(name, data):
    return lambda folder: (folder / name).write_bytes(data)


def remove(*names):
    return lambda folder: [shutil.rmtree(folder / name) for name in names]


IMU, CAMERA, UWB = (f"uav1/mav0/{sensor}/data.csv" for sensor in ("imu0", "cam0", "uwb0"))
IMAGE = f"uav1/mav0/cam0/data/{T0}.png"
TRUTH = "uav1/mav0/state_groundtruth_estimate0/data.csv"


def next_day(folder):
    for name in (IMU, CAMERA):
        edit(name, "\n17000", "\n17001")(folder)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (remove(""), "does not exist"),
        (remove("uav0", "uav1"), "holds no recording"),
        (remove("uav1"), "holds only uav0"),
        (remove("uav1/mav0/imu0"), "imu0.sensor.yaml: is missing"),
        (remove("uav1/mav0/cam0/data"), "cam0.data: is missing"),
        (remove("uav0/mav0/uwb0", "uav1/mav0/uwb0"), "has no ranges"),
        (write(IMU, b""), "data.csv: is empty"),
        (write(CAMERA, b"#timestamp [ns],filename\n"), "has no rows"),
        (write(IMU, bytes(range(256))), "imu0.data.csv"),
        (write("uav1/mav0/cam0/sensor.yaml", b"T_BS: [1, 2"), "cam0.sensor.yaml"),
        (edit(IMU, ",7,", ",seven,"), "line 9: 'seven' in column 4 is not a number"),
        (edit(IMU, ",7,", ",nan,"), "line 9"),
        (edit(IMU, ",39,0.4,0.5,9.8", ""), "line 41: has no value"),
        (edit(IMU, "9.8", "1.0"), "gravity alone is 9.8"),
        (edit(IMU, "\n17000", "\n17"), "Stamp both in nanoseconds"),
        (next_day, "uav1's images begin 100000 s after"),
        (edit(CAMERA, f"{T0}.png", "../../x.png"), "line 2: 'x.png' is not in"),
        (edit(CAMERA, f"{T0},", "NaN,"), "the first stamp, 'NaN', is not a number"),
        (edit(UWB, "uav0", "uav1"), "line 2: 'uav1' is not a peer"),
        (edit(TRUTH, "0.6", "6"), "line 2: its attitude is not a unit quaternion"),
        (write(IMAGE, b""), "png: is not a whole PNG or JPEG"),
        (write(IMAGE, cv2.imencode(".png", image_at(0)[:20])[1].tobytes()), "is 64x20, but .* for 64x48"),
    ],
)
def test_a_bad_recording_is_named_with_its_place_and_cause(tmp_path, damage, message):
    damage(write_euroc(tmp_path / "flight"))
    with pytest.raises(InputError, match=message):
        for each in open_recording(tmp_path / "flight").aircraft.values():
            each.frame(each.shots[0])


def test_logs_on_different_clocks_are_put_on_one(tmp_path):
    flight = Flight(seconds=20, aircraft=3, recorder={"images": "png"}, truth=False)
    recording = open_recording(flight.write(tmp_path) / "uav2.mcap")
    for index, each in recording.aircraft.items():
        true_ns = [flight.local_ns(0, step * FRAME_NS) for step in range(200)]
        np.testing.assert_allclose(
            [each.shared_ns(shot) for shot in each.shots], true_ns, atol=20_000, rtol=0
        )
        np.testing.assert_array_equal(each.frame(each.shots[123]).image, image_at(123))
        assert (len(each.imu_t_ns), len(each.ranges)) == (200, 200 if index == 0 else 0)
        assert [command.name for command in each.commands] == ["start"]


@pytest.mark.parametrize(
    ("flight", "damage", "message"),
    [
        ({"recorder": {}}, remove(), "holds no images"),
        ({"link": Conditions(loss=1.0)}, remove(), "never heard the other aircraft"),
        ({}, write("uav1.mcap", b""), "uav1.mcap: is empty"),
        ({}, write("uav1.mcap", b"a text file, and a long one"), "is not an MCAP file"),
        (
            {},
            lambda folder: shutil.copy(folder / "uav0.mcap", folder / "uav1.mcap"),
            "is from uav0, and so is",
        ),
        ({}, lambda folder: shutil.copy(folder / "uav0.mcap", folder / "uav0.2.mcap"), "clock began again"),
    ],
)
def test_logs_that_cannot_be_replayed_say_why(tmp_path, flight, damage, message):
    damage(Flight(**{"seconds": 1, "recorder": {"images": "jpeg"}} | flight).write(tmp_path))
    with pytest.raises(InputError, match=message):
        open_recording(tmp_path)


def test_a_log_from_a_newer_version_is_refused(tmp_path):
    path = Flight(seconds=1).write(tmp_path) / "uav0.mcap"
    path.write_bytes(path.read_bytes().replace(b"version\1\0\0\0002", b"version\1\0\0\0003"))
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        open_recording(tmp_path)
