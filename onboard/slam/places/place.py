"""A piece of ground as one keyframe saw it. See docs/loop-closure.md#places."""

from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Vec3
from onboard.slam.geometry.camera import pixels_of
from onboard.slam.mapping.corners import Corners
from onboard.slam.mapping.points import Points, Stage
from onboard.slam.mapping.seeds import make_seeds
from onboard.slam.places.landmarks import Landmarks, find_landmarks
from onboard.slam.places.scene import Scene
from onboard.slam.tracking.patches import HALF
from onboard.slam.tracking.pyramid import LEVELS

_COARSE_FROM = 1.4  # times the place's distance, the larger patches serve


@dataclass(frozen=True)
class Place:
    """Its geometry is in W as that was then, and never changes. `Drift` knows where it lies in A."""

    stamp_ns: int
    p_WC: Vec3
    middle_W: Vec3
    fine: Points
    coarse: Points  # the same points, in patches of twice the size
    landmarks: Landmarks

    @classmethod
    def of(cls, scene: Scene) -> "Place":
        fine, coarse = (_cut_patches(scene, coarser) for coarser in (0, 1))
        return cls(scene.stamp_ns, scene.p_WC.copy(), scene.middle_W, fine, coarse, find_landmarks(scene))

    @property
    def distance_m(self) -> float:
        return float(np.linalg.norm(self.middle_W - self.p_WC))

    def points_seen_from(self, distance_m: float) -> Points:
        return self.coarse if distance_m > _COARSE_FROM * self.distance_m else self.fine


def _cut_patches(scene: Scene, coarser: int) -> Points:
    """The scene's points, cut anew from its own image so that they agree with its pose exactly."""
    camera, points = scene.view.camera, scene.points
    sizes_px = np.linalg.norm(points.axes, axis=2).mean(axis=1) * camera.fx
    levels = np.clip(np.rint(np.log2(sizes_px)).astype(np.int64), 0, LEVELS - 2) + coarser
    steps = 1 << levels[:, None]
    pixels = np.rint(pixels_of(camera, scene.rays) / steps).astype(np.int64) * steps
    margins = (HALF + 1) * steps
    whole = ((pixels >= margins) & (pixels < np.array([camera.width, camera.height]) - margins)).all(axis=1)
    corners = Corners(pixels, levels, np.zeros(len(levels)))[whole]
    seeds = make_seeds(scene.view, scene.pyramid, corners, points.position, np.flatnonzero(whole))[0]

    known = points[seeds.ids]
    sight = seeds.position - scene.p_WC
    sight *= (np.linalg.norm(known.position - scene.p_WC, axis=1) / np.linalg.norm(sight, axis=1))[:, None]
    doubt = sight * known.depth_doubts()[:, None]
    return replace(
        seeds,
        position=scene.p_WC + sight,
        covariance=doubt[:, :, None] * doubt[:, None, :],
        stage=np.full(len(seeds), Stage.OPTIMISED, np.int8),
        noise=known.noise,
    )
