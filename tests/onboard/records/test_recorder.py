import errno
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mcap.reader import make_reader
from mcap.writer import CompressionType, Writer
from scipy.spatial.transform import Rotation

from drivers.samples import Frame, ImuSample
from formation.quaternion import quaternion_xyzw
from onboard.records.logs import messages, recorder, spool
from onboard.records.logs.reader import read_logs
from onboard.records.logs.recorder import Recorder
from onboard.records.logs.writer import LogWriter
from onboard.records.report.run import finish_run
from onboard.records.report.run_folder import EARLIER, new_run
from onboard.slam.settings import PRESETS
from tests.onboard.records.synthetic import KEY, RIG, TRACKING, Flight, image_at
from userfiles.errors import InputError

EVERYTHING = messages.TOPICS.keys()


def new_recorder(folder, source="sim", **options):
    return Recorder(folder, 0, [1], RIG, PRESETS["default"], source, **options)


def imu_at(t_ns):
    return ImuSample(t_ns, np.array([0.1, 0.2, 1 / 3]), np.array([0.0, np.nan, 9.81]))


@given(
    st.tuples(*[st.floats(-1, 1) | st.sampled_from([0.0, 1.0])] * 4).filter(lambda q: np.linalg.norm(q) > 0.1)
)
def test_quaternions_agree_with_scipy(q):
    rotation = Rotation.from_quat(q)
    found = quaternion_xyzw(rotation.as_matrix())
    assert abs(np.dot(found, rotation.as_quat())) == pytest.approx(1, abs=1e-12)
    assert found[3] >= 0


def conforms(value, schema):
    """Only the part of JSON Schema that Foxglove reads: no references, unions or nested arrays."""
    match schema["type"]:
        case "object":
            fields = schema["properties"]
            return value.keys() == fields.keys() and all(
                conforms(value[name], fields[name]) for name in fields
            )
        case "array":
            return schema["items"]["type"] != "array" and all(
                conforms(item, schema["items"]) for item in value
            )
    kinds = {"number": int | float | None, "integer": int, "string": str, "boolean": bool}
    return isinstance(value, kinds[schema["type"]])


def test_a_log_is_indexed_mcap_whose_messages_fit_their_schemas(tmp_path):
    Flight(seconds=1, recorder={"images": "jpeg"}, events=[("hello", "info")]).write(tmp_path)
    with (tmp_path / "uav1.mcap").open("rb") as file:
        reader = make_reader(file, validate_crcs=True)
        found = list(reader.iter_messages())
        assert reader.get_summary().statistics.message_count == len(found)
        header = next(reader.iter_metadata()).metadata
    assert all(conforms(json.loads(message.data), json.loads(schema.data)) for schema, _, message in found)
    drawn = {channel.topic: schema.name for schema, channel, _ in found if schema.name.startswith("foxglove")}
    assert drawn == {
        "/uav1/image": "foxglove.CompressedImage",
        "/uav1/tf": "foxglove.FrameTransform",
        "/uav1/map": "foxglove.PointCloud",
        "/uav1/events": "foxglove.Log",
    }
    assert KEY not in b"".join([*(message.data for *_, message in found), str(header).encode()])


@pytest.mark.parametrize("layout", [{"use_chunking": False}, {"compression": CompressionType.LZ4}])
def test_a_log_that_another_tool_has_rewritten_reads_the_same(tmp_path, layout):
    """Its metadata comes last, and another aircraft's topics are merged in."""
    with new_recorder(tmp_path / "ours", images="png") as log:
        log.imu(imu_at(5))
        log.tracked(Frame(7, np.eye(16, dtype=np.uint8)), None, TRACKING, 0.0)
    with (tmp_path / "ours/uav0.mcap").open("rb") as source, (tmp_path / "uav0.mcap").open("wb") as target:
        reader, writer = make_reader(source), Writer(target, **layout)
        writer.start()
        writer.add_metadata("tool", {})
        for _, channel, message in reader.iter_messages():
            for topic in (channel.topic, channel.topic.replace("uav0", "uav1")):
                writer.add_message(
                    writer.register_channel(topic, "json", 0), message.log_time, message.data, 0
                )
        writer.add_metadata("longbase", next(reader.iter_metadata()).metadata)
        writer.finish()
    ours, rewritten = (read_logs(folder, EVERYTHING)[0] for folder in (tmp_path / "ours", tmp_path))
    assert [imu.t_ns for imu in rewritten[messages.Imu]] == [5] and not rewritten.cut_short
    assert [image.read() for image in rewritten.images] == [ours.images[0].read()]


