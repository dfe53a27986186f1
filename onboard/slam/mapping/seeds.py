"""New points for the default front end, at the depth of their neighbours."""

import numpy as np

from onboard.slam.arrays import Array, median
from onboard.slam.geometry.camera import View, homogeneous, rays_and_depths, rays_of
from onboard.slam.mapping.corners import Corners
from onboard.slam.mapping.points import Points, Sightings, Stage
from onboard.slam.tracking.pyramid import Pyramid

_LEAST_DOUBT, _MOST_DOUBT = 0.15, 6.0  # of a seed's inverse depth, as a share of it
_USUAL_GAP = 0.14  # in the rays' units, from a seed to the nearest known point
_ROUGHEST_PLANE = 0.2
_STEEPEST_VIEW = 0.35  # cosine


def guess_ground(T_WC: Array, ground_W: Array, rays: Array) -> tuple[Array, Array, Array]:
    """A depth for each ray, its doubt, and the ground's normal in the camera's frame.

    A plane is linear in inverse depth; what the nearest known points add to it is carried over.
    """
    known_rays, depths = rays_and_depths(T_WC, ground_W)
    depth_m = median(np.abs(depths))
    ahead = depths > 0.2 * depth_m
    plane = np.array([0.0, 0.0, 1 / depth_m])
    if np.count_nonzero(ahead) < 6:
        return np.full(len(rays), 1 / plane[2]), np.ones(len(rays)), np.array([0.0, 0.0, 1.0])
    known, nearness, typical = homogeneous(known_rays[ahead]), 1 / depths[ahead], plane[2]
    sane = np.abs(np.log(nearness / typical)) < 1.0
    fitted = np.linalg.solve(known[sane].T @ known[sane] + 1e-3 * np.eye(3), nearness[sane] @ known[sane])
    if median(np.abs(known @ fitted - nearness)) < _ROUGHEST_PLANE * typical / 2:
        plane = fitted
    across, down = rays[:, :1] - known[:, 0], rays[:, 1:] - known[:, 1]
    gaps = np.sqrt(across * across + down * down)
    nearest = np.argsort(gaps, axis=1)[:, :3]
    relief = nearness - known @ plane
    guess = np.clip(homogeneous(rays) @ plane + median(relief[nearest]), typical / 2, typical * 8)
    # A seed may lie anywhere that the known points do: on the plank in front as well as on the far wall.
    spread = np.ptp(np.sort(relief)[[len(relief) // 30, -1 - len(relief) // 30]]) / 2
    # Far from all of them, it may lie anywhere at all.
    doubts = np.maximum(spread, _LEAST_DOUBT * typical * (gaps.min(axis=1) / _USUAL_GAP) ** 2) / guess
    return 1 / guess, np.clip(doubts, _LEAST_DOUBT, _MOST_DOUBT), plane / np.linalg.norm(plane)


def make_seeds(
    view: View, pyramid: Pyramid, corners: Corners, ground_W: Array, ids: Array, noise: float = 1.0
) -> tuple[Points, Sightings]:
    """A point for each corner that lies in the lens's field, and its first sighting."""
    R_WC, p_WC = view.T_WC[:3, :3], view.T_WC[:3, 3]
    pixels = corners.pixels.astype(float)
    distant_rays = rays_of(view, pixels, np.full(len(ids), 1e6))[0]
    distant_rays[np.isnan(distant_rays)] = 0.0
    depths, doubts, normal = guess_ground(view.T_WC, ground_W, distant_rays)
    rays, sizes = rays_of(view, pixels, depths)
    sight = homogeneous(rays)
    length = np.linalg.norm(sight, axis=1, keepdims=True)
    normals = np.where(sight @ normal[:, None] / length > _STEEPEST_VIEW, normal, sight)

    def across_patch(step: Array) -> Array:
        """One patch pixel's step along the ground, for each metre of distance."""
        beside = homogeneous(rays_of(view, pixels + step * 2.0 ** corners.levels[:, None], depths)[0])
        on_ground = beside * (np.sum(normals * sight, axis=1) / np.sum(normals * beside, axis=1))[:, None]
        return (on_ground - sight) / length @ R_WC.T

    offsets = (sight * depths[:, None]) @ R_WC.T
    sideways = (corners.sigmas_px * sizes * depths)[:, None, None] ** 2 * np.eye(3)
    along = doubts[:, None] * offsets
    seeds = Points(
        ids,
        p_WC + offsets,
        along[:, :, None] * along[:, None, :] + sideways,
        np.full(len(ids), Stage.SEED, np.int8),
        np.tile(p_WC, (len(ids), 1)),
        np.stack([across_patch(step) for step in np.eye(2)], axis=1),
        corners.patches(pyramid),
        np.full(len(ids), noise),
    )
    valid = np.isfinite(seeds.axes).all(axis=(1, 2))
    return seeds[valid], Sightings(ids, rays, corners.sigmas_px * sizes)[valid]
