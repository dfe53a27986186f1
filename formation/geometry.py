"""Level frames, the stereo triangle, and each aircraft's slot. See docs/formation.md."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from formation.autopilot import GlobalPosition, Mat3, Vec3

GRAVITY_M_S2 = 9.81
_EQUATORIAL_RADIUS_M = 6_378_137.0
_ECCENTRICITY_SQUARED = 6.694_379_990_14e-3
_LEVEL_AXES = np.array([1.0, 1.0, 0.0])


def wrap(angle: float) -> float:
    """The same angle, between -pi and pi."""
    return math.remainder(angle, math.tau)


def length(vector: Vec3) -> float:
    return math.hypot(*vector.tolist())


def level_of(vector: Vec3) -> complex:
    """East + i north."""
    return complex(vector.item(0), vector.item(1))


def raised(level: complex, up: float) -> Vec3:
    return np.array((level.real, level.imag, up))


def flattened(vector: Vec3) -> Vec3:
    """Its level part."""
    return vector * _LEVEL_AXES


def lean_of(R: Mat3) -> complex:
    """The level acceleration that the thrust of a body gives it, while it holds its height."""
    return GRAVITY_M_S2 * complex(R.item(0, 2), R.item(1, 2)) / max(R.item(2, 2), 0.5)


def attitude_for(lean: complex, yaw: float) -> Mat3:
    """The inverse of `lean_of` and `yaw_of`: a turn about the vertical, and then the shortest tilt."""
    size = math.hypot(abs(lean), GRAVITY_M_S2)
    x, y, z = lean.real / size, lean.imag / size, GRAVITY_M_S2 / size
    cos, sin = math.cos(yaw), math.sin(yaw)
    ahead, left = x * cos + y * sin, y * cos - x * sin  # the tilt's parts along the body's level axes
    forward = (cos - x * ahead / (1 + z), sin - y * ahead / (1 + z), -ahead)
    leftward = (-sin - x * left / (1 + z), cos - y * left / (1 + z), -left)
    return np.array((*forward, *leftward, x, y, z)).reshape(3, 3).T


def yaw_of(R: Mat3) -> float:
    """The turn about the vertical that is nearest to R."""
    return math.atan2(R.item(1, 0) - R.item(0, 1), R.item(0, 0) + R.item(1, 1))


class LevelTransform:
    """A yaw and then a shift: all that can lie between two gravity-aligned frames.

    A tick makes a dozen of these, so they are worked out by hand: a scipy Rotation costs 15 times as much.
    """

    __slots__ = ("_cos", "_sin", "shift", "yaw")

    def __init__(self, yaw: float = 0.0, shift: Vec3 | None = None) -> None:
        self.yaw = math.remainder(yaw, math.tau)
        self.shift = np.zeros(3) if shift is None else shift
        self._cos, self._sin = math.cos(yaw), math.sin(yaw)

    @classmethod
    def taking(cls, point: Vec3, to: Vec3, yaw: float) -> Self:
        """The transform with this yaw that maps one given point onto another."""
        transform = cls(yaw, to)
        transform.shift = to - transform.turn(point)
        return transform

    @property
    def R(self) -> Mat3:
        return np.array((self._cos, -self._sin, 0.0, self._sin, self._cos, 0.0, 0.0, 0.0, 1.0)).reshape(3, 3)

    def turn(self, vector: Vec3) -> Vec3:
        x, y, z = vector.tolist()
        return np.array((self._cos * x - self._sin * y, self._sin * x + self._cos * y, z))

    def turn_level(self, level: complex) -> complex:
        return level * complex(self._cos, self._sin)

    def __call__(self, point: Vec3) -> Vec3:
        (x, y, z), (east, north, up) = point.tolist(), self.shift.tolist()
        return np.array((self._cos * x - self._sin * y + east, self._sin * x + self._cos * y + north, z + up))

    def __matmul__(self, first: "LevelTransform") -> "LevelTransform":
        return LevelTransform(self.yaw + first.yaw, self(first.shift))

    def inverse(self) -> "LevelTransform":
        x, y, z = self.shift.tolist()
        shift = np.array((-self._cos * x - self._sin * y, self._sin * x - self._cos * y, -z))
        return LevelTransform(-self.yaw, shift)

    def shifted(self, by: Vec3) -> "LevelTransform":
        return LevelTransform(self.yaw, self.shift + by)


def baseline_for(depth_m: float, angle_deg: float) -> float:
    """The baseline under which a point at this depth, midway between the cameras, shows this angle."""
    return 2 * depth_m * math.tan(math.radians(angle_deg) / 2)


def angle_for(depth_m: float, baseline_m: float) -> float:
    """The inverse of `baseline_for`, in degrees."""
    return math.degrees(2 * math.atan2(baseline_m / 2, depth_m))


@cache
def slots(shape: str, count: int) -> tuple[complex, ...]:
    """Places about the centre as forward + i left, with neighbours 1 apart. The first is on the right."""
    if shape == "line":
        return tuple(1j * (k - (count - 1) / 2) for k in range(count))
    radius = 0.5 / math.sin(math.pi / count)
    return tuple(-1j * radius * complex(np.exp(1j * math.tau * k / count)) for k in range(count))


def pattern(shape: str, aircraft: Sequence[int]) -> dict[int, complex]:
    """The place of each aircraft, when they take the slots in this order."""
    return dict(zip(aircraft, slots(shape, len(aircraft)), strict=True))


@dataclass(frozen=True)
class Fit:
    """The formation that lies nearest to where the aircraft are."""

    centre: Vec3
    yaw: float
    baseline_m: float
    misfit_m: float  # of the aircraft that is furthest from its slot


def fit(positions: Mapping[int, Vec3], places: Mapping[int, complex], min_baseline_m: float) -> Fit:
    """Least squares over centre, yaw and baseline, with each aircraft's slot given."""
    points = np.array(list(positions.values()))
    flat = points[:, 0] + 1j * points[:, 1]
    layout = np.array([places[aircraft] for aircraft in positions])
    spread = layout - layout.mean()
    similarity = np.vdot(spread, flat) / np.vdot(spread, spread)
    yaw, baseline_m = float(np.angle(similarity)), max(float(abs(similarity)), min_baseline_m)
    placed = baseline_m * np.exp(1j * yaw) * layout
    centre, height = (flat - placed).mean(), points[:, 2].mean()
    misfit_m = np.hypot(abs(flat - placed - centre), points[:, 2] - height).max()
    return Fit(np.array([centre.real, centre.imag, height]), yaw, baseline_m, float(misfit_m))


