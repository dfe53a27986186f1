"""An estimator that gives the truth in its map's frame. It finds, shares and loses maps too."""

import cmath
import math
import random
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from drivers.clock import Clock
from formation.autopilot import Mat3, Vec3
from formation.fence import Circle, Places
from formation.geometry import LevelTransform, level_of
from hil.point_mass.autopilot import PointMass
from onboard.slam.estimate import Estimate, State, Status

_LOWEST_M = 2.5  # under this it sees too little
_INITIALISING_S = 1.0
_MAP_LASTS_S = 3.0  # without a view
_OVERLAP_M, _OVERLAP_PER_M = 25.0, 0.5  # two cameras share a view within this, or this share of their height
# Points in the view, in heights forward and to the left.
_VIEW = np.add.outer(np.linspace(-0.5, 0.5, 13), 1j * np.linspace(-0.8, 0.8, 9)).ravel()
_FEWEST_POINTS = 12
_NO_POINTS = np.empty((0, 3))
_COVARIANCE, _NO_TURN = np.eye(9) * 0.01, np.zeros(3)


class Map(NamedTuple):
    epoch: int
    T_W: LevelTransform  # from the truth


class ToldEstimator:
    """Set `blind` or one of the errors to make a fault. A restart ends the errors."""

    def __init__(self, body: PointMass, clock: Clock, rng: random.Random) -> None:
        self.map: Map | None = None
        self.blind = self.started = False
        self.lake: Circle | None = None  # on which there is nothing to track
        self.resets = 0
        self.position_error: Vec3 = np.zeros(3)
        self.velocity_error: Vec3 = np.zeros(3)
        self.T_OW = np.eye(4)  # the drift that loop closure has taken out
        self.tilt_error: Mat3 | None = None
        self._body, self._clock, self._rng = body, clock, rng
        self._depth_scale = rng.uniform(0.97, 1.03)
        self._seeing_s = self._unseeing_s = 0.0
        self._cause = ""  # of the last restart

    @property
    def latest(self) -> tuple[Estimate | None, Status]:
        if self.map is None or not self._sees():
            return None, Status(State.LOST if self.started else State.IDLE, self._cause, self.resets)
        body, (epoch, T_W) = self._body, self.map
        R_WS, ground_W = T_W.R @ body.R, _NO_POINTS
        if self.lake:  # elsewhere the points would only cost time
            ground = T_W.turn_level(1) * self._ground(self.lake) + level_of(T_W.shift)
            ground_W = np.column_stack([ground.real, ground.imag, np.full(len(ground), T_W.shift[2])])
        estimate = Estimate(
            t_ns=self._clock(),
            R_WS=R_WS if self.tilt_error is None else R_WS @ self.tilt_error,
            p_WS=T_W(body.p + self.position_error),
            v_W=T_W.turn(body.v + self.velocity_error),
            angular_rate_S=_NO_TURN,
            covariance=_COVARIANCE,
            T_OW=self.T_OW,
            epoch=epoch,
            state=State.TRACKING,
            depth_m=body.p.item(2) * self._depth_scale,
            tracked_points=200,
            quality=1.0,
            peers={},
            ground_W=ground_W,
        )
        return estimate, Status(State.TRACKING, resets=self.resets)

    def start(self) -> None:
        self.started = True

    def restart(self, cause: str = "") -> None:
        self.map, self._seeing_s, self._cause = None, 0.0, cause
        self.position_error, self.velocity_error, self.tilt_error = np.zeros(3), np.zeros(3), None
        self.resets += 1

    def stop(self) -> None:
        self.started = False
        self.restart()

    def work(self, dt: float, linked: Sequence["ToldEstimator"], epoch: int) -> None:
        """`linked` are those that it can talk to, and `epoch` is a number that no earlier map has."""
        if not self._sees():
            self._seeing_s, self._unseeing_s = 0.0, self._unseeing_s + dt
            if self.map and self._unseeing_s > _MAP_LASTS_S:
                self.restart()
            return
        self._seeing_s, self._unseeing_s = self._seeing_s + dt, 0.0
        if self._seeing_s < _INITIALISING_S or (self.map and all(each.map is self.map for each in linked)):
            return
        neighbours = [each for each in linked if each._seeing_s >= _INITIALISING_S and self._overlaps(each)]
        oldest = min((each.map for each in neighbours if each.map), key=lambda map: map.epoch, default=None)
        if self.map is None and neighbours:
            shift = np.array([self._rng.gauss(0, 50) for _ in range(3)])
            self.map = oldest or Map(epoch, LevelTransform(self._rng.uniform(-3, 3), shift))
        elif self.map and oldest and oldest.epoch < self.map.epoch:
            self.restart()

    def _sees(self) -> bool:
        over_water = self.lake is not None and len(self._ground(self.lake)) < _FEWEST_POINTS
        return self.started and not (self.blind or over_water) and self._body.p.item(2) >= _LOWEST_M

    def _ground(self, lake: Circle) -> Places:
        body = self._body
        in_view = level_of(body.p) + _VIEW * cmath.rect(body.p.item(2), body.yaw)
        return in_view[abs(in_view - lake.centre) > lake.radius_m]

    def _overlaps(self, other: "ToldEstimator") -> bool:
        here, there = self._body.p, other._body.p
        return math.dist(here, there) < max(_OVERLAP_M, _OVERLAP_PER_M * min(here[2], there[2]))
