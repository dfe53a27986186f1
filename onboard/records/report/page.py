"""Lays the report out, with what went wrong first."""

from collections.abc import Iterator
from itertools import groupby
from xml.etree.ElementTree import Element

import numpy as np

from onboard.records.logs import messages
from onboard.records.logs.convert import refined_rig
from onboard.records.logs.reader import FlightLog
from onboard.records.report.charts import Chart, draw_charts
from onboard.records.report.diagnosis import mount_error, wording
from onboard.records.report.evaluation import Evaluation
from onboard.records.report.markup import document, image, table, tag
from onboard.records.report.matches import draw_matches
from onboard.records.report.series import Track, tracks_of
from onboard.records.report.summary import Summary, shown

MAX_EVENTS = 300

_Event = tuple[float, str, str, str]  # time, aircraft, level, text

_SOURCES = {"replay": "Replay", "sim": "Lockstep simulation", "hil": "Live bench", "fly": "Flight"}
_LEVELS: dict[int, str] = {number: level for level, number in messages.LOG_LEVELS.items()}


def render_page(summary: Summary, logs: dict[int, FlightLog], evaluation: Evaluation | None) -> str:
    team = tracks_of(logs, evaluation)
    about = f"Longbase · {_SOURCES[summary.source]} · {len(team)} aircraft · {summary.duration_s:.0f} s"
    main = tag(
        "main",
        tag("header", tag("p", about), tag("h1", summary.title)),
        _verdict(summary),
        tag("dl", *_headlines(summary, team), class_="headlines"),
        tag("div", *map(_chart, draw_charts(team, evaluation)), class_="charts"),
        *_matches(team),
        _figures(summary),
        *_calibration(team),
        _events(team),
    )
    return document(summary.title, main)


def _verdict(summary: Summary) -> Element:
    if not any(each.frames for each in summary.aircraft.values()):
        mood, heading = "warning", "The estimator was never started"
    elif not summary.findings:
        mood, heading = "good", "Nothing went wrong that the aircraft could see"
    else:
        mood = summary.findings[0].severity
        heading = "Why it went wrong" if mood == "error" else "It worked, but look at these"
    items = [
        tag("li", tag("strong", each.text), " ", each.fix, class_=each.severity) for each in summary.findings
    ]
    return tag(
        "section", tag("h2", heading), *([tag("ul", *items)] if items else []), class_=f"verdict {mood}"
    )


def _headlines(summary: Summary, team: list[Track]) -> Iterator[Element]:
    aircraft = summary.aircraft.values()
    frames = sum(each.frames for each in aircraft)
    figures = {}
    if truth := summary.truth:
        figures = {
            "Trajectory error": shown(truth.ate_m, ".2f", "m"),
            "Scale error": shown(truth.scale_error_pct, ".2f", "%"),
            "Closest approach": shown(truth.min_separation_m, ".1f", "m"),
            "Median angle": shown(truth.angle_deg.median, ".1f") + "°",
        }
    figures |= {
        "Frames tracked": shown(
            100 * sum(each.tracked_frames for each in aircraft) / max(frames, 1), ".1f", "%"
        ),
        "Resets": str(max(each.resets for each in aircraft)),
        "Mean latency": shown(max(each.latency_ms.mean for each in aircraft), ".1f", "ms"),
        "Traffic": shown(sum(each.sent_kB_s for each in aircraft), ".1f", "kB/s"),
    }
    if (share := _gps_share(team)) is not None:
        figures["GPS in flight"] = f"{100 * share:.0f} %" if share else "None"
    return (tag("div", tag("dt", name), tag("dd", value)) for name, value in figures.items())


def _gps_share(team: list[Track]) -> float | None:
    """Of the time that the aircraft were armed. A replay has no autopilot."""
    fixes = [each.gps for track in team for each in track.log[messages.Autopilot] if each.armed]
    return sum(fixes) / len(fixes) if fixes else None


def _chart(chart: Chart) -> Element:
    caption = tag("figcaption", tag("h2", chart.title), tag("p", chart.caption))
    return tag(
        "figure", caption, image(chart.svg, "svg+xml", chart.title), class_="large" if chart.large else ""
    )


def _matches(team: list[Track]) -> Iterator[Element]:
    if matches := draw_matches(team):
        frames = [
            tag(
                "figure",
                image(frame.jpeg, "jpeg", f"{frame.name}'s image with its points"),
                tag("figcaption", tag("p", f"{frame.name} at {frame.t_s:.1f} s, {frame.points} points")),
            )
            for frame in matches.frames
        ]
        if any(track.log.header.settings.front_end == "brisk" for track in team):
            about = (
                "White rings are each aircraft's own points. With the paper's front end the aircraft "
                "do not tell each other which points they match, so none can be coloured as a pair."
            )
        elif matches.shared:
            about = f"{matches.shared} points are in both, each in one colour. White rings are in only one."
        else:
            about = "No point is in both frames. White rings are each aircraft's own."
        heading = tag("h2", "A pair of frames, with their matches")
        yield tag("section", heading, tag("p", about), tag("div", *frames, class_="pair"))


