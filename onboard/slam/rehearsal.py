"""A short flight that runs every kernel once before the real one.

Running the estimator itself, and not a list of kernels, compiles each for the very types that
flight will give it.
"""

from collections.abc import Callable
from dataclasses import replace

from onboard.slam.estimate import State
from onboard.slam.messages import Message
from onboard.slam.painted_flight import PaintedFlight
from onboard.slam.settings import SlamSettings

_RESOLUTION, _FRAME_NS = (320, 240), 100_000_000
_FRAMES = 56
_RESTART_FRAME = 36  # by when a place is stored, which the new map then recognises
_JOLT_FRAME, _JOLT_PX = 54, 8  # an image that the IMU did not foresee, to run the wide search


def rehearse(
    settings: SlamSettings,
    carry: Callable[[Message], Message],
    progress: Callable[[float], None] | None = None,
) -> None:
    """`carry` stands for the link. Raises RuntimeError if the pair does not end up tracking."""
    small = replace(settings, window_keyframes=3, points=120)
    flight = PaintedFlight(small, _RESOLUTION, _FRAME_NS, _FRAMES + _JOLT_PX, carry)
    steps = range(1 if settings.loop_closure else _RESTART_FRAME - 6, _FRAMES + 1)
    for done, step in enumerate(steps, start=1):
        for estimator in flight.pair if step == _RESTART_FRAME and settings.loop_closure else ():
            estimator.restart("a rehearsal")
        flight.step(step + _JOLT_PX * (step == _JOLT_FRAME))
        if progress:
            progress(done / len(steps))
    if failed := [each.status for each in flight.pair if each.status.state is not State.TRACKING]:
        raise RuntimeError(f"the estimator failed its rehearsal: {failed[0].cause}")
