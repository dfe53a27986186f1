"""How far the estimates were from the truth. See docs/recordings.md#evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from onboard.records.logs.messages import Formation, Motion
from onboard.records.logs.reader import FlightLog
from onboard.records.logs.truth import Truth
from onboard.records.report.summary import Angle, Nees, TruthFigures
from onboard.slam.arrays import Array

DRIFT_LEG_M = 50.0
_UP = np.array([0.0, 0.0, 1.0])


@dataclass
class Comparison:
    """One aircraft's estimates beside the truth at the same instants."""

    log: FlightLog
    truth: Truth
    motions: list[Motion]
    t_ns: Array
    epoch: Array
    p: Array
    R: Rotation
    true_p: Array
    true_R: Rotation
    error: Array  # of position, in the truth's axes, after alignment


@dataclass(frozen=True)
class Geometry:
    """The true stereo geometry of one aircraft with its nearest peer."""

    t_ns: Array
    baseline_m: Array
    depth_m: Array
    target_deg: Array  # NaN where the formation was not holding an angle

    @property
    def angle_deg(self) -> Array:
        return stereo_angle_deg(self.baseline_m, self.depth_m)


@dataclass(frozen=True)
class Evaluation:
    """The figures for the summary, and the series behind them for the report."""

    figures: TruthFigures
    comparisons: dict[int, Comparison]
    alignments: dict[int, tuple[Array, Array]]  # by epoch: the rotation and shift from W to the truth's frame
    geometries: dict[int, Geometry]


def stereo_angle_deg(baseline_m: Array, depth_m: Array) -> Array:
    """The angle at a point of the ground between the rays to two cameras."""
    return np.degrees(2 * np.arctan2(baseline_m / 2, depth_m))


def rigid_alignment(points: Array, onto: Array) -> tuple[Array, Array]:
    """The rotation and shift that bring `points` nearest to `onto` (Umeyama's, without the scale)."""
    U, _, Vt = np.linalg.svd((onto - onto.mean(0)).T @ (points - points.mean(0)))
    R = U @ np.diag([1, 1, np.linalg.det(U @ Vt)]) @ Vt
    return R, onto.mean(0) - R @ points.mean(0)


def evaluate(logs: dict[int, FlightLog], truths: dict[int, Truth]) -> Evaluation:
    """All aircraft share one alignment, so their disagreement counts as error.

    Initialising again starts a new frame, which gets an alignment of its own; `epochs` says how many.
    """
    comparisons = {index: found for index in truths if (found := _compare(logs[index], truths[index]))}
    geometries = {index: _geometry(index, logs, truths) for index in truths if len(truths) > 1}
    alignments, scale = _align(list(comparisons.values()))
    both = comparisons.values()
    drifts = _joined([_drift(each) for each in both])
    figures = TruthFigures(
        ate_m=_rms([each.error for each in both]),
        scale_error_pct=None if scale is None else 100 * abs(scale - 1),
        min_separation_m=min((_closest_m(a, b) for a, b in combinations(truths.values(), 2)), default=None),
        angle_deg=_angle(list(geometries.values())) if comparisons else Angle(None, None),
        drift_pct=100 * float(np.median(drifts)) if len(drifts) else None,
        baseline_error_m=_rms([_error_between(a, b) for a, b in combinations(both, 2)]),
        tilt_error_deg=_rms([np.degrees(_tilt_error(each)) for each in both]),
        nees=Nees(
            tilt=_mean([_tilt_nees(each) for each in both]),
            velocity=_mean([_velocity_nees(each) for each in both]),
            relative_position=_mean([_relative_nees(each, truths) for each in both]),
        ),
        epochs=len(alignments),
    )
    return Evaluation(figures, comparisons, alignments, geometries)


def interpolate(t_ns: Array, known_ns: Array, values: Array) -> Array:
    t, known = t_ns - known_ns[0], known_ns - known_ns[0]
    return np.column_stack([np.interp(t, known, column) for column in values.T])


def within(t_ns: Array, known_ns: Array) -> Array:
    return (t_ns >= known_ns[0]) & (t_ns <= known_ns[-1])


def _world_ns(truth: Truth, t_ns: Array) -> Array:
    offsets = truth.world_t_ns - truth.t_ns
    changes = interpolate(t_ns, truth.t_ns, (offsets - offsets[0])[:, None])[:, 0]
    return t_ns + offsets[0] + np.rint(changes).astype(np.int64)


