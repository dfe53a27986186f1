"""How the leader brings the formation home: climb, fly the way a corner at a time, and descend over home."""

import cmath
import math
from collections.abc import Mapping

import numpy as np
from msgspec.structs import replace

from formation import geometry
from formation.autopilot import Vec3
from formation.geometry import LevelTransform, level_of, raised
from formation.legs import FENCE_MARGIN_M
from onboard.flight.navigation.way_home import WayHome
from onboard.flight.team.messages import Plan

_ARRIVED_M, _TURN_FROM_M = 1.5, 10.0
_TURNED_M_S = 1.5  # leaving any faster, the formation would swing wide of its way


class Homing:
    """`T_home_G` takes G to places that are counted from our own take-off point, as the way's are."""

    def __init__(self, way: WayHome, T_home_G: LevelTransform, homes_G: Mapping[int, Vec3]) -> None:
        self._way, self._T_home_G, self._homes_G = way, T_home_G, homes_G

    def turned_back(self, plan: Plan) -> Plan:
        """Stop here, and climb to the height of the way out."""
        here = self._T_home_G(np.array(plan.rig.centre))
        top_m = self._way.height_m(level_of(here), float(here[2])) - float(self._T_home_G.shift[2])
        goal = replace(plan.goal, centre=(*plan.rig.centre[:2], top_m))
        return replace(plan.on_next_leg(goal), homeward=True, retraces=self._way.retraces)

    def led_on(self, plan: Plan) -> Plan:
        """With its next leg begun, if it is time for that. The last leg is the descent."""
        rig, goal = plan.rig, plan.goal
        if math.dist(rig.centre, goal.centre) > _ARRIVED_M or math.hypot(*rig.velocity) > _TURNED_M_S:
            return plan
        if len(self._homes_G) < len(plan.members):
            return plan
        pattern = plan.pattern
        home = geometry.fit(self._homes_G, pattern, min_baseline_m=1.0)
        start, end = (level_of(self._T_home_G(np.array(place))) for place in (goal.centre, home.centre))
        if abs(end - start) < _ARRIVED_M:
            goal = replace(goal, centre=(*home.centre[:2].tolist(), goal.centre[2]), yaw=home.yaw)
            return replace(plan.on_next_leg(goal), descending=True)
        half_width_m = max(map(abs, pattern.values())) * max(rig.baseline_m, goal.baseline_m)
        route = self._way.route(start, end, half_width_m + FENCE_MARGIN_M)
        corner = next((place for place in route if abs(place - start) >= _ARRIVED_M), end)
        east_m, north_m, _ = self._T_home_G.inverse()(raised(corner, 0.0)).tolist()
        yaw = _abreast(goal.yaw, complex(east_m, north_m) - complex(*goal.centre[:2]))
        return plan.on_next_leg(replace(goal, centre=(east_m, north_m, goal.centre[2]), yaw=yaw))


def _abreast(yaw: float, way: complex) -> float:
    """The nearest heading in which a line flies this way side by side, for in file it must go slowly."""
    if abs(way) < _TURN_FROM_M:
        return yaw
    return geometry.wrap(yaw + math.remainder(cmath.phase(way) - yaw, math.pi))
