import cmath
import tracemalloc
from dataclasses import replace

import cv2
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from onboard.runtime.places_file import PlacesFile
from onboard.slam.estimate import Estimate, PeerEstimate, State
from onboard.slam.geometry import pose, rotation
from onboard.slam.places import store
from onboard.slam.places.atlas import Atlas
from onboard.slam.places.climb import Climb, Glimpse
from onboard.slam.places.correction import Correction, Glide, agreed
from onboard.slam.places.drift import MOST_PLACES, SIZE, Drift
from onboard.slam.places.verification import Sighted
from tests.onboard.slam.scenes import DOWN, S, ground, image_from, level, scene

START = np.array([0.0, 0.0, 30.0])
ELSEWHERE = level(2.0, (40, -70, 5))


@pytest.fixture(scope="module")
def field():
    return ground()


def show(atlas, seen):
    return atlas.observe(seen, seen.stamp_ns)


def knowing(picture, *places):
    atlas = Atlas()
    for k, place in enumerate((START, START, *places)):
        show(atlas, scene(picture, 3 * k, np.array(place, float)))
    return atlas


def error_m(atlas, seen, place):
    return np.linalg.norm(atlas.opinion(seen.p_WC) - place)


@pytest.mark.parametrize(("height_m", "yaw"), [(30, 3.1), (15.5, 1.0), (58, -2.0)])
@pytest.mark.parametrize("drift_m", [0.5, 4.0])  # within the patches' reach, and beyond it
def test_drift_is_taken_out_from_another_heading_and_height(field, height_m, yaw, drift_m):
    atlas, place = knowing(field), np.array([2.0, -1.0, height_m])
    seen = scene(field, 60, place, yaw, level(0.004, (drift_m, 0, drift_m / 4)), moved_m=drift_m / 1.5)
    assert show(atlas, seen).place_t_ns == 3 * S
    assert error_m(atlas, seen, place) < 0.1 + 0.1 * drift_m


def test_drift_that_the_window_gave_no_sign_of_is_found_in_the_end(field):
    atlas = knowing(field, (15, 0, 30))
    for t_s in range(60, 110, 2):
        seen = scene(field, t_s, START, T_WE=level(0, (3, 0, 0)))
        show(atlas, seen)
    assert error_m(atlas, seen, START) < 0.3


def test_a_place_that_looks_too_large_from_aside_hardly_changes_the_scale(field):
    """As a lens's error makes it look on real images."""
    drift, seen = knowing(field).store.drift, scene(field, 300, np.array([20.0, 0.0, 30.0]))
    drift.advance(seen)
    assert drift.update(1, seen, Sighted(seen.view.T_WC, 0.03, 1e-8 * np.eye(7), 50))
    assert drift.knots.scale[0] == pytest.approx(1, abs=0.002)


