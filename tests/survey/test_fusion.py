"""Fusion and the files, from depth maps of ground that is known exactly."""

import tracemalloc

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.warp import transform

from onboard.records.logs.messages import GpsOrigin
from onboard.slam.geometry import pose, rotation
from onboard.slam.geometry.camera import Camera, View
from onboard.slam.rig import Lens
from onboard.slam.tracking.patches import all_clear
from survey.dense.fusion import Fusion
from survey.dense.grid import Grid
from survey.dense.response import Responses
from survey.dense.stereo import DepthMap, Photo, Pinhole
from survey.georeference import Placement, mean_placement
from survey.products import write_products
from tests.survey.files import read_cloud, read_raster

CAMERA = Camera.of(Lens((101, 101), (100.0, 100.0, 50.0, 50.0), "radtan", (0.0,) * 4))
Y, X = (np.indices((101, 101)) - 50) / 100 * [[[-1]], [[1]]]  # each pixel's ray, along the world's axes


def look_down(fusion, east_m, slope=0.0, lift_m=0.0):
    """From 40 m, at the ground z = slope x + lift, whose grey is 120 + 2 y."""
    T_WC = pose.make(np.diag([1.0, -1.0, -1.0]), [east_m, 0, 40])
    depth = ((40 - lift_m - slope * east_m) / (1 + slope * X)).astype(np.float32)
    depths = DepthMap(Pinhole(T_WC, 100.0, 50.0, 50.0), depth, np.full_like(depth, 0.02))
    image = np.rint(120 + 2 * Y * depth).astype(np.uint8)
    view = View(CAMERA, T_WC, np.zeros(3), np.zeros(3))
    fusion.add(depths, Photo(0, len(fusion.depth_maps), view, image, all_clear(image.shape)))


@pytest.fixture
def fusion(tmp_path):
    return Fusion(Grid(0.25, np.eye(3)), tmp_path, Responses([0]))


def write(fusion, folder, placement=None):
    write_products(folder, fusion.grid, placement or Placement(), fusion.keys, fusion.tiles())
    return read_cloud(folder)


def test_a_slope_across_four_tiles_is_whole_and_in_the_same_place_in_every_file(fusion, tmp_path):
    for east_m in (-1, 1):
        look_down(fusion, east_m, slope=0.2)
    points, grey = write(fusion, tmp_path)
    assert len(fusion.keys) == 4
    assert np.abs(points[:, 2] - 0.2 * points[:, 0]).max() < 1e-3
    assert np.abs(grey - (120 + 2 * points[:, 1])).max() < 1.5
    assert np.count_nonzero(np.abs(points[:, :2]).max(axis=1) < 10) == 80 * 80
    dsm, ortho = read_raster(tmp_path / "dsm.tif"), read_raster(tmp_path / "ortho.tif")
    assert len(dsm) == len(points) == len(ortho) / 4
    assert np.abs(dsm[:, 2] - 0.2 * dsm[:, 0]).max() < 1e-3
    assert np.abs(np.polyfit(ortho[:, 1], ortho[:, 2], 1) - [2, 120]).max() < 0.05


def test_ground_that_one_pair_saw_or_that_two_dispute_is_no_data(fusion, tmp_path):
    look_down(fusion, 0)
    look_down(fusion, 10)
    look_down(fusion, 40, lift_m=3)  # overlaps the second from x = 21.5 to 30
    x = write(fusion, tmp_path)[0][:, 0]
    assert (x.min(), x.max()) == pytest.approx((-10, 20), abs=0.3)


def test_a_wrong_depth_map_is_outvoted_and_not_averaged_in(fusion, tmp_path):
    for lift_m in (2.0, 0.01, -0.01):
        look_down(fusion, 0, lift_m=lift_m)
    points = write(fusion, tmp_path)[0]
    assert len(points) > 20_000 and np.abs(points[:, 2]).max() < 1e-3


def test_the_ground_behind_a_cliff_is_not_invented(fusion, tmp_path):
    for _ in range(2):
        look_down(fusion, 0, lift_m=np.where(X < 0.25, 16.0, 0.0))  # hides x = 6 to 10
    x = write(fusion, tmp_path)[0][:, 0]
    assert np.any(x < 5) and np.any(x > 11) and not np.any((x > 6) & (x < 9.9))


def test_memory_does_not_grow_with_the_length_of_the_flight(tmp_path):
    def peak_bytes(count):
        tracemalloc.start()
        fusion = Fusion(Grid(0.25, np.eye(3)), tmp_path, Responses([0]))
        for step in range(count):
            look_down(fusion, 15.0 * step)
        write_products(tmp_path, fusion.grid, Placement(), fusion.keys, fusion.tiles())
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    peak_bytes(2)  # loads the kernels
    assert peak_bytes(40) < 1.1 * peak_bytes(10)


def fix(latitude_deg, longitude_deg, yaw=0.0, shift=(0.0, 0.0, 0.0)):
    T_EW = pose.make(rotation.exp(np.array([0.0, 0.0, yaw])), shift)
    return GpsOrigin(0, latitude_deg, longitude_deg, 500.0, 0, T_EW.ravel().tolist()), T_EW


@settings(max_examples=25)
@given(st.floats(-86, 86), st.floats(-179.9, 179.9), st.floats(-3.14, 3.14))
def test_a_point_lands_at_its_latitude_and_longitude(latitude_deg, longitude_deg, yaw):
    origin, T_EW = fix(latitude_deg, longitude_deg, yaw, (5.0, -3.0, 2.0))
    placement = mean_placement([(origin, T_EW)])
    north_W = pose.apply(pose.inverse(T_EW), np.array([0.0, 300.0, 10.0]))
    x, y, z = pose.apply(placement.matrix, north_W)
    (longitude,), (latitude,) = transform(placement.crs, "EPSG:4326", [x], [y])
    meridian_m = 6_335_439.3 / (1 - 0.00669438 * np.sin(np.radians(latitude_deg)) ** 2) ** 1.5  # WGS 84
    assert np.radians(latitude - latitude_deg) * meridian_m == pytest.approx(300, abs=0.01)
    assert longitude == pytest.approx(longitude_deg, abs=1e-6) and z == pytest.approx(510)


def test_two_compasses_either_side_of_half_a_turn_average_to_half_a_turn():
    placement = mean_placement([fix(47.0, 9.0, 3.1), fix(47.0, 9.0, -3.1)])
    assert placement.epsg == 32632 and placement.R_MW[:2, 0] == pytest.approx([-1, 0], abs=1e-4)


def test_the_cloud_stays_in_the_flights_frame_while_the_rasters_turn_north(tmp_path):
    placement = mean_placement([fix(-33.9, 18.4, yaw=1.0)])
    fusion = Fusion(Grid(0.25, placement.R_MW), tmp_path, Responses([0]))
    for east_m in (-1, 1):
        look_down(fusion, east_m, slope=0.2)
    points = write(fusion, tmp_path, placement)[0]
    assert np.abs(points[:, 2] - 0.2 * points[:, 0]).max() < 1e-3
    placed = pose.apply(placement.matrix, points[::500])
    with rasterio.open(tmp_path / "dsm.tif") as dsm:
        assert dsm.crs.to_epsg() == 32734 and dsm.transform.is_rectilinear
        assert np.ravel(list(dsm.sample(placed[:, :2]))) == pytest.approx(placed[:, 2], abs=1e-3)
