"""The default association: lend our patches to each neighbour, and find theirs in our keyframes.

Every sighting goes to the point's owner and nowhere else, so no image evidence counts twice.
"""

import math
from collections import deque
from dataclasses import dataclass, field

import numpy as np

from onboard.slam.arrays import Array, among, find
from onboard.slam.geometry.camera import View, pixels_of, rays_and_depths
from onboard.slam.mapping.corners import find_corners
from onboard.slam.mapping.keyframe import Keyframe
from onboard.slam.mapping.point_map import PointMap
from onboard.slam.mapping.points import Features, Points, Sightings, Stage
from onboard.slam.mapping.probation import Probation
from onboard.slam.mapping.seeds import make_seeds
from onboard.slam.messages import Patches, PatchNews, Positions
from onboard.slam.settings import SlamSettings
from onboard.slam.tracking import flow
from onboard.slam.tracking.patches import AREA
from onboard.slam.tracking.pyramid import Pyramid
from onboard.slam.window.structure import MEASURED_DEPTH
from onboard.slam.window.window import Window

_FLOOR_SHARE = 0.6  # of the wanted points: below this many in view, we replenish at once
_MOST_BIRTHS = 0.25  # of the wanted points, on one keyframe, once there is a map
_STILLBORN_KEYFRAMES = 2  # a seed that neither of them showed will never be found
_SHUNNED_ROUNDS = 7  # for so long, the place of a failed point counts as taken


def _no_patches() -> Patches:
    return Patches(
        np.empty(0, np.int64), np.empty((0, 3)), np.empty((0, 2, 3)), np.empty((0, AREA), np.uint8)
    )


@dataclass
class _Neighbour:
    patches: Patches = field(default_factory=_no_patches)
    positions: Positions = field(
        default_factory=lambda: Positions(np.empty(0, np.int64), np.empty((0, 3)), np.empty(0))
    )
    newest_ns: float = -math.inf
    asked_for: Array = field(default_factory=lambda: np.empty(0, np.int64))

    def points(self) -> tuple[Points, Array]:
        """The neighbour's points that we can look for, and the ids of those that we cannot."""
        known, rows = find(self.patches.ids, self.positions.ids)
        positions, patches = self.positions[known], self.patches[rows]
        doubt = (positions.position - patches.origin) * positions.doubt[:, None]
        stage = np.where(positions.doubt > MEASURED_DEPTH, Stage.SEED, Stage.OPTIMISED).astype(np.int8)
        covariance = doubt[:, :, None] * doubt[:, None, :]
        shape = patches.origin, patches.axes, patches.descriptor
        points = Points(positions.ids, positions.position, covariance, stage, *shape, np.ones(len(positions)))
        return points, self.positions.ids[~known]


class PatchAssociation:
    descriptor_bytes = AREA

    def __init__(self, settings: SlamSettings, point_map: PointMap, window: Window) -> None:
        self._settings, self._map, self._window = settings, point_map, window
        assert window.structure is not None
        self._structure = window.structure
        self._random = np.random.default_rng(0)
        self._neighbours: dict[int, _Neighbour] = {}
        self._newborn = np.empty(0, np.int64)
        self._failures: deque[Array] = deque(maxlen=_SHUNNED_ROUNDS)
        self._probation = Probation()
        self.guests: dict[int, Sightings] = {}  # of each neighbour's points, in our newest keyframe

    @property
    def ground_moves(self) -> bool:
        return self._probation.is_on

    def add_points(
        self, keyframe: Keyframe, view: View, pyramid: Pyramid, clearance: Array, effort: float
    ) -> None:
        """A few new points on every keyframe, since a few retire with each keyframe that leaves."""
        point_map, points = self._map, round(effort * self._settings.points)
        taken = point_map.living(keyframe.sightings)[0].rays
        steady = min(math.ceil(points / self._settings.window_keyframes), 2 * points - len(taken))
        missing = round(_FLOOR_SHARE * points) - len(taken)
        if len(taken) >= _MOST_BIRTHS * points:
            missing = min(missing, round(_MOST_BIRTHS * points))
        wanted = 0 if pyramid.is_blank() else max(steady, missing)
        shunned = pixels_of(view.camera, np.vstack([taken, self._failed_rays(view)]))
        corners = find_corners(pyramid, clearance, shunned, wanted, self._random)
        ids, noise = point_map.new_ids(len(corners)), self._structure.typical_noise
        seeds, sightings = make_seeds(view, pyramid, corners, point_map.ground_W, ids, noise)
        self._probation.note_births(len(seeds))
        seeds.stage[:] = Stage.DOUBTED if self.ground_moves else Stage.SEED
        point_map.points += seeds
        keyframe.sightings += sightings
        self._newborn = seeds.ids
        self.guests = {}

    def content_for(self, peer: int, view: View, pyramid: Pyramid, clearance: Array) -> PatchNews:
        neighbour, points = self._neighbours.setdefault(peer, _Neighbour()), self._map.points
        theirs, missing = neighbour.points()
        self.guests[peer] = flow.sight(view, pyramid, clearance, theirs)
        positions = Positions(points.ids, points.position.copy(), points.depth_doubts())
        lent = points[among(points.ids, np.concatenate([self._newborn, neighbour.asked_for]))]
        neighbour.asked_for = neighbour.asked_for[:0]
        return PatchNews(
            self.guests[peer], missing, positions, Patches(lent.ids, lent.origin, lent.axes, lent.descriptor)
        )

    def read(self, keyframe: Keyframe, content: PatchNews | Features) -> None:
        if not isinstance(content, PatchNews):
            return
        keyframe.sightings = content.sightings
        neighbour = self._neighbours.setdefault(keyframe.aircraft, _Neighbour())
        patches = neighbour.patches + content.patches
        patches = patches[np.unique(patches.ids, return_index=True)[1]]
        if keyframe.stamp_ns > neighbour.newest_ns:
            neighbour.newest_ns = keyframe.stamp_ns
            neighbour.positions, neighbour.asked_for = content.positions, content.missing
        neighbour.patches = patches[among(patches.ids, neighbour.positions.ids)]

    def observe(self, keyframe: Keyframe) -> None:
        """Patches learn from a keyframe in the window's next round."""

    def after_round(self, optimised: Array) -> None:
        """Drop the points that do not stand still, and the seeds that were never found."""
        points, own = self._map.points, self._window.own
        recent = np.concatenate([keyframe.sightings.ids for keyframe in own[-_STILLBORN_KEYFRAMES:]])
        stillborn = (self._structure.sightings < 2) & ~among(points.ids, recent)
        failed = self._structure.restless | stillborn
        self._failures.append(points.position[failed])
        self._probation.note_round(int(self._structure.restless.sum()))
        if not self.ground_moves:
            points.stage[points.stage == Stage.DOUBTED] = Stage.SEED
        self._map.points = points[~failed]

    def _failed_rays(self, view: View) -> Array:
        rays, depths = rays_and_depths(view.T_WC, np.vstack([np.empty((0, 3)), *self._failures]))
        return rays[(depths > 0) & (np.linalg.norm(rays, axis=1) < view.camera.widest_ray)]
