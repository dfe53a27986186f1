"""Whether the ground that can be tracked is running out ahead. See docs/safety.md#shores."""

import numpy as np

from formation.geometry import level_of
from onboard.slam.estimate import Estimate
from onboard.slam.rig import Rig

_SLOWEST_M_S = 0.5
_STRAYS = 2  # such as a boat or a glint
_FEWEST_POINTS = 12
_REACTION_S, _BRAKING_M_S2 = 0.8, 1.5  # of the formation
# Shares of the view's shorter side, from its middle.
_CORRIDOR = 0.4  # to each side of the way. Ground further out will not carry us
_LEAST_FRONT = -0.1  # where the tracked ground may end once we have stopped
_AMPLE_FRONT = 0.15  # and where it may end now, however fast we are


def view_m(estimate: Estimate, rig: Rig) -> float:
    """The length on the ground of the view's shorter side."""
    (width, height), (fx, fy, _, _) = rig.lens.resolution, rig.lens.intrinsics
    return estimate.depth_m * min(width / fx, height / fy)


def runs_out(estimate: Estimate, rig: Rig) -> bool:
    """So a pond is crossed, and a river whose far bank comes into view in time."""
    velocity = level_of(estimate.v_W)
    speed_m_s = abs(velocity)
    if speed_m_s < _SLOWEST_M_S or len(estimate.ground_W) < _FEWEST_POINTS:
        return False
    middle = level_of(estimate.p_WS + estimate.R_WS @ rig.T_SC[:3, 2] * estimate.depth_m)
    ahead_and_left = (estimate.ground_W[:, :2] @ (1, 1j) - middle) * speed_m_s / velocity
    whole_m = view_m(estimate, rig)
    stopping_m = speed_m_s * _REACTION_S + speed_m_s**2 / (2 * _BRAKING_M_S2)
    needed_m = min(_LEAST_FRONT * whole_m + stopping_m, _AMPLE_FRONT * whole_m)
    beyond = (ahead_and_left.real > needed_m) & (abs(ahead_and_left.imag) < _CORRIDOR * whole_m)
    return bool(np.count_nonzero(beyond) <= _STRAYS)
