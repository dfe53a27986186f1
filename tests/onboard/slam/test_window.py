from dataclasses import replace

import numpy as np
import pytest

from hil.experiments.synthetic_window import synthetic_window
from onboard.slam.geometry import pose, rotation
from onboard.slam.messages import Evidence, Ranges
from onboard.slam.rig import Lens, Rig
from onboard.slam.window.calibration import PRIOR_SIGMAS, Calibrator
from onboard.slam.window.cholesky import solve_banded, solve_dense
from onboard.slam.window.elimination import GROUP_SIZE
from onboard.slam.window.imu_terms import TRUSTED_SQUARE
from onboard.slam.window.prior import InheritedForce, Prior, PriorTerm, Pull, marginalise
from onboard.slam.window.ranges import place_on_splines
from onboard.slam.window.reprojection import LensModel
from onboard.slam.window.solver import Objective, minimise
from onboard.slam.window.variables import FIRST_BIAS
from tests.onboard.slam.numeric import assert_close, jacobian

WINDOW = synthetic_window(keyframes=5, points=24)
NO_POINT_STEPS = np.zeros((24, 3))


def away_from_the_optimum():
    """With every calibration parameter and bias away from zero, where mistakes would hide."""
    x, random = WINDOW.guess, np.random.default_rng(0)
    return x.plus(random.normal(0, 0.01, x.size), NO_POINT_STEPS)


def normal_equations(term, x):
    H, g = np.zeros((x.size, x.size)), np.zeros(x.size)
    assert term.linearise(x, H, g) == pytest.approx(term.cost(x))
    return H, g


def test_the_imu_jacobians():
    x = away_from_the_optimum()

    def errors(step):
        return (WINDOW.imu.errors(x.plus(step, NO_POINT_STEPS)) * np.sqrt(weights)).ravel()

    weights = np.minimum(1, TRUSTED_SQUARE / np.sum(WINDOW.imu.errors(x) ** 2, axis=1, keepdims=True))

    J, (H, g) = jacobian(errors, x.size), normal_equations(WINDOW.imu, x)
    scale = np.maximum(np.linalg.norm(J, axis=0), 1e-9)  # so that the small columns are tested too
    assert_close(H / np.outer(scale, scale), J.T @ J / np.outer(scale, scale))
    assert_close(g / scale, errors(np.zeros(x.size)) @ J / scale)


@pytest.mark.parametrize("name", ["ranges", "pull"])
def test_a_terms_gradient_is_that_of_its_cost(name):
    x, rows = away_from_the_optimum(), np.array([1, 7])
    far = pose.plus(x.poses[rows], np.full((2, 6), 0.4))
    term = WINDOW.ranges if name == "ranges" else Pull(rows, far, np.full((2, 6), 0.1), np.arange(1.0, 7))
    assert_close(
        normal_equations(term, x)[1], jacobian(lambda d: term.cost(x.plus(d, NO_POINT_STEPS)), x.size)
    )


@pytest.mark.parametrize("part", ["own", "force"])
def test_the_priors_gradient_is_that_of_its_cost(part):
    x, rows, random = WINDOW.guess, np.array([0, 6]), np.random.default_rng(0)
    root = random.normal(size=(31, 31))
    at = WINDOW.truth.poses[rows], x.motions[0] + 0.1, x.calibration - 0.1
    term = PriorTerm(Prior([0, 1], *at, root @ root.T, *random.normal(size=(2, 31))), rows)
    term = InheritedForce(term) if part == "force" else term
    numeric = jacobian(lambda d: term.cost(x.plus(d, NO_POINT_STEPS)), x.size)
    assert_close(normal_equations(term, x)[1], numeric, 1e-3)


