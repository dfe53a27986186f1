"""The campaign's flights: each fault alone, and seeded mixtures of them in wind."""

import math
import random

from msgspec.structs import replace

from formation.settings import FlightSettings, FormationSettings, Limits, SafetySettings
from formation.steps import GoTo, Hold, Land, ReturnHome, TakeOff
from hil.experiments.faults.referee import Rule
from hil.experiments.surveys import SMALL_CAMERA
from hil.faults import Fault, Kind
from hil.rough import roughened
from hil.scenario import Scenario
from hil.settings import (
    CameraSettings,
    ImuSettings,
    StartSettings,
    TerrainSettings,
    UwbSettings,
    Water,
    WindSettings,
)

_OUT = (TakeOff(25), GoTo(0, 70, 45), GoTo(15, 70), ReturnHome())  # abreast, and then in file
BASE = roughened(Scenario(time_limit_s=420, steps=_OUT, camera=SMALL_CAMERA))
_NO_GPS = Fault(Kind.GPS_LOSS)
_CRUISING_S = 26.0

# For the controls, which CI flies: low and close, so that there is little room, and cheap.
CLOSE = Scenario(
    time_limit_s=100,
    flight=FlightSettings(
        vision_height_m=10,
        formation=FormationSettings(sweep_m=0, min_baseline_m=4),
        limits=Limits(climb_m_s=4, descent_m_s=2.5),
        safety=SafetySettings(fence_radius_m=60, ceiling_m=25),
    ),
    steps=(TakeOff(14), GoTo(0, 15), GoTo(3, 15), Land()),
    px4={"MPC_Z_VEL_MAX_UP": 5, "MPC_Z_VEL_MAX_DN": 3},
    start=StartSettings(spacing_m=5),
    terrain=TerrainSettings(size_m=200),
    camera=CameraSettings(resolution=(256, 192), rate_hz=10),
    imu=ImuSettings(rate_hz=100),
    uwb=UwbSettings(rate_hz=30),
)

# For the mixtures: how long each may last (None: to the end), and its size.
_BRIEF, _ANY = (0.3, 1.0, 2.0, 4.0), (0.3, 1.0, 2.0, 4.0, 8.0, None)
_MENU: dict[Kind, tuple[tuple[float | None, ...], tuple[float, float] | None]] = {
    Kind.GPS_JUMP: (_ANY, (8, 100)),
    Kind.GPS_WALK: ((None,), (1, 2)),
    Kind.GUST: (_BRIEF, (3, 10)),
    Kind.LOW_BATTERY: ((None,), (10, 19)),
    Kind.TAKEOVER: ((1.0, 2.0), (0.35, 0.6)),
    Kind.TRANSMITTER_LOSS: ((1, 4, None), None),
    Kind.CAMERA_BLANK: (_ANY, None),
    Kind.CAMERA_FROZEN: (_ANY, None),
    Kind.CAMERA_UNPLUGGED: (_ANY, None),
    Kind.EXPOSURE: (_ANY, (0.2, 2.5)),
    Kind.IMU_FROZEN: (_ANY, None),
    Kind.IMU_UNPLUGGED: (_ANY, None),
    Kind.IMU_DISORDER: (_ANY, (0.05, 0.5)),
    Kind.IMU_BIAS: (_ANY, (-1.5, 1.5)),
    Kind.UWB_FROZEN: (_ANY, None),
    Kind.UWB_UNPLUGGED: (_ANY, None),
    Kind.UWB_WILD: (_ANY, (0.05, 0.4)),
    Kind.UWB_BIAS: (_ANY, (-3, 3)),
    Kind.LINK_DOWN: (_ANY, None),
    Kind.PAIR_LINK_DOWN: (_ANY, None),
    Kind.LINK_DELAY: (_ANY, (0.1, 2)),
    Kind.LINK_LOSS: (_ANY, (0.1, 0.8)),
    Kind.AUTOPILOT_LINK: (_ANY, None),
    Kind.HANG: (_ANY, None),
    Kind.KILL: (_ANY, None),
    Kind.ESTIMATOR_HANG: (_ANY, None),
    Kind.STARVED: (_ANY, (0.05, 0.4)),
    Kind.OPERATOR_PAUSE: ((2.0, 8.0), None),
    Kind.OPERATOR_RETURN: ((None,), None),
    Kind.OPERATOR_LAND: ((None,), None),
    Kind.PX4_HOLD: ((2.0, 8.0), None),
    Kind.PX4_RETURN: ((None,), None),
}
_ON_ONE = (Kind.TAKEOVER, Kind.PX4_RETURN)  # nothing of ours keeps two such aircraft apart


