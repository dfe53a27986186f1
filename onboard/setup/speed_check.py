"""Whether this computer will keep up with the camera. See docs/raspberry-pi.md#speed."""

import os
from collections.abc import Callable
from typing import NamedTuple

from onboard.agent import carried
from onboard.setup.findings import Finding, judge
from onboard.slam.painted_flight import PaintedFlight
from onboard.slam.settings import SlamSettings

_FILLING_S, _TIMED_S = 5.0, 3.0  # the window fills before the timing starts
_WIDTHS_PER_S = 0.06  # about 7 m/s at 70 m
_ROUGHNESS = 1.5  # what real images cost, over painted ones
_OTHER_WORK = 1.0  # the drivers, the link, the log and the flight logic, over the estimator
_FULL = 0.7  # of a core: any more, and delays build up


class Load(NamedTuple):
    """Of one aircraft, in cores."""

    tracking: float
    mapping: float


def measure_load(
    settings: SlamSettings, resolution: tuple[int, int], rate_hz: float, progress: Callable[[float], None]
) -> Load:
    """The kernels must be warm."""
    frames, filling = round((_FILLING_S + _TIMED_S) * rate_hz), round(_FILLING_S * rate_hz)
    step_px = max(round(_WIDTHS_PER_S * resolution[0] / rate_hz), 1)
    flight = PaintedFlight(settings, resolution, round(1e9 / rate_hz), frames * step_px, carried)
    for frame in range(frames):
        if frame == filling:
            flight.tracking_s = flight.mapping_s = 0.0
        flight.step(frame * step_px)
        progress(frame / frames)
    flown_s = len(flight.pair) * (frames - filling) / rate_hz
    return Load(_ROUGHNESS * flight.tracking_s / flown_s, _ROUGHNESS * flight.mapping_s / flown_s)


def judge_load(load: Load, resolution: tuple[int, int], rate_hz: float) -> Finding:
    """Each of the two threads has one core at most."""
    cores = os.cpu_count() or 1
    too_slow = max(load) > _FULL or (1 + _OTHER_WORK) * sum(load) > _FULL * cores
    will = "will not" if too_slow else "will"
    detail = (
        f"it {will} keep up with {resolution[0]}x{resolution[1]} at {rate_hz:g} Hz: "
        f"tracking needs about {load.tracking:.0%} of a core, and mapping {load.mapping:.0%}"
    )
    fix = "Lower camera.rate_hz or the resolution, or use a faster computer. As it is, it will shed work."
    return judge("speed", detail, fix, warn=too_slow)