@pytest.mark.parametrize("points", [24, 2 * GROUP_SIZE + 5])
def test_the_schur_complement_equals_plain_elimination(points):
    window = synthetic_window(keyframes=5, points=points)
    random, seen = np.random.default_rng(1), window.reprojection.observations
    x = replace(window.guess, lenses=random.normal(0, 1e-4, (2, 8)))
    lens = LensModel(
        np.repeat([0, 1], 5), random.normal(0, 1e-4, (10, 8)), random.normal(size=(len(seen), 2, 8))
    )
    term, size = replace(window.reprojection, lens_model=lens), x.first_motion

    def errors(step):
        moved = x.plus(np.r_[step[:size], np.zeros(x.size - size)], step[size:].reshape(-1, 3))
        T = moved.poses[seen.pose]
        in_camera = np.einsum("nji,nj->ni", T[:, :3, :3], moved.points[seen.point] - T[:, :3, 3])
        changes = (moved.lenses[lens.slots] - lens.assumed)[seen.pose]
        rays = seen.rays + np.einsum("nik,nk->ni", lens.jacobians, changes)
        return (in_camera[:, :2] / in_camera[:, 2:] - rays) / seen.sigmas[:, None]

    r = errors(np.zeros(size + x.points.size))
    root = np.repeat(1 + (r**2).sum(axis=1) / 2.5**2, 2) ** -0.5
    J = jacobian(lambda step: errors(step).ravel(), size + x.points.size) * root[:, None]
    full_H, full_g = (
        J.T @ J + np.diag(np.r_[np.zeros(size), np.repeat(term.damping, 3)]),
        (r.ravel() * root) @ J,
    )
    gain = np.linalg.solve(full_H[size:, size:], np.c_[full_H[size:, :size], full_g[size:]])
    H, g = np.zeros((x.size, x.size)), np.zeros(x.size)
    _, eliminated = term.linearise(x, H, g)
    assert_close(H[:size, :size], full_H[:size, :size] - full_H[:size, size:] @ gain[:, :-1])
    assert_close(g[:size], full_g[:size] - full_H[:size, size:] @ gain[:, -1])
    step = np.random.default_rng(0).normal(0, 1e-3, x.size)
    assert_close(eliminated.point_steps(step).ravel(), -gain @ np.r_[step[:size], 1])


@pytest.mark.parametrize("free_calibration", [False, True])
def test_a_long_window_solved_as_a_band_takes_the_step_that_it_takes_whole(free_calibration):
    window = synthetic_window(keyframes=50, points=300)
    x, linearised = window.guess, window.objective.linearise(window.guess)
    free = x.size if free_calibration else x.first_calibration
    H, right, ridge = linearised.H, -linearised.g[:free], np.full(free, 1e-3)
    banded = solve_banded(H, right, ridge, x.columns_by_time())
    assert_close(banded, solve_dense(H[:free, :free], right, ridge), 1e-4)


def test_equations_that_are_not_positive_definite_are_refused():
    H, right, ridge = np.array([[1.0, 2.0], [2.0, 1.0]]), np.ones(2), np.zeros(2)
    with pytest.raises(np.linalg.LinAlgError):
        solve_dense(H, right, ridge)
    with pytest.raises(np.linalg.LinAlgError):
        solve_banded(H, right, ridge, np.arange(2))


def test_a_loose_unknown_that_rounding_has_left_below_zero_is_no_fault():
    """As in a landing's last metre, where a peer's keyframe shares too few points to be fixed."""
    H, g = np.diag([1e10, -3e-6, 4.0]), np.array([2e10, 0.0, 4.0])
    H[0, 2] = H[2, 0] = 1e5
    reduced, gradient = marginalise(H, g, removed=np.arange(2), kept=np.array([2]))
    assert_close(reduced, [[3.0]], 1e-6)
    assert_close(gradient, [4.0 - 2e5], 1e-3)
    assert_close(solve_banded(H, H[:, 0], np.zeros(3), np.arange(3)), [1.0, 0.0, 0.0], 1e-6)


def test_nothing_but_the_anchor_knows_position_or_heading():
    x = WINDOW.guess
    H = (
        Objective(replace(WINDOW.reprojection, damping=np.full(24, 1e-12)), [WINDOW.ranges, WINDOW.imu])
        .linearise(x)
        .H
    )
    shift, turn, up = np.zeros(x.size), np.zeros(x.size), np.array([0, 0, 1.0])
    shift[: x.first_motion] = np.tile([0, 0, 0, 1, 2, 3], 10)
    turn[: x.first_motion] = np.c_[np.tile(up, (10, 1)), np.cross(up, x.poses[:, :3, 3])].ravel()
    turn[x.first_motion : x.first_calibration] = np.c_[
        np.cross(up, x.motions[:, :3]), np.zeros((5, 6))
    ].ravel()
    assert abs(shift @ H @ shift) < 1e-3
    assert abs(turn @ H @ turn) < 1e-3


