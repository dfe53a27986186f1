"""summary.json: a run's figures. One that could not be measured is null. See docs/recordings.md."""

from typing import Literal

import numpy as np
from msgspec import Struct

from onboard.records.logs import messages
from onboard.records.logs.reader import FlightLog
from onboard.slam.arrays import Array
from onboard.slam.estimate import State

FORMAT_VERSION = 1


class Latency(Struct):
    """From image in hand to pose out."""

    mean: float
    p99: float
    max: float


class AircraftFigures(Struct):
    """Frames from before the estimator was started are only in `idle_frames`."""

    frames: int
    tracked_frames: int
    resets: int
    sent_kB_s: float
    latency_ms: Latency
    idle_frames: int
    first_pose_s: float | None
    dropped_records: int


class Angle(Struct):
    median: float | None
    p95_error: float | None  # null unless the formation was holding an angle


class Nees(Struct):
    """Squared error over the stated variance, for each degree of freedom: 1 if the covariance is honest."""

    tilt: float | None
    velocity: float | None
    relative_position: float | None


class TruthFigures(Struct):
    ate_m: float | None
    scale_error_pct: float | None
    min_separation_m: float | None
    angle_deg: Angle
    drift_pct: float | None
    baseline_error_m: float | None
    tilt_error_deg: float | None
    nees: Nees
    epochs: int


class Finding(Struct):
    """Something that went wrong, or nearly. `topic` is for programs and the rest for people."""

    topic: str
    severity: Literal["error", "warning"]
    text: str
    fix: str


class Summary(Struct, omit_defaults=True):
    version: int
    source: messages.Source
    title: str
    duration_s: float
    findings: list[Finding]
    aircraft: dict[str, AircraftFigures]
    truth: TruthFigures | None = None


def increases(totals: list[int]) -> Array:
    """The steps of a counter that begins again from zero when the process restarts."""
    steps = np.diff(np.array(totals, np.int64), prepend=0)
    return np.where(steps < 0, totals, steps)


def running_frames(log: FlightLog) -> list[messages.FrameResult]:
    """Those that came while the estimator was not idle."""
    return [each for each in log[messages.FrameResult] if each.state != State.IDLE.value]


def estimator_resets(log: FlightLog) -> int:
    """Not counting restarts of the process."""
    return int(increases([each.resets for each in log[messages.StatusChange]]).sum())


def reboots(log: FlightLog) -> int:
    return sum(each.name == "reboot" for each in log[messages.Command])


def dropped_records(log: FlightLog) -> int:
    return int(increases([each.records for each in log[messages.Dropped]]).sum())


def aircraft_figures(log: FlightLog) -> AircraftFigures:
    frames = running_frames(log)
    tracked = [each for each in frames if each.tracked]
    latency_ms = np.array([each.latency_ms for each in frames] or [0.0])
    return AircraftFigures(
        frames=len(frames),
        tracked_frames=len(tracked),
        resets=estimator_resets(log) + reboots(log),
        sent_kB_s=_sent_kB_s(log[messages.Link], frames),
        latency_ms=Latency(
            float(latency_ms.mean()), float(np.percentile(latency_ms, 99)), float(latency_ms.max())
        ),
        idle_frames=len(log[messages.FrameResult]) - len(frames),
        first_pose_s=(tracked[0].t_ns - frames[0].t_ns) * 1e-9 if tracked else None,
        dropped_records=dropped_records(log),
    )


def _sent_kB_s(links: list[messages.Link], frames: list[messages.FrameResult]) -> float:
    """While the estimator ran: the quiet wait on the ground would flatter it."""
    if not links or not frames:
        return 0.0
    t_s = [(each.t_ns - frames[0].t_ns) * 1e-9 for each in links]
    duration_s = min((frames[-1].t_ns - frames[0].t_ns) * 1e-9, t_s[-1])  # a kill leaves no last total
    if duration_s <= 0:
        return 0.0
    before, after = np.interp([0, duration_s], t_s, np.cumsum(increases([each.sent_bytes for each in links])))
    return float(after - before) / duration_s / 1e3


def shown(value: float | None, form: str, unit: str = "") -> str:
    """A figure as text, or a dash where there is none."""
    return "-" if value is None else f"{value:{form}} {unit}".rstrip()


def describe(summary: Summary) -> str:
    """A few lines for the terminal."""
    lines = [
        f"{name}: {each.tracked_frames} of {each.frames} frames tracked, {each.resets} resets, "
        f"latency {each.latency_ms.mean:.1f} ms (p99 {each.latency_ms.p99:.1f}), "
        f"sent {each.sent_kB_s:.1f} kB/s"
        for name, each in summary.aircraft.items()
    ]
    if truth := summary.truth:
        lines.append(
            f"Against the truth: ATE {shown(truth.ate_m, '.3f', 'm')}, "
            f"scale error {shown(truth.scale_error_pct, '.3f', '%')}, "
            f"closest approach {shown(truth.min_separation_m, '.1f', 'm')}, "
            f"median angle {shown(truth.angle_deg.median, '.1f', 'degrees')}"
        )
    lines += [f"{each.severity.capitalize()}: {each.text} {each.fix}".rstrip() for each in summary.findings]
    # A log's text must not drive the terminal.
    return "\n".join("".join(c if c.isprintable() else " " for c in line) for line in lines)
