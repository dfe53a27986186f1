import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from formation.mission_files import Waypoint, read_mission
from userfiles.errors import InputError

SAMPLES = Path(__file__).parents[3] / "shared/samples/missions"
needs_samples = pytest.mark.skipif(not SAMPLES.exists(), reason="../shared/samples is absent")

LIST = (
    "QGC WPL 110\n"
    "0\t1\t0\t16\t0\t0\t0\t0\t47.1\t8.1\t488\t1\n"
    "1\t0\t3\t22\t0\t0\t0\t0\t0\t0\t20\t1\n"
    "2\t0\t3\t16\t0.001\t0\t0\t90\t47.2\t-8.25\t30.5\t1\n"
    "3\t0\t2\t20\t0\t0\t0\t0\t0\t0\t0\t1\n"
)


def item(command, *params, frame=3):
    return {"type": "SimpleItem", "command": command, "frame": frame, "params": [*params, *[0] * 7][:7]}


def waypoint(latitude=47.0, altitude=30, frame=3):
    return item(16, 0, 0, 0, None, latitude, 8.0, altitude, frame=frame)


def plan(folder, *items, firmware=12, **extra):
    path = folder / "mission.plan"
    mission = {"firmwareType": firmware, "items": items}
    path.write_text(json.dumps({"fileType": "Plan", "version": 1, "mission": mission, **extra}))
    return path


def test_a_plan_keeps_its_speeds_holds_surveys_and_landing(tmp_path):
    survey = {
        "type": "ComplexItem",
        "TransectStyleComplexItem": {"Items": [waypoint(47.2), item(206, frame=2)]},
    }
    items = (
        waypoint(),
        item(178, 1, 3.5),
        survey,
        item(178, 1, -2),
        item(93, 4),
        item(21, 0, 0, 0, None, 47.3, 8.0),
    )
    mission = read_mission(plan(tmp_path, *items, rallyPoints={"points": [[47, 8, 20]]}))
    assert mission.waypoints == (
        Waypoint("item 1", (47.0, 8.0), 30),
        Waypoint("item 3, step 1", (47.2, 8.0), 30, speed_m_s=3.5),
        Waypoint("item 5", None, None, hold_s=4),
        Waypoint("item 6", (47.3, 8.0), None),
    )
    assert mission.ending == "land"
    assert "rally points" in mission.notes[0] and "item 3, step 2 (command 206)" in mission.notes[1]


def test_a_surveys_gates_are_its_edges_and_other_gates_are_refused(tmp_path):
    def survey(*steps):
        return {"type": "ComplexItem", "TransectStyleComplexItem": {"Items": steps}}

    entry, leave = item(4501, 0, 1, 0, 0, 47.1, 8.0, 40), item(4501, 0, 1, 0, 0, 47.2, 8.0, 40)
    mission = read_mission(plan(tmp_path, survey(entry, item(260, frame=2), leave, item(2003, frame=2))))
    assert mission.waypoints == (
        Waypoint("item 1, step 1", (47.1, 8.0), 40),
        Waypoint("item 1, step 3", (47.2, 8.0), 40),
    )
    with pytest.raises(InputError, match=r"item 1 \(command 4501.*item 2, step 1 \(command 4501"):
        read_mission(plan(tmp_path, entry, survey(item(4501, 0, 0, 0, 0, 47.1, 8.0, 0))))


@pytest.mark.parametrize(("firmware", "heading_deg"), [(12, 0), (3, None)], ids=["PX4", "ArduPilot"])
def test_a_heading_of_zero_is_north_in_a_plan_for_px4(tmp_path, firmware, heading_deg):
    mission = read_mission(plan(tmp_path, item(16, 0, 0, 0, 0, 47.0, 8.0, 30), waypoint(), firmware=firmware))
    assert [each.heading_deg for each in mission.waypoints] == [heading_deg, None]


def test_an_altitude_from_the_terrain_is_flown_only_if_it_was_worked_out(tmp_path):
    known, unknown = (waypoint(altitude=height, frame=0) | {"AltitudeMode": 3} for height in (560, None))
    assert read_mission(plan(tmp_path, known)).waypoints[0].altitude_m == 560
    with pytest.raises(InputError, match=r"item 2 \(it was saved without the terrain"):
        read_mission(plan(tmp_path, known, unknown))


