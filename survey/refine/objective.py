"""The centralised objective over all keyframes of all aircraft, a few seconds at a time."""

from bisect import bisect_left
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, combinations, pairwise

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from onboard.slam.geometry.lens import LENS_SIGMAS, LENS_SIZE, LensInUse
from onboard.slam.inertial.preintegration import preintegrate
from onboard.slam.mapping.keyframe import Inertial
from onboard.slam.messages import Ranges
from onboard.slam.window.calibration import PRIOR_SIGMAS
from onboard.slam.window.ranges import RangeTerm, SplineRanges, place_on_splines
from onboard.slam.window.variables import FIRST_BIAS, TIME_OFFSET
from survey.flight import Aircraft, Flight
from survey.refine.costs import ClusterCost, ImuCost, PriorCost, RangeCost, Section, Term
from survey.refine.ties import Cluster
from survey.refine.wander import Residuals

_KEYFRAMES_FOR_EACH_SECTION, _KEYFRAMES_FOR_EACH_RANGE_COST = 32, 4
_SPLINE_REACH_NS = 3_000_000_000  # two keyframes and more
# Nothing measured fixes a piece's heading or place, so its first pose keeps those that it had live.
_GAUGE_SIGMAS = np.array([0.1, 0.1, 1e-4, 1e-3, 1e-3, 1e-3])
_FIRST_MOTION_SIGMAS = np.repeat([100.0, 0.1, 0.3], 3)
_HELD_BIAS_SIGMA_M = np.array([1e-6])