def assign(positions: Mapping[int, Vec3], shape: str, yaw: float) -> dict[int, int]:
    """Give each aircraft a slot, so that the sum of squared distances to fly is least.

    Straight paths flown in step then never cross. Of the assignments that symmetry makes equal,
    this takes the one in which the formation faces nearest to `yaw`.
    """
    flat = np.array([complex(p[0], p[1]) for p in positions.values()])
    orders = np.array(list(itertools.permutations(range(len(flat)))))
    agreement = np.array(slots(shape, len(flat))).conj()[orders] @ (flat - flat.mean())
    among_best = abs(agreement) >= abs(agreement).max() * (1 - 1e-9)
    facing = np.where(among_best, np.cos(np.angle(agreement) - yaw), -2.0)
    return dict(zip(positions, orders[facing.argmax()].tolist(), strict=True))


def east_north(origin: GlobalPosition, latitude_deg: float, longitude_deg: float) -> tuple[float, float]:
    """Metres from the origin, on the ellipsoid flattened there: within 0.3 m at 1 km."""
    east_m_deg, north_m_deg = _metres_per_degree(origin.latitude_deg)
    return (
        math.remainder(longitude_deg - origin.longitude_deg, 360) * east_m_deg,
        (latitude_deg - origin.latitude_deg) * north_m_deg,
    )


def way_between(origin: GlobalPosition, place: GlobalPosition) -> complex:
    """`east_north`, as a level vector."""
    return complex(*east_north(origin, place.latitude_deg, place.longitude_deg))


def displaced(origin: GlobalPosition, east_north_up: Vec3) -> GlobalPosition:
    """The inverse of `east_north`."""
    east_m_deg, north_m_deg = _metres_per_degree(origin.latitude_deg)
    east, north, up = east_north_up.tolist()
    return GlobalPosition(
        origin.latitude_deg + north / north_m_deg,
        math.remainder(origin.longitude_deg + east / east_m_deg, 360),
        origin.altitude_m + up,
    )


def _metres_per_degree(latitude_deg: float) -> tuple[float, float]:
    latitude = math.radians(latitude_deg)
    flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
    normal_m_deg = math.radians(_EQUATORIAL_RADIUS_M) / math.sqrt(flattening)
    return normal_m_deg * math.cos(latitude), normal_m_deg * (1 - _ECCENTRICITY_SQUARED) / flattening
