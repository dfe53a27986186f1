"""TIFFs through rasterio, with their no-data and their georeferencing. Rows run from north to south."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, Resampling
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine
from rasterio.vrt import WarpedVRT
from rasterio.warp import calculate_default_transform, transform
from rasterio.windows import Window

from hil.scene.overlay import fitted
from onboard.slam.arrays import Array
from userfiles.errors import InputError
from userfiles.images import to_8_bits

_LUMA = {ColorInterp.red: 0.299, ColorInterp.green: 0.587, ColorInterp.blue: 0.114}
_STRIP_ROWS = 256
_GLIMPSE = (512, 512)  # enough to find the bit depth and the usual grey
_CACHE_MB = 64


class _Grid(NamedTuple):
    crs: Any
    transform: Affine
    width: int
    height: int


def read_photo(path: Path, metres_per_pixel: float | None, most_side: int) -> tuple[Array, float | None]:
    """With no pixel size given, a georeferenced photo is warped to true metres, with north up."""
    with _opened(path) as photo:
        _refuse_oversized(path, photo, most_side)
        if metres_per_pixel is not None or photo.crs is None:
            return _grey(photo), metres_per_pixel
        grid = _level_grid(photo)
        _refuse_oversized(path, grid, most_side)
        paletted = photo.colorinterp[0] is ColorInterp.palette
        resampling = Resampling.nearest if paletted else Resampling.bilinear
        with WarpedVRT(photo, **grid._asdict(), resampling=resampling) as warped:
            return _grey(warped), grid.transform.a


def read_heights(path: Path, photo: Path | None, photo_is_warped: bool, most_side: int) -> Array:
    """In the file's unit, with NaN in its holes. Only what lies under a georeferenced photo is read."""
    grid = _grid_of(photo, photo_is_warped) if photo else None
    with _opened(path) as heights:
        if sum(kind is not ColorInterp.alpha for kind in heights.colorinterp) > 1:
            return np.empty((0, 0, heights.count))
        if grid is None or heights.crs is None:
            shape = fitted(heights.shape, most_side)
            values = heights.read(1, out_shape=shape, masked=True).astype(np.float32).filled(np.nan)
        else:
            coarse = _coarsened(grid, most_side)._asdict()
            with WarpedVRT(
                heights, **coarse, dtype="float32", nodata=np.nan, resampling=Resampling.bilinear
            ) as under:
                values = under.read(1)
        return np.asarray(values * heights.scales[0] + heights.offsets[0])


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with (
            warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning),
            rasterio.Env(GDAL_CACHEMAX=_CACHE_MB * 2**20),
            rasterio.open(path, driver="GTiff") as dataset,
        ):
            yield dataset
    except RasterioError as error:
        raise InputError(path, f"is not a TIFF that can be read ({error})", "Export it again.") from None


def _refuse_oversized(path: Path, image: Any, most_side: int) -> None:
    if not 2 <= min(image.width, image.height) <= max(image.width, image.height) <= most_side:
        cause = f"is {image.width}x{image.height}, where each side must be 2 to {most_side:,} pixels"
        raise InputError(path, cause, "Crop or shrink it.")


def _grid_of(path: Path, warped: bool) -> _Grid | None:
    with _opened(path) as photo:
        if photo.crs is None:
            return None
        return _level_grid(photo) if warped else _Grid(photo.crs, photo.transform, photo.width, photo.height)


def _level_grid(photo: Any) -> _Grid:
    """Whatever the photo's projection, this one is true to scale at its centre."""
    x, y = photo.xy(photo.height // 2, photo.width // 2)
    (longitude,), (latitude,) = transform(photo.crs, "EPSG:4326", [x], [y])
    level = f"+proj=aeqd +lat_0={latitude} +lon_0={longitude} +datum=WGS84 +units=m"
    return _Grid(
        level, *calculate_default_transform(photo.crs, level, photo.width, photo.height, *photo.bounds)
    )


def _coarsened(grid: _Grid, most_side: int) -> _Grid:
    width, height = fitted((grid.width, grid.height), most_side)
    pixels = np.reshape(grid.transform, (3, 3))[:2] * (grid.width / width, grid.height / height, 1)
    return _Grid(grid.crs, Affine(*pixels.ravel()), width, height)


def _grey(photo: Any) -> Array:
    """A strip at a time. Holes take the usual grey, or their edges would be tracked as ground."""
    glimpse = _luma(photo, out_shape=_GLIMPSE)
    brightest = float(np.nanmax(glimpse, initial=0.0))
    usual = float(np.nanmedian(glimpse)) if np.isfinite(glimpse).any() else 0.0
    grey = np.empty(photo.shape, np.uint8)
    for top in range(0, photo.height, _STRIP_ROWS):
        strip = _luma(photo, window=Window(0, top, photo.width, min(_STRIP_ROWS, photo.height - top)))
        strip = np.minimum(np.nan_to_num(strip, nan=usual), _full_scale(photo, brightest))
        grey[top : top + len(strip)] = to_8_bits(strip if brightest <= 1 else np.rint(strip), brightest)
    return grey


def _full_scale(photo: Any, brightest: float) -> float:
    """A glint that the glimpse missed must not darken its strip."""
    return 255.0 if photo.dtypes[0] == "uint8" else brightest


def _luma(photo: Any, **part: Any) -> Array:
    """NaN where there is no data. A band labelled alpha is often infrared, so it is not used."""
    kinds = list(photo.colorinterp)
    if kinds[0] is ColorInterp.palette:
        greys = np.zeros(2**16, np.float32)
        for index, colour in photo.colormap(1).items():
            greys[index] = np.dot(list(_LUMA.values()), colour[:3])
        return np.asarray(greys[photo.read(1, **part)])
    if set(_LUMA) <= set(kinds):
        weights = {kinds.index(kind) + 1: weight for kind, weight in _LUMA.items()}
    else:
        weights = dict(enumerate(_LUMA.values(), 1)) if photo.count >= 3 else {1: 1.0}
    bands = [photo.read(band, **part).astype(np.float32) for band in weights]
    luma = np.tensordot(np.array(list(weights.values()), np.float32), bands, 1)
    if photo.nodata is not None:
        luma[np.all(np.equal(bands, photo.nodata), axis=0)] = np.nan
    return np.asarray(luma)
