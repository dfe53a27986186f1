"""The bench's camera over a real socket; the others against stand-ins for their libraries."""

import sys
import time
from contextlib import closing, nullcontext
from types import SimpleNamespace
from unittest.mock import MagicMock, call

import cv2
import numpy as np
import pytest

from drivers.camera import v4l2
from drivers.samples import Frame
from drivers.sensors import Sensors
from drivers.settings import BenchCamera, PiCamera, V4l2Camera
from hil.wire import CameraServer

IMAGE = np.random.default_rng(0).integers(0, 256, (48, 72), np.uint8)
SIZE = (72, 48)
MODULE_2 = [  # as picamera2 lists the IMX219's modes
    {"size": (640, 480), "fps": 206.65, "bit_depth": 10, "crop_limits": (1000, 752, 1280, 960)},
    {"size": (1640, 1232), "fps": 41.85, "bit_depth": 10, "crop_limits": (0, 0, 3280, 2464)},
    {"size": (1920, 1080), "fps": 47.57, "bit_depth": 10, "crop_limits": (680, 692, 1920, 1080)},
    {"size": (3280, 2464), "fps": 21.19, "bit_depth": 10, "crop_limits": (0, 0, 3280, 2464)},
]


def capture(settings, until, meanwhile=lambda: None, readout_time_s=0.0):
    sensors, frames = Sensors(time.monotonic_ns), []
    sensors.add_camera(settings, frames.append, readout_time_s)
    deadline = time.monotonic() + 30
    with sensors:
        while not until(frames, problem := sensors.health()["camera"].problem):
            assert time.monotonic() < deadline, problem
            meanwhile()
            time.sleep(0.01)
    return frames


def test_bench_frames_move_to_our_clock_and_a_new_client_takes_over():
    ahead_ns, rendering_ns = 77 * 10**9, 5 * 10**9
    with closing(CameraServer(lambda: time.monotonic_ns() + ahead_ns)) as server:
        for _ in range(2):
            started_ns = time.monotonic_ns()
            frames = capture(
                BenchCamera(address=server.address),
                until=lambda frames, _: len(frames) > 3,
                meanwhile=lambda: server.send(Frame(time.monotonic_ns() + ahead_ns - rendering_ns, IMAGE)),
            )
            assert started_ns < frames[0].t_ns + rendering_ns < time.monotonic_ns()
            assert all(np.array_equal(frame.image, IMAGE) for frame in frames)


@pytest.fixture
def pi_camera(monkeypatch):
    """Gives two frames whose rows are padded to 128 bytes, and then hangs."""
    buffer = np.zeros((72, 128), np.uint8)
    buffer[:48, :72] = IMAGE
    camera = MagicMock(camera_controls={}, sensor_modes=MODULE_2)
    camera.camera_configuration.return_value = {"main": {"size": SIZE}}
    camera.requests = [MagicMock(), MagicMock()]
    for n, request in enumerate(camera.requests, 1):
        request.get_metadata.return_value = {"SensorTimestamp": n * 10**9, "ExposureTime": 2000}
    camera.capture_request.side_effect = [*camera.requests, *[TimeoutError()] * 200]
    library = SimpleNamespace(
        Picamera2=lambda number: camera,
        MappedArray=lambda request, stream, write: nullcontext(SimpleNamespace(array=buffer)),
    )
    monkeypatch.setitem(sys.modules, "picamera2", library)
    monkeypatch.setitem(sys.modules, "libcamera", MagicMock())
    return camera


def test_pi_frames_lose_their_padding_and_are_stamped_mid_exposure(pi_camera):
    frames = capture(PiCamera(resolution=SIZE), lambda _, problem: "stopped" in problem, readout_time_s=0.02)
    assert [frame.t_ns for frame in frames] == [1_009_000_000, 2_009_000_000]
    assert np.array_equal(frames[0].image, IMAGE) and frames[0].image.flags.owndata
    assert [request.release.call_count for request in pi_camera.requests] == [1, 1]
    assert [each[0] for each in pi_camera.method_calls[-2:]] == ["cancel_all_and_flush", "close"]
    controls = pi_camera.create_video_configuration.call_args.kwargs["controls"]
    assert controls["FrameDurationLimits"] == (50_000, 50_000) and "ExposureTime" not in controls


