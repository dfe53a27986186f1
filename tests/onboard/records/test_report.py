from dataclasses import replace
from html.parser import HTMLParser

import pytest
from msgspec import structs
from scipy.spatial.transform import Rotation

from onboard.link.channel import Conditions, Outage
from onboard.records.logs.messages import Formation, Keyframe, Link, Log, Motion
from onboard.records.logs.reader import read_logs
from onboard.records.report.diagnosis import diagnose
from onboard.records.report.run import finish_run
from onboard.records.report.summary import describe
from onboard.slam.estimate import State, Status
from tests.onboard.records.synthetic import CALIBRATION, RIG, Flight

MARKUP = '</title></li><script>alert(1)</script><img src="x"> $\\frac$ & \x1b[2J'


def turned(degrees):
    T_SC = RIG.T_SC.copy()
    T_SC[:3, :3] = Rotation.from_euler("x", degrees, degrees=True).as_matrix() @ T_SC[:3, :3]
    return T_SC


TURNED = turned(2)


def calibration(**changes):
    return {"view": {"calibration": replace(CALIBRATION, **changes)}}


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.texts.append((self.tags[-1][0] if self.tags else "", data))

    def inside(self, tag):
        return [text for where, text in self.texts if where == tag]


@pytest.mark.parametrize(
    ("flight", "topic", "words"),
    [
        ({"status": Status(State.INITIALISING, "the transform is inverted")}, "tracking", "is inverted"),
        ({"status": Status(State.COASTING, "blank images")}, "tracking", "blank images"),
        ({"status": Status(State.TRACKING, "shedding work")}, "status", "shedding work"),
        ({"reset_at_s": 2}, "tracking", "began again once"),
        (calibration(time_offset_s=-0.012), "time_offset", "12 ms late"),
        (calibration(T_SC=TURNED), "camera_transform", "2.0 degrees from its calibration."),
        (calibration(T_SC=turned(5)), "camera_transform", "5.0 degrees from its calibration, or more"),
        (calibration(range_bias_m={1: 0.3}, range_bias_sigma_m={1: 0.02}), "range_bias", "0.30 m long"),
        ({"view": {"imu_noise_ratio": 12.0}}, "vibration", "12 times"),
        ({"view": {"shared_share": 0.05}}, "overlap", "only 5%"),
        ({"view": {"rejected_range_share": 0.4}}, "wild_ranges", "40%"),
        ({"tracked_points": 12}, "texture", "poor texture"),
        ({"link": Conditions(loss=0.4)}, "link", "of the packets"),
        ({"link": Conditions(loss=0.4), "view": {"shared_share": 0.05}}, "link", "of the packets"),
        ({"link": Conditions(delay_s=0.3)}, "link", "took 0.6 s"),
        ({"link": Conditions(outages=(Outage(0.5, 3.7),))}, "link", "silent for 3 s"),
        ({"link": Conditions(loss=1.0)}, "link", "never came up"),
        ({"events": [("Low battery: landing", "error")]}, "flight_error", "uav0, uav1: Low battery"),
    ],
)
def test_each_fault_is_named_and_nothing_else_is(tmp_path, flight, topic, words):
    summary = finish_run(Flight(seconds=5, truth=False, **flight).write(tmp_path), report=False)
    assert [finding.topic for finding in summary.findings] == [topic]
    assert words in summary.findings[0].text


@pytest.mark.parametrize(("for_s", "topics"), [(4, set()), (12, {"overlap", "vibration", "wild_ranges"})])
def test_a_trouble_in_mid_flight_is_named_if_it_lasts(tmp_path, for_s, topics):
    logs = read_logs(Flight(seconds=1, truth=False).write(tmp_path), {Keyframe})
    keyframes = logs[0][Keyframe]
    sound = keyframes.pop()
    troubled = structs.replace(sound, shared_share=0.05, imu_noise_ratio=12.0, rejected_range_share=0.4)
    keyframes[:] = [
        structs.replace(troubled if 50 <= t_s < 50 + for_s else sound, t_ns=t_s * 10**9) for t_s in range(120)
    ]
    assert {finding.topic for finding in diagnose(logs)} == topics


