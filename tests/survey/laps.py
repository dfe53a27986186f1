"""A pair flying laps for as long as is wanted, with observations by geometry and no images."""

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.samples import RangeSample
from onboard.records.recordings.recording import AircraftRecording, Shot
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import homogeneous, rays_and_depths
from onboard.slam.inertial.buffer import GRAVITY_W
from onboard.slam.rig import Lens, Rig
from onboard.slam.window.reprojection import Observations
from survey.flight import Aircraft, Flight, Keyframes
from survey.refine.partners import choose_anchors, choose_hubs, choose_partners, other_pass
from survey.refine.ties import Cluster

S = 1_000_000_000
HEIGHT_M, SPEED_M_S, FOCAL_PX = 70.0, 5.0, 458.0
EDGE = np.array([376, 240]) / FOCAL_PX
LENS = Lens((752, 480), (FOCAL_PX, FOCAL_PX, 376.0, 240.0), "radtan", (0.0,) * 4)
RIG = Rig(LENS, np.diag([1.0, -1.0, -1.0, 1.0]))


class Laps:
    """`flight` has a keyframe each second, at a first guess that drifts in heading and place."""

    def __init__(self, scratch, seconds, lap_s, corners=12, imu_hz=50, range_hz=5):
        self._lap_s, self._corners, self._random = lap_s, corners, np.random.default_rng(0)
        team = {n: Aircraft(self._recording(n, seconds, imu_hz, range_hz), scratch) for n in (0, 1)}
        aircraft, shot = np.repeat([0, 1], seconds), np.tile(np.arange(seconds), 2)
        t_s = shot + 0.2 * aircraft
        self.true = self._pose(aircraft, t_s) @ RIG.T_SC
        drift = self._levelled(2e-6 * t_s, np.outer(t_s, [1e-3, 5e-4, 2e-4]))
        guess = pose.plus(drift @ self.true, self._random.normal(0, [2e-4] * 3 + [0.02] * 3, (len(t_s), 6)))
        motion = np.pad(self._change(self._position, aircraft, t_s), ((0, 0), (0, 6)))
        ground_C = np.tile([0.0, 0.0, HEIGHT_M], (len(t_s), 64, 1))
        self.flight = Flight(team, Keyframes(aircraft, shot, t_s, 0 * shot, guess, motion, ground_C), scratch)

    def tie(self, flight, thinning, progress=None):
        """As `ties.tie`, among the same keyframes."""
        anchors, uses = choose_anchors(flight, thinning), np.zeros(len(flight.keyframes), int)
        hubs = choose_hubs(anchors)
        for anchor in anchors:
            corners = homogeneous(self._random.uniform(-EDGE, EDGE, (self._corners, 2)))
            points_C = corners * self._random.normal(HEIGHT_M, 4, (self._corners, 1))
            guessed, points = (pose.apply(T[anchor], points_C) for T in (flight.keyframes.T_WC, self.true))
            keyframes = np.r_[anchor, choose_partners(flight, anchor, guessed, hubs, uses)]
            rays = np.array([rays_and_depths(T_WC, points)[0] for T_WC in self.true[keyframes]])
            rows, ids = np.nonzero((np.abs(rays) < EDGE).all(axis=2))
            sigmas = np.full(len(rows), 0.1 / FOCAL_PX)
            seen = Observations(rows, ids, self._random.normal(rays[rows, ids], sigmas[:, None]), sigmas)
            uses[keyframes] += 1
            yield Cluster(keyframes, guessed, seen, int(other_pass(flight, anchor)[keyframes].sum()))

    def _yaw(self, t_s):
        return 2 * np.pi * t_s / self._lap_s + 0.2 * np.sin(0.7 * t_s)

    def _position(self, index, t_s):
        radius_m = SPEED_M_S * self._lap_s / (2 * np.pi) + 12 * index + np.sin(0.9 * t_s + 2 * index)
        turn = 2 * np.pi * t_s / self._lap_s
        return np.c_[radius_m * np.cos(turn), radius_m * np.sin(turn), HEIGHT_M + np.sin(0.5 * t_s + index)]

    def _pose(self, index, t_s):
        return self._levelled(self._yaw(t_s), self._position(index, t_s))

    @staticmethod
    def _levelled(yaw, position):
        T = np.tile(np.eye(4), (len(yaw), 1, 1))
        T[:, :3, :3], T[:, :3, 3] = Rotation.from_rotvec(np.outer(yaw, [0, 0, 1])).as_matrix(), position
        return T

    @staticmethod
    def _change(function, index, t_s):
        return (function(index, t_s + 0.005) - function(index, t_s - 0.005)) / 0.01

    def _recording(self, index, seconds, imu_hz, range_hz):
        t_ns, noise = np.arange(-S, (seconds + 1) * S, S // imu_hz), RIG.imu
        t_s = t_ns / S
        rate = np.outer(self._change(lambda _, t: self._yaw(t), index, t_s), [0, 0, 1])
        force_W = self._change(lambda *at: self._change(self._position, *at), index, t_s) - GRAVITY_W
        force = Rotation.from_rotvec(np.outer(-self._yaw(t_s), [0, 0, 1])).apply(force_W)
        gyro = self._random.normal(rate + 1e-4, noise.gyro_white * imu_hz**0.5)
        accel = self._random.normal(force + 0.01, noise.accel_white * imu_hz**0.5)
        ranged_ns = np.arange(0, seconds * S, S // range_hz)
        apart_m = np.linalg.norm(self._position(0, ranged_ns / S) - self._position(1, ranged_ns / S), axis=1)
        ranges_m = self._random.normal(apart_m, RIG.uwb.noise_m).tolist()
        ranges = [RangeSample(t, 1 - index, m) for t, m in zip(ranged_ns.tolist(), ranges_m, strict=True)]
        shots = [Shot(second * S + index * S // 5, None, None) for second in range(seconds)]
        return AircraftRecording(index, RIG, shots, t_ns, gyro, accel, ranges, [])