def test_the_rig_the_settings_and_every_bit_of_a_sample_come_back(tmp_path):
    with Recorder(tmp_path, 3, [1, 2], RIG, PRESETS["paper"], "fly", "Ünter den Linden") as log:
        log.imu(imu_at(1_700_000_000_123_456_789))
        log.gps_origin(5, 47.1, 8.2, 400.0, np.eye(4))
    log = read_logs(tmp_path, EVERYTHING)[3]
    header, (imu,) = log.header, log[messages.Imu]
    assert (header.title, header.peers, header.settings) == ("Ünter den Linden", (1, 2), PRESETS["paper"])
    assert (header.rig.lens, header.rig.uwb.bias_curve) == (RIG.lens, RIG.uwb.bias_curve)
    np.testing.assert_array_equal(header.rig.T_SC, RIG.T_SC)
    np.testing.assert_array_equal([imu.gyro, imu.accel], [imu_at(0).gyro, imu_at(0).accel])
    assert (imu.t_ns, log[messages.GpsOrigin][0].latitude_deg) == (1_700_000_000_123_456_789, 47.1)
    assert not log.cut_short


WRITE_UNTIL_KILLED = """
import sys, time
from pathlib import Path
import numpy as np
from drivers.samples import ImuSample
from onboard.records.logs.writer import LogWriter
from onboard.records.logs.recorder import Recorder
from onboard.slam.rig import Lens, Rig
from onboard.slam.settings import PRESETS

flush = LogWriter.flush
LogWriter.flush = lambda *args, **options: (flush(*args, **options), print("flushed", flush=True))
rig = Rig(Lens((64, 48), (50, 50, 32, 24), "radtan", (0, 0, 0, 0)), np.eye(4))
log = Recorder(Path(sys.argv[1]), 0, [1], rig, PRESETS["default"], "fly", background=True)
for t_ns in range(100):
    log.imu(ImuSample(t_ns, np.zeros(3), np.zeros(3)))
time.sleep(60)
"""


def test_a_log_survives_kill_9_and_the_next_process_does_not_overwrite_it(tmp_path):
    with subprocess.Popen(
        [sys.executable, "-c", WRITE_UNTIL_KILLED, tmp_path], stdout=subprocess.PIPE
    ) as writer:
        for _ in range(3):  # once for the header, then twice a second
            assert writer.stdout.readline() == b"flushed\n"
        writer.send_signal(signal.SIGKILL)
    with new_recorder(tmp_path, "fly") as log:
        log.imu(imu_at(500))
    log = read_logs(tmp_path, EVERYTHING)[0]
    assert [each.t_ns for each in log[messages.Imu]] == [*range(100), 500]
    assert [(each.t_ns, each.name) for each in log[messages.Command]] == [(500, "reboot")]
    assert log.cut_short
    assert finish_run(tmp_path, report=False).aircraft["uav0"].resets == 1


