"""Judges PX4: its release, what it knows of its position and battery, and its parameters."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from formation.autopilot import Telemetry
from formation.px4.release import NEWEST, OLDEST, USUAL, Release
from formation.settings import FlightSettings, Limits
from onboard.setup.findings import Finding, Verdict, judge
from onboard.setup.px4_parameters import Parameter, wanted_parameters
from onboard.vehicle import Vehicle

_UNANSWERED_LIMIT = 3  # each costs a time-out


class CheckedPx4(Protocol):
    """What the checks need of `Px4`."""

    def telemetry(self) -> Telemetry | None: ...

    def read_release(self) -> Release | None: ...

    def read_parameter(self, name: str) -> float | None: ...


def check_autopilot(vehicle: Vehicle, px4: CheckedPx4 | None) -> Iterator[Finding]:
    """While a person flies and we send nothing, what would stop a flight is only a warning."""
    if px4 is None:
        fix = "Check the wiring, the baud rate and the port's MAVLink settings (docs/px4.md)."
        yield Finding("PX4", Verdict.FAIL, f"no heartbeat on {vehicle.autopilot.connection}", fix)
        return
    release, telemetry = px4.read_release(), px4.telemetry()
    wanted = wanted_parameters(vehicle.index, vehicle.flight, release or USUAL)
    for finding in (
        _check_release(release),
        _check_position(telemetry, vehicle.flight),
        _check_battery(telemetry, vehicle.flight.safety.min_battery_pct),
        *_check_parameters(px4, wanted | _speed_limits(vehicle.flight.limits)),
    ):
        lenient = vehicle.flight.estimate_only and finding.verdict is Verdict.FAIL
        yield replace(finding, verdict=Verdict.WARN) if lenient else finding


def _check_release(release: Release | None) -> Finding:
    fix = f"Longbase knows {OLDEST} to {NEWEST}. Install one of them, or try yours with `longbase hil --px4`."
    if release is None:
        return Finding("PX4's release", Verdict.WARN, "it does not say", fix)
    return judge("PX4's release", str(release), fix, warn=not release.supported)


def _check_position(telemetry: Telemetry | None, flight: FlightSettings) -> Finding:
    if telemetry is not None and telemetry.aided and telemetry.navigates_by_gps:
        return Finding("PX4", Verdict.PASS, "has a GPS position")
    if flight.safety.require_gps:
        return Finding("PX4", Verdict.WARN, "has no GPS position yet", "The take-off waits for one.")
    fix = "Wait for a fix, or give flight.take_off_place, so that PX4 and the map know where it is."
    return judge(
        "PX4", "has no GPS position, so it will take off without", fix, warn=not flight.take_off_place
    )


def _check_battery(telemetry: Telemetry | None, least_pct: float) -> Finding:
    if telemetry is None or telemetry.battery_pct is None:
        detail = "PX4 does not know its level, so no low battery will end the flight"
        return Finding("battery", Verdict.WARN, detail, "Set up the power module in QGroundControl.")
    fix = f"Charge it: the team does not fly below {least_pct:g} %."
    return judge("battery", f"{telemetry.battery_pct:.0f} %", fix, warn=telemetry.battery_pct < least_pct)


def _speed_limits(limits: Limits) -> dict[str, Parameter]:
    """These suit the airframe, so they are checked but never written."""

    def at_least(setting: str) -> Parameter:
        ours_m_s = getattr(limits, setting)
        why = f"the aircraft would fall behind its place, unless you lower flight.limits.{setting}"
        return Parameter(ours_m_s, why, accepts=(ours_m_s, float("inf")), verdict="warn")

    return {
        "MPC_XY_VEL_MAX": at_least("speed_m_s"),
        "MPC_Z_VEL_MAX_UP": at_least("climb_m_s"),
        "MPC_Z_VEL_MAX_DN": at_least("descent_m_s"),
    }


def _check_parameters(px4: CheckedPx4, wanted: dict[str, Parameter]) -> list[Finding]:
    findings, unanswered = [], []
    for name, parameter in wanted.items():
        actual = px4.read_parameter(name)
        if actual is None:
            unanswered.append(name)
            if len(unanswered) == _UNANSWERED_LIMIT:
                break
        elif not parameter.allows(actual):
            fix = f"Set it to {parameter.value:.10g}: {parameter.why}."
            findings.append(Finding(name, Verdict(parameter.verdict), f"is {round(actual, 4):.10g}", fix))
    if unanswered:
        fix = f"Check the wire to PX4's RX pin, and that it runs {OLDEST} to {NEWEST}."
        detail = f"no answer for {', '.join(unanswered)}"
        findings.append(Finding("PX4's parameters", Verdict.FAIL, detail, fix))
    return findings or [Finding("PX4's parameters", Verdict.PASS, "all as needed")]
