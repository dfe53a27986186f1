"""Answers "why did it go wrong?" from the logs alone, with the likeliest root cause first.

It never looks at the truth, so it says the same of a real flight as of a simulated one.
docs/recordings.md#findings lists the thresholds.
"""

import math
from bisect import bisect_left, bisect_right
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import cv2
import numpy as np

from onboard.records.logs import messages
from onboard.records.logs.reader import FlightLog
from onboard.records.report.summary import (
    Finding,
    dropped_records,
    estimator_resets,
    increases,
    reboots,
    running_frames,
)
from onboard.slam.arrays import Mat3, Vec3
from onboard.slam.estimate import State

TIME_OFFSET_S = 0.003
MOUNT_ERROR_DEG = 1.0
WRONG_MOUNT_DEG = 3.0  # more than a calibration is out by, and more than a flight can mend
IMU_NOISE_RATIO = 3.0
FEW_POINTS = 30
SHARED_SHARE = 0.2
RANGE_BIAS_M = 0.1
REJECTED_RANGE_SHARE = 0.1
SILENCE_S = 2.0
LOSS_SHARE = 0.1
ROUND_TRIP_S = 0.25
TRACKED_SHARE = 0.95

_KEEP = "The estimator corrected for it in flight; `longbase calibrate keep` saves that."
_LASTING_NS = 1_000_000_000
_SPELL_NS = 15_000_000_000
_QUOTED_CAUSES = 3
_ENDINGS = ("landing: ", "landed: ", "released: ")  # how the flight logic says why it gave the flight up
_INITIALISING_S = 3.0  # may pass without a pose before that counts against the flight
_REFUSALS = (
    "unauthentic",
    "truncated",
    "oversized",
    "wrong_version",
    "misaddressed",
    "malformed",
    "over_rate",
)

_Check = Callable[[FlightLog], Iterator[Finding]]


def diagnose(logs: dict[int, FlightLog]) -> list[Finding]:
    """Failures, then what may explain them. A finding that several aircraft share is given once."""
    checks: list[_Check] = [_tracking, _events, _link, _scene, _mounting, _calibration, _sensors, _log]
    names: dict[tuple[str, str], list[tuple[str, Finding]]] = {}
    for check in checks:
        for index, log in logs.items():
            for finding in check(log):
                names.setdefault((finding.topic, finding.fix), []).append((f"uav{index}", finding))
    findings = [_merged(_without_echoes(group)) for group in names.values()]
    return sorted(findings, key=lambda finding: finding.severity != "error")


def _without_echoes(group: list[tuple[str, Finding]]) -> list[tuple[str, Finding]]:
    """An aircraft that stops for a peer repeats that peer's cause, which is worth giving only once."""
    quoted = [f": {name}: " for name, _ in group]
    return [(name, each) for name, each in group if not any(mark in each.text for mark in quoted)] or group


def _merged(group: list[tuple[str, Finding]]) -> Finding:
    by_text: dict[str, list[str]] = {}
    for name, finding in group:
        by_text.setdefault(finding.text, []).append(name)
    text = " ".join(f"{', '.join(names)}: {text.rstrip('.')}." for text, names in by_text.items())
    worst = min((finding for _, finding in group), key=lambda finding: finding.severity != "error")
    return Finding(worst.topic, worst.severity, text, worst.fix)


def _median(values: Sequence[float]) -> float:
    finite = [value for value in values if math.isfinite(value)]
    return float(np.median(finite)) if finite else math.nan


