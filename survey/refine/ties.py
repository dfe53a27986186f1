"""Ties between keyframes: the corners of one image, found again in others that show the same ground.

Those others are from every aircraft and from every pass, so a place seen twice is tied like any other.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from onboard.slam.arrays import Array
from onboard.slam.geometry import pose
from onboard.slam.geometry.camera import rays_and_depths
from onboard.slam.mapping.corners import find_corners
from onboard.slam.mapping.points import Points, Sightings
from onboard.slam.mapping.seeds import make_seeds
from onboard.slam.tracking import flow
from onboard.slam.tracking.pyramid import Pyramid
from onboard.slam.window.reprojection import Observations
from onboard.slam.window.structure import point_equations
from survey.flight import Flight
from survey.refine.partners import choose_anchors, choose_hubs, choose_partners, other_pass

_CORNERS = 126  # one for each cell of the corner finder's grid
_POSE_DOUBT_PX = 0.7  # what the poses add to an observation's error before they are refined
_STRAY_PX = 2.0
_LOOSEST_DEPTH = 0.1  # share of the distance
_FEWEST_OBSERVATIONS, _FEWEST_POINTS = 3, 6


@dataclass
class Cluster:
    """Points born in one keyframe, the anchor, with all their observations."""

    keyframes: Array  # the anchor is first; `seen.pose` counts along this
    points: Array
    seen: Observations  # their rays are through the lenses as the flight has them now
    revisits: int  # how many of the keyframes are from another pass


def tie(flight: Flight, thinning: int, progress: Callable[[float], None]) -> Iterator[Cluster]:
    """Clusters all along the flight, in order of time; `thinning` times fewer than the full number."""
    anchors, uses = choose_anchors(flight, thinning), np.zeros(len(flight.keyframes), int)
    hubs, random = choose_hubs(anchors), np.random.default_rng(0)
    for done, anchor in enumerate(anchors):
        progress(done / len(anchors))
        view, image = flight.view(anchor), Pyramid.of(flight.image(anchor))
        corners = find_corners(image, flight.owner(anchor).clearance, np.empty((0, 2)), _CORNERS, random)
        if len(corners) < _FEWEST_POINTS:
            continue
        ground_W = pose.apply(view.T_WC, flight.keyframes.ground_C[anchor])
        seeds, born = make_seeds(view, image, corners, ground_W, np.arange(len(corners)))
        if len(seeds) < _FEWEST_POINTS:
            continue
        partners = choose_partners(flight, anchor, seeds.position, hubs, uses)
        if len(partners) and (cluster := _follow(flight, anchor, partners, seeds, born)):
            uses[cluster.keyframes] += 1
            yield cluster


def _follow(flight: Flight, anchor: int, partners: Array, seeds: Points, born: Sightings) -> Cluster | None:
    """Look for the seeds in each partner in turn. Each longer baseline narrows the next one's search."""
    keyframes, far = np.r_[anchor, partners], other_pass(flight, anchor)
    poses, pixel = flight.keyframes.T_WC[keyframes], 1 / flight.owner(anchor).camera.fx
    baselines_m = np.linalg.norm(poses[:, :3, 3] - poses[0, :3, 3], axis=1)
    distances_m = np.linalg.norm(seeds.position - seeds.origin, axis=1)
    prior = np.eye(3) / (0.04 * distances_m**2)[:, None, None]
    seeds.ids = born.ids = np.arange(len(seeds))
    by_keyframe = [born]
    settled_m = reached_m = 0.0  # the longest baseline at the last triangulation, and so far

    def triangulate() -> Observations:
        seen = _observations(by_keyframe)
        doubted = np.hypot(seen.sigmas, _POSE_DOUBT_PX * pixel)
        information = settle(poses, seeds.position, replace(seen, sigmas=doubted), 4)
        seeds.covariance = np.linalg.inv(information + prior)
        return seen

    for row, k in enumerate(partners, 1):
        by_keyframe.append(_observe(flight, k, seeds, far[k]))
        if len(by_keyframe[-1]) >= _FEWEST_POINTS and not far[k]:
            reached_m = max(reached_m, baselines_m[row])
        if reached_m > max(1.5 * settled_m, 0.02 * np.median(distances_m)):
            triangulate()
            settled_m = reached_m
    seen = triangulate()
    seen = seen[_agreeing(poses, seeds.position, seen, pixel)]
    # A patch's own noise is in every match of it, so its birth is no surer than they are.
    counts = np.bincount(seen.point, minlength=len(seeds))
    typical = np.bincount(seen.point, seen.sigmas, len(seeds)) / np.maximum(counts, 1)
    seen.sigmas = np.where(seen.pose == 0, typical[seen.point], seen.sigmas)
    doubt = np.sqrt(np.trace(seeds.covariance, axis1=1, axis2=2)) / distances_m
    sound_points = (counts >= _FEWEST_OBSERVATIONS) & (doubt < _LOOSEST_DEPTH)
    seen = seen[sound_points[seen.point]]
    tied_poses = np.bincount(seen.pose) >= _FEWEST_POINTS
    seen = seen[tied_poses[seen.pose]]
    still_shared = np.bincount(seen.point) >= 2
    seen = seen[still_shared[seen.point]]
    if not np.any(seen.pose == 0):
        return None
    used, pose_rows = np.unique(seen.pose, return_inverse=True)
    kept, point_rows = np.unique(seen.point, return_inverse=True)
    seen = replace(seen, pose=pose_rows, point=point_rows)
    return Cluster(keyframes[used], seeds.position[kept], seen, int(far[keyframes[used]].sum()))


def _observe(flight: Flight, k: int, seeds: Points, drifted: bool) -> Sightings:
    view, image, clearance = flight.view(k), Pyramid.of(flight.image(k)), flight.owner(k).clearance
    if drifted:
        return flow.sight(view, image, clearance, seeds)
    found = flow.align(view, image, clearance, seeds)
    return flow.sightings_of(view, seeds, found)


def _observations(by_keyframe: list[Sightings]) -> Observations:
    return Observations(
        pose=np.repeat(np.arange(len(by_keyframe)), [len(each) for each in by_keyframe]),
        point=np.concatenate([each.ids for each in by_keyframe]),
        rays=np.concatenate([each.rays for each in by_keyframe]),
        sigmas=np.concatenate([each.sigmas for each in by_keyframe]),
    )


def _agreeing(poses: Array, points: Array, seen: Observations, pixel: float) -> Array:
    """The observations that err like the others in their image. What they share is the pose's error."""
    agreeing = np.zeros(len(seen), bool)
    for row, T_WC in enumerate(poses):
        if len(rows := np.flatnonzero(seen.pose == row)) >= _FEWEST_POINTS:
            rays, depths = rays_and_depths(T_WC, points[seen.point[rows]])
            errors = (rays - seen.rays[rows]) / pixel
            strays_px = np.linalg.norm(errors - np.median(errors, axis=0), axis=1)
            agreeing[rows] = (depths > 0) & (strays_px < max(_STRAY_PX, 3 * np.median(strays_px)))
    return agreeing


def settle(poses: Array, points: Array, seen: Observations, iterations: int) -> Array:
    """Move each point to where its observations put it, under the Cauchy loss. Returns its information."""
    for _ in range(iterations):
        equations = point_equations(poses, points, seen)
        distances2 = np.sum((points - poses[0, :3, 3]) ** 2, axis=1)
        damping = np.eye(3) * (25.0 / distances2)[:, None, None]  # bounds a step along a ray with no parallax
        points -= np.linalg.solve(equations.information + damping, equations.gradient[:, :, None])[:, :, 0]
    return equations.information
