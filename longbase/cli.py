"""The command line. Exit codes: 0 done, 1 the flight or check failed, 2 bad input, 130 Ctrl-C."""

import gc
import os
import sys
from importlib import import_module
from typing import Annotated

import typer

from userfiles.errors import InputError

# Each is the function, or the group of sub-commands, of that name in longbase/commands/<name>.py.
COMMANDS: list[str] = [
    "hil",
    "fly",
    "sim",
    "replay",
    "report",
    "map",
    "calibration",
    "init",
    "calibrate",
    "check",
    "experiment",
]

_THREAD_LIMITS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "OPENCV_FOR_THREADS_NUM",
)


def limit_library_threads() -> None:
    """Keep BLAS and OpenCV to the calling thread. They read this as they load, so call it first.

    On our small matrices their pools cost more than they save, and make sums unrepeatable.
    """
    os.environ.update(dict.fromkeys(_THREAD_LIMITS, "1"))


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"longbase {version('longbase')}")
        raise typer.Exit


def _front_page(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Two drones that fly as one stereo camera.

    \b
    Example:
      longbase hil --out runs/demo
    """


def build_app() -> typer.Typer:
    """The application with every command. Help is plain text: rich's would double the time to start."""
    app = typer.Typer(
        callback=_front_page,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    for name in COMMANDS:
        command = getattr(import_module(f"longbase.commands.{name}"), name)
        if isinstance(command, typer.Typer):
            app.add_typer(command, name=name)
        else:
            app.command(name, short_help=command.__doc__.splitlines()[0])(command)  # or it is cut short
    return app


def main() -> None:
    """The `longbase` program."""
    limit_library_threads()
    try:
        build_app()(prog_name="longbase")
    except InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except OSError as error:  # the machine's fault, such as a full disk: a traceback would not help
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(1)
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        gc.freeze()  # or Python's last collection walks all that numba has loaded, which takes a while


if __name__ == "__main__":
    main()
