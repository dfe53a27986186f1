"""The keyframes of the last few seconds, ours and our neighbours', as one optimisation problem."""

import bisect
import math
from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array, find
from onboard.slam.geometry import pose
from onboard.slam.geometry.lens import LENS_SIGMAS
from onboard.slam.mapping.keyframe import Inertial, Keyframe
from onboard.slam.mapping.points import Points, Stage
from onboard.slam.messages import Mount
from onboard.slam.rig import Rig
from onboard.slam.settings import SlamSettings
from onboard.slam.window.calibration import Calibrator
from onboard.slam.window.consensus import GAMMA, VISUAL_GAMMA, Edge
from onboard.slam.window.fit import OUTLIER_SIGMAS, Misfit, Uncertainty, assess, misfit
from onboard.slam.window.imu_terms import Body, ImuTerms, body_state
from onboard.slam.window.lenses import Lenses
from onboard.slam.window.prior import InheritedForce, Prior, PriorTerm, Pull, marginalise, start_information
from onboard.slam.window.range_store import RangeStore
from onboard.slam.window.ranges import RangeTerm
from onboard.slam.window.reprojection import LensModel, Observations, Reprojection, corrected_rays
from onboard.slam.window.solver import Linearised, Objective
from onboard.slam.window.structure import Structure
from onboard.slam.window.variables import FIRST_BIAS, Term, Variables

_DAMPING = 0.1  # of gamma: toward where each pose already is, so that nothing moves for lack of a reason
# A patch's error changes little from one keyframe to the next, so its sightings are not independent.
# That holds the more for what the images have beyond their stated noise.
_CORRELATION_GAIN = 1.2
_ENOUGH_POINTS = 30
_TYING_SIGHTINGS = 8
_SEED_STEP = 0.01  # of its depth
_MOST_STEPS = 3
_AGREED_M = 0.3
_CONVERGED_COST = 0.3  # for each observation; a step that gains more is followed by another


@dataclass(frozen=True)
class _Step:
    x: Variables
    moved_points: Array
    ours: Linearised  # before the step
    augmented: Linearised  # the same, with the consensus
    shared: dict[int, tuple[list[int], Pull]]
    converged: bool


