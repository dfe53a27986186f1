"""One image in, one pose out. See docs/estimator.md#tracking."""

import math

import numpy as np

from drivers.samples import Frame
from onboard.slam.arrays import Array, Vec3
from onboard.slam.estimate import Estimate, PeerEstimate, State
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, View
from onboard.slam.inertial.buffer import ImuBuffer
from onboard.slam.mapping.points import Features, Sightings
from onboard.slam.places.correction import Glide
from onboard.slam.settings import SlamSettings
from onboard.slam.tracking import brisk
from onboard.slam.tracking.corrector import Corrector
from onboard.slam.tracking.ekf import Filter
from onboard.slam.tracking.follower import Follower
from onboard.slam.tracking.handoff import Snapshot, TrackedKeyframe
from onboard.slam.tracking.pyramid import Pyramid

SENSOR_SILENCE_NS = 500_000_000

_GOOD_POINTS = 60
_PATCH_SIGMA_GAIN = 2.0  # a patch's error, unlike a keypoint's, is much the same in the next frame
_FRESH_MOTION_NS = 700_000_000
_KEYFRAME_TURN = math.radians(10.0)
_KEYFRAME_SURVIVORS = 0.7
_FRAME_JITTER_S = 0.01
_EAGER_KEYFRAMES = 4  # the first ones come early, to get the neighbour's sightings soon
_LARGEST_ODOMETRY_STEP_M = 0.05
_MATCH_RADII = (0.015, 0.06)  # in the rays' units


def view_of(camera: Camera, state: Filter, T_SC: Array, rate_S: Vec3) -> View:
    R_SC = T_SC[:3, :3]
    return View(camera, state.T_MS @ T_SC, rate_S @ R_SC, state.v_S @ R_SC)