def test_our_solver_finds_the_optimum_that_ceres_finds():
    pytest.importorskip("pyceres", reason="pyceres has no wheel for this platform")
    from hil.experiments.ceres_reference import solve_with_ceres

    theirs, their_cost, _ = solve_with_ceres(WINDOW, iterations=60)
    ours = minimise(WINDOW.objective, WINDOW.guess, iterations=60, tolerance=1e-13)
    assert their_cost < WINDOW.objective.cost(WINDOW.guess) / 10
    assert WINDOW.objective.cost(ours) == pytest.approx(their_cost, rel=1e-7)
    assert np.abs(pose.minus(ours.poses, theirs.poses)).max() < 1e-4
    assert np.abs(ours.points - theirs.points).max() < 1e-3


def test_marginalising_leaves_the_mean_and_covariance_of_the_rest():
    random = np.random.default_rng(0)
    root, g, removed, kept = (
        random.normal(size=(12, 20)),
        random.normal(size=12),
        np.array([0, 5, 6]),
        np.array([1, 2, 3, 4, 7, 8, 9, 10, 11]),
    )
    H, reduced = marginalise(root @ root.T, g, removed, kept)
    assert_close(np.linalg.solve(H, reduced), np.linalg.solve(root @ root.T, g)[kept], 1e-5)
    assert_close(np.linalg.inv(H), np.linalg.inv(root @ root.T)[np.ix_(kept, kept)], 1e-5)


def test_a_large_turn_of_the_whole_window_does_not_stretch_it():
    x, turn = WINDOW.truth, np.array([0.1, -0.05, 0.02])
    step, centre = np.zeros(x.size), x.poses[0, :3, 3]
    step[: x.first_lens] = np.c_[np.tile(turn, (10, 1)), np.cross(turn, x.poses[:, :3, 3] - centre)].ravel()
    turned = x.plus(step, np.cross(turn, x.points - centre))
    assert WINDOW.reprojection.cost(turned) == pytest.approx(WINDOW.reprojection.cost(x))


def visual_prior():
    """What the images alone say of the poses, which is nothing of their place, attitude or scale."""
    x = WINDOW.truth
    H, g = normal_equations_of_images(x)
    columns = np.ix_(*[x.columns(np.arange(10), 0, calibration=True)] * 2)
    return Prior(
        list(range(10)), x.poses, x.motions[0], x.calibration, H[columns], g[columns[1][0]], 0 * g[:79]
    )


def normal_equations_of_images(x):
    linearised = Objective(replace(WINDOW.reprojection, damping=np.full(24, 1e-12)), []).linearise(x)
    return linearised.H, linearised.g


def test_a_prior_learns_nothing_of_tilt_or_scale_from_being_turned_and_scaled():
    prior = visual_prior()
    poses = pose.make(rotation.exp(np.array([0.05, -0.03, 0.02])), np.ones(3)) @ prior.poses
    poses[:, :3, 3] *= 1.04
    poses = pose.plus(poses, np.random.default_rng(0).normal(0, 1e-4, (10, 6)))
    carried = prior.carried_to(poses, prior.motion, prior.calibration)
    N = carried.gauge_directions()
    assert np.abs(N.T @ prior.H @ N).max() > 1e4
    assert np.abs(N.T @ carried.H @ N).max() < 0.01
    assert np.abs(carried.g @ N).max() < 0.01


def test_a_prior_carried_a_short_way_keeps_its_optimum():
    prior, random = visual_prior(), np.random.default_rng(0)
    prior, step = replace(prior, H=prior.H + 100 * np.eye(79)), random.normal(0, 1e-6, 79)
    at = (
        pose.plus(prior.poses, step[:60].reshape(-1, 6)),
        prior.motion + step[60:69],
        prior.calibration + step[69:],
    )
    carried = prior.carried_to(*at)
    assert_close(carried.g - prior.g, prior.H @ step, 1e-3)


