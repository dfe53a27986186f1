"""The back thread's work on one map: take keyframes, grow the map, run the window, publish."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from onboard.slam.arrays import Array, Vec3, among
from onboard.slam.estimate import ClimbPoint, Closure, MapView, PeerEstimate
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import pixels_of
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.initialisation.start import Start, first_keyframe, start_calibration, start_sigmas
from onboard.slam.mapping.brisk_association import BriskAssociation
from onboard.slam.mapping.keyframe import Inertial, Keyframe
from onboard.slam.mapping.obstructions import Obstructions
from onboard.slam.mapping.patch_association import PatchAssociation
from onboard.slam.mapping.point_map import PointMap
from onboard.slam.mapping.points import Stage
from onboard.slam.messages import DualsMessage, KeyframeMessage, Message, Ranges, serial_number
from onboard.slam.pace import SHEDDING, Pace
from onboard.slam.places.correction import Correction
from onboard.slam.places.scene import Scene
from onboard.slam.rig import Rig
from onboard.slam.settings import SlamSettings
from onboard.slam.tracking.ekf import POSE
from onboard.slam.tracking.handoff import Snapshot, TrackedKeyframe, WindowMotion
from onboard.slam.tracking.tracker import view_of
from onboard.slam.window.health import Health
from onboard.slam.window.imu_terms import Body
from onboard.slam.window.window import Window

_ROUND_JITTER_S = 0.01
_SOUND_IMU_SIGMAS = 3.0
_LEAST_SCALE_SIGMA, _WORST_SCALE_SIGMA = 0.002, 0.08
_YOUNG_SCALE_SIGMA, _YOUTH_S = 0.03, 20.0


class Mapper:
    def __init__(self, index: int, rig: Rig, settings: SlamSettings, start: Start) -> None:
        handover = start.handover
        self._index, self._rig, self._settings = index, rig, settings
        self.window = Window(index, rig, settings, start_sigmas(handover))
        calibrator = self.window.calibrator
        calibrator.begin(*start_calibration(handover))
        self.first_keyframe = first = first_keyframe(start, rig, settings, calibrator.time_offset_s)
        association = PatchAssociation if settings.front_end == "flow" else BriskAssociation
        self._map = PointMap(association.descriptor_bytes, serial_number(first.stamp_ns), handover.ground_W)
        self._association = association(settings, self._map, self.window)
        self._obstructions = Obstructions(rig.lens.resolution[::-1], rig.mask_png)
        self._pyramid = first.pyramid
        self._view = view_of(first.lens.camera, first.state, rig.T_SC, first.rate_S)
        self._scale_sigma = _WORST_SCALE_SIGMA
        self._moved_W = np.zeros(3)  # our position, by the window, since the last scene
        self._T_correction = np.eye(4)
        self._motion: WindowMotion | None = None
        self._peer_velocities: dict[int, Vec3] = {}
        self._last_round_ns: int | None = None
        self._assessed: Keyframe | None = None
        self._ceded = Ranges.empty()
        self._random = np.random.default_rng(index)
        self.health = Health()
        self.pace = Pace()
        self.epoch = handover.epoch

    def add_own(self, tracked: TrackedKeyframe, neighbours: Sequence[int]) -> list[tuple[int, Message]]:
        """Returns the keyframe as each neighbour is to get it."""
        window, calibrator = self.window, self.window.calibrator
        state = tracked.state.moved(pose.relative(self._T_correction, tracked.T_correction))
        view = view_of(tracked.lens.camera, state, calibrator.T_SC, tracked.rate_S)
        previous = window.own[-1].inertial if window.own and self._settings.inertial_window else None
        bias = previous.motion[3:] if previous else state.bias
        inertial = Inertial(
            assumed_offset_s=(state.t_ns - tracked.stamp_ns) * 1e-9,
            rate_S=tracked.rate_S,
            motion=np.concatenate([state.v_M, bias]),
            since_previous=preintegrate(tracked.imu, bias) if previous and tracked.imu else None,
        )
        J = pose.lever_jacobian(view.T_WC[:3, 3] - state.p_MS)
        covariance = J @ state.covariance[POSE, POSE] @ J.T
        number = serial_number(tracked.stamp_ns)
        keyframe = Keyframe(
            self._index,
            number,
            tracked.stamp_ns,
            T_reference=view.T_WC,
            T_WC=view.T_WC,
            covariance=covariance,
            lens=tracked.lens,
            sightings=tracked.sightings,
            unmatched=tracked.features,
            inertial=inertial,
        )
        window.add_own(keyframe)
        self._obstructions.observe(view, tracked.pyramid, self._map.ground_W)
        image = view, tracked.pyramid, self._obstructions.clearance
        self._association.add_points(keyframe, *image, self.pace.effort)
        self._pyramid, self._view = tracked.pyramid, view
        header = self.epoch, number, tracked.stamp_ns, view.T_WC, covariance, state.v_M, calibrator.mount
        return [
            (peer, KeyframeMessage(*header, tracked.lens, self._association.content_for(peer, *image)))
            for peer in neighbours
        ]

    def add_peer(self, sender: int, message: KeyframeMessage) -> None:
        keyframe = Keyframe(
            sender,
            message.number,
            message.stamp_ns,
            T_reference=message.T_WC,
            T_WC=message.T_WC,
            covariance=message.covariance,
            lens=message.lens,
        )
        if not self.window.accepts(keyframe):
            return
        self._association.read(keyframe, message.content)
        keyframe.sightings = self._map.living(keyframe.sightings)[0]
        # After an outage the two frames differ. Our own points say where the keyframe is in ours.
        if (T_WC := self._map.locate(keyframe)) is not None:
            keyframe.T_WC = T_WC
        self._association.observe(keyframe)
        self.window.add_peer(keyframe, message.mount)
        if self.window.tracks[sender][-1] is keyframe:
            self._peer_velocities[sender] = message.v_W

    def add_duals(self, sender: int, message: DualsMessage, now_ns: int) -> None:
        if edge := self.window.edges.get(sender):
            edge.receive(message.keys, message.targets, now_ns)
        self.window.calibrator.receive(sender, message.range_bias)
        self.window.ranges.add(replace(message.ranges, peer=np.full(len(message.ranges), sender)))

    def add_ranges(self, ranges: Ranges) -> None:
        """Half go to the other end, so that both windows have scale when only one module reports."""
        ours = self._random.random(len(ranges)) < 0.5
        self.window.ranges.add(ranges[ours])
        self._ceded += ranges[~ours]

    def round_is_due(self, now_ns: int) -> bool:
        window = self.window
        if len(window.own) < 2 or (window.own[-1] is self._assessed and window.is_settled):
            return False
        interval_s = self._settings.round_interval_s / self.pace.effort - _ROUND_JITTER_S
        return self._last_round_ns is None or (now_ns - self._last_round_ns) * 1e-9 >= interval_s

    def run_round(self, now_ns: int) -> list[tuple[int, Message]]:
        """Optimise, then slide. Returns each neighbour's duals."""
        window, self._last_round_ns = self.window, now_ns
        before = window.newest_body()
        is_new, self._assessed = window.own[-1] is not self._assessed, window.own[-1]
        optimised, duals = window.run_round(self._map.points, now_ns, with_assessment=is_new)
        if is_new:
            self.health.examine(window, self._map.depth_m(window.own[-1].T_WC))
        after = window.newest_body()
        T_change = pose.relative(_pose_of(after), _pose_of(before))
        self._moved_W += after.p_WS - before.p_WS
        # Without IMU terms the change is mostly the keyframe's own noise, which the filter must weigh itself.
        if self._settings.inertial_window:
            self._T_correction = T_change @ self._T_correction
            motion = WindowMotion(window.own[-1].stamp_ns, after.motion[:3], after.motion[3:])
            self._motion = motion if window.misfit.recent_imu_sigmas < _SOUND_IMU_SIGMAS else None
        self._map.after_round(optimised, T_change)
        self._association.after_round(optimised)
        while len(window.own) > self._settings.window_keyframes:
            self._map.points = self._map.points[window.slide(self._map.points)]
        ceded, self._ceded = self._ceded, Ranges.empty()
        if self.health.suspect:  # a neighbour must not be dragged along
            return []
        evidence = window.calibrator.bias_evidence
        return [
            (peer, DualsMessage(self.epoch, keys, targets, evidence(peer), ceded[ceded.peer == peer]))
            for peer, (keys, targets) in duals.items()
        ]

    def snapshot(self, correction: Correction, climb: ClimbPoint | None) -> Snapshot:
        window = self.window
        placed = window.uncertainty.relative.keys() & window.edges.keys()
        return Snapshot(
            self.epoch,
            self.first_keyframe.state,
            self._map.points.copy(),
            self._map.depth_m(window.own[-1].T_WC),
            self._T_correction,
            self._motion,
            window.calibrator.T_SC,
            window.calibrator.time_offset_s,
            window.calibrator.lens,
            self._obstructions.clearance,
            window.uncertainty.own,
            {peer: self._peer_estimate(peer) for peer in sorted(placed)},
            self.pace.effort,
            self._association.ground_moves,
            self.health.warning or (SHEDDING if self.pace.effort < 1 else ""),
            correction,
            climb,
        )

    def take_scene(self) -> Scene:
        newest, moved_W, self._moved_W = self.window.own[-1], self._moved_W, np.zeros(3)
        seen, rows = self._map.living(newest.sightings)
        measured = self._map.points.stage[rows] > Stage.SEED
        motion = self.window.newest_body().motion
        return Scene(
            epoch=self.epoch,
            stamp_ns=newest.stamp_ns,
            view=self._view._replace(T_WC=newest.T_WC),
            pyramid=self._pyramid,
            clearance=self._obstructions.clearance,
            points=self._map.points[rows[measured]],
            rays=seen.rays[measured],
            T_SC=self.window.calibrator.T_SC,
            v_W=motion[:3],
            gyro_bias=motion[3:6],
            tilt_sigma=math.sqrt(self.window.uncertainty.own.diagonal()[:2].mean()),
            scale_sigma=math.hypot(self._least_scale_sigma(), self._young_scale_sigma()),
            moved_m=rotation.norm(moved_W),
        )

    def view(self, imu_noise_ratio: float, correction: Correction, closure: Closure | None) -> MapView:
        window, points, camera = self.window, self._map.points, self.window.own[-1].lens.camera
        by_owner = {self._index: window.own[-1].sightings} | self._association.guests
        rays = np.vstack([seen.rays for seen in by_owner.values()])
        by_peers = [k.sightings.ids for k in window.keyframes if k.aircraft != self._index]
        shared = among(points.ids, np.concatenate([points.ids[:0], *by_peers]))
        return MapView(
            t_ns=window.own[-1].stamp_ns,
            image=self._pyramid.raw,
            point_keys=np.concatenate([owner << 40 | seen.ids for owner, seen in by_owner.items()]),
            pixels=pixels_of(camera, rays),
            points_W=pose.apply(correction.near(window.own[-1].T_WC[:3, 3]), self._map.ground_W),
            disagreement_m=max((edge.disagreement_m for edge in window.edges.values()), default=0.0),
            reprojection_px=window.misfit.reprojection * camera.fx,
            shared_share=float(shared.sum() / max(len(shared), 1)),
            rejected_range_share=window.misfit.rejected_range_share,
            imu_noise_ratio=imu_noise_ratio,
            calibration=window.calibrator.report(),
            closure=closure,
        )

    def _least_scale_sigma(self) -> float:
        """The scale is as sure as the length of a baseline has ever been, for the prior keeps it."""
        window = self.window
        for peer in window.uncertainty.relative.keys() & window.edges.keys():
            baseline = window.tracks[peer][-1].T_WC[:3, 3] - window.own[-1].T_WC[:3, 3]
            variance = baseline @ window.uncertainty.relative[peer] @ baseline / (baseline @ baseline) ** 2
            self._scale_sigma = min(self._scale_sigma, math.sqrt(abs(variance) + _LEAST_SCALE_SIGMA**2))
        return self._scale_sigma

    def _young_scale_sigma(self) -> float:
        """A new map's scale mends by more than its covariance shrinks. A closure must not undo that."""
        age_s = (self.window.own[-1].stamp_ns - self.first_keyframe.stamp_ns) * 1e-9
        return _YOUNG_SCALE_SIGMA * math.exp(-age_s / _YOUTH_S)

    def _peer_estimate(self, peer: int) -> PeerEstimate:
        newest, mount = self.window.tracks[peer][-1], self.window.mounts[peer]
        return PeerEstimate(
            newest.stamp_ns + round(mount.time_offset_s * 1e9),
            pose.apply(newest.T_WC, mount.p_CS),
            self._peer_velocities[peer],
            self.window.uncertainty.relative[peer],
        )


def _pose_of(body: Body) -> Array:
    return pose.make(body.R_WS, body.p_WS)