class Tracker:
    """Lives as long as one map does."""

    def __init__(self, settings: SlamSettings, imu: ImuBuffer, snapshot: Snapshot) -> None:
        self._settings, self._imu = settings, imu
        self._follower = Follower()
        self._detector = (
            brisk.Detector(settings.points, "tracking") if settings.front_end == "brisk" else None
        )
        self._snapshot = snapshot
        self._T_correction = np.eye(4)
        self._T_OW = np.eye(4)
        self._glide = Glide(snapshot.correction)
        self._state = self._at_keyframe = snapshot.start
        self._gained_since: dict[int, Vec3] = {}  # the velocity, by the IMU, since each recent keyframe
        self._keyframes = 1
        self._points_at_keyframe = self._tracked_points = 0
        self._depth_m, self._ground_W = snapshot.depth_m, np.empty((0, 3))
        self._latest: TrackedKeyframe | None = None
        self._corrector = Corrector(snapshot.start.t_ns, 1.0 if self._detector else _PATCH_SIGMA_GAIN)

    @property
    def last_fix_ns(self) -> int:
        return self._corrector.last_fix_ns

    @property
    def T_WC(self) -> Array:
        return self._state.T_MS @ self._snapshot.T_SC

    @property
    def last_keyframe_ns(self) -> int:
        return self._at_keyframe.t_ns

    def track(self, frame: Frame, snapshot: Snapshot) -> Estimate | None:
        """None for a frame that is no newer than the last."""
        t_ns = frame.t_ns + round(snapshot.time_offset_s * 1e9)
        if t_ns <= self._state.t_ns:
            return None
        self._follow(snapshot)
        self._follower.settle(self.T_WC)
        before = self._state
        self._state = before.propagated(t_ns, self._imu.span(before.t_ns, t_ns))
        self._glide.follow(snapshot.correction, self._state.p_MS, (t_ns - before.t_ns) * 1e-9)
        gained = self._state.v_M - before.v_M
        self._gained_since = {stamp_ns: earlier + gained for stamp_ns, earlier in self._gained_since.items()}
        rate_S = self._imu.rate(t_ns) - self._state.bias[:3]
        view = view_of(snapshot.lens.camera, self._state, snapshot.T_SC, rate_S)
        pyramid, features = Pyramid.of(frame.image), None
        if self._detector is None:
            # The window judges every sighting itself: it is how a point that moves is found out.
            sightings = self._follower.follow(view, pyramid, snapshot.clearance, snapshot.points)
            self._correct(view.T_WC, sightings)
        else:
            features = self._detector.detect(view, frame.image, self._depth_m)[0]
            sightings = self._match(view, features)
            sightings = sightings[self._correct(view.T_WC, sightings)]
        self._latest = TrackedKeyframe(
            frame.t_ns,
            pyramid,
            snapshot.lens,
            self._state,
            rate_S,
            None,
            sightings,
            features,
            self._T_correction,
        )
        return self._estimate(self._state, rate_S)

    def predict(self) -> Estimate:
        """The last state carried to the newest IMU sample."""
        state = self._state
        t_ns = max(self._imu.newest_ns or state.t_ns, state.t_ns)
        state = state.propagated(t_ns, self._imu.span(state.t_ns, t_ns))
        return self._estimate(state, self._imu.rate(t_ns) - state.bias[:3])

    def take_keyframe(self) -> TrackedKeyframe | None:
        """The frame just tracked, if it should become a keyframe."""
        latest, self._latest = self._latest, None
        if latest is None or not self._keyframe_is_due():
            return None
        imu = self._imu.span(self._at_keyframe.t_ns, self._state.t_ns)
        self._at_keyframe, self._points_at_keyframe = self._state, self._tracked_points
        self._keyframes += 1
        recent = [each for each in self._gained_since.items() if latest.stamp_ns - each[0] < _FRESH_MOTION_NS]
        self._gained_since = dict([*recent, (latest.stamp_ns, np.zeros(3))])
        return latest._replace(imu=imu)

    def _keyframe_is_due(self) -> bool:
        now, then = self._state, self._at_keyframe
        shortest_s, longest_s = self._settings.keyframe_interval_s
        elapsed_s = (now.t_ns - then.t_ns) * 1e-9 + _FRAME_JITTER_S
        return elapsed_s >= shortest_s / self._snapshot.effort and (
            elapsed_s >= longest_s
            or self._keyframes < _EAGER_KEYFRAMES
            or rotation.norm(now.p_MS - then.p_MS) > self._settings.keyframe_parallax * self._depth_m
            or rotation.norm(rotation.log(now.R_MS @ then.R_MS.T)) > _KEYFRAME_TURN
            or 0 < self._tracked_points < _KEYFRAME_SURVIVORS * self._points_at_keyframe
        )

    def _follow(self, snapshot: Snapshot) -> None:
        """Move with the map, and let the odometry frame take up the difference."""
        self._snapshot = snapshot
        if snapshot.T_correction is self._T_correction:
            return
        T_change = pose.relative(snapshot.T_correction, self._T_correction)
        self._T_correction = snapshot.T_correction
        p_OS = pose.apply(self._T_OW, self._state.p_MS)
        self._state = self._state.moved(T_change)
        if (motion := snapshot.motion) and motion.stamp_ns in self._gained_since:
            self._state = self._state.restarted(motion.v_W + self._gained_since[motion.stamp_ns], motion.bias)
        turn = rotation.log(T_change[:3, :3].copy())[2]
        R_OW = rotation.orthonormal(self._T_OW[:3, :3] @ rotation.exp(np.array([0.0, 0.0, -turn])))
        self._T_OW = pose.make(R_OW, p_OS - R_OW @ self._state.p_MS)

    def _match(self, view: View, features: Features) -> Sightings:
        for radius in _MATCH_RADII:
            ids = brisk.match_by_projection(view.T_WC, self._snapshot.points, features, radius)
            if np.count_nonzero(ids >= 0) >= _GOOD_POINTS / 2:
                break
        return features.split(ids)[0]

    def _correct(self, T_WC: Array, sightings: Sightings) -> Array:
        """Update the filter. Returns a mask of the sightings that fit it."""
        fix = self._corrector.correct(self._state, T_WC, self._snapshot.points, sightings)
        if fix is None:
            self._tracked_points = 0
            return np.zeros(len(sightings), bool)
        shift_W = fix.state.p_MS - self._state.p_MS
        self._state, self._depth_m, self._ground_W = fix.state, fix.depth_m, fix.ground_W
        self._tracked_points = len(fix.ground_W)
        self._absorb(shift_W)
        return fix.inliers

    def _absorb(self, shift_W: Vec3) -> None:
        """Keep a large update, as after a blackout, out of the odometry frame."""
        if (length := rotation.norm(shift_W)) > _LARGEST_ODOMETRY_STEP_M:
            R_OW, p_OW = pose.split(self._T_OW)
            self._T_OW = pose.make(R_OW, p_OW - R_OW @ shift_W * (1 - _LARGEST_ODOMETRY_STEP_M / length))

    def _estimate(self, state: Filter, rate_S: Vec3) -> Estimate:
        points = self._tracked_points if state.t_ns - self.last_fix_ns < SENSOR_SILENCE_NS else 0
        in_map = state.motion_covariance()
        peers = {
            index: self._seen_from(peer, state.t_ns, in_map) for index, peer in self._snapshot.peers.items()
        }
        in_window = Estimate(
            t_ns=state.t_ns,
            R_WS=state.R_MS,
            p_WS=state.p_MS,
            v_W=state.v_M,
            angular_rate_S=rate_S,
            covariance=in_map + self._snapshot.covariance,
            T_OW=self._T_OW,
            epoch=self._snapshot.epoch,
            state=State.TRACKING if points else State.COASTING,
            depth_m=self._depth_m,
            tracked_points=points,
            quality=min(points / _GOOD_POINTS, 1.0),
            peers=peers,
            ground_W=self._ground_W[:points],
            climb=self._snapshot.climb,
        )
        return self._glide.published(in_window)

    def _seen_from(self, peer: PeerEstimate, t_ns: int, in_map: Array) -> PeerEstimate:
        """The window relates a peer to our last keyframe. Our way on from there has errors too."""
        age_s = (t_ns - peer.t_ns) * 1e-9
        since = in_map[3:6, 3:6] + age_s**2 * self._snapshot.covariance[6:, 6:]
        return PeerEstimate(peer.t_ns, peer.p_WS, peer.v_W, peer.relative_covariance + since)