class Window:
    def __init__(self, index: int, rig: Rig, settings: SlamSettings, start_sigmas: Array) -> None:
        """`start_sigmas` are of the first keyframe's rotation, position, velocity and biases."""
        self._index, self._settings = index, settings
        self._T_SC = np.array(rig.T_SC, float)
        self.tracks: dict[int, list[Keyframe]] = {index: []}  # by aircraft, ours first
        self.mounts: dict[int, Mount] = {}  # of our neighbours
        self.edges: dict[int, Edge] = {}
        self.calibrator = Calibrator(rig, settings.self_calibration and settings.inertial_window)
        self.ranges = RangeStore(index, rig.uwb.noise_m, settings.range_wander and settings.inertial_window)
        self.structure = Structure() if settings.front_end == "flow" else None
        self.uncertainty, self.misfit = Uncertainty(np.diag(start_sigmas[:9] ** 2)), Misfit()
        self._start_sigmas = start_sigmas
        self._gamma = GAMMA if settings.inertial_window else VISUAL_GAMMA
        self._lenses = Lenses()
        self._prior: Prior | None = None
        self._converged = self._skipped_assessment = False

    @property
    def own(self) -> list[Keyframe]:
        return self.tracks[self._index]

    @property
    def keyframes(self) -> list[Keyframe]:
        return [keyframe for track in self.tracks.values() for keyframe in track]

    @property
    def is_settled(self) -> bool:
        """Whether another round on the same keyframes of ours would change next to nothing."""
        is_full = len(self.own) >= self._settings.window_keyframes
        agreed = all(edge.disagreement_m < _AGREED_M for edge in self.edges.values())
        at_rest = self._converged and agreed and self.calibrator.caught_up
        return self._prior is not None and is_full and at_rest

    def add_own(self, keyframe: Keyframe) -> None:
        self.own.append(keyframe)
        if self._prior is None and self._settings.inertial_window:
            R_WS, motion = self.newest_body().R_WS, _inertial(keyframe).motion
            calibration, sigmas = self.calibrator.belief()
            information = start_information(np.r_[self._start_sigmas, sigmas], R_WS)
            at = keyframe.T_WC[None], motion, calibration
            self._prior = Prior([keyframe.key], *at, information, *np.zeros((2, len(information))))
        self._add_lens(self._index)

    def accepts(self, keyframe: Keyframe) -> bool:
        """Whether a peer's keyframe is new to us, and near enough in time to belong here."""
        track = self.tracks.get(keyframe.aircraft, [])
        reach_ns = 1e9 * self._settings.keyframe_interval_s[1]
        return (
            self.own[0].stamp_ns - reach_ns < keyframe.stamp_ns < self.own[-1].stamp_ns + 8 * reach_ns
            and len(track) < 3 * self._settings.window_keyframes
            and all(k.number != keyframe.number and k.stamp_ns != keyframe.stamp_ns for k in track)
        )

    def add_peer(self, keyframe: Keyframe, mount: Mount) -> None:
        bisect.insort(self.tracks.setdefault(keyframe.aircraft, []), keyframe, key=lambda k: k.stamp_ns)
        self.mounts[keyframe.aircraft] = mount
        self.edges.setdefault(keyframe.aircraft, Edge(self._gamma))
        self._add_lens(keyframe.aircraft)

    def shares_view_with(self, peer: int) -> bool:
        return any(map(self._is_tied, self.tracks[peer]))

    def newest_body(self) -> Body:
        newest, inertial = self.own[-1], _inertial(self.own[-1])
        return body_state(newest.T_WC, inertial.motion, self.calibrator.values, self._T_SC, inertial)

    def run_round(
        self, points: Points, now_ns: int, with_assessment: bool
    ) -> tuple[Array, dict[int, tuple[Array, Array]]]:
        """One ADMM round. Returns the rows of the points that it moved, and each neighbour's duals."""
        self.calibrator.step()
        keyframes = self.keyframes
        for _ in range(_MOST_STEPS):
            step = self._step(keyframes, points, now_ns)
            if step.converged:
                break
        self._converged = step.converged
        if with_assessment:
            self.misfit = misfit(step.ours.objective, step.x)
            self._assess(step, keyframes)
        return step.moved_points, {
            peer: (np.array(keys), self.edges[peer].update(keys, pull.offsets(step.x)))
            for peer, (keys, pull) in step.shared.items()
        }

    def _step(self, keyframes: list[Keyframe], points: Points, now_ns: int) -> _Step:
        """One Gauss-Newton step, written back to the keyframes and points."""
        observations = _observations(keyframes, points)
        lens_model = self._lens_model(points, observations)
        x = self._variables(keyframes, points.position)
        if self.structure:
            rays = corrected_rays(observations.rays, observations.pose, lens_model, x.lenses)
            self.structure.review(x.poses, points, replace(observations, rays=rays))
        usable = _usable(points, observations)
        x = replace(x, points=points.position[usable])
        step_m = self._distances(x) * np.where(points.stage[usable] == Stage.SEED, _SEED_STEP, 1.0)
        reprojection = self._reprojection(observations, lens_model, points, usable, step_m**-2)
        ranges = self._range_term(keyframes)
        ours = Objective(reprojection, [ranges, *self._inertial_terms(keyframes, len(self.own))]).linearise(x)

        shared = {peer: self._shared(keyframes, peer, x, now_ns) for peer in self.edges}
        damping = Pull.holding(x, np.arange(len(keyframes)), _DAMPING * self._gamma)
        inherited = [InheritedForce(self._prior_term(keyframes))] if self._prior else []
        augmented = ours.including([damping, *inherited, *(pull for _, pull in shared.values())])
        x, cost = augmented.improved()

        self._store(x, keyframes)
        points.position[usable] = x.points
        small_gain = augmented.cost - cost < _CONVERGED_COST * len(reprojection.observations)
        return _Step(x, usable, ours, augmented, shared, converged=small_gain or not self._prior)

    def _store(self, x: Variables, keyframes: list[Keyframe]) -> None:
        for keyframe, T_WC in zip(keyframes, x.poses, strict=True):
            keyframe.T_WC = T_WC
        for keyframe, motion in zip(self.own, x.motions, strict=False):
            _inertial(keyframe).motion = motion
        self._lenses.corrections = x.lenses
        if self._index in self._lenses:
            self.calibrator.lens_correction = self._lenses[self._index]

    def slide(self, points: Points) -> Array:
        """Drop our oldest keyframe if the window is full. Returns a mask of the points that stay."""
        if len(self.own) <= self._settings.window_keyframes:
            return np.ones(len(points), bool)
        keyframes, oldest_ns = self.keyframes, self.own[1].stamp_ns
        leaving = np.array([keyframe.stamp_ns < oldest_ns for keyframe in keyframes])
        observations = _observations(keyframes, points)
        staying = np.bincount(observations.point[~leaving[observations.pose]], minlength=len(points)) > 0
        if self._prior:
            staying[observations.point[leaving[observations.pose]]] = False
            folded = ~staying & (points.stage != Stage.DOUBTED)
            x = self._variables(keyframes, points.position[folded])
            damping = (100 * self._distances(x)) ** -2  # any more would pass for knowledge of where we are
            seen = observations[folded[observations.point]]
            reprojection = self._reprojection(seen, self._lens_model(points, seen), points, folded, damping)
            self._marginalise(keyframes, leaving, reprojection, x)
        self.ranges.drop_before(oldest_ns)
        for aircraft, track in list(self.tracks.items()):
            self.tracks[aircraft] = [keyframe for keyframe in track if keyframe.stamp_ns >= oldest_ns]
            if not self.tracks[aircraft]:
                del self.tracks[aircraft], self.edges[aircraft], self.mounts[aircraft]
        return staying

    def _marginalise(
        self, keyframes: list[Keyframe], leaving: Array, reprojection: Reprojection, x: Variables
    ) -> None:
        """Fold all that touches the leaving keyframes into the prior, and never use it again."""
        old = self._prior_term(keyframes)
        self._prior = old.prior.carried_to(*old.values(x))
        inliers = reprojection.squared_errors(x) < OUTLIER_SIGMAS**2
        ranges = self._range_term(keyframes)
        ranges = replace(ranges, ranges=ranges.ranges[leaving[ranges.ranges.poses].any(axis=1)])
        folded = Objective(reprojection.of(inliers), [ranges, *self._inertial_terms(keyframes, 2)])
        linearised = folded.linearise(x)
        # Only the poses that it says anything of, or a long window's equations would be no band.
        rows = np.flatnonzero(~leaving & (linearised.H.diagonal()[: x.first_lens : 6] != 0))
        # The consensus on them stays behind as a constant force, so the optimum does not move.
        force, old = np.zeros(x.size), self._prior_term(keyframes)
        force[old.columns(x)] = old.prior.force
        for row in np.flatnonzero(leaving):
            for edge in self.edges.values() if self._is_tied(keyframes[row]) else ():
                force[6 * row : 6 * row + 6] += edge.multiplier(keyframes[row].key)
        removed, kept = x.columns(np.flatnonzero(leaving), 0), x.columns(rows, 1, calibration=True)
        H, (g, force) = marginalise(linearised.H, np.array([linearised.g, force]), removed, kept)
        keys = [keyframes[row].key for row in rows]
        prior = Prior(keys, x.poses[rows], x.motions[1], old.values(x)[2], H, g, force)
        self._prior = self._aged(prior)
        self.ranges.retire(ranges, x, (self.own[1].stamp_ns - self.own[0].stamp_ns) * 1e-9)

    def _aged(self, prior: Prior) -> Prior:
        """Loosened by how much each range bias can have changed with the antennas' bearings."""
        for peer in self.edges:
            variance_m2 = self.ranges.bias_change_m2(peer, self.own[0].T_WC, self.tracks[peer][0].T_WC)
            if variance_m2:
                column = len(prior.g) - len(prior.calibration) + FIRST_BIAS + peer
                prior = prior.loosened(np.eye(1, len(prior.g), column)[0], variance_m2)
        return prior

    def _add_lens(self, aircraft: int) -> None:
        wanted = self._settings.lens_calibration and self._settings.self_calibration
        if wanted and self._prior and aircraft not in self._lenses:
            self._lenses.add(aircraft)
            self._prior = self._prior.with_lens(LENS_SIGMAS)

    def _variables(self, keyframes: list[Keyframe], points: Array) -> Variables:
        motions = [_inertial(keyframe).motion for keyframe in self.own] if self._prior else []
        poses = np.array([keyframe.T_WC for keyframe in keyframes])
        lenses = self._lenses.corrections
        calibration = self.calibrator.values.copy()
        stamps_ns = np.array([keyframe.stamp_ns for keyframe in keyframes])
        return Variables(poses, np.array(motions).reshape(-1, 9), calibration, points, lenses, stamps_ns)

    def _is_tied(self, keyframe: Keyframe) -> bool:
        """A peer's keyframe that shows too few of our points would give way to any range or force."""
        return keyframe.aircraft == self._index or len(keyframe.sightings) >= _TYING_SIGHTINGS

    def _distances(self, x: Variables) -> Array:
        return np.linalg.norm(x.points - self.own[-1].T_WC[:3, 3], axis=1)

    def _lens_model(self, points: Points, seen: Observations) -> LensModel:
        return self._lenses.model(list(self.tracks.values()), points.position, seen)

    def _reprojection(
        self, seen: Observations, lens_model: LensModel, points: Points, chosen: Array, damping: Array
    ) -> Reprojection:
        """The term for the chosen points, which are numbered anew."""
        gain = _CORRELATION_GAIN * math.sqrt(self.structure.typical_noise) if self.structure else 1.0
        sigmas = seen.sigmas * (gain * points.noise)[seen.point]
        renumbered = replace(seen, point=np.cumsum(chosen)[seen.point] - 1, sigmas=sigmas)
        return Reprojection(renumbered, damping, lens_model).of(chosen[seen.point])

    def _range_term(self, keyframes: list[Keyframe]) -> RangeTerm:
        by_aircraft = self.mounts | {self._index: self.calibrator.mount}
        mounts = [by_aircraft[keyframe.aircraft] for keyframe in keyframes]
        times_ns = [k.stamp_ns + round(m.time_offset_s * 1e9) for k, m in zip(keyframes, mounts, strict=True)]
        aircraft = np.array([k.aircraft if self._is_tied(k) else -1 for k in keyframes])
        return self.ranges.term(aircraft, np.array(times_ns), np.array([mount.p_CU for mount in mounts]))

    def _inertial_terms(self, keyframes: list[Keyframe], chain_length: int) -> list[Term]:
        if self._prior is None:
            return []
        chain = [_inertial(keyframe) for keyframe in self.own[:chain_length]]
        return [ImuTerms(chain, self._T_SC), self._prior_term(keyframes)]

    def _prior_term(self, keyframes: list[Keyframe]) -> PriorTerm:
        assert self._prior is not None
        rows = {keyframe.key: row for row, keyframe in enumerate(keyframes)}
        return PriorTerm(self._prior, np.array([rows[key] for key in self._prior.keys]))

    def _shared(
        self, keyframes: list[Keyframe], peer: int, x: Variables, now_ns: int
    ) -> tuple[list[int], Pull]:
        """The keys of the keyframes on one edge, and the consensus term on them."""
        rows = np.array([row for row, k in enumerate(keyframes) if k.aircraft in (self._index, peer)])
        keys = [keyframes[row].key for row in rows]
        references = np.array([keyframes[row].T_reference for row in rows])
        targets = self.edges[peer].targets(keys, pose.minus(x.poses[rows], references), now_ns)
        return keys, Pull(rows, references, targets, self._gamma)

    def _assess(self, step: _Step, keyframes: list[Keyframe]) -> None:
        """Once the window has settled its uncertainty changes slowly, and every other keyframe will do."""
        self._skipped_assessment = self.is_settled and not self._skipped_assessment
        if self._skipped_assessment:
            return
        # From our own measurements alone, unless without a prior they fix no frame.
        linearised = step.ours if self._prior else step.augmented
        neighbours = {peer: keyframes.index(self.tracks[peer][-1]) for peer in self.edges}
        newest, shared = len(self.own) - 1, any(map(self.shares_view_with, neighbours))
        self.uncertainty, *calibration = assess(linearised, newest, self.newest_body(), neighbours, shared)
        if self._prior:
            self.calibrator.observe(*calibration)


def _observations(keyframes: list[Keyframe], points: Points) -> Observations:
    sightings = [keyframe.sightings for keyframe in keyframes]
    alive, rows = find(points.ids, np.concatenate([seen.ids for seen in sightings]))
    return Observations(
        np.repeat(np.arange(len(keyframes)), [len(seen.ids) for seen in sightings])[alive],
        rows,
        np.concatenate([seen.rays for seen in sightings]).compress(alive, axis=0),
        np.concatenate([seen.sigmas for seen in sightings])[alive],
    )


def _usable(points: Points, seen: Observations) -> Array:
    """A mask of the points that take part in a step."""
    seen_twice = np.bincount(seen.point, minlength=len(points)) >= 2
    trusted = seen_twice & (points.stage != Stage.DOUBTED)
    mature = trusted & (points.stage != Stage.SEED)
    # With no parallax at all (alone, in a hover) seeds must serve, at about their guessed depths.
    return mature if np.count_nonzero(mature) >= _ENOUGH_POINTS else trusted


def _inertial(keyframe: Keyframe) -> Inertial:
    assert keyframe.inertial is not None, "only our own keyframes have an IMU"
    return keyframe.inertial
