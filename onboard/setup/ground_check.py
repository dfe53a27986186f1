"""The whole of `longbase check`: it opens what a flight would open, and sends PX4 nothing that moves it."""

import secrets
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack

from formation.autopilot import Telemetry
from formation.px4 import NoAutopilot, Px4
from onboard.agent import warm_up
from onboard.link.endpoint import Endpoint
from onboard.link.transport import ZenohLink
from onboard.runtime.environment import real_time
from onboard.setup.findings import Finding, Verdict, judge
from onboard.setup.hand_rotation import check_camera_transform, check_imu_mounting
from onboard.setup.preflight import preflight
from onboard.setup.speed_check import judge_load, measure_load
from onboard.setup.watch import SensorWatch
from onboard.slam.settings import PRESETS
from onboard.vehicle import Vehicle
from userfiles.errors import InputError

ROTATION_S = 10.0
_AUTOPILOT_WAIT_S = 5.0
_CACHED_LOAD_S = 20.0  # on a Raspberry Pi; compiling takes minutes


def check_kernels(vehicle: Vehicle, progress: Callable[[float], None]) -> Finding:
    """Compiles them if need be, so that `fly` has only to load them."""
    start = time.monotonic()
    warm_up(PRESETS[vehicle.estimator], progress)
    took_s = time.monotonic() - start
    fix = "That is usual once, after installing. If it repeats, set NUMBA_CACHE_DIR to a writable folder."
    return judge("kernels", f"ready in {took_s:.0f} s", fix, warn=took_s > _CACHED_LOAD_S)


def check_speed(vehicle: Vehicle, progress: Callable[[float], None]) -> Finding:
    camera = vehicle.read_rig().lens.resolution, vehicle.camera.rate_hz
    return judge_load(measure_load(PRESETS[vehicle.estimator], *camera, progress), *camera)


def check_priority() -> Finding:
    with real_time() as allowed:
        detail = f"real-time threads are {'allowed' if allowed else 'not allowed'}"
    fix = "Mapping can then delay a pose by 10 ms or more: see docs/raspberry-pi.md."
    return judge("priority", detail, fix, warn=not allowed)


def check_on_ground(vehicle: Vehicle, wait_s: float, will_rotate: Callable[[], bool]) -> Iterator[Finding]:
    """The preflight check, and then the hand rotation if `will_rotate` says that it is starting."""
    clock, watch, rig = time.monotonic_ns, SensorWatch(), vehicle.read_rig()
    endpoint = Endpoint(vehicle.index, vehicle.peer_indices, vehicle.read_key(), secrets.randbits(32))
    later_peers = [peer.endpoint for peer in vehicle.peers if peer.index > vehicle.index]  # as in flight
    with ExitStack() as stack:
        stack.enter_context(ZenohLink(endpoint, [vehicle.link.listen], later_peers, clock))
        sensors = stack.enter_context(vehicle.open_sensors(clock, watch.frame, watch.imu, watch.range))
        px4 = None
        try:
            px4 = stack.enter_context(
                Px4(vehicle.autopilot.connection, clock, min(wait_s, _AUTOPILOT_WAIT_S))
            )
        except NoAutopilot:
            pass  # the preflight check reports it
        except InputError as error:
            yield Finding("PX4's port", Verdict.FAIL, f"{error.source}: {error.cause}", error.fix)
        if px4 and (imu := sensors.autopilot_imu):
            px4.stream_imu(imu.rate_hz, imu.feed)
        yield from preflight(vehicle, clock, sensors, watch, endpoint, px4, wait_s)

        health = sensors.health()
        if health["camera"].problem or health["imu"].problem or not will_rotate():
            fix = "Run `longbase check` in a terminal, with the camera and the IMU working."
            yield Finding("camera transform", Verdict.WARN, "not checked against a hand rotation", fix)
            return
        attitudes: list[Telemetry] = []

        def note_attitude() -> None:
            if px4 and (telemetry := px4.telemetry()):
                attitudes.append(telemetry)

        seen = watch.observe(clock, ROTATION_S, note_attitude)
    yield from check_camera_transform(seen.frames, seen.imu, rig)
    if attitudes:
        yield check_imu_mounting(attitudes, seen.imu, vehicle.T_BS[:3, :3])