@pytest.mark.parametrize(
    ("trouble", "topic"),
    [
        ({"link": Conditions(outages=(Outage(1.0, 9.0),))}, "link"),
        ({"view": {"shared_share": 0.05}}, "overlap"),
        ({"tracked_points": 12}, "texture"),
    ],
)
def test_what_every_landing_brings_is_no_trouble_then(tmp_path, trouble, topic):
    folder = Flight(seconds=5, truth=False, **trouble).write(tmp_path)
    logs = read_logs(folder, {Link, Formation, Keyframe, Motion})
    for landing_s, topics in ((2.0, [topic]), (-1.0, [])):
        for log in logs.values():
            log[Formation][:] = [Formation(log[Link][0].t_ns + round(landing_s * 1e9), "landing", 0.0, 0.0)]
        assert [finding.topic for finding in diagnose(logs)] == topics


def test_why_the_map_was_lost_and_what_delays_the_next_are_quoted_apart(tmp_path):
    flight = Flight(seconds=1, truth=False, status=Status(State.LOST, "is it inverted?; now no ranges"))
    (finding,) = finish_run(flight.write(tmp_path), report=False).findings
    assert finding.text.endswith('The estimator said "is it inverted?", and "no ranges".')


def test_a_value_that_the_flight_does_not_show_is_not_blamed(tmp_path):
    unsure = calibration(time_offset_s=0.01, time_offset_sigma_s=0.01, T_SC=TURNED, rotation_sigma_rad=0.1)
    assert finish_run(Flight(seconds=1, truth=False, **unsure).write(tmp_path), report=False).findings == []


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    found = calibration(
        time_offset_s=-0.012, T_SC=TURNED, range_bias_m={1: 0.3}, range_bias_sigma_m={1: 0.02}
    )
    flight = Flight(seconds=4, reset_at_s=3, events=[(MARKUP, "error")], recorder={"title": MARKUP}, **found)
    folder = flight.write(tmp_path_factory.mktemp("run"))
    return finish_run(folder), Page(folder / "report.html")


def test_the_report_opens_with_why_and_needs_nothing_from_outside(run):
    _, page = run
    headings = page.inside("h2")
    assert headings[0] == "Why it went wrong"
    promised = [
        "Trajectories over the map",
        "Position error",
        "Baseline against depth",
        "Angle against depth",
    ]
    assert {*promised, "Disagreement between the aircraft", "Latency", "Traffic", "Events"} <= set(headings)
    assert any(text.startswith("15 points are in both") for text in page.inside("p"))
    links = [
        attributes[name] for _, attributes in page.tags for name in ("src", "href") if name in attributes
    ]
    assert len(links) > 10 and all(link.startswith("data:") for link in links)


def test_text_from_users_stays_text(run):
    summary, page = run
    assert page.inside("h1") == [MARKUP] and page.inside("span").count(MARKUP) == 1  # both said it
    assert "script" not in {tag for tag, _ in page.tags}
    assert "\x1b" not in describe(summary)


@pytest.mark.parametrize("state", [State.IDLE, State.LOST])
def test_a_flight_with_no_pose_and_no_link_still_gets_its_report(tmp_path, state):
    Flight(seconds=1, status=Status(state), link=Conditions(loss=1.0), truth=state is State.LOST).write(
        tmp_path
    )
    finish_run(tmp_path)
    assert any("never came up" in text for text in Page(tmp_path / "report.html").inside("strong"))


def test_the_paper_presets_frames_say_why_they_show_no_matches(tmp_path):
    finish_run(Flight(seconds=1, preset="paper", truth=False).write(tmp_path))
    assert any("none can be coloured" in text for text in Page(tmp_path / "report.html").inside("p"))


def test_a_run_with_no_pose_has_no_stereo_angle(tmp_path):
    folder = Flight(seconds=1, status=Status(State.IDLE)).write(tmp_path)
    assert finish_run(folder, report=False).truth.angle_deg.median is None


def test_a_flight_that_was_given_up_is_put_down_to_its_first_cause_once(tmp_path):
    logs = read_logs(Flight(seconds=1, truth=False, events=[("", "error")]).write(tmp_path), {Log})
    said = (["evading: too close to uav1", "landing: uav1: battery low"], ["landing: battery low"])
    for log, texts in zip(logs.values(), said, strict=True):
        log[Log][:] = [structs.replace(log[Log][0], message=text) for text in texts]
    assert [finding.text for finding in diagnose(logs)] == ["uav1: landing: battery low."]
