"""What loop closure is shown of the window."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from onboard.slam.arrays import Array, Vec3, median
from onboard.slam.geometry.camera import View
from onboard.slam.mapping.points import Points
from onboard.slam.tracking.pyramid import Pyramid


@dataclass(frozen=True)
class Scene:
    """Our newest keyframe after its first round, in W as it is then."""

    epoch: int
    stamp_ns: int
    view: View
    pyramid: Pyramid
    clearance: Array
    points: Points  # those that it shows, and whose depths are measured
    rays: Array  # along which it shows them
    T_SC: Array
    v_W: Vec3
    gyro_bias: Vec3
    tilt_sigma: float  # of the window
    scale_sigma: float
    moved_m: float  # by which the window has corrected our position since the scene before

    @property
    def p_WC(self) -> Vec3:
        return self.view.T_WC[:3, 3]

    @cached_property
    def middle_W(self) -> Vec3:
        """Of the ground in view."""
        return median(self.points.position.T)

    @cached_property
    def distance_m(self) -> float:
        """From the camera to that."""
        return float(np.linalg.norm(self.middle_W - self.p_WC))