def test_loosening_a_prior_adds_to_its_covariance_and_keeps_its_mean():
    root, g, direction = np.split(np.random.default_rng(0).normal(size=(22, 12)), [20, 21])
    prior = replace(visual_prior(), H=root.T @ root, g=g[0], force=g[0])
    loose = prior.loosened(direction[0], 0.3)
    assert_close(np.linalg.inv(loose.H), np.linalg.inv(prior.H) + 0.3 * direction.T @ direction)
    assert_close(np.linalg.solve(loose.H, loose.g), np.linalg.solve(prior.H, prior.g))


def test_a_range_is_used_only_between_near_keyframes_of_both_aircraft():
    knots_s, aircraft = [0, 1, 2, 3, 4, 0.5, 1.5, 3.5, 2.5], np.array([0] * 5 + [1] * 3 + [-1])
    times_s, peers = np.array([0.2, 1.0, 1.0, 2.4, 3.8]), np.array([1, 1, 2, 1, 1])
    ranges = Ranges((times_s * 1e9).astype(np.int64), peers, np.ones(5))
    placed = place_on_splines(ranges, 0, aircraft, (np.array(knots_s) * 1e9).astype(np.int64))
    assert placed.source.tolist() == [1]


def test_ranges_are_still_used_where_one_of_a_hovering_peers_keyframes_is_lost():
    own_s, peer_s = [0.0, 0.6, 1.2, 1.8, 2.4], [0.0, 0.6, 1.85, 2.45]
    knots_ns, aircraft = (np.array(own_s + peer_s) * 1e9).astype(np.int64), np.array([0] * 5 + [1] * 4)
    ranges = Ranges(np.array([900_000_000, 1_500_000_000]), np.ones(2, int), np.ones(2))
    assert place_on_splines(ranges, 0, aircraft, knots_ns).source.tolist() == [0, 1]


@pytest.mark.parametrize(("offset_s", "released"), [(0.0, False), (0.01, True)])
def test_a_wrong_time_offset_makes_a_doubtful_camera_rotation_believable(offset_s, released):
    calibrator = Calibrator(Rig(Lens((8, 8), (1, 1, 4, 4), "radtan", ()), np.eye(4)), enabled=True)
    means, sigmas = np.zeros(len(PRIOR_SIGMAS)), PRIOR_SIGMAS.copy()
    means[2:FIRST_BIAS], sigmas[:FIRST_BIAS] = (0.009, offset_s), (0.003, 0.003, 0.003, 0.001)
    calibrator.observe(means, np.diag(sigmas**2))
    for _ in range(10):
        calibrator.step()
    assert calibrator.values[2] == pytest.approx(0.009 * released)


@pytest.mark.parametrize(
    ("mean", "sigma", "peer", "applied"),
    [
        (0.3, 0.2, None, 0.0),
        (0.3, 0.02, None, 0.3),
        (0.02, 0.001, None, 0.0),
        (0.3, 0.1, None, 0.0),
        (0.3, 0.1, 94, 0.309),
    ],
    ids=["unobservable", "shown", "negligible", "doubtful", "doubtful but confirmed by the peer"],
)
def test_a_range_bias_is_applied_only_once_the_flight_shows_it(mean, sigma, peer, applied):
    calibrator = Calibrator(Rig(Lens((8, 8), (1, 1, 4, 4), "radtan", ()), np.eye(4)), enabled=True)
    means, sigmas = np.zeros(len(PRIOR_SIGMAS)), PRIOR_SIGMAS.copy()
    means[FIRST_BIAS + 1], sigmas[FIRST_BIAS + 1] = mean, sigma
    calibrator.observe(means, np.diag(sigmas**2))
    calibrator.receive(1, Evidence(peer, 30.0) if peer else Evidence())
    history = [calibrator.step() or calibrator.report().range_bias_m[1] for _ in range(30)]
    assert history[-1] == pytest.approx(applied, abs=1e-3)
    assert np.abs(np.diff([0, *history])).max() < 0.05
