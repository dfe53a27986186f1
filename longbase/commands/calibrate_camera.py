"""`longbase calibrate camera`."""

import re
import sys
import time
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from userfiles.errors import InputError
from userfiles.hints import quoted

if TYPE_CHECKING:
    from onboard.setup.camera_calibration.calibrate import Footage, Result
    from onboard.setup.camera_calibration.guide import Guide
    from onboard.setup.camera_calibration.target import Target
    from onboard.vehicle import Vehicle

_ADVICE_PERIOD_S = 2.0  # in a log; a terminal's line is redrawn
_MOST_MARKERS = 250


class LensModel(StrEnum):
    radtan = "radtan"
    equidistant = "equidistant"


def camera(
    source: Annotated[
        Path | None,
        typer.Argument(help="A vehicle file, to record now; or a recording, or a folder of photographs."),
    ] = None,
    print_target: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Only write the target, as a .pdf or .png to print.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The file to write. By default the vehicle's own.")
    ] = None,
    vehicle: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The vehicle file of the aircraft that made a recording."),
    ] = None,
    lens: Annotated[LensModel, typer.Option(help="Equidistant is for a fisheye.")] = LensModel.radtan,
    charuco: Annotated[
        str, typer.Option(metavar="AxB", help="The board's squares, across and down.")
    ] = "9x6",
    chessboard: Annotated[
        str | None, typer.Option(metavar="AxB", help="Use a plain chessboard, with so many inner corners.")
    ] = None,
    square_mm: Annotated[float, typer.Option(min=5, max=300, help="The side of a square, roughly.")] = 30.0,
    seconds: Annotated[
        float, typer.Option(min=1, max=900, help="The longest that a recording may take.")
    ] = 180,
) -> None:
    """Find the lens, the camera's pose on the IMU and the time offset.

    \b
    Examples:
      longbase calibrate camera --print-target target.pdf
      longbase calibrate camera uav0.yaml
      longbase calibrate camera photos --chessboard 9x6 --out lens.yaml
    """
    target = _target(charuco, chessboard, square_mm)
    if print_target:
        if print_target.suffix.lower() not in (".pdf", ".png"):
            raise InputError(
                print_target, "is not a kind of file that can be written", "End it in .pdf or .png."
            )
        target.write(print_target)
        print(f"Wrote {print_target}. Print it at any size, and tape it to something flat.")
        return
    if source is None or not source.exists():
        raise InputError(
            source or "SOURCE", "is missing", "Give a vehicle file, a recording or --print-target."
        )

    from longbase.progress import showing_progress
    from onboard.records.calibration.reader import read_imu_noise
    from onboard.setup.camera_calibration import Uncalibrated
    from onboard.setup.camera_calibration.calibrate import calibrate
    from onboard.setup.camera_calibration.footage import read_footage
    from onboard.setup.collect import NoData
    from onboard.slam.rig import ImuNoise
    from onboard.vehicle import load_vehicle

    vehicle = source if source.is_file() else vehicle
    aircraft = load_vehicle(vehicle) if vehicle else None
    noise = read_imu_noise(aircraft.calibration.imu) if aircraft and aircraft.calibration.imu else ImuNoise()
    out = out or (aircraft.calibration.camera if aircraft else source / "camchain-imucam.yaml")
    try:
        if aircraft and source.is_file():
            folder = out.parent / time.strftime("recording-%Y%m%d-%H%M%S")
            footage = _record(aircraft, target, folder, seconds)
        else:
            with showing_progress() as show:
                footage = read_footage(source, target, lambda share: show("Finding the target", share))
        if aircraft and aircraft.camera.STAMPS_FIRST_ROW and footage.readout_in_stamps_s is None:
            footage = replace(footage, readout_in_stamps_s=0.0)  # a recording that does not say
        print("Solving.", flush=True)
        result = calibrate(footage, target, lens.value, noise, aircraft.T_BS[:3, :3] if aircraft else None)
    except (NoData, Uncalibrated) as error:
        typer.echo(f"Not calibrated: {error}", err=True)
        raise typer.Exit(1) from None
    _save(result, out)


def _target(charuco: str, chessboard: str | None, square_mm: float) -> "Target":
    from onboard.setup.camera_calibration.target import Target

    option, text = ("--chessboard", chessboard) if chessboard else ("--charuco", charuco)
    counts = re.fullmatch(r"\s*(\d\d?)\s*[xX*,]\s*(\d\d?)\s*", text)
    if not counts or min(across := int(counts[1]), down := int(counts[2])) < 3:
        raise InputError(option, f"{quoted(text)} is not two counts of 3 or more", "Write it like 9x6.")
    if not chessboard:
        if across * down > 2 * _MOST_MARKERS:  # every other square holds one
            raise InputError(option, f"a board has room for {2 * _MOST_MARKERS} squares", "Use fewer.")
        return Target("charuco", (across, down), square_mm * 1e-3)
    if across == down:
        raise InputError(option, "a square chessboard looks alike from every side", "Use an oblong one.")
    return Target("chessboard", (across + 1, down + 1), square_mm * 1e-3)


def _record(aircraft: "Vehicle", target: "Target", folder: Path, seconds: float) -> "Footage":
    from onboard.setup.camera_calibration.guide import record_guided

    on_terminal, due_s = sys.stdout.isatty(), 0.0

    def show(guide: "Guide") -> None:
        nonlocal due_s
        line = "  ".join(f"{name} {share:4.0%}" for name, share in guide.shares.items())
        if on_terminal:  # two lines, each erased first, and then the cursor goes back up
            print(f"\r\x1b[K{line}\n\x1b[K{guide.advice.capitalize()[:78]}\x1b[A", end="", flush=True)
        elif time.monotonic() > due_s:
            print(f"{line}: {guide.advice}", flush=True)
            due_s = time.monotonic() + _ADVICE_PERIOD_S

    print(
        "With the propellers off, hold the aircraft so that its camera sees the target, and keep moving it."
    )
    try:
        return record_guided(aircraft, target, folder, seconds, show)
    finally:
        if folder.exists():
            past_the_advice = "\n\n" if on_terminal else ""
            print(f"{past_the_advice}The recording is in {folder}.")


def _save(result: "Result", out: Path) -> None:
    from onboard.records.calibration.writer import store_camera
    from onboard.setup.camera_calibration.page import figures, headline, render_page

    print(f"{headline(result)}.")
    for name, value, sigma in figures(result):
        print(f"  {name}: {value}  (sigma {sigma})")
    for warning in result.warnings:
        print(f"Warning: {warning}")
    if result.camera.T_SC is None:
        print("There was no IMU, so this is the lens alone. A flight needs the camera's pose on the IMU too.")
    kept = store_camera(out, result.camera, headline(result), result.sigmas)
    page = out.with_suffix(".html")
    page.write_text(render_page(result, out.name), encoding="utf-8")
    print_saved(f"Wrote {out} and {page}.", kept)


def print_saved(news: str, kept: Path | None) -> None:
    """`kept` is the backup of the file that was replaced, if one was."""
    print(f"{news} The old file is now {kept.name}." if kept else news)
