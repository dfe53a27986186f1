"""`longbase experiment`."""

from importlib import import_module
from pathlib import Path
from typing import Annotated

import typer

from hil.experiments import NAMES
from userfiles.errors import InputError


def experiment(
    name: Annotated[str, typer.Argument(metavar="NAME", help=f"One of: {', '.join(NAMES)}.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="For tables, plots and runs.  [default: runs/NAME]")
    ] = None,
    quick: Annotated[
        bool, typer.Option("--quick", help="A much smaller version, to see that it runs.")
    ] = False,
    seed: Annotated[
        int, typer.Option(metavar="N", min=0, help="For studies of random flights: the first one's seed.")
    ] = 0,
    flights: Annotated[
        int | None, typer.Option(metavar="N", min=1, help="For studies of random flights: how many.")
    ] = None,
) -> None:
    """Repeat a study on the bench, print its tables and draw its plots. Most take several minutes.

    \b
    Examples:
      longbase experiment altitude
      longbase experiment ablation --out runs/ablation
      longbase experiment logic --seed 5000 --flights 200
    """
    if name not in NAMES:
        from userfiles.hints import suggest

        raise InputError(name, "there is no such experiment", suggest(name, NAMES))
    out = out or Path("runs") / name
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(out, f"cannot be made a folder ({error.strerror})", "Choose another.") from None

    from hil.experiments.study import Job
    from longbase.progress import showing_progress

    with showing_progress() as progress:
        result = import_module(f"hil.experiments.{name}").run(Job(out, quick, progress, seed, flights))
    result.save(out)
    for table in result.tables:
        typer.echo(table.markdown() + "\n")
    typer.echo(f"Wrote {out}")
    if result.failure:
        typer.echo(f"The experiment failed: {result.failure}", err=True)
        raise typer.Exit(1)
