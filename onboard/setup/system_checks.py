"""Judges the link, the autopilot and the disk."""

import os
import shutil
from collections.abc import Iterator
from dataclasses import replace
from typing import Protocol

from formation.autopilot import Telemetry
from onboard.link.endpoint import Endpoint
from onboard.setup.findings import Finding, Verdict, judge
from onboard.setup.px4_parameters import PARAMETERS
from onboard.vehicle import Logging, Vehicle

MIN_FREE_MB = 200  # a battery's worth of log, without images
_UNANSWERED_LIMIT = 3  # each costs a time-out


class Autopilot(Protocol):
    """What the checks need of PX4."""

    def telemetry(self) -> Telemetry | None: ...

    def read_parameter(self, name: str) -> float | None: ...


def check_link(vehicle: Vehicle, endpoint: Endpoint) -> Iterator[Finding]:
    counters, answering = endpoint.counters, sum(endpoint.clock(peer.index).ready for peer in vehicle.peers)
    may_start = vehicle.flight.muster_s is not None and 2 * answering >= len(vehicle.peers)  # a majority
    for peer in vehicle.peers:
        name, clock = f"uav{peer.index}", endpoint.clock(peer.index)
        if not clock.ready:
            if counters["unauthentic"]:
                fix = "Packets came with another key: copy one link.key to every aircraft."
            elif counters["wrong_version"]:
                fix = "Packets came from another version: install the same Longbase on every aircraft."
            else:
                fix = "Run `longbase check` or `fly` there at the same time, and check the network."
            yield judge(
                f"link to {name}", f"no answer from {peer.endpoint}", fix, warn=True, fail=not may_start
            )
            continue
        detail = f"round trip {clock.round_trip_s * 1e3:.0f} ms"
        fix = "Switch WiFi power saving off, or use a quieter channel."
        yield judge(f"link to {name}", detail, fix, warn=clock.round_trip_s > 0.1)
        detail = f"matched to ours, drifting by {clock.drift_ppm:.0f} ppm"
        fix = "A time server may be slewing one clock: wait a minute."
        yield judge(f"clock of {name}", detail, fix, warn=abs(clock.drift_ppm) > 250)


def check_autopilot(vehicle: Vehicle, autopilot: Autopilot | None) -> Iterator[Finding]:
    """While a person flies and we send nothing, what would stop a flight is only a warning."""
    for finding in _autopilot_findings(vehicle, autopilot):
        lenient = vehicle.flight.estimate_only and autopilot and finding.verdict is Verdict.FAIL
        yield replace(finding, verdict=Verdict.WARN) if lenient else finding


def check_disk(logging: Logging) -> Finding:
    folder = logging.folder.absolute()
    existing = next(path for path in (folder, *folder.parents) if os.path.exists(path))
    if not existing.is_dir() or not os.access(existing, os.W_OK):
        return Finding("disk", Verdict.FAIL, f"cannot write to {existing}", "Correct logging.folder.")
    free_mb = shutil.disk_usage(existing).free / 1e6
    wanted_mb = MIN_FREE_MB + (0 if logging.images == "none" else logging.image_limit_mb)
    detail = f"{free_mb:,.0f} MB free, and a log may take {wanted_mb:,} MB"
    fix = f"Move old logs out of {folder}, or lower logging.image_limit_mb."
    return judge("disk", detail, fix, warn=free_mb < wanted_mb, fail=free_mb < MIN_FREE_MB)


def _autopilot_findings(vehicle: Vehicle, autopilot: Autopilot | None) -> Iterator[Finding]:
    if autopilot is None:
        fix = "Check the wiring, the baud rate and the port's MAVLink settings (docs/px4.md)."
        yield Finding("PX4", Verdict.FAIL, f"no heartbeat on {vehicle.autopilot.connection}", fix)
        return
    telemetry = autopilot.telemetry()
    fixed = telemetry is not None and telemetry.position_valid and telemetry.global_position is not None
    detail = "has a GPS position" if fixed else "has no GPS position yet"
    yield judge("PX4", detail, "The take-off needs one: wait outdoors for a fix.", warn=not fixed)
    yield from _parameters(vehicle, autopilot)


def _parameters(vehicle: Vehicle, autopilot: Autopilot) -> Iterator[Finding]:
    limits = vehicle.flight.limits
    speed_limits = {
        "MPC_XY_VEL_MAX": ("speed_m_s", limits.speed_m_s),
        "MPC_Z_VEL_MAX_UP": ("climb_m_s", limits.climb_m_s),
        "MPC_Z_VEL_MAX_DN": ("descent_m_s", limits.descent_m_s),
    }
    wrong, unanswered = [], []
    for name in (*PARAMETERS, *speed_limits):
        actual = autopilot.read_parameter(name)
        if actual is None:
            unanswered.append(name)
            if len(unanswered) == _UNANSWERED_LIMIT:
                break
        elif name in PARAMETERS and not (wanted := PARAMETERS[name]).allows(actual):
            fix = f"Set it to {wanted.value}: {wanted.why}."
            wrong.append(Finding(name, Verdict(wanted.verdict), f"is {round(actual, 4):.10g}", fix))
        elif name in speed_limits and actual < speed_limits[name][1] - 1e-3:
            key, ours = speed_limits[name]
            fix = f"Raise it, or lower flight.limits.{key}: the aircraft would fall behind its place."
            wrong.append(Finding(name, Verdict.WARN, f"is {actual:g}, below our {ours:g} m/s", fix))
    yield from wrong
    if unanswered:
        fix = "Check the wire to PX4's RX pin, and that it runs PX4 v1.15 or later."
        yield Finding("PX4's parameters", Verdict.FAIL, f"no answer for {', '.join(unanswered)}", fix)
    elif not wrong:
        yield Finding("PX4's parameters", Verdict.PASS, "all as needed")