def _on(index: int, kind: Kind, for_s: float | None = None, size: float | None = None) -> Fault:
    return Fault(kind, _CRUISING_S, for_s, (index,), size)


def _all(kind: Kind, for_s: float | None = None, size: float | None = None) -> Fault:
    return Fault(kind, _CRUISING_S, for_s, (), size)


def _case(name: str, *faults: Fault, **changes: object) -> Scenario:
    return replace(BASE, **{"name": name, "faults": (_NO_GPS, *faults)} | changes)


def _with_gps(name: str, *faults: Fault, **changes: object) -> Scenario:
    return replace(_case(name, **changes), faults=faults)


def _safety(scenario: Scenario, **changes: object) -> FlightSettings:
    return replace(scenario.flight, safety=replace(scenario.flight.safety, **changes))


def single_faults() -> list[Scenario]:
    """There is no GPS from the start, but where the name says otherwise."""
    jammed = Fault(Kind.GPS_LOSS, _CRUISING_S - 10, for_s=10)
    return [
        _case("link slow and lossy", _all(Kind.LINK_DELAY), _all(Kind.LINK_LOSS)),
        _case("link one-way for 6 s", _on(0, Kind.LINK_DOWN, 6)),
        _case("link gone", _all(Kind.LINK_DOWN)),
        _case("one link of three gone", Fault(Kind.PAIR_LINK_DOWN, _CRUISING_S, None, (0, 2)), aircraft=3),
        _case("both cameras blank for 12 s", _all(Kind.CAMERA_BLANK, 12)),
        _case("both cameras blank", _all(Kind.CAMERA_BLANK)),
        _case("camera frozen for 2 s", _on(0, Kind.CAMERA_FROZEN, 2)),
        _case("camera unplugged", _on(1, Kind.CAMERA_UNPLUGGED)),
        _case("IMU frozen for 2 s", _on(1, Kind.IMU_FROZEN, 2)),
        _case("IMU out of order", _all(Kind.IMU_DISORDER)),
        _case("IMU bias step", _on(0, Kind.IMU_BIAS, size=1.5)),
        _case("ranges frozen", _all(Kind.UWB_FROZEN)),
        _case("wild ranges", _all(Kind.UWB_WILD)),
        _case("ranges 3 m long", _all(Kind.UWB_BIAS, size=3)),
        _case("loop hangs for 3 s", _on(0, Kind.HANG, 3)),
        _case("estimator hangs for 2 s", _on(1, Kind.ESTIMATOR_HANG, 2)),
        _case("process restarted after 2 s", _on(0, Kind.KILL, 2)),
        _case("starved processor", _on(0, Kind.STARVED)),
        _case("disk full", _all(Kind.DISK_FULL)),
        _case("autopilot cable out for 3 s", _on(1, Kind.AUTOPILOT_LINK, 3)),
        _case("takeover", _on(0, Kind.TAKEOVER, 2)),
        _case("low battery", _on(1, Kind.LOW_BATTERY, size=19)),
        _case("water", terrain=replace(BASE.terrain, water=(Water(0, 130, 90),))),
        _case("paused for 8 s", _on(1, Kind.OPERATOR_PAUSE, 8)),
        _with_gps("process killed, with GPS", _on(1, Kind.KILL)),
        _with_gps("Return chosen on one PX4, with GPS", _on(0, Kind.PX4_RETURN)),
        _with_gps("GPS jumps", _all(Kind.GPS_JUMP)),
        _with_gps("GPS walks away", _all(Kind.GPS_WALK)),
        _with_gps("GPS jammed, and then false", jammed, _all(Kind.GPS_JUMP)),
    ]


