"""A pair of estimators in level flight over a painted plane, which needs no bench."""

import time
from collections.abc import Callable

import cv2
import numpy as np

from drivers.samples import Frame, ImuSample, RangeSample
from onboard.slam.estimator import Estimator
from onboard.slam.geometry import pose
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.messages import Message
from onboard.slam.rig import Lens, Rig
from onboard.slam.settings import SlamSettings

_HEIGHT_M, _FOCAL_PER_WIDTH, _BASELINE_PER_FOCAL = 20.0, 0.625, 0.15
_GRAIN_PX, _IMU_PER_FRAME = 5, 4


class PaintedFlight:
    """The ground is long enough for `travel_px`. `carry` stands for the link."""

    def __init__(
        self,
        settings: SlamSettings,
        resolution: tuple[int, int],
        frame_ns: int,
        travel_px: int,
        carry: Callable[[Message], Message],
    ) -> None:
        (width, height), focal_px = resolution, _FOCAL_PER_WIDTH * resolution[0]
        lens = Lens(resolution, (focal_px, focal_px, width / 2, height / 2), "radtan", (0.0,) * 4)
        rig = Rig(lens, pose.make(np.diag([1.0, -1.0, -1.0]), np.zeros(3)))
        self.pair = [Estimator(index, rig, settings) for index in (0, 1)]
        self.tracking_s = self.mapping_s = 0.0  # the processor time of both, so far
        self._resolution, self._frame_ns, self._carry = resolution, frame_ns, carry
        self._baseline_px = round(_BASELINE_PER_FOCAL * focal_px)
        self._baseline_m = self._baseline_px * _HEIGHT_M / focal_px
        self._random = np.random.default_rng(0)
        grains = height // _GRAIN_PX + 1, (width + self._baseline_px + travel_px) // _GRAIN_PX + 1
        noise = self._random.uniform(0, 255, grains).astype(np.uint8)
        self._ground = cv2.resize(noise, None, fx=_GRAIN_PX, fy=_GRAIN_PX, interpolation=cv2.INTER_CUBIC)
        self._inboxes: list[list[tuple[int, Message]]] = [[], []]
        self._t_ns = 0

    def step(self, travelled_px: int) -> None:
        """One frame of each aircraft, and the work that follows it."""
        self._t_ns += self._frame_ns
        width, height = self._resolution
        for index, estimator in enumerate(self.pair):
            estimator.start()
            self._feed(estimator, peer=1 - index)
            left = index * self._baseline_px + travelled_px
            frame = Frame(self._t_ns, self._ground[:height, left : left + width].astype(np.uint8))
            started_s = time.thread_time()
            estimator.track(frame)
            estimator.predict()
            tracked_s = time.thread_time()
            _, outbox = estimator.work(self._inboxes[index], [1 - index], self._t_ns)
            self._inboxes[index] = []
            self._inboxes[1 - index] += [(index, self._carry(message)) for _, message in outbox]
            self.tracking_s += tracked_s - started_s
            self.mapping_s += time.thread_time() - tracked_s

    def _feed(self, estimator: Estimator, peer: int) -> None:
        for tick in range(1 - _IMU_PER_FRAME, 1):
            gyro, shake = self._random.normal(0, 1e-4, (2, 3))
            estimator.add_imu(
                ImuSample(self._t_ns + tick * self._frame_ns // _IMU_PER_FRAME, gyro, shake - GRAVITY_W)
            )
        estimator.add_range(RangeSample(self._t_ns, peer, self._baseline_m))
