"""Timed faults. To add one, name it in `Kind`, and ask `Faults.active` for it where it acts."""

import itertools
import math
from collections.abc import Sequence
from enum import Enum
from typing import Annotated

from msgspec import Meta, Struct

from hil.settings import LinkSettings
from onboard.link.channel import Conditions, Outage


class Kind(Enum):
    """What can go wrong. A comment gives the unit of its `size`."""

    GPS_LOSS = "gps_loss"
    GPS_JUMP = "gps_jump"  # m to the east
    GPS_WALK = "gps_walk"  # m/s to the east
    GUST = "gust"  # m/s more wind
    LOW_BATTERY = "low_battery"  # per cent left
    TAKEOVER = "takeover"  # deflection of the pitch stick, -1 to 1
    TRANSMITTER_LOSS = "transmitter_loss"
    CAMERA_BLANK = "camera_blank"
    CAMERA_FROZEN = "camera_frozen"
    CAMERA_UNPLUGGED = "camera_unplugged"
    EXPOSURE = "exposure"  # gain
    IMU_FROZEN = "imu_frozen"
    IMU_UNPLUGGED = "imu_unplugged"
    IMU_DISORDER = "imu_disorder"  # share of samples that swap places with the next
    IMU_BIAS = "imu_bias"  # m/s² on each axis
    UWB_FROZEN = "uwb_frozen"
    UWB_UNPLUGGED = "uwb_unplugged"
    UWB_WILD = "uwb_wild"  # share of ranges
    UWB_BIAS = "uwb_bias"  # m
    LINK_DOWN = "link_down"  # naming aircraft silences only what they send
    PAIR_LINK_DOWN = "pair_link_down"  # both ways, between the two aircraft that are named
    LINK_DELAY = "link_delay"  # s
    LINK_LOSS = "link_loss"  # share of packets
    AUTOPILOT_LINK = "autopilot_link"  # the cable between companion and autopilot
    HANG = "hang"  # the flight loop stops being stepped
    KILL = "kill"  # the flight process dies, and starts afresh when the fault ends
    ESTIMATOR_HANG = "estimator_hang"  # the estimator stops being stepped, and the flight loop runs on
    STARVED = "starved"  # s between the turns that the flight software gets on its processor
    DISK_FULL = "disk_full"  # the log ends, for good
    # The operator's commands, to the flight software and to PX4. A pause or a hold that ends is resumed.
    OPERATOR_PAUSE = "operator_pause"
    OPERATOR_RETURN = "operator_return"
    OPERATOR_LAND = "operator_land"
    PX4_HOLD = "px4_hold"
    PX4_RETURN = "px4_return"


# The default size, the least and the most.
SIZES = {
    Kind.GPS_JUMP: (30.0, -100_000, 100_000),
    Kind.GPS_WALK: (1.0, -30, 30),
    Kind.GUST: (6.0, 0, 30),
    Kind.LOW_BATTERY: (15.0, 0, 100),
    Kind.TAKEOVER: (0.5, -1, 1),
    Kind.EXPOSURE: (0.4, 0, 10),
    Kind.IMU_DISORDER: (0.1, 0, 1),
    Kind.IMU_BIAS: (0.5, -20, 20),
    Kind.UWB_WILD: (0.2, 0, 1),
    Kind.UWB_BIAS: (2.0, -100, 100),
    Kind.LINK_DELAY: (0.2, 0, 10),
    Kind.LINK_LOSS: (0.3, 0, 1),
    Kind.STARVED: (0.15, 0, 2),
}
LOCKSTEP_ONLY = (Kind.ESTIMATOR_HANG, Kind.STARVED)


class Fault(Struct, frozen=True):
    """`at_s` counts from when the first motor starts, so it does not depend on how long start-up took."""

    kind: Kind
    at_s: Annotated[float, Meta(ge=0)] | None = None  # left out: from power-on
    for_s: Annotated[float, Meta(gt=0)] | None = None  # left out: to the end
    aircraft: tuple[Annotated[int, Meta(ge=0)], ...] = ()  # left out: all
    size: float | None = None

    def __post_init__(self) -> None:
        if self.kind is Kind.PAIR_LINK_DOWN and len(set(self.aircraft)) != 2:
            raise ValueError("pair_link_down is between two aircraft. Name them, like aircraft: [0, 2]")
        if self.size is None:
            return
        if self.kind not in SIZES:
            raise ValueError(f"{self.kind.value} has no size. Remove it")
        _, least, most = SIZES[self.kind]
        if not least <= self.size <= most:
            raise ValueError(f"the size of {self.kind.value} is out of range. Give {least} to {most}")

    @property
    def amount(self) -> float:
        """The size, or the usual one for its kind."""
        return SIZES[self.kind][0] if self.size is None else self.size

    def acts_at(self, flight_s: float) -> bool:
        start_s = -math.inf if self.at_s is None else self.at_s
        end_s = math.inf if self.for_s is None else (self.at_s or 0.0) + self.for_s
        return start_s <= flight_s < end_s


class Faults:
    """Which of a scenario's faults act now."""

    def __init__(self, faults: Sequence[Fault] = ()) -> None:
        self._faults = faults
        self.acting: list[Fault] = []
        self.advance(-math.inf)

    def advance(self, flight_s: float) -> None:
        self.acting = [fault for fault in self._faults if fault.acts_at(flight_s)]

    def active(self, kind: Kind, aircraft: int | None = None) -> Fault | None:
        """A fault of this kind that acts on this aircraft, or on any if none is named."""
        for fault in self.acting:
            if fault.kind is kind and (aircraft is None or not fault.aircraft or aircraft in fault.aircraft):
                return fault
        return None

    def amount(self, kind: Kind, aircraft: int | None = None, otherwise: float = 0.0) -> float:
        fault = self.active(kind, aircraft)
        return fault.amount if fault else otherwise


def link_conditions(link: LinkSettings, faults: Faults) -> Conditions:
    """The state of the radio now. Delay and loss act on the whole channel."""
    outages = tuple(
        Outage(-math.inf, math.inf, sender)
        for fault in faults.acting
        if fault.kind is Kind.LINK_DOWN
        for sender in fault.aircraft or (None,)
    )
    outages += tuple(
        Outage(-math.inf, math.inf, sender, receiver)
        for fault in faults.acting
        if fault.kind is Kind.PAIR_LINK_DOWN
        for sender, receiver in itertools.permutations(fault.aircraft, 2)
    )
    delay_s = faults.amount(Kind.LINK_DELAY, otherwise=link.delay_s)
    return Conditions(delay_s, link.jitter_s, faults.amount(Kind.LINK_LOSS, otherwise=link.loss), outages)