@pytest.mark.parametrize(
    ("asked", "mode"),
    [({}, (1640, 1232)), ({"rate_hz": 45}, (1920, 1080)), ({"sensor_mode": (640, 480)}, (640, 480))],
)
def test_a_pi_camera_sees_its_widest_view_and_blends_no_frames(pi_camera, asked, mode):
    capture(PiCamera(resolution=SIZE, **asked), lambda frames, _: frames)
    configured = pi_camera.create_video_configuration.call_args.kwargs
    assert configured["sensor"] == {"output_size": mode, "bit_depth": 10}
    off = sys.modules["libcamera"].controls.draft.NoiseReductionModeEnum.Off
    assert configured["controls"]["NoiseReductionMode"] is off


def test_a_rate_that_no_mode_reaches_is_left_to_picamera2(pi_camera):
    pi_camera.sensor_modes = MODULE_2[1:]
    assert capture(PiCamera(resolution=SIZE, rate_hz=120), lambda frames, _: frames)
    assert pi_camera.create_video_configuration.call_args.kwargs["sensor"] == {}


def test_a_mode_that_the_pi_camera_lacks_gets_a_list_of_those_it_has(pi_camera):
    settings = PiCamera(resolution=SIZE, sensor_mode=(2000, 1500))
    assert not capture(settings, lambda _, problem: "3280x2464 to 21 Hz" in problem)


@pytest.mark.parametrize(("its_hz", "every"), [(112, 5), (60, 3), (30, 1), (20, 1), (15, 1)])
def test_a_usb_camera_with_its_own_rate_is_thinned_before_decoding(monkeypatch, tmp_path, its_hz, every):
    device, first_ms = MagicMock(), time.monotonic_ns() / 1e6 - 60_000
    device.grab.side_effect = [True] * 60 + [False] * 1000
    device.retrieve.return_value = True, IMAGE
    device.get = lambda _: first_ms + device.grab.call_count * 1e3 / its_hz
    monkeypatch.setattr(cv2, "VideoCapture", lambda *_: device)
    monkeypatch.setattr(v4l2, "_OLDEST_STAMP_NS", 10**12)
    (tmp_path / "video0").touch()
    settings = V4l2Camera(device=str(tmp_path / "video0"), resolution=SIZE)
    frames = capture(settings, lambda _, problem: "stopped" in problem)
    assert len(frames) == device.retrieve.call_count == 60 // every
    assert np.diff([frame.t_ns for frame in frames]) == pytest.approx(1e9 * every / its_hz, abs=10)
    device.set.assert_has_calls([call(cv2.CAP_PROP_AUTOFOCUS, 0), call(cv2.CAP_PROP_FOCUS, 0)])


def test_a_size_that_the_pi_camera_changes_is_refused(pi_camera):
    assert not capture(PiCamera(resolution=(73, 48)), lambda _, problem: "offers 72x48" in problem)


def test_a_missing_picamera2_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "picamera2", None)
    assert not capture(PiCamera(), lambda _, problem: "Install it with apt" in problem)


@pytest.mark.parametrize("kernel_stamps", [True, False])
def test_v4l2_frames_are_grey_and_use_the_kernels_stamp_if_it_has_one(monkeypatch, tmp_path, kernel_stamps):
    device, stamps_ms = MagicMock(), []

    def grab():
        time.sleep(0.005)
        stamps_ms.append(time.monotonic_ns() // 10**6 - 30)
        return True

    device.grab = grab
    device.retrieve.return_value = True, np.dstack([IMAGE] * 3)
    device.get = lambda _: stamps_ms[-1] * kernel_stamps
    monkeypatch.setattr(cv2, "VideoCapture", lambda *_: device)
    (tmp_path / "video0").touch()
    settings = V4l2Camera(device=str(tmp_path / "video0"), resolution=SIZE, exposure_us=4000)
    frame = capture(settings, lambda frames, _: frames)[0]
    assert np.array_equal(frame.image, IMAGE)
    assert (
        (frame.t_ns == (stamps_ms[0] - 2) * 10**6)
        if kernel_stamps
        else (frame.t_ns >= (stamps_ms[0] + 28) * 10**6)
    )
    device.set.assert_any_call(cv2.CAP_PROP_EXPOSURE, 40)
    device.release.assert_called()


def test_opencv_itself_refuses_what_is_not_a_camera(tmp_path):
    settings = V4l2Camera(device=str(tmp_path / "video0"))
    assert not capture(settings, lambda _, problem: "No such file" in problem)
    (tmp_path / "video0").touch()
    assert not capture(settings, lambda _, problem: "not a camera" in problem)
