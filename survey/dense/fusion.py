"""Fuses depth maps into heights and an orthophoto, one tile at a time. See docs/map.md#fusion."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from survey.dense.grid import ORTHO_ZOOM, TILE, Grid, Tile, TileKey, large_regions, without_margin
from survey.dense.heights import vote_heights
from survey.dense.light import Gains, Steps, wanted_steps
from survey.dense.orthophoto import bridge_gaps, log_cells, paint
from survey.dense.response import Responses
from survey.dense.stereo import DepthMap, Photo
from survey.dense.water import moving_cells
from survey.shelf import Shelf

_SMALLEST_SPECK_CELLS, _SMALLEST_ISLAND_CELLS = 30, 1000  # anything smaller is a chance match


class Fusion:
    """Depth maps and tiles wait on disk, so memory holds one of each."""

    def __init__(self, grid: Grid, scratch: Path, responses: Responses) -> None:
        self.grid, self._scratch, self.responses = grid, scratch, responses
        self.depth_maps: Shelf[tuple[DepthMap, Photo]] = Shelf(scratch)
        self._touching: defaultdict[TileKey, list[int]] = defaultdict(list)

    @property
    def keys(self) -> list[TileKey]:
        return sorted(self._touching)

    def add(self, depths: DepthMap, reference: Photo) -> None:
        """In order of time."""
        cells = self.grid.cells(depths.points()[np.isfinite(depths.depth)])
        if not len(cells):
            return
        rows, columns = np.floor(cells[:, 1] / TILE), np.floor(cells[:, 0] / TILE)
        for tile in np.unique(rows + 1j * columns):  # complex numbers sort far faster than pairs
            self._touching[int(tile.real), int(tile.imag)].append(len(self.depth_maps))
        self.depth_maps.append((replace(depths, sigma=depths.sigma.astype(np.float16)), reference))

    def tiles(self, progress: Callable[[float], None] = lambda share: None) -> Iterator[Tile]:
        """The light is evened out across all tiles, so the first comes only when the last is fused."""
        uneven: Shelf[Tile] = Shelf(self._scratch)
        steps: dict[TileKey, Steps] = {}
        for key in self.keys:
            tile, steps[key] = self._fuse(key)
            uneven.append(tile)
            progress(len(uneven) / len(self._touching))
        gains = Gains(steps)
        for tile in uneven:
            grey = np.clip(np.rint(tile.grey * gains.of(tile.key)), 1, 255)
            yield replace(tile, grey=np.nan_to_num(grey).astype(np.uint8))

    def _fuse(self, key: TileKey) -> tuple[Tile, Steps]:
        """The tile's grey is still as blended, and NaN where unseen."""
        numbers = self._touching[key]
        height = vote_heights(self.grid, key, (self.depth_maps[number][0] for number in numbers))
        height[~large_regions(np.isfinite(height), _SMALLEST_SPECK_CELLS)] = np.nan
        surface = bridge_gaps(height)
        if np.count_nonzero(np.isfinite(surface)) < _SMALLEST_ISLAND_CELLS:
            numbers = []
        grey, layers = paint(self.grid, key, surface, map(self._source, numbers), len(numbers))
        log_blend = log_cells(grey)
        ground = large_regions(np.isfinite(log_blend) & ~moving_cells(layers), _SMALLEST_ISLAND_CELLS)
        height[~ground] = np.nan
        grey[~ground.repeat(ORTHO_ZOOM, 0).repeat(ORTHO_ZOOM, 1)] = np.nan
        tile = Tile(key, without_margin(height).astype(np.float32), without_margin(grey))
        return tile, wanted_steps(layers, log_blend)

    def _source(self, number: int) -> tuple[DepthMap, Photo]:
        depths, photo = self.depth_maps[number]
        return depths, self.responses.undone(photo)
