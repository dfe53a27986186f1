from dataclasses import replace

import cv2
import numba
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, View, rays_and_depths
from onboard.slam.geometry.triangulation import ray_jacobians, ray_noise
from onboard.slam.inertial.buffer import ImuSpan
from onboard.slam.mapping.corners import find_corners
from onboard.slam.mapping.seeds import make_seeds
from onboard.slam.rig import Lens
from onboard.slam.tracking import flow, patches, ransac
from onboard.slam.tracking.ekf import LARGEST_ACCEL_BIAS, POSE, Filter
from onboard.slam.tracking.follower import Follower
from onboard.slam.tracking.pyramid import Pyramid, noise_of
from tests.onboard.slam.numeric import assert_close, jacobian

FOCAL, HEIGHT_M = 400.0, 40.0
CAMERA = Camera.of(Lens((640, 400), (FOCAL, FOCAL, 320, 200), "radtan", (0, 0, 0, 0)))
CLEAR = patches.all_clear((400, 640))
DOWN = np.diag([1.0, -1.0, -1.0])


def some_filter(random):
    root = random.normal(0, 0.05, (17, 17))
    R_MS, R_WM = rotation.exp(random.normal(size=3)), rotation.exp(np.array([0.02, -0.03, 0]))
    return Filter(
        0, R_MS, random.normal(size=3), random.normal(0, 5, 3), random.normal(0, 0.1, 6), root @ root.T, R_WM
    )


def minus(a, b):
    tilt, turn = rotation.log(a.R_WM @ b.R_WM.T)[:2], rotation.log(a.R_MS @ b.R_MS.T)
    return np.r_[tilt, turn, a.p_MS - b.p_MS, a.v_S - b.v_S, a.bias - b.bias]


def test_the_filters_covariance_moves_as_its_state_does():
    random = np.random.default_rng(0)
    state, readings = some_filter(random), random.normal([0.5, -1, 2, 1, -2, 9.0], 0.3, (10, 6))
    span = ImuSpan(np.full(10, 0.005), readings, np.zeros(4))
    base = state.propagated(1, span)
    F = jacobian(lambda d: minus(state.plus(d, state.covariance).propagated(1, span), base), 17)
    assert_close(base.covariance, F @ state.covariance @ F.T)


def test_the_update_is_the_textbook_kalman_update():
    random = np.random.default_rng(1)
    state, H, errors = some_filter(random), np.zeros((30, 17)), random.normal(size=30)
    H[:, POSE] = J = random.normal(size=(30, 6))
    gain = state.covariance @ H.T @ np.linalg.inv(H @ state.covariance @ H.T + np.eye(30))
    updated = state.updated(J.T @ J, J.T @ errors)
    assert_close(minus(updated, state), -gain @ errors)
    assert_close(updated.covariance, (np.eye(17) - gain @ H) @ state.covariance)


def test_a_correction_of_the_map_changes_nothing_that_the_imu_predicts():
    state, T = (
        some_filter(np.random.default_rng(2)),
        pose.make(rotation.exp(np.array([0.02, 0.01, 0.3])), np.ones(3)),
    )
    span = ImuSpan(np.full(20, 0.005), np.tile([0.1, 0.2, 0, 0, 1, 9.0], (20, 1)), np.zeros(4))
    assert_close(state.moved(T).propagated(1, span).T_MS, T @ state.propagated(1, span).T_MS, 1e-10)


def test_whitening_counts_the_points_own_uncertainty():
    random = np.random.default_rng(3)
    points, rays, roots = (
        random.normal((0, 0, 30), 5, (5, 3)),
        random.normal(0, 0.1, (5, 2)),
        random.normal(size=(5, 3, 3)),
    )
    covariances, sigmas = roots @ roots.transpose(0, 2, 1), np.full(5, 0.01)
    errors, J, _ = ray_jacobians(np.eye(4), points, rays)
    weights = np.linalg.inv(ray_noise(J[:, :, 3:], covariances, sigmas))
    whitened = ransac.whitened_errors(np.eye(4), points, covariances, rays, sigmas)
    information, gradient = ransac.normal_equations(*whitened, np.ones(5, bool))
    assert_close(information, np.einsum("nia,nij,njb->ab", J, weights, J))
    assert_close(gradient, np.einsum("nia,nij,nj->a", J, weights, errors))
    P = np.diag(np.repeat([1e-4, 1.0], 3))
    innovation = J @ P @ J.transpose(0, 2, 1) + np.linalg.inv(weights)
    distances = [ransac.mahalanobis(*each, P) for each in zip(*whitened, strict=True)]
    assert_close(distances, np.einsum("ni,nij,nj->n", errors, np.linalg.inv(innovation), errors))