def test_a_new_map_finds_the_old_frame_and_a_peer_follows(field):
    finder, follower, place = knowing(field), Atlas(), np.array([6.0, 4.0, 35.0])
    finder.start_again(founding=True)
    seen = scene(field, 20, place, 1.0, ELSEWHERE, epoch=9)
    show(follower, seen)
    assert show(finder, seen).found_again
    follower.hear(0, finder.opinion, seen.stamp_ns)
    show(follower, replace(seen, stamp_ns=seen.stamp_ns + S // 4))
    for atlas in (finder, follower):
        assert atlas.opinion.atlas_epoch == 1 and error_m(atlas, seen, place) < 0.15


def test_a_frame_is_not_taken_on_a_match_that_the_gate_refuses(field):
    atlas = knowing(field)
    atlas.start_again(founding=True)
    tilted = ELSEWHERE @ pose.make(rotation.exp(np.array([0.05, 0.0, 0.0])), np.zeros(3))
    assert show(atlas, scene(field, 20, START, 1.0, tilted, epoch=9)) is None
    assert atlas.opinion.atlas_epoch == 9


def test_a_guest_does_not_lead_its_hosts_out_of_an_older_frame(field):
    atlas = knowing(field)
    atlas.start_again(founding=False)
    assert show(atlas, scene(field, 20, START, 1.0, ELSEWHERE, epoch=0)) is None


def test_ground_never_seen_is_not_recognised(field):
    atlas = knowing(field)
    atlas.start_again(founding=True)
    assert show(atlas, scene(field, 20, np.array([70.0, 60.0, 30.0]), 1.0, ELSEWHERE, epoch=9)) is None
    assert atlas.opinion.atlas_epoch == 9


@pytest.mark.parametrize("tile_m", [4, 16, 40])
def test_ground_that_repeats_does_not_give_a_frame_back(tile_m):
    picture = ground(tile_m)
    atlas = knowing(picture, (20, 0, 30), (40, 0, 30))
    atlas.start_again(founding=True)
    assert show(atlas, scene(picture, 30, np.array([40.0, 2.0, 30.0]), 1.0, ELSEWHERE, epoch=9)) is None


def test_a_drift_of_one_tile_closes_no_loop():
    picture = ground(4)
    atlas = knowing(picture)
    assert show(atlas, scene(picture, 60, START, T_WE=level(0, (4, 0, 0)), moved_m=3.0)) is None


def test_a_full_store_keeps_the_first_place_and_its_size(field, monkeypatch):
    monkeypatch.setattr(store, "MOST_PLACES", 4)
    atlas = knowing(field, *[(14 * k, 0, 30) for k in range(1, 6)], (-40, 0, 30))
    stamps = [each.stamp_ns // S for each in atlas.store.places]
    assert (len(stamps), stamps[0], stamps[-1]) == (4, 3, 21)
    again = Atlas(atlas.store.keepsakes).store
    assert [each.stamp_ns // S for each in again.places] == stamps
    assert np.allclose(again.middles_A, atlas.store.middles_A)


@given(st.lists(st.integers(0, 5), max_size=12))
def test_knots_come_and_go_with_their_rows_of_the_covariance(choices):
    drift = Drift.empty()
    rng = np.random.default_rng(0)
    for choice in choices:
        drift._covariance[:] = before = rng.normal(size=drift._covariance.shape)
        knots = list(range(len(drift.knots)))
        if choice in knots[1:]:
            drift.remove_knot(choice)
            knots.remove(choice)
        else:
            drift.add_knot()
            knots.append(0)
        rows = [SIZE * knot + k for knot in knots for k in range(SIZE)]
        assert np.array_equal(drift._covariance, before[np.ix_(rows, rows)])


def test_a_full_filter_takes_a_new_place_without_copying_its_covariance():
    drift = Drift(Drift.empty().knots[np.zeros(1 + MOST_PLACES, int)], np.ones((1 + MOST_PLACES, SIZE)))
    tracemalloc.start()
    drift.remove_knot(9)
    drift.add_knot()
    _, peak_bytes = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak_bytes < 1e6


def test_a_new_process_finds_the_frame_by_a_file_that_was_cut_short(field, tmp_path):
    keepsakes, file = list(knowing(field, (20, 0, 30)).store.keepsakes), PlacesFile(tmp_path, 0)
    file.append(keepsakes)
    path = tmp_path / "uav0.places"
    path.write_bytes(path.read_bytes()[:-100])
    assert len(file.read()) == 1
    file.append(keepsakes[1:])
    atlas, seen = Atlas(file.read()), scene(field, 50, START, 0.5, ELSEWHERE, epoch=9)
    assert len(atlas.store) == 2
    assert show(atlas, seen).found_again and error_m(atlas, seen, START) < 0.15


def test_the_climb_is_followed_down_to_the_take_off_point(field):
    def at(t_s):
        return np.array([0.3 * t_s, -0.05 * t_s**2, 4 + 2.5 * t_s])

    glimpses = [
        Glimpse(k * S // 5, np.eye(3), cv2.pyrDown(image_from(field, pose.make(DOWN, at(k / 5)))))
        for k in range(20)
    ]
    climb = Climb(replace(scene(field, 4, at(4)), v_W=np.array([0, 0, 2.0])), glimpses)
    while not climb.finished:
        climb.follow()
    assert climb.stamp_ns == 0 and np.linalg.norm((climb.p_WS - at(0))[:2]) < 0.05


metres = st.floats(-500, 500)
vectors = st.tuples(metres, metres, metres).map(np.array)
factors = st.builds(cmath.rect, st.floats(0.98, 1.02), st.floats(-0.02, 0.02))
corrections = st.builds(Correction, st.just(1), st.just(1), factors, vectors, st.floats(0, 5))


def estimate_at(p_WS):
    peers = {1: PeerEstimate(0, p_WS + np.array([10.0, 0, 0]), np.zeros(3), np.eye(3))}
    zero = np.zeros(3)
    return Estimate(0, np.eye(3), p_WS, zero, zero, np.eye(9), ELSEWHERE, 1, State.TRACKING, 30, 99, 1, peers)


@given(corrections, corrections, vectors)
def test_a_correction_comes_slowly_and_moves_nothing_in_the_odometry_frame(old, new, p_W):
    glide, estimate = Glide(old), estimate_at(p_W)
    before = glide.published(estimate)
    glide.follow(new, p_W, dt=0.05)
    after = glide.published(estimate)
    assert np.linalg.norm(after.p_WS - before.p_WS) < 0.0505
    assert np.allclose(after.T_OW @ pose.make(after.R_WS, after.p_WS), ELSEWHERE @ level(0, p_W))
    assert np.linalg.norm(after.peers[1].p_WS - after.p_WS) == pytest.approx(10, rel=0.021)


@given(st.lists(corrections, min_size=1, max_size=4), vectors)
def test_all_aircraft_come_to_one_correction(opinions, p_W):
    ours, theirs = agreed(opinions), agreed(opinions[::-1])
    assert np.allclose(ours(p_W), theirs(p_W)) and np.allclose(ours.undone(ours(p_W)), p_W)
