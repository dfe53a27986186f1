"""Studies that `longbase experiment NAME` repeats. Each module has a `run(job) -> Result`."""

NAMES = (
    "altitude",
    "alone",
    "baseline",
    "spline",
    "ablation",
    "consistency",
    "speed",
    "faults",
    "logic",
    "endurance",
    "closures",
    "north",
    "teams",
    "calibration",
)