def _true_rotation(truth: Truth, t_ns: Array) -> Rotation:
    known_ns, rows = np.unique(truth.t_ns - truth.t_ns[0], return_index=True)
    return Slerp(known_ns, Rotation.from_quat(truth.q_WS[rows]))(t_ns - truth.t_ns[0])


def _compare(log: FlightLog, truth: Truth) -> Comparison | None:
    first_ns, last_ns = int(truth.t_ns[0]), int(truth.t_ns[-1])
    motions = [
        each
        for each in log[Motion]
        if first_ns <= each.t_ns <= last_ns and np.isfinite(each.p_WS + each.q_WS).all()
    ]
    if len(motions) < 3:
        return None
    t_ns = np.array([each.t_ns for each in motions])
    return Comparison(
        log=log,
        truth=truth,
        motions=motions,
        t_ns=t_ns,
        epoch=np.array([each.epoch for each in motions]),
        p=np.array([each.p_WS for each in motions]),
        R=Rotation.from_quat([each.q_WS for each in motions]),
        true_p=interpolate(t_ns, truth.t_ns, truth.p_WS),
        true_R=_true_rotation(truth, t_ns),
        error=np.zeros((len(motions), 3)),
    )


def _align(comparisons: list[Comparison]) -> tuple[dict[int, tuple[Array, Array]], float | None]:
    """Fill in the errors. Also returns the factor by which the estimate would best be scaled."""
    alignments, along, spread = {}, 0.0, 0.0
    for epoch in sorted({epoch for each in comparisons for epoch in each.epoch.tolist()}):
        points = np.vstack([each.p[each.epoch == epoch] for each in comparisons])
        onto = np.vstack([each.true_p[each.epoch == epoch] for each in comparisons])
        alignments[epoch] = R, shift = rigid_alignment(points, onto)
        centred = (points - points.mean(0)) @ R.T
        along += float(np.sum(centred * (onto - onto.mean(0))))
        spread += float(np.sum(centred**2))
        for each in comparisons:
            rows = each.epoch == epoch
            each.error[rows] = each.p[rows] @ R.T + shift - each.true_p[rows]
    return alignments, along / spread if spread > 0 else None


def _drift(each: Comparison) -> Array:
    """The error of each leg, seen from the pose at its start, over its length."""
    travelled = np.r_[0, np.cumsum(np.linalg.norm(np.diff(each.true_p, axis=0), axis=1))]
    ends = np.searchsorted(travelled, travelled + DRIFT_LEG_M)
    starts = np.flatnonzero(ends < len(ends))
    starts = starts[each.epoch[starts] == each.epoch[ends[starts]]]
    if not len(starts):
        return np.empty(0)
    estimated = each.R[starts].apply(each.p[ends[starts]] - each.p[starts], inverse=True)
    true = each.true_R[starts].apply(each.true_p[ends[starts]] - each.true_p[starts], inverse=True)
    return np.linalg.norm(estimated - true, axis=1) / DRIFT_LEG_M


def _error_between(a: Comparison, b: Comparison) -> Array:
    """The error in the vector from one aircraft to the other, while both have a pose in one frame."""
    a_ns, b_ns = _world_ns(a.truth, a.t_ns), _world_ns(b.truth, b.t_ns)
    after = np.clip(np.searchsorted(b_ns, a_ns), 1, len(b_ns) - 1)
    together = within(a_ns, b_ns) & (b_ns[after] - b_ns[after - 1] < 0.5e9)
    together &= (b.epoch[after] == a.epoch) & (b.epoch[after - 1] == a.epoch)
    return (interpolate(a_ns, b_ns, b.error) - a.error)[together]


def _closest_m(a: Truth, b: Truth) -> float:
    both = within(a.world_t_ns, b.world_t_ns)
    between = interpolate(a.world_t_ns[both], b.world_t_ns, b.p_WS) - a.p_WS[both]
    return float(np.linalg.norm(between, axis=1).min(initial=np.inf))