def test_a_pause_that_we_do_not_make_is_noted(tmp_path):
    (note,) = read_mission(plan(tmp_path, waypoint(), waypoint() | {"autoContinue": False})).notes
    assert note.endswith("does not wait, at item 2")


def test_every_item_that_cannot_be_flown_is_named_at_once(tmp_path):
    items = (
        waypoint(),
        item(177),
        waypoint(frame=10),
        waypoint(91),
        waypoint(altitude=0),
        item(20),
        waypoint(),
    )
    with pytest.raises(InputError) as caught:
        read_mission(plan(tmp_path, *items))
    for named in (
        "2 (command 177, jump",
        "3 (an altitude above the terrain",
        "4 (91, 8 is not",
        "5 (an alt",
        "7 (it comes",
    ):
        assert f"item {named}" in str(caught.value)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        LIST,
        LIST.replace("\n", "\r\n\r\n"),
        LIST.replace("\t", " "),
        LIST.replace("\t", ","),
        LIST.replace("\t", ";"),
        LIST.replace("\t", ";").replace(".", ","),
        LIST.replace("0.001", "1e-3"),
    ],
    ids=["tabs", "blank rows", "spaces", "commas", "semicolons", "decimal commas", "exponent"],
)
def test_a_waypoint_list_reads_alike_however_it_is_saved(tmp_path, text, encoding):
    (tmp_path / "a.waypoints").write_bytes(text.encode(encoding))
    mission = read_mission(tmp_path / "a.waypoints")
    assert mission.ending == "return"
    assert [(w.position_deg, w.altitude_m, w.heading_deg, w.hold_s) for w in mission.waypoints] == [
        (None, 20, None, 0),
        ((47.2, -8.25), 30.5, 90, 0.001),
    ]


@pytest.mark.parametrize(
    ("text", "expected"),
    [("", "QGC WPL 110"), (LIST.replace("\t30.5", ""), "line 4"), (LIST.replace("30.5", "inf"), "line 4")],
)
def test_a_broken_list_is_refused(tmp_path, text, expected):
    (tmp_path / "a.waypoints").write_text(text)
    with pytest.raises(InputError, match=expected):
        read_mission(tmp_path / "a.waypoints")


@given(
    key=st.sampled_from(["type", "command", "frame", "params", "coordinate", "TransectStyleComplexItem"]),
    value=st.recursive(
        st.none() | st.floats() | st.integers() | st.just("ComplexItem"), st.lists, max_leaves=8
    ),
)
def test_a_damaged_item_loads_or_is_refused(tmp_path_factory, key, value):
    try:
        mission = read_mission(plan(tmp_path_factory.getbasetemp(), waypoint() | {key: value}))
    except InputError as error:
        assert error.cause and error.fix
    else:
        assert abs(mission.waypoints[0].position_deg[0]) <= 90


@needs_samples
@pytest.mark.parametrize(
    ("name", "count", "last", "ending"),
    [
        ("qgroundcontrol_sample.plan", 4, (47.39827842, 8.54560824, 50, False), "return"),
        ("qgroundcontrol_sample_with_survey.plan", 8, (47.39748113, 8.54634210, 50, False), "hold"),
        ("mission_planner_sample.waypoints", 3, (47.3977883, 8.5453958, 15, True), "return"),
    ],
)
def test_real_missions_load(name, count, last, ending):
    mission = read_mission(SAMPLES / name)
    end = mission.waypoints[-1]
    assert (len(mission.waypoints), mission.ending) == (count, ending)
    assert (*end.position_deg, end.altitude_m, end.above_sea) == pytest.approx(last, abs=1e-8)


@needs_samples
@pytest.mark.parametrize(
    ("name", "named"), [("structured_scan", "item 2 .'StructureScan'"), ("digicam_control", "command 203")]
)
def test_real_missions_name_what_cannot_be_flown(name, named):
    with pytest.raises(InputError, match=named):
        read_mission(SAMPLES / f"qgroundcontrol_sample_with_{name}.plan")