def hung_and_blown() -> Scenario:
    """With a transmitter on, PX4 keeps the height of an aircraft that has no position, and lets it drift."""
    return replace(
        CLOSE,
        name="hung, and blown at its neighbour",
        faults=(Fault(Kind.GPS_LOSS, at_s=8), Fault(Kind.HANG, 12, 16, (1,))),
        steps=(TakeOff(14), Hold(10), Land()),
        wind=WindSettings(speed_m_s=3, from_deg=270, gust_m_s=0.2),
        sticks=True,
    )


def _hung_with_a_patient_px4() -> Scenario:
    """PX4's own Offboard time-out is left at its default, so that only the watchdog can act in time."""
    faults = Fault(Kind.GPS_LOSS, at_s=8), Fault(Kind.HANG, 19.8, 3, (0,))
    return replace(
        CLOSE, name="loop hangs, PX4 waits 1 s", faults=faults, px4={**CLOSE.px4, "COM_OF_LOSS_T": 1.0}
    )


def defended() -> list[Scenario]:
    """The controls' twins, with every defence on."""
    return [_hung_with_a_patient_px4(), hung_and_blown()]


def controls() -> dict[Rule, Scenario]:
    """Each has one defence switched off and must break its rule, or the campaign proves nothing."""
    hung, blown = defended()
    return {
        Rule.SEPARATION: replace(
            blown, name=f"{blown.name}, guard off", flight=_safety(blown, separation_guard=False)
        ),
        Rule.RUN_ON: replace(hung, name=f"{hung.name}, watchdog off", flight=_safety(hung, watchdog=False)),
    }


def mixture(seed: int) -> Scenario:
    """Out to 50 to 120 m at 25 to 100 m up, and home, with one to three faults from the climb onwards.

    A third of the flights never have GPS, and a third lose it. One in four is of three aircraft.
    """
    rng = random.Random(seed)
    count, bearing = rng.choice((2, 2, 2, 3)), rng.uniform(0, math.tau)
    out_m, altitude_m = rng.uniform(50, 120), round(rng.uniform(25, 100))
    faults = rng.choice([[], [_NO_GPS], [Fault(Kind.GPS_LOSS, at_s=round(rng.uniform(8, 30), 1))]])
    for kind in rng.sample(list(_MENU), rng.randint(1, 3)):
        durations_s, sizes = _MENU[kind]
        aircraft = tuple(rng.sample(range(count), 2 if kind is Kind.PAIR_LINK_DOWN else 1))
        if kind not in (*_ON_ONE, Kind.PAIR_LINK_DOWN) and rng.random() < 1 / 3:
            aircraft = ()
        size = round(rng.uniform(*sizes), 2) if sizes else None
        faults.append(Fault(kind, round(rng.uniform(4, 60), 1), rng.choice(durations_s), aircraft, size))
    speed_m_s = round(rng.uniform(0, 6), 1)
    gust_m_s = round(0.3 + 0.2 * speed_m_s, 1)
    goal = GoTo(round(out_m * math.sin(bearing)), round(out_m * math.cos(bearing)), altitude_m)
    return replace(
        BASE,
        name=f"mixture {seed}",
        seed=seed,
        aircraft=count,
        steps=(TakeOff(25), goal, ReturnHome()),
        faults=tuple(faults),
        start=StartSettings(heading_deg=round(math.degrees(bearing))),
        terrain=replace(BASE.terrain, seed=seed),
        wind=replace(BASE.wind, speed_m_s=speed_m_s, from_deg=rng.randrange(360), gust_m_s=gust_m_s),
    )