def _geometry(index: int, logs: dict[int, FlightLog], truths: dict[int, Truth]) -> Geometry:
    """From the true depth where the bench gives it. A recording has none, so there from the estimate's."""
    truth, log = truths[index], logs[index]
    t_ns, depth_m = truth.t_ns, truth.depth_m
    if not depth_m.any():
        t_ns = np.array([each.t_ns for each in log[Motion]], np.int64)
        depth_m = np.array([each.depth_m for each in log[Motion]])
    known = (depth_m > 0) & within(t_ns, truth.t_ns)
    t_ns, depth_m = t_ns[known], depth_m[known]
    world_ns = _world_ns(truth, t_ns)

    def camera(of: int) -> Array:
        true = truths[of]
        lever = Rotation.from_quat(true.q_WS).apply(logs[of].header.rig.T_SC[:3, 3])
        return interpolate(world_ns, true.world_t_ns, true.p_WS + lever)

    own = camera(index)
    baseline_m = np.min(
        [np.linalg.norm(camera(peer) - own, axis=1) for peer in truths if peer != index], axis=0
    )
    latest = np.searchsorted([each.t_ns for each in log[Formation]], t_ns, side="right")
    target_deg = np.array([np.nan, *(each.target_angle_deg for each in log[Formation])])[latest]
    return Geometry(t_ns, baseline_m, depth_m, target_deg)


def _angle(geometries: list[Geometry]) -> Angle:
    angle = _joined([each.angle_deg for each in geometries])
    target = _joined([each.target_deg for each in geometries])
    if (held := np.isfinite(target)).any():
        return Angle(float(np.median(angle[held])), float(np.percentile(np.abs(angle - target)[held], 95)))
    return Angle(float(np.median(angle)) if len(angle) else None, None)


def _tilt_error(each: Comparison) -> Array:
    """The turn about W's x and y axes that would take the estimate to the truth."""
    up = (each.R * each.true_R.inv()).apply(_UP)
    return np.column_stack([up[:, 1], -up[:, 0]])


def _heading(each: Comparison) -> Rotation:
    """From the truth's axes to W's at each instant: no sensor shows heading, so its drift is no error."""
    q = (each.R * each.true_R.inv()).as_quat()
    return Rotation.from_rotvec(2 * np.arctan2(q[:, 2:3], q[:, 3:4]) * _UP)


def _nees(errors: Array, covariances: Sequence[list[float]]) -> Array:
    """For each degree of freedom. A covariance of zero, which claims the impossible, scores very high."""
    size = errors.shape[1]
    P = np.reshape(covariances, (-1, 3, 3))[:, :size, :size] + 1e-18 * np.eye(size)
    return np.sum(errors * np.linalg.solve(P, errors[..., None])[..., 0], axis=1) / size


def _tilt_nees(each: Comparison) -> Array:
    return _nees(_tilt_error(each), [motion.rotation_covariance for motion in each.motions])


def _velocity_nees(each: Comparison) -> Array:
    if each.truth.v_W is None:
        return np.empty(0)
    true = _heading(each).apply(interpolate(each.t_ns, each.truth.t_ns, each.truth.v_W))
    errors = np.array([motion.v_W for motion in each.motions]) - true
    return _nees(errors, [motion.velocity_covariance for motion in each.motions])


def _relative_nees(each: Comparison, truths: dict[int, Truth]) -> Array:
    scores = []
    for index, truth in truths.items():
        seen = [
            (row, peer) for row, one in enumerate(each.motions) for peer in one.peers if peer.peer == index
        ]
        if seen:
            rows, peers = [row for row, _ in seen], [peer for _, peer in seen]
            world_ns = _world_ns(each.truth, np.array([peer.t_ns for peer in peers]))
            true = interpolate(world_ns, truth.world_t_ns, truth.p_WS) - each.true_p[rows]
            errors = np.array([peer.p_WS for peer in peers]) - each.p[rows] - _heading(each)[rows].apply(true)
            scores.append(_nees(errors, [peer.relative_covariance for peer in peers]))
    return _joined(scores)


def _joined(series: list[Array]) -> Array:
    return np.concatenate(series) if series else np.empty(0)


def _mean(series: list[Array]) -> float | None:
    values = _joined(series)
    return float(values.mean()) if len(values) else None


def _rms(series: list[Array]) -> float | None:
    mean_square = _mean([np.sum(vectors**2, axis=1) for vectors in series])
    return None if mean_square is None else mean_square**0.5
