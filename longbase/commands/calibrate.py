"""`longbase calibrate`."""

import time
from pathlib import Path
from typing import Annotated

import typer

from longbase.commands.calibrate_camera import camera, print_saved
from userfiles.errors import InputError

calibrate = typer.Typer(
    no_args_is_help=True,
    help="Calibrate the camera and the UWB.\n\n\b\nExample:\n  longbase calibrate camera uav0.yaml",
)
calibrate.command()(camera)


@calibrate.command()
def uwb(
    source: Annotated[
        Path, typer.Argument(help="A vehicle file, to measure now; or a CSV with true_m and measured_m.")
    ],
    out: Annotated[
        Path | None, typer.Option(help="The UWB calibration file to update. By default the vehicle's own.")
    ] = None,
    test: Annotated[Path | None, typer.Option(help="Another CSV to try the curve on.")] = None,
    peer: Annotated[int | None, typer.Option(help="The aircraft to range to. By default the first.")] = None,
    seconds: Annotated[float, typer.Option(min=0.5, max=600, help="Time at each distance.")] = 5.0,
) -> None:
    """Fit the bias curve to ranges at known distances.

    \b
    Examples:
      longbase calibrate uwb uav0.yaml
      longbase calibrate uwb ranges.csv --out calibration/uav0/uwb.yaml
    """
    from onboard.setup.range_bias import fit_bias_curve, read_known_ranges, store_bias_curve

    trials = {f"Tried on {test}": read_known_ranges(test)} if test else {}
    if source.suffix.lower() in (".yaml", ".yml"):
        source, out = _measure(source, out, peer, seconds)
    known = read_known_ranges(source)
    curve = fit_bias_curve(known)
    print("Range (m)  Reads long by (m)")
    for range_m, bias_m in curve:
        print(f"{range_m:9.2f}  {bias_m:+.3f}")
    for title, ranges in ({f"Fitted to {len(known.true_m)} ranges": known} | trials).items():
        before_m, after_m = ranges.rms_error_m(), ranges.rms_error_m(curve)
        print(f"{title}: RMS error {before_m:.3f} m before, {after_m:.3f} m after.")
    if len(curve) < 3:
        print(
            "The bias grows with range: measure at more distances, up to the longest baseline you will fly."
        )
    if out is None:
        print("Nothing was saved. Add --out with the file that calibration.uwb names.")
    else:
        kept = store_bias_curve(out, curve)
        print_saved(f"Saved the curve in {out}.", kept)


@calibrate.command()
def keep(
    run: Annotated[Path, typer.Argument(help="A folder with the flight's logs.")],
    vehicle: Annotated[Path, typer.Argument(help="The vehicle file of the aircraft to update.")],
) -> None:
    """Write what a flight learnt of the lens, the mounting and the range bias to the aircraft's files.

    \b
    Example:
      longbase calibrate keep logs/20270114-101500 uav0.yaml
    """
    from onboard.setup.learnt import keep_learnt
    from onboard.vehicle import load_vehicle

    for path, kept in keep_learnt(run, load_vehicle(vehicle)).items():
        print_saved(f"Wrote {path}.", kept)


@calibrate.command()
def record(
    vehicle: Annotated[Path, typer.Argument(help="The vehicle file.")],
    out: Annotated[Path, typer.Option(help="A new folder.")],
    seconds: Annotated[float, typer.Option(min=0.5, max=3600)] = 90.0,
) -> None:
    """Record the camera and the IMU unguided, for `calibrate camera` or for Kalibr.

    \b
    Example:
      longbase calibrate record uav0.yaml --out recording-uav0
    """
    from onboard.setup.collect import NoData, record_every_frame
    from onboard.vehicle import load_vehicle

    settings = load_vehicle(vehicle)
    print(f"Recording for {seconds:g} s. Keep the target in view, and move along and about every axis.")
    try:
        frames, samples = record_every_frame(settings, out, seconds)
    except NoData as error:
        print(f"Failed: {error}")
        raise typer.Exit(1) from None
    print(f"Wrote {frames} frames and {samples} IMU samples to {out}.")


def _measure(path: Path, out: Path | None, peer: int | None, seconds: float) -> tuple[Path, Path | None]:
    """The table of what was measured, and the calibration file to update."""
    from onboard.setup.collect import NoData, collect_ranges
    from onboard.vehicle import load_vehicle

    vehicle = load_vehicle(path)
    peer = vehicle.peer_indices[0] if peer is None else peer
    if peer not in vehicle.peer_indices:
        raise InputError(path, f"has no peer {peer}", f"Give --peer one of {vehicle.peer_indices}.")
    out = out or vehicle.calibration.uwb
    table = (out or path).parent / time.strftime("ranges-%Y%m%d-%H%M%S.csv")
    try:
        collect_ranges(vehicle, peer, _ask_distance, seconds, table)
    except NoData as error:
        print(f"Failed: {error}")
        raise typer.Exit(1) from None
    print(f"The ranges are in {table}.")
    return table, out


def _ask_distance() -> float | None:
    while True:
        try:
            answer = input("Distance between the antennas in metres, or Enter to finish: ").strip()
            if not answer:
                return None
            if 0 < (distance_m := float(answer.removesuffix("m").replace(",", "."))) <= 2000:
                return distance_m
        except EOFError:
            return None
        except ValueError:
            pass
        print("  Type a number, such as 12.5.")
