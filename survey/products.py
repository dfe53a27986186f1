"""Writes cloud.ply, dsm.tif and ortho.tif as the tiles come. See docs/map.md#files."""

from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.enums import Resampling
from rasterio.transform import Affine
from rasterio.windows import Window

from onboard.slam.arrays import Array
from survey.dense.grid import ORTHO_ZOOM, TILE, Grid, Tile, TileKey
from survey.georeference import Placement

FORMAT_VERSION = 1
NO_HEIGHT = -9999.0
GDAL_CACHE_BYTES = 64_000_000

_VERTEX = np.dtype([("position", "<f4", 3), ("colour", "u1", 3)])


def write_products(
    folder: Path, grid: Grid, placement: Placement, keys: list[TileKey], tiles: Iterable[Tile]
) -> int:
    """`keys` are those of all the tiles to come. Returns how many cells have a height."""
    corner = np.min(keys, axis=0)
    rows, columns = ((np.max(keys, axis=0) - corner + 1) * TILE).tolist()
    cell = grid.cell_m * placement.scale
    west, north = placement.origin[:2] + corner[::-1] * TILE * [cell, -cell]
    count = 0
    with ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=GDAL_CACHE_BYTES))

        def create(name: str, zoom: int, **options: Any) -> rasterio.io.DatasetWriter:
            raster = rasterio.open(
                folder / name, "w", "GTiff", columns * zoom, rows * zoom, 1, placement.crs,
                Affine(cell / zoom, 0, west, 0, -cell / zoom, north),
                tiled=True, compress="deflate", bigtiff="if_safer", **options,
            )  # fmt: skip
            raster.update_tags(LONGBASE_MAP_VERSION=FORMAT_VERSION)
            return stack.enter_context(raster)

        dsm = create("dsm.tif", 1, dtype="float32", nodata=NO_HEIGHT, predictor=3)
        ortho = create("ortho.tif", ORTHO_ZOOM, dtype="uint8", nodata=0, predictor=2)
        dsm.units = ("metre",)
        cloud = stack.enter_context((folder / "cloud.ply").open("wb"))
        cloud.write(_ply_header(0))
        for tile in tiles:
            height = np.nan_to_num(tile.height + np.float32(placement.origin[2]), nan=NO_HEIGHT)
            for raster, values in ((dsm, height), (ortho, tile.grey)):
                top, left = (tile.key - corner) * len(values)
                raster.write(values, 1, window=Window(left, top, *values.shape))
            vertices = _vertices(grid, tile)
            cloud.write(vertices.tobytes())
            count += len(vertices)
        cloud.seek(0)
        cloud.write(_ply_header(count))
        for raster in (dsm, ortho):
            halvings = (max(raster.shape) // TILE).bit_length()
            raster.build_overviews([2**level for level in range(1, halvings)], Resampling.average)
    return count


def _ply_header(count: int) -> bytes:
    """Of one length whatever the count, which is known only at the end; a comment takes up the slack."""
    lines = [
        "ply",
        "format binary_little_endian 1.0",
        f"comment longbase map {FORMAT_VERSION}, metres, z up" + " " * (20 - len(str(count))),
        f"element vertex {count}",
        *(f"property float {axis}" for axis in "xyz"),
        *(f"property uchar {colour}" for colour in ("red", "green", "blue")),
        "end_header\n",
    ]
    return "\n".join(lines).encode()


def _vertices(grid: Grid, tile: Tile) -> Array:
    rows, columns = np.nonzero(np.isfinite(tile.height))
    cells = [columns + tile.key[1] * TILE + 0.5, rows + tile.key[0] * TILE + 0.5, tile.height[rows, columns]]
    grey = tile.grey.reshape(TILE, ORTHO_ZOOM, TILE, ORTHO_ZOOM).mean(axis=(1, 3))
    vertices = np.empty(len(rows), _VERTEX)
    vertices["position"] = grid.points(np.column_stack(cells))
    vertices["colour"] = np.rint(grey[rows, columns, None])
    return vertices