def _figures(summary: Summary) -> Element:
    aircraft = summary.aircraft.values()
    rows = [
        ["Frames tracked", *(f"{each.tracked_frames} of {each.frames}" for each in aircraft)],
        ["First pose", *(shown(each.first_pose_s, ".2f", "s") for each in aircraft)],
        ["Resets", *(str(each.resets) for each in aircraft)],
        ["Latency, mean", *(shown(each.latency_ms.mean, ".1f", "ms") for each in aircraft)],
        ["Latency, 99th percentile", *(shown(each.latency_ms.p99, ".1f", "ms") for each in aircraft)],
        ["Latency, worst", *(shown(each.latency_ms.max, ".1f", "ms") for each in aircraft)],
        ["Sent", *(shown(each.sent_kB_s, ".1f", "kB/s") for each in aircraft)],
    ]
    tables = [table(["", *summary.aircraft], rows)]
    if truth := summary.truth:
        rows = [
            ["Drift over 50 m", shown(truth.drift_pct, ".2f", "%")],
            ["Baseline error", shown(truth.baseline_error_m, ".3f", "m")],
            ["Tilt error", shown(truth.tilt_error_deg, ".2f", "deg")],
            ["Angle error, 95th percentile", shown(truth.angle_deg.p95_error, ".2f", "deg")],
            ["NEES of tilt (1 is honest)", shown(truth.nees.tilt, ".3g")],
            ["NEES of velocity", shown(truth.nees.velocity, ".3g")],
            ["NEES of relative position", shown(truth.nees.relative_position, ".3g")],
        ]
        tables.append(table(["", "against the truth"], rows))
    return tag("section", tag("h2", "Figures"), tag("div", *tables, class_="pair"))


def _calibration(team: list[Track]) -> Iterator[Element]:
    parts = []
    for track in team:
        if not track.log[messages.Keyframe]:
            continue
        found, rig = track.log[messages.Keyframe][-1], track.log.header.rig
        turn_deg = np.degrees(np.linalg.norm(mount_error(track.log)))
        sigma_deg = np.degrees(found.rotation_sigma_rad)
        refined = refined_rig(rig, found)
        focal_px, _, right_px, down_px = np.subtract(refined.lens.intrinsics, rig.lens.intrinsics)
        rows = [
            ["Focal length changed by", f"{focal_px:+.1f} px"],
            ["Centre moved by", f"{right_px:+.1f}, {down_px:+.1f} px"],
            ["Time offset", f"{1e3 * found.time_offset_s:+.1f} ± {1e3 * found.time_offset_sigma_s:.1f} ms"],
            ["Camera turned by", f"{turn_deg:.2f} ± {sigma_deg:.2f} deg"],
            *(
                [f"Range bias to uav{each.peer}", f"{each.bias_m:+.3f} ± {each.sigma_m:.3f} m"]
                for each in found.range_biases
            ),
        ]
        parts.append(table(["", track.name], rows))
    if parts:
        about = "To keep these, run: longbase calibrate keep THIS-FOLDER uavN.yaml"
        heading = tag("h2", "Calibration found in flight")
        yield tag("section", heading, tag("p", about), tag("div", *parts, class_="pair"))


def _events(team: list[Track]) -> Element:
    events = sorted(
        (
            (float(track.seconds([t_ns])[0]), track.name, level, text)
            for track in team
            for t_ns, level, text in _events_of(track.log)
        ),
        key=lambda event: event[0],
    )
    events = list(_said_together(events, len(team)))
    items = [
        tag("li", tag("span", f"{t_s:z.1f} s"), tag("span", name), tag("span", text), class_=level)
        for t_s, name, level, text in events[:MAX_EVENTS]
    ]
    more = [tag("p", f"The logs hold {len(events) - MAX_EVENTS} more.")] if len(events) > MAX_EVENTS else []
    return tag("section", tag("h2", "Events"), tag("ol", *items, class_="events"), *more)


def _said_together(events: list[_Event], aircraft: int) -> Iterator[_Event]:
    """What every aircraft said within half a second is listed once."""
    groups: list[list[_Event]] = []
    latest: dict[str, list[_Event]] = {}
    for event in events:
        t_s, name, _, text = event
        group = latest.get(text)
        if not group or t_s - group[0][0] > 0.5 or any(name == other[1] for other in group):
            groups.append(group := [])
            latest[text] = group
        group.append(event)
    for group in groups:
        t_s, _, level, text = group[0]
        if aircraft > 1 and len(group) == aircraft:
            yield t_s, "all", level, text
        else:
            yield from group


def _events_of(log: FlightLog) -> Iterator[tuple[int, str, str]]:
    for event in log[messages.Log]:
        yield event.t_ns, _LEVELS.get(event.level, "info"), event.message
    for command in log[messages.Command]:
        if command.cause:
            yield command.t_ns, "warning", f"Estimator started again: {command.cause}"
    for _, alike in groupby(log[messages.StatusChange], lambda each: (each.state, wording(each.cause))):
        change = next(alike)  # the rest differ only in their figures
        level = {"lost": "error", "coasting": "warning"}.get(change.state, "info")
        cause = f": {change.cause}" if change.cause else ""
        yield change.t_ns, level, f"Estimator {change.state}{cause}"
