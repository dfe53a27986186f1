"""The ground of a scenario: generated, or from the user's orthophoto and height map."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np

from hil.scene import landscape
from hil.scene.clouds import Clouds
from hil.scene.overlay import node_places
from hil.scene.relief import Relief, make_relief, surface
from hil.scene.river import River
from hil.scene.site import read_heights, read_photo
from hil.scene.structures import Structures, paint_shadows, place_blocks
from hil.scene.sway import Sway
from hil.scene.texture import Texture, make_texture
from hil.settings import TerrainSettings, Water
from onboard.slam.arrays import Array

WATER_GREY = 24
GRAIN_ENDS_M = 0.3  # pixels larger than this average the grain away


class Terrain(NamedTuple):
    """The ground at the origin is at height zero."""

    relief: Relief
    picture: Texture
    grain: Texture  # fine detail that multiplies the picture, with 128 for no change
    structures: Structures | None = None
    sway: Sway | None = None
    clouds: Clouds | None = None
    river: River | None = None

    @property
    def is_bare(self) -> bool:
        """Nothing stands on the height field, and nothing moves."""
        return not (self.structures or self.sway or self.clouds or self.river)

    def height_m(self, east_m: float, north_m: float) -> float:
        """Of the ground, or of a roof over it."""
        return max(surface(self.relief, east_m, north_m)[0], self.roof_m(east_m, north_m))

    def roof_m(self, east_m: float, north_m: float) -> float:
        """Minus infinity where no structure stands."""
        return self.structures.roof_m(east_m, north_m) if self.structures else -math.inf


@lru_cache(maxsize=2)
def make_terrain(settings: TerrainSettings) -> Terrain:
    """Flights over the same ground share one copy."""
    rng = np.random.default_rng(settings.seed)
    structure_rng, sway_rng, cloud_rng, river_rng = rng.spawn(4)
    sway = clouds = river = None
    if settings.photo is None:
        pixel_m = landscape.PIXEL_M
        picture, heights, crowns = landscape.countryside(settings.size_m, settings.relief_m, rng)
        grain = landscape.grain(rng)
        if settings.sway_m:
            sway = Sway(settings.sway_m * crowns, settings.size_m, sway_rng)
    else:
        picture, pixel_m = read_photo(settings.photo, settings.metres_per_pixel)
        grain = np.full((1, 1), 128, np.uint8)
        if settings.heights is None:
            heights = landscape.hills(max(picture.shape) * pixel_m, settings.relief_m, rng)
        else:
            warped = settings.metres_per_pixel is None
            heights = read_heights(settings.heights, settings.metres_per_height_unit, settings.photo, warped)
    length_m, width_m = np.multiply(picture.shape, pixel_m).tolist()
    heights = heights - surface(make_relief(heights, width_m, length_m), 0.0, 0.0)[0]
    if settings.river:
        river = River(settings.river, heights.shape, width_m, length_m, river_rng)
        heights = river.carve(heights)
    if settings.cloud_shade:
        clouds = Clouds(settings.cloud_shade, settings.cloud_speed_m_s, cloud_rng)
    relief, size_m = make_relief(heights, width_m, length_m), np.array([width_m, length_m])
    is_dry = partial(_is_dry, settings.water, river)
    structures = None
    if blocks := place_blocks(settings.structures_per_hectare, relief, size_m, is_dry, structure_rng):
        structures = Structures(blocks, size_m, structure_rng)
        paint_shadows(blocks, picture, pixel_m)
    for lake in settings.water:
        _flood(lake, picture, width_m, length_m)
    textures = make_texture(picture, float(pixel_m)), make_texture(grain, landscape.GRAIN_PIXEL_M)
    return Terrain(relief, *textures, structures, sway, clouds, river)


def _is_dry(lakes: tuple[Water, ...], river: River | None, centre: Array, radius_m: float) -> bool:
    if river and river.inland_m.at(centre.astype(np.float32)[None, None]).item() < radius_m:
        return False
    return all(math.dist(centre, (lake.east_m, lake.north_m)) > lake.radius_m + radius_m for lake in lakes)


def _flood(lake: Water, picture: Array, width_m: float, length_m: float) -> None:
    east, north = node_places(picture.shape, width_m, length_m)
    picture[(east - lake.east_m) ** 2 + (north - lake.north_m) ** 2 < lake.radius_m**2] = WATER_GREY
