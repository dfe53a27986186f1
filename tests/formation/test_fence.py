import cmath
import json
import math

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from formation.autopilot import GlobalPosition
from formation.fence import Circle, Fence, Polygon, Zone
from formation.geometry import attitude_for, lean_of, wrap, yaw_of
from formation.mission_files import read_mission
from userfiles.errors import InputError

places = st.builds(complex, st.integers(-150, 150), st.integers(-150, 150))


@st.composite
def shapes(draw):
    """Circles, and stars whose corners point in and out, drawn either way round."""
    centre, keeps_in = draw(places) / 2, draw(st.booleans())
    size = 4 if keeps_in else 1
    radii = draw(st.lists(st.integers(15, 50), min_size=2, max_size=8))
    if len(radii) == 2:
        return Circle(centre, size * radii[0], keeps_in)
    corners = [centre + cmath.rect(size * r, 0.1 + math.tau * k / len(radii)) for k, r in enumerate(radii)]
    return Polygon(np.array(corners[:: draw(st.sampled_from([1, -1]))]), keeps_in)


fences = st.lists(shapes(), min_size=1, max_size=3).map(Fence)


def sampled_room_m(fence, start, end):
    return min(fence.room_m(place) for place in np.linspace(start, end, 100).tolist())


@given(fences, places, places)
def test_the_room_along_a_way_is_the_least_of_any_place_on_it(fence, start, end):
    along_m, sampled_m = fence.room_along(start, np.array([end]))[0], sampled_room_m(fence, start, end)
    assert along_m <= max(sampled_m, 0) + 1e-6
    assert max(along_m, 0) >= sampled_m - abs(end - start) / 150 - 1e-6


@given(fences, places, places)
def test_a_route_ends_at_its_goal_and_keeps_its_margin(fence, start, goal):
    assume(min(fence.room_m(start), fence.room_m(goal)) >= 6)
    route = fence.route(start, goal, 6.0)
    for a, b in zip([start, *route], route, strict=False) if route else ():
        assert route[-1] == goal and sampled_room_m(fence, a, b) > 5.8


def test_a_route_finds_its_way_out_of_a_bay_and_from_the_wrong_side():
    bay = Polygon(
        np.array([0 - 40j, 60 - 40j, 60 - 20j, 20 - 20j, 20 + 20j, 60 + 20j, 60 + 40j, 0 + 40j]), False
    )
    fence = Fence([bay])
    assert max(place.real for place in fence.route(35 + 0j, -30 + 0j, 5.0)) > 65
    assert fence.room_m(fence.route(18 + 0j, -30 + 0j, 5.0)[0]) >= 5
    assert Fence([bay, Circle(10 + 0j, 45, True)]).route(35 + 0j, -20 + 0j, 5.0) is None


@given(st.complex_numbers(max_magnitude=9), st.floats(-3, 3))
def test_an_attitude_gives_back_its_lean_and_its_yaw(lean, yaw):
    R = attitude_for(lean, yaw)
    assert np.allclose(R @ R.T, np.eye(3))
    assert abs(lean_of(R) - lean) < 1e-9 and abs(wrap(yaw_of(R) - yaw)) < 1e-9


def plan_with(tmp_path, fence):
    item = {"command": 16, "frame": 3, "params": [0, 0, 0, None, 47.0, 8.0, 30]}
    mission = {"items": [item], "plannedHomePosition": [47.1, 8.1, None]}
    (path := tmp_path / "a.plan").write_text(
        json.dumps({"fileType": "Plan", "mission": mission, "geoFence": fence})
    )
    return read_mission(path)


TRIANGLE = [[47, 8], [47, 8.1], [47.1, 8]]
CORNERS = tuple(map(tuple, TRIANGLE))


def test_a_plans_zones_and_home_are_read_in_both_formats(tmp_path):
    circle = {"circle": {"center": [47, 8], "radius": 30}, "inclusion": False}
    mission = plan_with(
        tmp_path, {"polygons": [{"polygon": TRIANGLE, "inclusion": True}], "circles": [circle]}
    )
    assert mission.zones == (Zone(True, CORNERS), Zone(False, ((47, 8),), 30))
    assert mission.home == GlobalPosition(47.1, 8.1, 0)
    assert plan_with(tmp_path, {"polygon": TRIANGLE}).zones == (Zone(True, CORNERS),)


@pytest.mark.parametrize(
    "fence",
    [
        {"polygons": [{"polygon": TRIANGLE[:2]}]},
        {"polygons": [{"polygon": TRIANGLE, "inclusion": "no"}]},
        {"polygons": [{"polygon": [[470, 8], *TRIANGLE]}]},
        {"polygons": [{"polygon": TRIANGLE * 100}]},
        {"circles": [{"circle": {"center": [47, 8], "radius": -3}}]},
        {"circles": [7]},
        {"circles": "none"},
        [1],
    ],
)
def test_a_fence_that_is_not_understood_is_refused(tmp_path, fence):
    with pytest.raises(InputError, match=r"fence|circles"):
        plan_with(tmp_path, fence)
