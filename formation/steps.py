"""The steps of a flight, as scripts and scenarios give them: `{do: take_off, altitude_m: 30}`.

Places are those of the formation's centre, in metres east and north of where it first formed up,
and above the take-off ground. Headings are compass degrees. What a step leaves out stays as it is.
"""

from typing import Annotated, TypeAlias

from msgspec import Meta, Struct

from formation.settings import AngleDeg, BaselineM, HeightM, SpeedMS

OffsetM = Annotated[float, Meta(ge=-10_000, le=10_000)]


class _Step(Struct, frozen=True, forbid_unknown_fields=True, tag_field="do"):
    pass


class TakeOff(_Step, frozen=True, tag="take_off"):
    """Arm, and climb straight up. The estimator starts on the way."""

    altitude_m: HeightM = 20.0


class FormUp(_Step, frozen=True, tag="form_up"):
    """Take up the formation, at an angle or a fixed baseline. The first one also sweeps the baseline."""

    angle_deg: AngleDeg | None = None
    baseline_m: BaselineM | None = None

    def __post_init__(self) -> None:
        if self.angle_deg is not None and self.baseline_m is not None:
            raise ValueError("give angle_deg or baseline_m, not both")


class GoTo(_Step, frozen=True, tag="go_to"):
    """Move the centre in a straight line."""

    east_m: OffsetM | None = None
    north_m: OffsetM | None = None
    altitude_m: HeightM | None = None
    heading_deg: Annotated[float, Meta(ge=-360, le=360)] | None = None
    speed_m_s: SpeedMS | None = None


class SetAngle(_Step, frozen=True, tag="set_angle"):
    """Let the baseline follow the depth, so that the ground is seen under this angle."""

    angle_deg: AngleDeg


class SetBaseline(_Step, frozen=True, tag="set_baseline"):
    """Fix the baseline."""

    baseline_m: BaselineM


class Hold(_Step, frozen=True, tag="hold"):
    """Stay in formation where we are."""

    duration_s: Annotated[float, Meta(ge=0, le=3600)]


class FlyMission(_Step, frozen=True, tag="fly"):
    """Fly the waypoints of a .plan or .waypoints file."""

    file: str


class Land(_Step, frozen=True, tag="land"):
    """Descend in formation, then land apart."""


class ReturnHome(_Step, frozen=True, tag="return_home"):
    """Fly home in formation, inside the fence and above the way out. Each lands where it took off."""


Step: TypeAlias = TakeOff | FormUp | GoTo | SetAngle | SetBaseline | Hold | FlyMission | Land | ReturnHome