@pytest.fixture(scope="module")
def whole_log(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    with new_recorder(folder) as log:
        for step in range(40):
            log.imu(imu_at(step * 100_000_000))
    return (folder / "uav0.mcap").read_bytes(), tmp_path_factory.mktemp("damaged")


@given(share=st.floats(0, 0.999), flip=st.integers(0, 255))
def test_a_log_cut_or_damaged_anywhere_gives_a_true_beginning_or_a_clear_error(whole_log, share, flip):
    data, folder = whole_log
    place = int(share * len(data))
    damaged = data[:place] + (bytes([data[place] ^ flip]) + data[place + 1 :] if flip % 2 else b"")
    (folder / "uav0.mcap").write_bytes(damaged)
    try:
        (log,) = read_logs(folder, EVERYTHING).values()
    except InputError:
        assert place < data.index(b"zstd")
        return
    stamps = [each.t_ns // 100_000_000 for each in log[messages.Imu]]
    if flip % 2:
        assert stamps == sorted(set(stamps) & set(range(40)))
    else:
        assert stamps == list(range(len(stamps))) and (log.cut_short or len(stamps) == 40)
        assert len(stamps) >= min(40, 5 * (damaged.count(b"zstd") - 2))  # every whole chunk


def test_a_stalled_disk_drops_and_counts_but_never_blocks(tmp_path, monkeypatch):
    stalled, released, write = threading.Event(), threading.Event(), LogWriter.write
    monkeypatch.setattr(LogWriter, "write", lambda *args: (stalled.set(), released.wait(), write(*args)))
    monkeypatch.setattr(spool, "MAX_WAITING", 200)
    with new_recorder(tmp_path, images="png", background=True) as log:
        log.imu(imu_at(0))
        stalled.wait()
        for step in range(50):
            log.tracked(Frame(step, image_at(step)), None, TRACKING, 0.001)
        assert log.dropped == 50 - spool.MAX_WAITING_IMAGES
        for step in range(300):
            log.imu(imu_at(step))
        released.set()
    assert log.dropped == 50 + 50 + 1 + 300 - 200  # images, frames, a status and samples, less the queue
    assert finish_run(tmp_path, report=False).aircraft["uav0"].dropped_records == log.dropped


@pytest.mark.parametrize("background", [False, True])
@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs Linux's always-full device")
def test_a_disk_that_fills_ends_the_log_but_raises_nothing(tmp_path, background):
    with new_recorder(tmp_path, background=background) as log, open("/dev/full", "wb") as full:
        os.dup2(full.fileno(), log._log._log.fileno())
        for step in range(30):
            log.imu(imu_at(step * 100_000_000))
    assert os.strerror(errno.ENOSPC) in log.failure
    assert read_logs(tmp_path, EVERYTHING)[0].cut_short


def test_a_record_that_cannot_be_written_is_reported_and_costs_no_other(tmp_path):
    with Recorder(tmp_path, 0, [1], RIG, PRESETS["default"], "sim", background=True) as log:
        log.event(1, object())
        log.event(2, "after")
    assert "could not be logged" in log.failure
    assert [each.message for each in read_logs(tmp_path, {messages.Log})[0][messages.Log]] == ["after"]


def test_a_folder_that_cannot_be_made_does_not_stop_the_flight(tmp_path):
    (tmp_path / "file").touch()
    with new_recorder(tmp_path / "file" / "run", images="jpeg") as log:
        log.tracked(Frame(0, image_at(0)), None, TRACKING, 0.001)
    assert "cannot write the log" in log.failure


@pytest.mark.parametrize(
    ("limit_mb", "reserved", "cause"), [(0.02, 0, "limit"), (100, 10**18, "nearly full")]
)
def test_images_stop_at_their_limit_and_the_rest_goes_on(tmp_path, monkeypatch, limit_mb, reserved, cause):
    monkeypatch.setattr(recorder, "RESERVED_BYTES", reserved)
    with new_recorder(tmp_path, images="png", image_limit_mb=limit_mb) as log:
        for step in range(30):
            log.tracked(Frame(step, image_at(step)), None, TRACKING, 0.001)
    log = read_logs(tmp_path, EVERYTHING)[0]
    assert sum(len(image.read()) for image in log.images) <= (0 if reserved else 20_000)
    assert bool(log.images) != bool(reserved)
    assert len(log[messages.FrameResult]) == 30
    assert [cause in event.message for event in log[messages.Log]] == [True]


def files_in(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_an_earlier_run_is_replaced_but_nothing_else_is(tmp_path):
    finish_run(Flight(seconds=1, aircraft=3).write(tmp_path), report=False)
    (tmp_path / "notes.txt").write_text("mine")
    with new_run(tmp_path):
        Flight(seconds=1, truth=False).write(tmp_path)
    assert sorted(files_in(tmp_path)) == ["notes.txt", "uav0.mcap", "uav0.tum", "uav1.mcap", "uav1.tum"]


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError, None], ids=["Ctrl-C", "error", "no logs"])
def test_an_earlier_run_comes_back_if_the_new_one_comes_to_nothing(tmp_path, error):
    finish_run(Flight(seconds=1, aircraft=3).write(tmp_path), report=False)
    before = files_in(tmp_path)
    with suppress(KeyboardInterrupt, OSError), new_run(tmp_path):
        if error:
            Flight(seconds=2).write(tmp_path)
            raise error
    assert files_in(tmp_path) == before


def test_the_run_that_a_killed_one_set_aside_is_not_lost(tmp_path):
    (tmp_path / EARLIER).mkdir()
    good = files_in(Flight(seconds=1).write(tmp_path / EARLIER))
    Flight(seconds=2).write(tmp_path)
    with new_run(tmp_path):
        pass
    assert files_in(tmp_path) == good


@pytest.mark.parametrize("ends_well", [False, True])
def test_one_whole_run_is_left_wherever_the_process_is_killed(tmp_path, monkeypatch, ends_well):
    folder, killed = tmp_path / "run", []
    old = files_in(Flight(seconds=1).write(folder))

    def copying_first(change):
        def changed(*arguments, **options):
            killed.append(shutil.copytree(folder, tmp_path / str(len(killed))))
            return change(*arguments, **options)

        return changed

    with monkeypatch.context() as patch:
        for name in ("replace", "rename", "unlink"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        with suppress(OSError), new_run(folder):
            Flight(seconds=2).write(folder)
            if not ends_well:
                raise OSError
    assert len(killed) > len(old)
    for left in killed:
        with new_run(left):
            pass
        assert files_in(left) in [old, files_in(folder)]


def test_a_real_flights_log_is_never_replaced(tmp_path):
    before = files_in(Flight(seconds=1, recorder={"source": "fly"}).write(tmp_path))
    with pytest.raises(InputError, match="would be lost"), new_run(tmp_path):
        pass
    assert files_in(tmp_path) == before
