"""The PX4 parameters that Longbase relies on. The list itself is config/px4/longbase.yaml."""

import math
from pathlib import Path
from typing import Literal

from msgspec import Struct

import config
from userfiles.structs import load

_AUTOPILOT_COMPONENT = 1
_INT32, _REAL32 = 6, 9  # MAV_PARAM_TYPE


class Parameter(Struct, frozen=True):
    value: int | float
    why: str
    accepts: tuple[float, float] | None = None
    one_of: tuple[int, ...] = ()
    verdict: Literal["warn", "fail"] = "fail"

    def allows(self, actual: float) -> bool:
        if self.one_of:
            return actual in self.one_of
        low, high = self.accepts or (self.value, self.value)
        return math.isfinite(actual) and low - 1e-4 <= actual <= high + 1e-4  # PX4 keeps 32-bit floats


class _File(Struct):
    version: Literal[1]
    parameters: dict[str, Parameter]


PARAMETERS = load(Path(config.__file__).parent / "px4" / "longbase.yaml", _File).parameters


def qgroundcontrol_file(system_id: int) -> str:
    """For Parameters > Tools > Load from file. It sets the id too: a ground station must tell them apart."""
    values = {"MAV_SYS_ID": system_id} | {name: parameter.value for name, parameter in PARAMETERS.items()}
    lines = [f"# Longbase's parameters for vehicle {system_id}", "# Vehicle-Id Component-Id Name Value Type"]
    for name, value in values.items():
        kind = _INT32 if isinstance(value, int) else _REAL32
        lines.append(f"{system_id}\t{_AUTOPILOT_COMPONENT}\t{name}\t{value}\t{kind}")
    return "\n".join(lines) + "\n"