@pytest.mark.parametrize(("wrong", "found"), [(40, True), (100, False)])
def test_ransac_finds_the_pose_among_outliers_and_never_invents_one(wrong, found):
    random = np.random.default_rng(4)
    points = random.uniform((-20, -15, 35), (20, 15, 45), (100, 3))
    truth = pose.make(rotation.exp(np.array([0.01, -0.02, 0.01])), np.array([0.5, -0.3, 0.2]))
    rays = random.normal(rays_and_depths(truth, points)[0], 3e-4)
    rays[:wrong] += random.normal(0, 0.05, (wrong, 2))
    located = ransac.locate_camera(np.eye(4), points, np.zeros((100, 3, 3)), rays, np.full(100, 3e-4))
    assert located == pytest.approx(truth, abs=0.03) if found else located is None


def noise_ground():
    return cv2.resize(
        np.random.default_rng(5).uniform(40, 200, (300, 300)).astype(np.float32),
        (1200, 1200),
        None,
        0,
        0,
        cv2.INTER_CUBIC,
    )


def photograph(ground, turn=(0, 0, 0), place=(0, 0, 0), gain=1.0, spoil=lambda image: image):
    """Flat ground at z = 0, ten pixels to the metre."""
    T_WC = pose.make(rotation.exp(np.array(turn, float)) @ DOWN, np.add(place, (0, 0, HEIGHT_M)))
    rows, columns = np.mgrid[:400, :640]
    rays = np.stack([(columns - 320) / FOCAL, (rows - 200) / FOCAL, np.ones_like(rows)], -1) @ T_WC[:3, :3].T
    hits = 600 + 10 * (T_WC[:2, 3] - rays[..., :2] * T_WC[2, 3] / rays[..., 2:])
    image = gain * map_coordinates(ground, [hits[..., 1], hits[..., 0]], order=1, mode="mirror")
    return View(CAMERA, T_WC, np.zeros(3), np.zeros(3)), Pyramid.of(
        np.rint(spoil(image)).clip(0, 255).astype(np.uint8)
    )


def seeded(ground, guessed_z=0.0, **change):
    """Seeds at a guessed height, and where they really are."""
    view, image = photograph(ground, **change)
    corners = find_corners(image, CLEAR, np.empty((0, 2)), 80, np.random.default_rng(0))
    known = np.random.default_rng(0).uniform(-30, 30, (300, 3)) * (1, 1, 0)
    ids = np.arange(len(corners))
    seeds, truth = (
        make_seeds(view, image, corners, known + np.array([0, 0, z]), ids)[0] for z in (guessed_z, 0)
    )
    return seeds, replace(truth, covariance=truth.covariance * 1e-6)


def errors_px(view, sightings, truth):
    return FOCAL * np.linalg.norm(
        sightings.rays - rays_and_depths(view.T_WC, truth.position[sightings.ids])[0], axis=1
    )


@pytest.mark.parametrize("shape", [(480, 752), (97, 131), (33, 34)])
def test_the_pyramid_is_opencvs_to_the_last_bit(shape):
    image = np.random.default_rng(0).choice(np.array([0, 1, 77, 255], np.uint8), shape)
    expected = cv2.GaussianBlur(image, (3, 3), 0)
    for level in Pyramid.of(np.asfortranarray(image)).levels:
        assert np.array_equal(level, expected)
        expected = cv2.pyrDown(expected)


def test_sampling_is_plain_bilinear_interpolation():
    image, warp = noise_ground().astype(np.uint8), np.array([[1.1, 0.3, 50.2], [-0.2, 0.9, 70.7]])
    sampler, (y, x) = patches.Sampler.new(), np.mgrid[-6:7, -6:7].reshape(2, -1)
    numba.njit(patches.sample)(image, warp, sampler)
    expected = map_coordinates(image.astype(float), (warp @ [x, y, np.ones(len(x))])[::-1], order=1)
    assert_close(sampler.samples, expected, 1e-5)


@pytest.mark.parametrize(
    "change",
    [
        {"place": (7, 0, 0)},
        {"place": (0, 1, 10)},
        {"turn": (0.1, -0.1, 2.5)},
        {"place": (1, 2, 0), "gain": 0.3},
    ],
    ids=["peer", "higher", "turned", "dark"],
)
def test_patches_are_found_to_a_tenth_of_a_pixel_from_a_pose_that_is_a_pixel_wrong(change):
    _, truth = seeded(ground := noise_ground())
    view, image = photograph(ground, **change)
    believed = pose.plus(view.T_WC[None], np.array([[0, 0, 0, 0.08, -0.06, 0]]))[0]
    sightings = flow.sight(view._replace(T_WC=believed), image, CLEAR, truth)
    assert len(sightings) > 40
    assert np.sqrt(np.mean(errors_px(view, sightings, truth) ** 2)) < 0.1


