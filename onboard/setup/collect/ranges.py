"""Collects UWB ranges at known distances, for the bias curve."""

import time
from collections.abc import Callable
from pathlib import Path

from drivers.sensors import Sensors
from drivers.settings import PassiveUwb
from onboard.setup.collect.waiting import NoData, require_samples
from onboard.setup.watch import SensorWatch
from onboard.vehicle import Vehicle


def collect_ranges(
    vehicle: Vehicle, peer: int, next_distance_m: Callable[[], float | None], duration_s: float, out: Path
) -> None:
    """Range for a while at each distance until there is none. Rows are added to `out` as they come."""
    if isinstance(vehicle.uwb, PassiveUwb):
        raise NoData("this aircraft's module is passive. Calibrate on the aircraft that hears the ranges.")
    watch, sensors = SensorWatch(), Sensors(time.monotonic_ns)
    sensors.add_uwb(vehicle.uwb, vehicle.modules, watch.range)
    with sensors:
        require_samples(sensors)
        out.parent.mkdir(parents=True, exist_ok=True)
        with out.open("x", encoding="utf-8", buffering=1) as table:
            table.write("true_m,measured_m\n")
            while (true_m := next_distance_m()) is not None:
                seen = watch.observe(time.monotonic_ns, duration_s)
                ranges_m = sorted(sample.range_m for sample in seen.ranges if sample.peer == peer)
                table.writelines(f"{true_m},{range_m}\n" for range_m in ranges_m)
                median = f", median {ranges_m[len(ranges_m) // 2]:.2f} m" if ranges_m else ""
                print(f"  {len(ranges_m)} ranges{median}")
