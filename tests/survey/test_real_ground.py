"""Water, shadows, obstructions, plain ground and cameras that differ, over level ground known exactly."""

from types import SimpleNamespace

import cv2
import numpy as np
import pytest

from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import Camera, View
from onboard.slam.rig import Lens
from onboard.slam.tracking.patches import all_clear
from survey.dense.fusion import Fusion
from survey.dense.grid import Grid, first_centre
from survey.dense.heights import vote_heights
from survey.dense.matching import Rectified, match
from survey.dense.response import Responses
from survey.dense.stereo import DepthMap, Photo, Pinhole, depth_map
from survey.obstructions import clearance_around, find_obstructions

SIDE, HEIGHT_M, PIXEL_M = 160, 40.0, 0.25
FOCAL_PX, CENTRE = HEIGHT_M / PIXEL_M, (SIDE - 1) / 2
CAMERA = Camera.of(Lens((SIDE, SIDE), (FOCAL_PX, FOCAL_PX, CENTRE, CENTRE), "radtan", (0.0,) * 4))
GRID = Grid(PIXEL_M, np.eye(3))
LEG = np.s_[100:, 40:64]


def mottling(seed, sigma_px=1.5):
    """One value for each cell of tile (0, 0), with an RMS of 1."""
    values = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(256, 256)), (0, 0), sigma_px)
    return values / values.std()


GROUND = 120 + 15 * mottling(0)


def look(scene, t_s=0.0, left=48, aircraft=0, lift_m=0.0, develop=lambda image: image):
    """Straight down, so that each pixel is a cell of the scene: rows from 48 and columns from `left`."""
    position = [(left + SIDE / 2) * PIXEL_M, -(48 + SIDE / 2) * PIXEL_M, HEIGHT_M]
    T_WC = pose.make(np.diag([1.0, -1.0, -1.0]), position)
    image = np.rint(develop(scene[48 : 48 + SIDE, left : left + SIDE].copy())).astype(np.uint8)
    depth = np.full(image.shape, HEIGHT_M - lift_m, np.float32)
    depths = DepthMap(Pinhole(T_WC, FOCAL_PX, CENTRE, CENTRE), depth, np.full_like(depth, 0.02))
    view = View(CAMERA, T_WC, np.zeros(3), np.zeros(3))
    return depths, Photo(aircraft, t_s, view, image, all_clear(image.shape))


def fuse(scratch, looks):
    """Each cell's height and grey."""
    fusion = Fusion(GRID, scratch, Responses([0]))
    for each in looks:
        fusion.add(*each)
    (tile,) = fusion.tiles()
    return tile.height, cv2.resize(tile.grey.astype(float), (256, 256), interpolation=cv2.INTER_AREA)


def with_leg(image):
    image[LEG] = 30 + 25 * np.sign(np.sin(np.arange(24) / 2))
    return image


def masked(photo):
    edges = np.zeros(photo.clearance.shape, bool)
    edges[25:, 10:16] = True
    return photo._replace(clearance=clearance_around(edges))


def test_ripples_are_left_out_though_every_depth_map_agrees_on_them(tmp_path):
    def scene(second):
        return np.where(np.arange(256) < 128, GROUND, 70 + 12 * mottling(1 + second))

    height, grey = fuse(tmp_path, [look(scene(t), t + lag) for t in range(6) for lag in (0.0, 0.01)])
    assert np.isfinite(height[60:196, 60:120]).all()
    assert np.isnan(height[:, 140:]).all() and not grey[:, 140:].any()


def test_a_passing_shadow_and_a_swinging_exposure_leave_the_orthophoto_even(tmp_path):
    def scene(second):
        shade = 0.8 + 0.2 * np.tanh((np.arange(256) - 24 * second) / 8)
        return GROUND * shade * (1 + 0.2 * np.sin(2 * second))

    grey = fuse(tmp_path, [look(scene(t), t, left=8 * t) for t in range(12)])[1]
    brightness = (grey / GROUND)[60:196, 48:200].mean(axis=0)
    assert np.ptp(brightness) < 0.06 * brightness.mean()


