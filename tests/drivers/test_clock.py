import numpy as np
import pytest

from drivers.clock import DeviceClock
from drivers.imu.px4 import AutopilotImu, Px4Imu
from drivers.imu.witmotion import WitMotion
from drivers.imu.xsens import Xsens

MS, S = 10**6, 10**9


def bunched(seconds=30, seed=0):
    """True and arrival times at 200 Hz through an adapter that flushes every 16 ms, on a busy host."""
    rng = np.random.default_rng(seed)
    true_ns = 1000 * S + np.arange(0, seconds * S, 5 * MS)
    flushes = np.cumsum(rng.normal(16 * MS, 0.1 * MS, seconds * 70)) + true_ns[0] - 7 * MS
    waits = rng.exponential(0.3 * MS, len(flushes)) + (rng.random(len(flushes)) < 0.03) * 30 * MS
    arrival_ns = np.maximum.accumulate(flushes + waits)[np.searchsorted(flushes, true_ns)]
    return true_ns, arrival_ns.astype(np.int64)


def errors_ms(clock, device_ns, true_ns, arrival_ns):
    """NaN where a reading was dropped."""
    stamps = [
        clock.to_host(int(device), int(arrival))
        for device, arrival in zip(device_ns, arrival_ns, strict=True)
    ]
    assert np.all(np.diff([stamp for stamp in stamps if stamp is not None]) > 0)
    return np.array([np.nan if s is None else (s - t) / MS for s, t in zip(stamps, true_ns, strict=True)])


@pytest.mark.parametrize("drift", [0, 100e-6, -100e-6])
@pytest.mark.parametrize("seed", range(3))
def test_bunching_and_drift_leave_well_under_a_millisecond(drift, seed):
    true_ns, arrival_ns = bunched(seed=seed)
    errors = errors_ms(DeviceClock(), (true_ns - true_ns[0]) * (1 + drift), true_ns, arrival_ns)
    assert np.std(arrival_ns - true_ns) > 4 * MS
    assert np.isfinite(errors[80:]).all()
    assert np.abs(errors[600:]).max() < 1.0
    assert np.abs(np.diff(errors[600:])).max() < 0.02


def test_a_clock_that_is_one_percent_off_and_counts_milliseconds_is_followed():
    true_ns, arrival_ns = bunched()
    device_ns = true_ns * 0.99 // MS * MS
    assert np.abs(errors_ms(WitMotion(port="p").clock(), device_ns, true_ns, arrival_ns)[1000:]).max() < 2


@pytest.mark.parametrize("wrap_ns", [2**32 * 100_000, 86_400 * S])
def test_either_xsens_wrap_passes_unnoticed(wrap_ns):
    true_ns, arrival_ns = bunched(10)
    clock = Xsens(port="p").clock()
    errors = errors_ms(clock, (true_ns - true_ns[1000]) % wrap_ns, true_ns, arrival_ns)
    assert clock.restarts == 0 and np.abs(errors[600:]).max() < 1.0


@pytest.mark.parametrize("damage_ns", [3600 * S, -3600 * S, -10 * MS])
def test_one_damaged_stamp_costs_one_reading(damage_ns):
    true_ns, arrival_ns = bunched(10)
    device_ns = true_ns.copy()
    device_ns[1000] += damage_ns
    errors = errors_ms(DeviceClock(), device_ns, true_ns, arrival_ns)[600:]
    assert np.isnan(errors).sum() == 1 and np.nanmax(np.abs(errors)) < 1.0


@pytest.mark.parametrize("jump_ns", [-500 * S, 500 * S])
def test_a_restarted_device_is_mapped_again(jump_ns):
    true_ns, arrival_ns = bunched(10)
    clock = DeviceClock()
    errors = errors_ms(clock, true_ns + jump_ns * (np.arange(2000) >= 1000), true_ns, arrival_ns)
    assert clock.restarts == 1 and np.abs(errors[1100:]).max() < 3


def test_a_device_whose_clock_paused_is_mapped_again():
    true_ns, arrival_ns = bunched(10)
    pause_ns = S * (np.arange(2000) >= 1000)
    assert (
        np.abs(errors_ms(DeviceClock(), true_ns, true_ns + pause_ns, arrival_ns + pause_ns)[1600:]).max() < 3
    )


def test_a_backlog_after_the_host_froze_keeps_its_true_stamps():
    true_ns, arrival_ns = bunched(15)
    arrival_ns[1000:] = np.maximum(arrival_ns[1000:], arrival_ns[1600])
    clock = DeviceClock()
    assert np.abs(errors_ms(clock, true_ns, true_ns, arrival_ns)[600:]).max() < 2 and clock.restarts == 0


def test_a_backlog_that_drains_from_the_start_leaves_no_stamp_in_the_future():
    true_ns, arrival_ns = bunched(10)
    arrival_ns = arrival_ns + np.maximum(S - (arrival_ns - arrival_ns[0]) // 5, 0)
    errors = errors_ms(DeviceClock(), true_ns, true_ns, arrival_ns)
    assert np.nanmax(errors - (arrival_ns - true_ns) / MS) < 11
    assert np.abs(errors[1600:]).max() < 5


def test_px4s_imu_comes_in_forward_left_up_axes_on_our_clock():
    now_ns, samples = 0, []
    imu = AutopilotImu(Px4Imu(), lambda: now_ns, samples.append)
    for now_ns in range(7 * S, 8 * S, 5 * MS):
        imu.feed((now_ns - 4 * S) // 1000, (1, 2, -9.8), (0.1, 0.2, 0.3))
    imu.feed(4_000_000, (np.nan, 0, 0), (0, 0, 0))
    last = samples[-1]
    assert (last.t_ns, last.accel.tolist(), last.gyro.tolist()) == (now_ns, [1, -2, 9.8], [0.1, -0.2, -0.3])
    assert (imu.health().problem, imu.health().bad_frames) == ("", 1)
    now_ns += 2 * S
    assert "no HIGHRES_IMU" in imu.health().problem


def test_px4s_imu_is_asked_for_with_room_to_spare_but_within_the_links_budget():
    asked_hz = AutopilotImu(Px4Imu(), lambda: 0, print).rate_hz
    budget, other_streams, message_bytes = 921_600 / 20, 20_500, 75  # PX4 v1.15 in Onboard mode, in B/s
    assert 1.25 * Px4Imu().rate_hz < asked_hz < (budget - other_streams) / message_bytes