def _spells(series: Sequence[tuple[int, float]]) -> list[float]:
    """The median of each stretch, so that a trouble that lasts shows however long the flight is."""
    if not series:
        return []
    stamps, values = zip(*sorted(series), strict=True)
    last_start_ns = max(stamps[0], stamps[-1] - _SPELL_NS)
    medians = (
        _median(values[bisect_left(stamps, start_ns) : bisect_right(stamps, start_ns + _SPELL_NS)])
        for start_ns in (*range(stamps[0], last_start_ns, _SPELL_NS // 5), last_start_ns)
    )
    return [median for median in medians if math.isfinite(median)]


def _tracking(log: FlightLog) -> Iterator[Finding]:
    frames = running_frames(log)
    if not frames:
        return
    causes = _causes(log[messages.StatusChange], frames[-1].t_ns)
    why = f". The estimator said {_quoted(causes)}" if causes else ""
    settled = [each for each in frames if each.t_ns - frames[0].t_ns > _INITIALISING_S * 1e9]
    seen = sum(each.state == State.TRACKING.value for each in settled) / len(settled) if settled else 1.0
    resets = estimator_resets(log)
    if not any(each.tracked for each in frames):
        yield Finding("tracking", "error", f"never had a pose{why}", "")
    elif resets:
        times = "once" if resets == 1 else f"{resets} times"
        yield Finding("tracking", "error", f"lost its map and began again {times}{why}", "")
    elif seen < TRACKED_SHARE:
        yield Finding("tracking", "warning", f"tracked the ground in only {seen:.0%} of its frames{why}", "")
    elif lasting := {cause: t_ns for cause, t_ns in causes.items() if t_ns >= _LASTING_NS}:
        yield Finding("status", "warning", f"the estimator said {_quoted(lasting)}", "")


def _quoted(causes: Iterable[str]) -> str:
    return ", and ".join(f'"{cause}"' for cause in islice(causes, _QUOTED_CAUSES))


def _causes(changes: list[messages.StatusChange], end_ns: int) -> dict[str, int]:
    """The estimator's causes with how long they lasted, longest first. A prompt first start needs none."""
    first_pose = next((n for n, each in enumerate(changes) if each.state == State.TRACKING.value), None)
    started_ns = next((each.t_ns for each in changes if each.state != State.IDLE.value), end_ns)
    if first_pose is not None and changes[first_pose].t_ns - started_ns <= _INITIALISING_S * 1e9:
        changes = changes[first_pose:]
    lasted, example = Counter[str](), {}
    for change, until_ns in zip(changes, [*(each.t_ns for each in changes[1:]), end_ns], strict=False):
        if not change.cause or change.state == State.IDLE.value:
            continue
        for cause in change.cause.split("; now "):  # why the map was lost, and what delays the next
            lasted[wording(cause)] += until_ns - change.t_ns
            example[wording(cause)] = cause
    return {example[words]: t_ns for words, t_ns in lasted.most_common()}


def wording(cause: str) -> str:
    """Equal for the same cause, whatever its figures."""
    return "".join(filter(str.isalpha, cause))


def _events(log: FlightLog) -> Iterator[Finding]:
    for level in ("error", "warning"):
        texts = [each.message for each in log[messages.Log] if each.level == messages.LOG_LEVELS[level]]
        if texts:
            more = f" (and {len(texts) - 1} more among the events)" if len(texts) > 1 else ""
            first = next((text for text in texts if text.startswith(_ENDINGS)), texts[0])
            yield Finding(f"flight_{level}", level, first + more, "")


def _landing_ns(log: FlightLog) -> float:
    return next((each.t_ns for each in log[messages.Formation] if each.phase == "landing"), math.inf)


def _longest_silence_s(log: FlightLog, peer: int) -> float:
    """Not counting one that began while we were landing: a peer that is down first ends its process."""
    landing_ns = _landing_ns(log)
    silences = [
        each.silence_s
        for link in log[messages.Link]
        for each in link.peers
        if each.peer == peer and link.t_ns - each.silence_s * 1e9 < landing_ns
    ]
    return max(silences, default=0.0)


def _link(log: FlightLog) -> Iterator[Finding]:
    links = log[messages.Link]
    if not links or not log.header.peers:
        return
    fix = "Check the radios' range and antennas, and that nothing else fills the channel."
    counts = {name: _total(links, name) for name in (*_REFUSALS, "received")}
    missing = 0
    for peer in log.header.peers:
        states = [state for link in links for state in link.peers if state.peer == peer]
        if not states:
            never = f"the link to uav{peer} never came up"
            yield Finding("link", "error", never, "Check the addresses, and that both have the same key.")
            continue
        missing += int(max(state.missing for state in states))
        if (silence_s := _longest_silence_s(log, peer)) > SILENCE_S:
            yield Finding("link", "warning", f"the link from uav{peer} was silent for {silence_s:.0f} s", fix)
        trips = [(link.t_ns, each.round_trip_s) for link in links for each in link.peers if each.peer == peer]
        if (round_trip_s := max(_spells(trips), default=0.0)) > ROUND_TRIP_S:
            slow = f"the link to uav{peer} was slow: a round trip took {round_trip_s:.1f} s"
            yield Finding("link", "warning", slow, fix)
    if missing > 5 and (share := missing / (missing + counts["received"])) > LOSS_SHARE:
        yield Finding("link", "warning", f"the link lost {share:.0%} of the packets", fix)
    if refused := ", ".join(f"{counts[name]} {name.replace('_', ' ')}" for name in _REFUSALS if counts[name]):
        fix = "Check that all aircraft have the same key and version, and who else is on the network."
        yield Finding("refused_packets", "warning", f"packets were refused: {refused}", fix)


def _total(links: list[messages.Link], name: str) -> int:
    totals = [sum(each.packets for each in link.counters if each.name == name) for link in links]
    return int(increases(totals).sum())


def _scene(log: FlightLog) -> Iterator[Finding]:
    landing_ns = _landing_ns(log)  # near the ground few points are in view, and no views overlap
    points = [each.tracked_points for each in log[messages.Motion] if each.t_ns < landing_ns]
    if points and (share := sum(count < FEW_POINTS for count in points) / len(points)) > 0.1:
        text = f"poor texture: fewer than {FEW_POINTS} points were tracked in {share:.0%} of the frames"
        yield Finding("texture", "warning", text, "Avoid water, snow and dusk; check focus and exposure.")
    shares = [(each.t_ns, each.shared_share) for each in log[messages.Keyframe] if each.t_ns < landing_ns]
    shared = min(_spells(shares), default=1.0)
    bad_link = any(finding.topic == "link" for finding in _link(log))  # lost keyframes share nothing either
    if log.header.peers and shared < SHARED_SHARE and not bad_link:
        text = f"too little overlap: a peer saw only {shared:.0%} of its points"
        fix = "Lower the angle or the baseline, fly higher, and point the cameras the same way."
        yield Finding("overlap", "warning", text, fix)


def _calibration(log: FlightLog) -> Iterator[Finding]:
    if not log[messages.Keyframe]:
        return
    found, rig = log[messages.Keyframe][-1], log.header.rig
    late_s = rig.time_offset_s - found.time_offset_s
    if abs(late_s) > max(TIME_OFFSET_S, 3 * found.time_offset_sigma_s):
        sense = "late" if late_s > 0 else "early"
        text = f"time offset: the camera's stamps are {1e3 * abs(late_s):.0f} ms {sense}"
        yield Finding("time_offset", "warning", text, _KEEP)
    for bias in found.range_biases:
        if abs(bias.bias_m) > max(RANGE_BIAS_M, 3 * bias.sigma_m):
            sense = "long" if bias.bias_m > 0 else "short"
            text = f"range bias: ranges to uav{bias.peer} read {abs(bias.bias_m):.2f} m {sense}"
            yield Finding("range_bias", "warning", text, "Run `longbase calibrate uwb`.")


def _mounting(log: FlightLog) -> Iterator[Finding]:
    if not log[messages.Keyframe]:
        return
    turn, R_SC = mount_error(log), log.header.rig.T_SC[:3, :3]
    size = float(np.linalg.norm(turn))
    if not size > max(math.radians(MOUNT_ERROR_DEG), 3 * log[messages.Keyframe][-1].rotation_sigma_rad):
        return
    # The estimator creeps towards a far-off truth, so the way that it went says more than how far.
    to_inverse = _rotation_vector(R_SC.T @ R_SC.T)
    way = float(np.linalg.norm(to_inverse))
    text = f"the camera transform is {math.degrees(size):.1f} degrees from its calibration"
    if size < math.radians(WRONG_MOUNT_DEG):
        yield Finding("camera_transform", "warning", text, _KEEP)
    elif way > 0.7 * size and turn @ to_inverse > 0.9 * size * way:
        fix = "T_cam_imu maps the IMU to the camera; T_imu_cam and T_BS map the other way."
        yield Finding("camera_transform", "error", "the camera transform looks inverted", fix)
    else:
        yield Finding("camera_transform", "error", f"{text}, or more", "Calibrate it again.")


def mount_error(log: FlightLog) -> Vec3:
    """The turn from the rig's camera rotation to the last one found in flight."""
    R_SC = np.reshape(log[messages.Keyframe][-1].T_SC, (4, 4))[:3, :3]
    return _rotation_vector(log.header.rig.T_SC[:3, :3].T @ R_SC)


def _rotation_vector(R: Mat3) -> Vec3:
    return cv2.Rodrigues(R)[0].ravel()


def _sensors(log: FlightLog) -> Iterator[Finding]:
    keyframes = log[messages.Keyframe]
    ratio = max(_spells([(each.t_ns, each.imu_noise_ratio) for each in keyframes]), default=1.0)
    if ratio > IMU_NOISE_RATIO:
        text = f"vibration: the IMU is {ratio:.0f} times as noisy as its calibration says"
        yield Finding("vibration", "warning", text, "Balance the propellers, and mount the IMU on dampers.")
    share = max(_spells([(each.t_ns, each.rejected_range_share) for each in keyframes]), default=0.0)
    if share > REJECTED_RANGE_SHARE:
        fix = "Give the UWB antennas a clear line to each other, away from carbon and batteries."
        yield Finding("wild_ranges", "warning", f"{share:.0%} of the ranges were rejected", fix)


def _log(log: FlightLog) -> Iterator[Finding]:
    if reboots(log):
        yield Finding("process", "error", "the flight process was restarted", "")
    elif log.cut_short:
        text = "the log ends abruptly: the process was killed, the power cut or the disk full"
        yield Finding("log", "warning", text, "")
    if dropped := dropped_records(log):
        fix = "Log JPEG images or none, or use a faster card."
        yield Finding("disk", "warning", f"the disk was too slow, and {dropped} records were dropped", fix)
