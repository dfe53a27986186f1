"""Judges the link, the safeguards and the disk."""

import os
import shutil
from collections.abc import Iterator

from formation.settings import FlightSettings
from onboard.flight.team.membership import majority_of
from onboard.link.endpoint import Endpoint
from onboard.setup.findings import Finding, Verdict, judge
from onboard.vehicle import Logging, Vehicle

MIN_FREE_MB = 200  # a battery's worth of log, without images


def check_link(vehicle: Vehicle, endpoint: Endpoint) -> Iterator[Finding]:
    counters = endpoint.counters
    answering = sum(endpoint.clock(peer.index).ready for peer in vehicle.peers)
    majority = 1 + answering >= majority_of(1 + len(vehicle.peers))
    may_start = vehicle.flight.muster_s is not None and majority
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


def check_safeguards(flight: FlightSettings) -> Iterator[Finding]:
    """Both can be switched off, for the bench. A file copied from there must not fly unnoticed."""
    safety = flight.safety
    for name, setting, on, risk in (
        ("separation guard", "separation_guard", safety.separation_guard, "nothing keeps the aircraft apart"),
        ("watchdog", "watchdog", safety.watchdog, "if the software hangs, the aircraft flies on"),
    ):
        detail = "is on" if on else f"is switched off: {risk}"
        yield judge(name, detail, f"Remove flight.safety.{setting} from the vehicle file.", warn=not on)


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
