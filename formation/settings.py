"""How the formation flies: the `flight:` section of a vehicle file or a scenario."""

from typing import Annotated, Literal, Self

from msgspec import Meta, Struct, convert, structs

AngleDeg = Annotated[float, Meta(ge=1, le=45)]
BaselineM = Annotated[float, Meta(ge=1, le=100)]
SpeedMS = Annotated[float, Meta(ge=0.2, le=15)]
HeightM = Annotated[float, Meta(ge=2, le=1000)]


class FormationSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The shape of the virtual stereo camera. The baseline is the distance between neighbours."""

    shape: Literal["line", "ring"] = "line"
    angle_deg: AngleDeg = 10.0
    baseline_m: BaselineM | None = None  # fixed; leave it out to follow the depth at `angle_deg`
    min_baseline_m: BaselineM = 3.0
    max_baseline_m: BaselineM = 40.0
    speed_m_s: SpeedMS = 5.0  # of the centre, where a step names none
    # Widen by this much once after forming up: a range bias shows only when the range changes.
    sweep_m: Annotated[float, Meta(ge=0, le=20)] = 3.0
    face_travel: bool = False  # turn towards each goal, for cameras that look ahead

    def __post_init__(self) -> None:
        if self.min_baseline_m > self.max_baseline_m:
            raise ValueError("min_baseline_m is above max_baseline_m")
        if self.baseline_m is not None and not self.min_baseline_m <= self.baseline_m <= self.max_baseline_m:
            raise ValueError(
                f"baseline_m is outside min_baseline_m to max_baseline_m "
                f"({self.min_baseline_m:g} to {self.max_baseline_m:g} m)"
            )

    def changed(self, **changes: float | None) -> Self:
        """With these changes, checked as a file's would be. Unsound ones raise ValueError."""
        return convert(structs.asdict(self) | changes, type(self))


class Limits(Struct, frozen=True, forbid_unknown_fields=True):
    """What no aircraft's setpoint exceeds. Keep them within PX4's own MPC_ limits."""

    speed_m_s: SpeedMS = 8.0
    climb_m_s: SpeedMS = 3.0
    descent_m_s: SpeedMS = 1.5
    acceleration_m_s2: Annotated[float, Meta(ge=0.5, le=6)] = 2.5
    yaw_rate_deg_s: Annotated[float, Meta(ge=5, le=120)] = 45.0
    blind_descent_m_s: SpeedMS = 2.5  # with no position, where every second adds to the drift

    def when_blind(self) -> Self:
        return structs.replace(self, descent_m_s=max(self.descent_m_s, self.blind_descent_m_s))


class SafetySettings(Struct, frozen=True, forbid_unknown_fields=True):
    """The fence is a cylinder around the take-off point."""

    fence_radius_m: Annotated[float, Meta(ge=10, le=10_000)] = 500.0
    ceiling_m: HeightM = 120.0
    min_battery_pct: Annotated[float, Meta(ge=0, le=90)] = 20.0  # to be left on landing at home
    hold_timeout_s: Annotated[float, Meta(ge=5, le=600)] = 30.0  # hold this long for a fault, then give up
    on_fault: Literal["return", "land"] = "return"  # how a flight is given up
    require_gps: bool = False  # for the take-off
    # These two exist so that the bench can show what happens without them.
    separation_guard: bool = True
    watchdog: bool = True


class TakeOffPlace(Struct, frozen=True, forbid_unknown_fields=True):
    """Where this aircraft stands, for when GPS cannot say. WGS 84, and above mean sea level."""

    latitude_deg: Annotated[float, Meta(ge=-89, le=89)]
    longitude_deg: Annotated[float, Meta(ge=-180, le=180)]
    altitude_m: Annotated[float, Meta(ge=-500, le=9000)]


class FlightSettings(Struct, frozen=True, forbid_unknown_fields=True):
    """All that the flight logic is told."""

    estimate_only: bool = False  # a person flies; PX4 gets no setpoint, command or odometry from us
    vision_height_m: HeightM = 12.0  # the estimator starts above this, and the formation lands apart below it
    landing_spacing_m: BaselineM = 5.0
    # After this long a majority takes off without the others, which may join later. None waits for all.
    muster_s: Annotated[float, Meta(ge=1, le=3600)] | None = None
    take_off_place: TakeOffPlace | None = None
    formation: FormationSettings = FormationSettings()
    limits: Limits = Limits()
    safety: SafetySettings = SafetySettings()
