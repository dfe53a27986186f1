"""The report's charts, as SVG. No text from a log is ever drawn in one."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from onboard.records.logs import messages
from onboard.records.report.closures import closure_errors
from onboard.records.report.evaluation import Evaluation, stereo_angle_deg
from onboard.records.report.series import GAP_S, Track
from onboard.records.report.summary import increases
from onboard.slam.arrays import Array

COLOURS = ("#0b6fb8", "#e06c00", "#1a9370", "#b8509a", "#7a5cd6", "#8a6d1d")
_INK, _FAINT = "#24303c", "#dfe4ea"
_CLOSURE = "#c2185b"
_MAX_ANGLE_DEG = 35  # a landing takes it to 180, which would flatten the rest
_MAX_MAP_POINTS = 40_000
_MAX_LINE_POINTS = 1500
_STYLE = {
    "font.size": 9.5,
    "font.family": "sans-serif",
    "font.sans-serif": ["DejaVu Sans"],
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#9aa5b1",
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.labelcolor": _INK,
    "axes.formatter.useoffset": False,
    "grid.color": _FAINT,
    "grid.linewidth": 0.6,
    "xtick.color": "#52606d",
    "ytick.color": "#52606d",
    "legend.frameon": False,
    "svg.hashsalt": "longbase",  # the same run gives the same file
}


@dataclass(frozen=True)
class Chart:
    title: str
    caption: str
    svg: bytes
    large: bool


def draw_charts(team: list[Track], evaluation: Evaluation | None) -> list[Chart]:
    """Every chart that this run has the data for; the map is first if there is one."""
    with matplotlib.rc_context(_STYLE):  # type: ignore[arg-type]
        return [chart for chart in _Painter(team, evaluation).charts() if chart]


def _colour(track: Track) -> str:
    return COLOURS[track.index % len(COLOURS)]


def _line(axes: Axes, x: Array, y: Array, colour: str, label: str = "", dashed: bool = False) -> None:
    """Thinned to what a screen can show, but with its breaks and its extremes."""
    finite = np.isfinite(y)
    if finite.any():
        kept = ~finite | (np.arange(len(y)) % (1 + len(y) // _MAX_LINE_POINTS) == 0)
        kept[[np.nanargmin(y), np.nanargmax(y), -1]] = True
        style, width, layer = ("--", 0.9, 1.9) if dashed else ("-", 1.4, 2)
        axes.plot(x[kept], y[kept], style, color=colour, label=label, linewidth=width, zorder=layer)


def _each_second(t_s: Array, values: Array, reduce: Callable[[Array], float]) -> tuple[Array, Array]:
    order = np.argsort(t_s, kind="stable")
    seconds, starts = np.unique(np.floor(t_s[order]), return_index=True)
    return seconds + 0.5, np.array(
        [reduce(part) for part in np.split(values[order], starts[1:]) if len(part)]
    )


def _axes(x_label: str, y_label: str, size: tuple[float, float] = (4.8, 3.0)) -> Axes:
    axes = Figure(size, layout="constrained").add_subplot()
    axes.set(xlabel=x_label, ylabel=y_label)
    return axes


def _finish(
    axes: Axes, title: str, caption: str, from_zero: bool = True, top: float = np.inf
) -> Chart | None:
    if not axes.lines:
        return None
    if from_zero:
        axes.set_ylim(0, min(1.08 * max(axes.dataLim.y1, 1e-3), top))
    labelled = {str(line.get_label()): line for line in axes.lines if str(line.get_label())[0] != "_"}
    axes.legend(
        labelled.values(), labelled, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, borderaxespad=0.2,
        borderpad=0, handlelength=1.4, columnspacing=1.2,
    )  # fmt: skip
    svg, figure = io.BytesIO(), axes.figure
    assert isinstance(figure, Figure)
    figure.savefig(svg, format="svg", dpi=200, metadata={"Date": None, "Creator": None}, transparent=True)
    return Chart(title, caption, svg.getvalue(), large=figure.get_figheight() > 4)


class _Painter:
    def __init__(self, team: list[Track], evaluation: Evaluation | None) -> None:
        self._team, self._evaluation = team, evaluation
        self._comparisons = evaluation.comparisons if evaluation else {}
        self._baselines = {track.index: track.baseline_m(team) for track in team}

    def charts(self) -> Iterator[Chart | None]:
        yield self._map()
        yield self._error()
        yield self._uncertainty()
        yield self._height()
        yield self._baseline_against_depth()
        yield self._angle_against_depth()
        yield self._baseline()
        yield self._over_time(
            messages.Keyframe, "disagreement_m", "RMS distance (m)", "Disagreement between the aircraft",
            "How far each one's copy of the shared poses is from the consensus.",
        )  # fmt: skip
        yield self._over_time(
            messages.Motion, "tracked_points", "points", "Points tracked",
            "Shaded where an aircraft was initialising, lost, or coasting on its IMU.",
        )  # fmt: skip
        yield self._over_time(
            messages.Keyframe, "reprojection_px", "RMS error (px)", "Reprojection error",
            "Over the window. Above a pixel, suspect the calibration or blur.",
        )  # fmt: skip
        yield self._latency()
        yield self._traffic()

    def _map(self) -> Chart | None:
        axes = _axes("x (m)", "y (m)", size=(5.0, 4.9))
        points = np.vstack([track.map_points() for track in self._team])
        points = points[:: 1 + len(points) // _MAX_MAP_POINTS]
        if len(points) > 10:
            low, high = np.percentile(points, [0.5, 99.5], axis=0)  # stray points must not set the scale
            x, y, z = points[((points >= low) & (points <= high))[:, :2].all(axis=1)].T
            ground = axes.scatter(
                x,
                y,
                2.5,
                z,
                cmap="summer",
                vmin=low[2],
                vmax=high[2],
                linewidths=0,
                alpha=0.7,
                rasterized=True,
            )
            axes.figure.colorbar(
                ground, ax=axes, label="ground height (m)", location="bottom", shrink=0.6, aspect=35
            )
        for track in self._team:
            x, y, _ = track.broken(track.position).T
            _line(axes, x, y, _colour(track), track.name)
            if len(x):
                axes.plot(x[0], y[0], "o", color=_colour(track), markersize=5)
        for comparison in self._comparisons.values():
            _line(axes, comparison.truth.p_WS[:, 0], comparison.truth.p_WS[:, 1], _INK, "truth", dashed=True)
        axes.set_aspect("equal", adjustable="datalim")
        caption = "From above, over the points that the aircraft mapped. Dots mark the first poses."
        caption += self._closures(axes)
        if len({epoch for track in self._team for epoch in track.epoch.tolist()}) > 1:
            caption += " A restart of the estimator began a new frame"
            caption += (
                ", aligned with the truth by itself." if self._comparisons else ", so the pieces do not join."
            )
        return _finish(axes, "Trajectories over the map", caption, from_zero=False)

    def _closures(self, axes: Axes) -> str:
        """Draws them, and gives their part of the caption."""
        ends = np.vstack([track.closures() for track in self._team])
        if not len(ends):
            return ""
        axes.add_collection(LineCollection(list(ends[:, :, :2]), colors=_CLOSURE, linewidths=0.5, alpha=0.6))
        axes.plot([], [], color=_CLOSURE, linewidth=0.8, label="closures")
        caption = f" Each of {len(ends)} loop closures joins a keyframe to the place that it recognised."
        if evaluation := self._evaluation:
            false = sum(closure_errors(evaluation, index)[1].sum() for index in self._comparisons)
            caption += f" By the truth, {false} are false."
        return caption

    def _error(self) -> Chart | None:
        axes = _axes("time (s)", "error (m)")
        for track in self._team:
            if found := self._comparisons.get(track.index):
                t_s, error = track.seconds(found.t_ns), np.linalg.norm(found.error, axis=1)
                after_gap = np.diff(t_s, prepend=t_s[0]) > GAP_S
                _line(axes, t_s, np.where(after_gap, np.nan, error), _colour(track), track.name)
        return _finish(
            axes, "Position error", "Against the truth, after one rigid alignment for all aircraft."
        )

    def _uncertainty(self) -> Chart | None:
        axes = _axes("time (s)", "standard deviation (m)")
        for track in self._team:
            variances = [sum(each.position_covariance[::4]) for each in track.log[messages.Motion]]
            self._pose_line(axes, track, np.sqrt(np.abs(variances)))
        return _finish(
            axes, "Position uncertainty", "One standard deviation, by the estimator's own account."
        )

    def _height(self) -> Chart | None:
        axes = _axes("time (s)", "z (m)")
        for track in self._team:
            self._pose_line(axes, track, track.position[:, 2])
        for track in self._team:
            if found := self._comparisons.get(track.index):
                _line(
                    axes, track.seconds(found.truth.t_ns), found.truth.p_WS[:, 2], _INK, "truth", dashed=True
                )
        frame = "In the truth's frame." if self._comparisons else "From where the estimator started."
        return _finish(axes, "Height", frame, from_zero=False)

    def _baseline_against_depth(self) -> Chart | None:
        axes = _axes("depth (m)", "baseline (m)")
        for track in self._team:
            _line(
                axes,
                track.broken(track.depth_m),
                track.broken(self._baselines[track.index]),
                _colour(track),
                track.name,
            )
        for depth_m, target_deg in self._targets(axes):
            _line(
                axes, depth_m, 2 * depth_m * np.tan(np.radians(target_deg) / 2), _INK, "target", dashed=True
            )
        return _finish(axes, "Baseline against depth", "As estimated, from each camera to the nearest other.")

    def _angle_against_depth(self) -> Chart | None:
        axes = _axes("depth (m)", "angle (degrees)")
        for track in self._team:
            angle_deg = stereo_angle_deg(self._baselines[track.index], track.depth_m)
            _line(axes, track.broken(track.depth_m), track.broken(angle_deg), _colour(track), track.name)
        for depth_m, target_deg in self._targets(axes):
            _line(axes, depth_m, np.full(2, target_deg), _INK, "target", dashed=True)
        caption = "Between the two cameras' rays, at the ground."
        return _finish(axes, "Angle against depth", caption, top=_MAX_ANGLE_DEG)

    def _targets(self, axes: Axes) -> Iterator[tuple[Array, float]]:
        """The depths already drawn, with each angle that the formation held."""
        if axes.lines:
            depth_m = np.array(axes.dataLim.intervalx)
            held = {each.target_angle_deg for track in self._team for each in track.log[messages.Formation]}
            yield from ((depth_m, angle) for angle in sorted(each for each in held if each > 0)[:4])

    def _baseline(self) -> Chart | None:
        axes = _axes("time (s)", "distance (m)")
        for track in self._team:
            for peer in track.log.header.peers:
                ranges = [each for each in track.log[messages.Range] if each.peer == peer]
                t_s = track.seconds([each.t_ns for each in ranges])
                measured = _each_second(t_s, np.array([each.range_m for each in ranges]), np.median)
                if ranges:
                    axes.plot(*measured, ".", color="#9aa5b1", markersize=3, label="UWB")
        for track in self._team:
            self._pose_line(axes, track, self._baselines[track.index])
        t_s, goal_m = self._team[0].series(messages.Formation, "baseline_goal_m")
        _line(axes, t_s, goal_m, _INK, "goal", dashed=True)
        return _finish(axes, "Baseline", "As estimated, beside each second's median of the raw ranges.")

    def _over_time(
        self, kind: type[messages.Message], field: str, label: str, title: str, caption: str
    ) -> Chart | None:
        axes = _axes("time (s)", label)
        for track in self._team:
            _line(axes, *track.series(kind, field), _colour(track), track.name)
            if kind is messages.Motion:
                _shade_where_not_tracking(axes, track)
        return _finish(axes, title, caption)

    def _latency(self) -> Chart | None:
        axes = _axes("time (s)", "image to pose (ms)")
        for track in self._team:
            t_s, latency_ms = track.series(messages.FrameResult, "latency_ms")
            _line(axes, *_each_second(t_s, latency_ms, np.mean), _colour(track), track.name)
            _line(axes, *_each_second(t_s, latency_ms, np.max), _colour(track), dashed=True)
        return _finish(axes, "Latency", "Each second's mean and, dashed, its worst frame.")

    def _traffic(self) -> Chart | None:
        axes = _axes("time (s)", "kB/s")
        for track in self._team:
            for field, label in (("sent_bytes", track.name), ("received_bytes", "")):
                t_s, totals = track.series(messages.Link, field)
                if len(t_s) > 1:
                    edges = np.linspace(t_s[0], t_s[-1], 2 + int((t_s[-1] - t_s[0]) / 2))
                    total_kB = np.interp(edges, t_s, np.cumsum(increases(totals.tolist()))) / 1e3
                    rate = np.diff(total_kB) / np.maximum(np.diff(edges), 1e-3)
                    _line(axes, (edges[1:] + edges[:-1]) / 2, rate, _colour(track), label, dashed=not label)
        return _finish(axes, "Traffic", "What each aircraft sent and, dashed, what it received.")

    @staticmethod
    def _pose_line(axes: Axes, track: Track, values: Array) -> None:
        _line(axes, track.broken(track.t_s), track.broken(values), _colour(track), track.name)


def _shade_where_not_tracking(axes: Axes, track: Track) -> None:
    t_s, states = track.series(messages.FrameResult, "state")
    edges = np.flatnonzero(np.diff(np.r_[False, ~np.isin(states, ("tracking", "idle")), False]))
    for start, end in edges.reshape(-1, 2):
        axes.axvspan(t_s[start], t_s[min(end, len(t_s) - 1)], color=_colour(track), alpha=0.15, lw=0)
