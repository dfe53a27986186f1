"""The flight as the survey holds it: each aircraft's sensors and calibration, and the keyframes."""

from collections import OrderedDict
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from onboard.records.recordings.recording import AircraftRecording
from onboard.slam.arrays import Array, Table
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, View, rays_of
from onboard.slam.geometry.lens import LENS_SIZE, corrected
from onboard.slam.tracking.patches import all_clear
from onboard.slam.window.variables import ROTATION, TIME_OFFSET
from survey.inertial import ImuRecord, ImuState

MOST_KEYFRAMES = 1200  # that are adjusted in memory
LONGEST_RECKONING_S = 20.0  # beyond this, the IMU alone is out by more than a search of the images finds
_IMAGE_CACHE_BYTES = 150_000_000


class Aircraft:
    def __init__(self, recording: AircraftRecording, scratch: Path) -> None:
        self.recording, self.rig = recording, recording.rig
        self.correct_lens(np.zeros(LENS_SIZE))
        self.clearance = all_clear(self.rig.lens.resolution[::-1])  # from what is fixed in the image
        self.imu = ImuRecord(recording, scratch)
        self.nominal = np.array([0.0, 0.0, 0.0, self.rig.time_offset_s])
        self.calibration = self.nominal.copy()  # a turn of the camera about the IMU's axes; its time offset

    def correct_lens(self, correction: Array) -> None:
        self.lens_correction = correction
        self.lens = corrected(self.rig.lens, correction)
        self.camera = Camera.of(self.lens, self.rig.readout_time_s)

    @property
    def T_SC(self) -> Array:
        R_SC, p_SC = pose.split(self.rig.T_SC)
        return pose.make(rotation.exp(self.calibration[ROTATION]) @ R_SC, p_SC)

    def imu_time_ns(self, shot: int) -> int:
        return self.recording.shots[shot].t_ns + round(self.calibration[TIME_OFFSET] * 1e9)


@dataclass
class Keyframes(Table):
    """In order of aircraft, then of time."""

    aircraft: Array
    shot: Array
    t_s: Array  # since the first image, on the shared clock
    piece: Array  # keyframes of one piece are in one frame; each reset of the whole team begins another
    T_WC: Array
    motion: Array  # velocity in W, gyro bias, accelerometer bias
    ground_C: Array  # (n, 3): some of the live map's points, in the camera's frame

    @property
    def depth_m(self) -> Array:
        return np.median(np.abs(self.ground_C[:, :, 2]), axis=1)


class Overlap(NamedTuple):
    """How some keyframes see a patch of ground, against how another does."""

    share: Array  # of the ground, in view
    parallax_rad: Array
    zoom: Array  # 1 or more: the ratio of the two pixel sizes on the ground


@dataclass
class Flight:
    aircraft: dict[int, Aircraft]
    keyframes: Keyframes
    scratch: Path  # a folder for shelves
    range_bias_m: dict[tuple[int, int], float] = field(default_factory=dict)  # by pair, lower number first
    range_weight: float = 1.0  # the share of an independent measurement that each range is
    _images: OrderedDict[tuple[int, int], Array] = field(default_factory=OrderedDict, repr=False)

    def owner(self, k: int) -> Aircraft:
        return self.aircraft[self.keyframes.aircraft[k]]

    def imu_time_ns(self, k: int) -> int:
        return self.owner(k).imu_time_ns(self.keyframes.shot[k])

    def state(self, k: int) -> ImuState:
        R_WS, p_WS = pose.split(self.keyframes.T_WC[k] @ pose.inverse(self.owner(k).T_SC))
        motion = self.keyframes.motion[k]
        return ImuState(self.imu_time_ns(k), R_WS, p_WS, motion[:3].copy(), motion[3:].copy())

    def view(self, k: int) -> View:
        owner, T_WC, motion = self.owner(k), self.keyframes.T_WC[k].copy(), self.keyframes.motion[k]
        if not owner.camera.readout_s:
            return View(owner.camera, T_WC, np.zeros(3), np.zeros(3))
        rate_S = owner.imu.rate(self.imu_time_ns(k)) - motion[3:6]
        return View(owner.camera, T_WC, rate_S @ owner.T_SC[:3, :3], motion[:3] @ T_WC[:3, :3])

    def image(self, k: int) -> Array:
        """Read on demand; only the most recently used are kept."""
        recording, shot = self.owner(k).recording, int(self.keyframes.shot[k])
        key = recording.index, shot
        if key not in self._images:
            image = self._images[key] = recording.frame(recording.shots[shot]).image
            while len(self._images) > max(_IMAGE_CACHE_BYTES // image.nbytes, 1):
                self._images.popitem(last=False)
        self._images.move_to_end(key)
        return self._images[key]

    def steps(self) -> Array:
        """The keyframes whose aircraft's next keyframe is within the IMU's reach."""
        same_aircraft = np.diff(self.keyframes.aircraft) == 0
        return np.flatnonzero(same_aircraft & (np.diff(self.keyframes.t_s) < LONGEST_RECKONING_S))

    def links(self) -> Array:
        """Those of `steps` that stay in one piece."""
        steps, piece = self.steps(), self.keyframes.piece
        return steps[piece[steps] == piece[steps + 1]]

    def overlap(self, k: int, ground_W: Array, others: Array) -> Overlap:
        """How other keyframes see some points that keyframe k sees. Other pieces see none."""
        keyframes = self.keyframes[np.r_[k, others]]
        sample = ground_W[:: 1 + len(ground_W) // 40]
        points_C = (sample - keyframes.T_WC[:, None, :3, 3]) @ keyframes.T_WC[:, :3, :3]
        share, focal_px = np.zeros(len(keyframes)), np.ones(len(keyframes))
        for index, aircraft in self.aircraft.items():
            rows, (low, high) = keyframes.aircraft == index, field_of_view(aircraft.camera)
            across, depth = points_C[rows, :, :2], points_C[rows, :, 2:]
            share[rows] = ((across > low * depth) & (across < high * depth)).all(axis=2).mean(axis=1)
            focal_px[rows] = aircraft.camera.fx
        sight = np.median(sample, axis=0) - keyframes.T_WC[:, :3, 3]
        distance = np.linalg.norm(sight, axis=1)
        parallax_rad = np.arccos(np.clip(sight @ sight[0] / (distance * distance[0]), -1, 1))
        zoom = distance / focal_px / (distance[0] / focal_px[0])
        share[keyframes.piece != keyframes.piece[0]] = 0.0
        return Overlap(share[1:], parallax_rad[1:], np.maximum(zoom, 1 / zoom)[1:])


def field_of_view(camera: Camera) -> tuple[Array, Array]:
    """The lowest and highest ray (x, y), through the middles of the image's edges."""
    u, v, at_rest = camera.cx, camera.cy, View(camera, np.eye(4), np.zeros(3), np.zeros(3))
    middles = np.array([(0.0, v), (u, 0.0), (camera.width - 1.0, v), (u, camera.height - 1.0)])
    rays = rays_of(at_rest, middles, np.ones(4))[0]
    low, high = rays[:2].diagonal(), rays[2:].diagonal()
    return np.nan_to_num(low, nan=-camera.widest_ray), np.nan_to_num(high, nan=camera.widest_ray)