class Objective:
    """Its unknowns are one vector, `x`. Without `range_bias`, the ranges are taken to be as calibrated."""

    def __init__(self, flight: Flight, range_bias: bool) -> None:
        self._flight, self._range_bias = flight, range_bias
        keyframes = flight.keyframes
        self.x = np.empty(0)
        self._steps = self._add_unknowns(np.zeros((len(keyframes), 6)))
        self._motions = self._add_unknowns(keyframes.motion)
        self._calibrations = {n: self._add_unknowns(each.calibration) for n, each in flight.aircraft.items()}
        self._lenses = {n: self._add_unknowns(each.lens_correction) for n, each in flight.aircraft.items()}
        self._biases = {
            pair: self._add_unknowns(np.array([flight.range_bias_m.get(pair, 0.0) * range_bias]))
            for pair in combinations(sorted(flight.aircraft), 2)
        }
        self._ranged: set[tuple[int, int]] = set()
        self._times_ns = np.array(
            [flight.owner(k).recording.clock.shared_ns(flight.imu_time_ns(k)) for k in range(len(keyframes))]
        )

    def _add_unknowns(self, values: Array) -> Array:
        """Returns their columns, in their shape."""
        columns = len(self.x) + np.arange(values.size).reshape(values.shape)
        self.x = np.append(self.x, values)
        return columns

    def apply(self) -> None:
        """Move the flight to `x`."""
        flight, x = self._flight, self.x
        flight.keyframes.T_WC = pose.plus(flight.keyframes.T_WC, x[self._steps])
        flight.keyframes.motion = x[self._motions]
        for index, aircraft in flight.aircraft.items():
            aircraft.calibration = x[self._calibrations[index]]
            aircraft.correct_lens(x[self._lenses[index]])
        flight.range_bias_m = {
            pair: x[self._biases[pair]].item() if self._range_bias else 0.0 for pair in sorted(self._ranged)
        }

    def sections(self, clusters: Iterable[Cluster], widening: float) -> Iterator[Section]:
        """Every term once, in order of time, as the clusters must be."""
        flight, times_ns, links = self._flight, self._times_ns, self._flight.links()
        priors = list(self._keyframe_priors())
        terms = list(self._calibration_priors())  # these go into the first section
        waiting = iter(clusters)
        cluster = next(waiting, None)
        edges_ns = np.unique(np.sort(times_ns)[::_KEYFRAMES_FOR_EACH_SECTION]).tolist()
        for from_ns, to_ns in pairwise([*edges_ns, int(times_ns.max()) + 1]):
            inside = (times_ns >= from_ns) & (times_ns < to_ns)
            terms += [prior for k, prior in priors if inside[k]]
            terms += map(self._imu_term, links[inside[links]])
            for aircraft in flight.aircraft.values():
                terms += self._range_terms(aircraft, from_ns, to_ns)
            while cluster and times_ns[cluster.keyframes[0]] < to_ns:
                terms.append(self._cluster_term(cluster, widening))
                cluster = next(waiting, None)
            if terms:
                yield terms
                terms = []

    def range_residuals(self) -> Iterator[Residuals]:
        """As the flight stands, before any solving."""
        pairs = {columns.item(): pair for pair, columns in self._biases.items()}
        for cost, columns in chain.from_iterable(self.sections([], 1.0)):
            if isinstance(cost, RangeCost):
                # The poses' steps are the first unknowns, so their columns name the keyframes.
                t_s = self._flight.keyframes.t_s[columns[:-1] // 6].mean()
                yield pairs[columns[-1]], t_s, cost.range_errors(self.x[columns[-1]])

    def _calibration_priors(self) -> Iterator[Term]:
        for index, aircraft in self._flight.aircraft.items():
            yield Term(PriorCost(aircraft.nominal, PRIOR_SIGMAS[:FIRST_BIAS]), self._calibrations[index])
            yield Term(PriorCost(np.zeros(LENS_SIZE), LENS_SIGMAS), self._lenses[index])
        sigma_m = PRIOR_SIGMAS[-1:] if self._range_bias else _HELD_BIAS_SIGMA_M
        for columns in self._biases.values():
            yield Term(PriorCost(np.zeros(1), sigma_m), columns)

    def _keyframe_priors(self) -> Iterator[tuple[int, Term]]:
        keyframes, links = self._flight.keyframes, self._flight.links()
        for k in np.setdiff1d(links, links + 1):
            yield k, Term(PriorCost(np.zeros(9), _FIRST_MOTION_SIGMAS), self._motions[k])
        for piece in np.unique(keyframes.piece):
            k = int(np.argmin(np.where(keyframes.piece == piece, keyframes.t_s, np.inf)))
            yield k, Term(PriorCost(np.zeros(6), _GAUGE_SIGMAS), self._steps[k])

    def _cluster_term(self, cluster: Cluster, widening: float) -> Term:
        team, keyframes, rows = self._flight.aircraft, self._flight.keyframes, cluster.keyframes
        owners, slots = np.unique(keyframes.aircraft[rows], return_inverse=True)
        lenses = [LensInUse(team[index].camera, team[index].lens_correction) for index in owners]
        columns = np.concatenate([self._steps[rows].ravel(), *(self._lenses[index] for index in owners)])
        return Term(ClusterCost(keyframes.T_WC[rows], cluster, lenses, slots, widening), columns)

    def _imu_term(self, k: int) -> Term:
        """From keyframe k to the next."""
        flight, both = self._flight, slice(k, k + 2)
        owner, bias = flight.owner(k), flight.keyframes.motion[k, 3:]
        times_ns = flight.imu_time_ns(k), flight.imu_time_ns(k + 1)
        measured = preintegrate(owner.imu.span(*times_ns), bias.copy())
        offset_s = float(owner.calibration[TIME_OFFSET])
        first, second = (
            Inertial(offset_s, owner.imu.rate(t_ns) - bias[:3], np.empty(0), measured) for t_ns in times_ns
        )
        calibration = self._calibrations[owner.recording.index]
        columns = np.r_[self._steps[both].ravel(), self._motions[both].ravel(), calibration]
        return Term(ImuCost(flight.keyframes.T_WC[both], (first, second), owner.rig.T_SC), columns)

    def _range_terms(self, aircraft: Aircraft, from_ns: int, to_ns: int) -> Iterator[Term]:
        keyframes, times_ns, own = self._flight.keyframes, self._times_ns, aircraft.recording.index
        ranges = _measured(aircraft, from_ns, to_ns)
        near = np.flatnonzero((times_ns > from_ns - _SPLINE_REACH_NS) & (times_ns < to_ns + _SPLINE_REACH_NS))
        team = self._flight.aircraft
        p_CU = {n: pose.apply(pose.inverse(each.T_SC), each.rig.uwb.p_SU) for n, each in team.items()}
        for piece in np.unique(keyframes.piece[near]):
            knots = near[keyframes.piece[near] == piece]
            for batch in _batches(place_on_splines(ranges, own, keyframes.aircraft[knots], times_ns[knots])):
                used, poses = np.unique(batch.poses, return_inverse=True)
                rows, peer = knots[used], int(batch.peer[0])
                antennas = np.array([p_CU[index] for index in keyframes.aircraft[rows]])
                term = RangeTerm(
                    replace(batch, poses=poses.reshape(-1, 8)),
                    antennas,
                    aircraft.rig.uwb.noise_m,
                    self._flight.range_weight,
                )
                pair = min(own, peer), max(own, peer)
                self._ranged.add(pair)
                columns = np.r_[self._steps[rows].ravel(), self._biases[pair]]
                yield Term(RangeCost(keyframes.T_WC[rows], term), columns)


def _measured(aircraft: Aircraft, from_ns: int, to_ns: int) -> Ranges:
    """An aircraft's sound ranges between two times, all on the shared clock."""
    recording, clock = aircraft.recording, aircraft.recording.clock
    first, end = (
        bisect_left(recording.ranges, t_ns, key=lambda each: clock.shared_ns(each.t_ns))
        for t_ns in (from_ns, to_ns)
    )
    samples = [s for s in recording.ranges[first:end] if 0 < s.range_m < np.inf and s.peer != recording.index]
    return Ranges(
        np.array([clock.shared_ns(each.t_ns) for each in samples], np.int64),
        np.array([each.peer for each in samples], np.int64),
        np.array([aircraft.rig.uwb.corrected(each.range_m) for each in samples]),
    )


def _batches(ranges: SplineRanges) -> Iterator[SplineRanges]:
    for peer in np.unique(ranges.peer):
        theirs = ranges[ranges.peer == peer]
        edges = np.flatnonzero(np.diff(theirs.poses[:, 1] // _KEYFRAMES_FOR_EACH_RANGE_COST)) + 1
        yield from (theirs[rows] for rows in np.split(np.arange(len(theirs)), edges))
