"""What the experiments share: a job, a result's tables, and flights to run the estimator on."""

import csv
import math
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.figure import Figure

from hil.open_loop import Course, OpenLoopFlight
from hil.scenario import Scenario
from onboard.link.channel import Conditions, Outage
from onboard.records.logs.messages import Formation, Motion
from onboard.records.logs.reader import read_logs
from onboard.records.logs.truth import read_truth
from onboard.records.recordings.recording import Recording
from onboard.records.recordings.sources import open_recording
from onboard.records.report.evaluation import Evaluation, evaluate
from onboard.records.report.summary import Summary, TruthFigures

Cell = str | float | None
ALONE = Conditions(outages=(Outage(2.0, math.inf),))  # the pair initialises, and then parts


@dataclass(frozen=True)
class Job:
    """`quick` shrinks a study to a smoke test, whose figures mean little."""

    out: Path
    quick: bool = False
    progress: Callable[[str, float | None], None] = lambda stage, share: None
    seed: int = 0  # of the first random flight
    flights: int | None = None  # how many of them, if not the study's usual number

    def seeds(self, usual: int, if_quick: int = 1) -> range:
        """Of the random flights to fly, given how many the study has when `flights` does not say."""
        count = self.flights or (if_quick if self.quick else usual)
        return range(self.seed, self.seed + count)

    def stage(self, name: str) -> Callable[[str, float | None], None]:
        """A progress callback that shows every part of one run under one name."""
        return lambda _, share: self.progress(name, share or 0.0)


@dataclass(frozen=True)
class Table:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Cell]]

    def markdown(self) -> str:
        cells = [list(self.header), *([_shown(cell) for cell in row] for row in self.rows)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * width for width in widths])
        return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


@dataclass(frozen=True)
class Result:
    tables: Sequence[Table]
    figures: dict[str, Figure] = field(default_factory=dict)
    failure: str = ""  # for a study that has limits

    def save(self, out: Path) -> None:
        for table in self.tables:
            with (out / f"{table.name}.csv").open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows([table.header, *table.rows])
        for name, figure in self.figures.items():
            figure.savefig(out / f"{name}.png", dpi=130)


def _shown(cell: Cell) -> str:
    if isinstance(cell, float):
        return f"{cell:.0f}" if abs(cell) >= 100 else f"{cell:.3g}"
    return "-" if cell is None else str(cell)


def cores() -> int:
    """That this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def new_figure(width: float = 7.0) -> Figure:
    return Figure((width, 4.0), layout="constrained")


@contextmanager
def recorded(
    job: Job, scenario: Scenario, course: Course, baseline_m: float | None = None
) -> Iterator[Recording]:
    """A prescribed flight, rendered to a folder that is gone afterwards."""
    job.progress("Rendering a flight", None)
    with tempfile.TemporaryDirectory(dir=job.out) as folder:
        OpenLoopFlight(scenario, course, baseline_m).write(Path(folder), images="jpg")
        yield open_recording(Path(folder))


def against_truth(summary: Summary) -> TruthFigures:
    assert summary.truth is not None, "the bench always has the truth"
    return summary.truth


def evaluate_only(run: Path, indices: Iterable[int]) -> Evaluation:
    """These aircraft of a run against the truth, aligned without the others."""
    truths = {}
    for index in indices:
        truth = read_truth(run, index)
        assert truth is not None, "the bench always has the truth"
        truths[index] = truth
    return evaluate(read_logs(run, {Motion, Formation}), truths)
