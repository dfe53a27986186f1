"""`longbase check`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

_COLOURS = {"pass": "green", "warn": "yellow", "fail": "red"}


def check(
    vehicle: Annotated[Path, typer.Argument(metavar="VEHICLE.yaml", help="This aircraft's vehicle file.")],
    rotate: Annotated[
        bool | None,
        typer.Option(help="Check the mountings while you turn the aircraft by hand. By default it asks."),
    ] = None,
    wait: Annotated[
        float, typer.Option(min=0, max=600, help="Seconds to wait for sensors and peers.")
    ] = 20.0,
) -> None:
    """Check an aircraft before flight. Run it on every aircraft at once, with each standing still.

    \b
    Example:
      longbase check uav0.yaml
    """
    from onboard.vehicle import load_vehicle

    settings = load_vehicle(vehicle)
    settings.read_rig()  # a mistake in a file should show before anything slow
    settings.read_key()

    from longbase.progress import showing_progress
    from onboard.setup.findings import Finding, failed
    from onboard.setup.ground_check import (
        ROTATION_S,
        check_kernels,
        check_on_ground,
        check_priority,
        check_speed,
    )

    findings = []

    def report(finding: Finding) -> None:
        findings.append(finding)
        typer.secho(str(finding), fg=_COLOURS[finding.verdict.value])

    def will_rotate() -> bool:
        wanted = rotate
        if wanted is None and sys.stdin.isatty():
            wanted = typer.confirm("With the propellers off, turn the aircraft by hand now?", True)
        if wanted:
            print(
                f"For {ROTATION_S:g} s, rock it in roll, pitch and yaw, with the camera on something far off."
            )
        return bool(wanted)

    with showing_progress() as show:
        kernels = check_kernels(settings, lambda share: show("Preparing the estimator", share))
        speed = check_speed(settings, lambda share: show("Timing the estimator", share))
    report(kernels)
    report(speed)
    report(check_priority())
    print(f"Keep the aircraft still. Waiting up to {wait:g} s for its sensors and peers.")
    for finding in check_on_ground(settings, wait, will_rotate):
        report(finding)
    counts = (f"{sum(f.verdict.value == verdict for f in findings)} {verdict}" for verdict in _COLOURS)
    print(f"{'Do not fly' if failed(findings) else 'Ready'}: {', '.join(counts)}.")
    if failed(findings):
        raise typer.Exit(1)
