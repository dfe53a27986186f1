"""The PX4 parameters that Longbase relies on. Most are listed in config/px4/longbase.yaml."""

import math
from typing import Literal

from msgspec import Struct
from pymavlink.dialects.v20 import common as mavlink

from formation.px4.release import USUAL, Release
from formation.settings import FlightSettings
from userfiles.shipped import CONFIG
from userfiles.structs import load

_FENCE_MARGIN_M = 20.0  # ours must act first, though the two measure differently
_LOWEST_RETURN_M, _RETURN_STEP_M = 30.0, 10.0  # from PX4's default


class Parameter(Struct, frozen=True):
    value: int | float
    why: str
    accepts: tuple[float, float] | None = None
    one_of: tuple[int, ...] = ()
    bits: int = 0
    since: tuple[int, int] | None = None
    until: tuple[int, int] | None = None
    verdict: Literal["warn", "fail"] = "fail"

    def exists_on(self, release: Release) -> bool:
        return (self.since or release) <= release <= (self.until or release)

    def allows(self, actual: float) -> bool:
        if not math.isfinite(actual):
            return False
        if self.bits:
            return int(actual) & self.bits == self.bits
        if self.one_of:
            return actual in self.one_of
        low, high = self.accepts or (self.value, self.value)
        return low - 1e-4 <= actual <= high + 1e-4  # PX4 keeps 32-bit floats


class _File(Struct):
    version: Literal[1]
    parameters: dict[str, Parameter]


PARAMETERS = load(CONFIG / "px4" / "longbase.yaml", _File).parameters


def wanted_parameters(index: int, flight: FlightSettings, release: Release) -> dict[str, Parameter]:
    """Those of the list that this release has, and those that depend on the aircraft."""
    listed = {name: parameter for name, parameter in PARAMETERS.items() if parameter.exists_on(release)}
    return_m = _LOWEST_RETURN_M + index * _RETURN_STEP_M
    return listed | {
        "MAV_SYS_ID": Parameter(index + 1, "a ground station must tell the aircraft apart", verdict="warn"),
        "GF_MAX_HOR_DIST": _fence("fence_radius_m", flight.safety.fence_radius_m),
        "GF_MAX_VER_DIST": _fence("ceiling_m", flight.safety.ceiling_m),
        "RTL_RETURN_ALT": Parameter(
            return_m,
            "each aircraft should return at a height of its own",
            accepts=(return_m - _RETURN_STEP_M / 2 if index else 0.0, math.inf),
            verdict="warn",
        ),
    }


def qgroundcontrol_file(index: int, flight: FlightSettings) -> str:
    """For Parameters > Tools > Load from file. What only later releases have is right by default."""
    system_id = index + 1
    lines = [f"# Longbase's parameters for vehicle {system_id}", "# Vehicle-Id Component-Id Name Value Type"]
    for name, parameter in wanted_parameters(index, flight, USUAL).items():
        is_integer = isinstance(parameter.value, int)
        kind = mavlink.MAV_PARAM_TYPE_INT32 if is_integer else mavlink.MAV_PARAM_TYPE_REAL32
        lines.append(f"{system_id}\t{mavlink.MAV_COMP_ID_AUTOPILOT1}\t{name}\t{parameter.value}\t{kind}")
    return "\n".join(lines) + "\n"


def _fence(setting: str, ours_m: float) -> Parameter:
    """Zero, which is PX4's default, switches its fence off."""
    why = f"PX4's own fence should be on, and outside flight.safety.{setting}"
    return Parameter(ours_m + _FENCE_MARGIN_M, why, accepts=(ours_m, math.inf), verdict="warn")