def test_a_seed_at_the_wrong_depth_is_found_along_its_epipolar_line():
    seeds, truth = seeded(ground := noise_ground(), guessed_z=8.0)
    view, image = photograph(ground, place=(7, 0, 0))
    sightings = flow.sight(view, image, CLEAR, seeds)
    assert len(sightings) > 50
    assert errors_px(view, sightings, truth).max() < 0.4


def test_a_repeating_pattern_gives_no_match_rather_than_a_wrong_one():
    wave = np.sin(np.arange(1200) * 2 * np.pi / 9)
    seeds, truth = seeded(ground := 120 + 40 * wave + 40 * wave[:, None], guessed_z=4.0)
    view, image = photograph(ground, place=(7, 0, 0))
    sightings = flow.sight(view, image, CLEAR, seeds)
    assert len(seeds) > 50
    assert np.count_nonzero(errors_px(view, sightings, truth) > 1) == 0


def test_the_wide_search_recovers_from_a_pose_twenty_pixels_wrong():
    _, truth = seeded(ground := noise_ground())
    view, image = photograph(ground, place=(1.5, -1.4, 0))
    sightings = flow.sight(photograph(ground)[0], image, CLEAR, truth)
    assert len(sightings) > 50
    assert errors_px(view, sightings, truth).max() < 0.3


def test_sensor_noise_on_a_blank_image_makes_no_corner():
    image = Pyramid.of(np.random.default_rng(6).normal(200, 2, (400, 640)).astype(np.uint8))
    assert image.is_blank()
    assert len(find_corners(image, CLEAR, np.empty((0, 2)), 50, np.random.default_rng(0))) == 0


@pytest.mark.parametrize("sigma", [2.0, 8.0])
def test_an_images_noise_is_measured_through_its_texture(sigma):
    noise = np.random.default_rng(0).normal(0, sigma, (400, 640))
    _, image = photograph(cv2.GaussianBlur(noise_ground(), (0, 0), 2), spoil=lambda image: image + noise)
    assert noise_of(image.raw) == pytest.approx(sigma, rel=0.15)


def test_faint_ground_in_a_noisy_image_gets_larger_patches_with_honest_sigmas():
    random = np.random.default_rng(0)
    ground = cv2.GaussianBlur(noise_ground(), (0, 0), 4)
    dusk = {"spoil": lambda image: image + random.normal(0, 8, image.shape)}
    _, truth = seeded(ground, **dusk)
    view, image = photograph(ground, place=(7, 0, 0), **dusk)
    sightings = flow.sight(view, image, CLEAR, truth)
    assert np.median(np.linalg.norm(truth.axes[:, 0], axis=1)) * FOCAL > 1.5
    assert len(sightings) > 50
    in_sigmas = errors_px(view, sightings, truth) / (FOCAL * sightings.sigmas)
    assert 0.5 < np.sqrt(np.mean(in_sigmas**2) / 2) < 2


def test_a_sharp_patch_is_found_in_a_smeared_image():
    _, truth = seeded(ground := noise_ground())
    view, image = photograph(ground, place=(1, 0, 0), spoil=lambda image: cv2.blur(image, (7, 1)))
    sightings = flow.sight(view, image, CLEAR, truth)
    assert len(sightings) > 60
    assert np.median(errors_px(view, sightings, truth)) < 0.4


def test_a_seed_five_times_nearer_than_its_guess_is_followed_through_a_blank_frame():
    seeds, truth = seeded(ground := noise_ground(), guessed_z=-4 * HEIGHT_M)
    sight = seeds.position - seeds.origin
    seeds.covariance = seeds.covariance + 4 * sight[:, :, None] * sight[:, None, :]
    follower = Follower()
    for step in range(1, 9):
        view, image = photograph(ground, place=(0.5 * step, 0, 0), gain=float(step != 5))
        sightings = follower.follow(view, image, CLEAR, seeds)
    assert len(sightings) > 50
    assert np.median(errors_px(view, sightings, truth)) < 0.1


def test_no_run_of_surprises_makes_the_filter_run_away():
    state, random = some_filter(np.random.default_rng(7)), np.random.default_rng(8)
    span = ImuSpan(np.full(20, 0.005), np.tile([0, 0, 0, 0, 0, 9.81], (20, 1)), np.full(4, 1e-3))
    information = np.diag(np.repeat([1e8, 1e4], 3))
    for step in range(200):
        jump = np.r_[0, 0, 0, random.normal(0, 5, 3)]
        state = state.propagated(step, span).doubting_pose(jump).doubting_motion(np.linalg.norm(jump), 0.1)
        state = state.updated(information, -information @ jump)
        assert np.linalg.norm(state.bias[3:]) <= LARGEST_ACCEL_BIAS + 1e-9
        assert state.covariance.diagonal()[8:].max() < 1.5