def test_the_orthophoto_spans_a_narrow_hole_in_the_heights_but_not_a_wide_one(tmp_path):
    looks = [look(GROUND, t) for t in range(2)]
    for depths, _ in looks:
        depths.depth[20:40, 20:40] = depths.depth[70:140, 70:140] = np.nan
    height, grey = fuse(tmp_path, looks)
    narrow = np.s_[70:86, 70:86]
    assert np.isnan(height[narrow]).all() and np.abs(grey - GROUND)[narrow].mean() < 3
    assert not grey[130:176, 130:176].any()


def test_a_crown_that_differs_by_a_cell_from_view_to_view_is_kept():
    height = vote_heights(GRID, (0, 0), [look(GROUND, lift_m=lift_m)[0] for lift_m in (7.7, 8.0, 8.3)])
    row = column = 128 - int(first_centre((0, 0))[0])
    assert height[row, column] == pytest.approx(8.0, abs=0.01)


def test_a_leg_is_found_with_its_plain_inside_and_the_ground_is_not():
    def outlined(image):
        image[100:, 24:88] = 240
        return image

    photos = [look(GROUND, left=left, develop=outlined)[1] for left in [0, 30, 60, 90, 15, 45, 75] * 6]
    aircraft = SimpleNamespace(camera=CAMERA, rig=SimpleNamespace(mask_png=b""))
    ground_C = np.tile([0.0, 0.0, HEIGHT_M], (len(photos), 8, 1))
    flight = SimpleNamespace(
        aircraft={0: aircraft},
        keyframes=SimpleNamespace(aircraft=np.zeros(len(photos), int), ground_C=ground_C),
        view=lambda k: photos[k].view,
        image=lambda k: photos[k].image,
    )
    find_obstructions(flight)
    assert not aircraft.clearance[26:, 6:22].any()
    assert aircraft.clearance[:18].all() and aircraft.clearance[:, 30:].all()


def test_a_leg_is_not_painted_on_the_ground(tmp_path):
    looks = [look(GROUND, t, left=12 * t, develop=with_leg) for t in range(8)]
    grey = fuse(tmp_path, [(depths, masked(photo)) for depths, photo in looks])[1]
    assert np.abs(grey - GROUND)[150:200, 50:160].max() < 10


def test_stereo_gives_no_depth_for_what_is_masked():
    reference, partner = (look(GROUND, left=left)[1] for left in (40, 64))
    ground_W = look(GROUND, left=52)[0].points()[::16, ::16].reshape(-1, 3)
    whole, left_out = (depth_map(each, partner, ground_W).depth for each in (reference, masked(reference)))
    assert np.nanmedian(whole[52:76, 21:31]) == pytest.approx(HEIGHT_M, abs=0.1)
    assert np.isnan(left_out[52:76, 21:31]).all() and np.isfinite(left_out[5:40, 20:70]).all()


@pytest.mark.parametrize(("contrast", "least", "most"), [(1.6, 0.7, 1.0), (0.0, 0.0, 0.02)])
def test_faint_mottling_is_matched_through_the_noise_and_noise_alone_is_not(contrast, least, most):
    scene, random = 120 + contrast * mottling(2, 3.0), np.random.default_rng(3)
    noisy = (scene[:, left : left + 200] + random.normal(0, 2.0, (256, 200)) for left in (0, 4))
    greys = (cv2.GaussianBlur(each.astype(np.float32), (0, 0), 0.6) for each in noisy)
    disparity = match(*(Rectified(grey, np.ones(grey.shape, bool)) for grey in greys), -8, 8)[0]
    assert least <= np.mean(np.abs(disparity - 4) < 1) <= most


def test_two_cameras_with_their_own_vignetting_and_contrast_are_made_alike():
    radius2 = np.sum((np.indices((SIDE, SIDE)) - CENTRE) ** 2, axis=0) / (2 * CENTRE**2)
    scene, responses = 120 + 25 * mottling(4, 5.0), Responses([0, 1])

    def camera(aircraft, left):
        darkening, gamma = [(0.4, 0.85), (0.2, 1.15)][aircraft]
        return look(
            scene, 0, left, aircraft, develop=lambda x: 128 * (x * (1 - darkening * radius2) / 128) ** gamma
        )

    for left in (0, 30, 60):
        depths, reference = camera(0, left)
        responses.observe(depths, reference, camera(1, left + 32)[1])
    for aircraft in (0, 1):
        ratio = responses.undone(camera(aircraft, 48)[1]).image / scene[48:208, 48:208]
        assert ratio.std() < 0.012 * ratio.mean()
