"""A user's own site: an orthophoto and a height map, as plain images or as GeoTIFFs.

Rows are given from south to north.
"""

import math
from pathlib import Path
from types import ModuleType

import cv2
import numpy as np
from scipy.ndimage import distance_transform_edt

from hil.scene.overlay import fitted
from onboard.slam.arrays import Array
from userfiles import images
from userfiles.errors import InputError
from userfiles.text import read_head

MAX_PHOTO_SIDE = 16_384
MAX_RELIEF_SIDE = 2048
_MAX_HEIGHTS_SIDE = 8192  # of a plain image, which must be decoded whole
_NO_DATA_BEYOND_M = 9000  # survey tools mark holes with -9999 or the like
_TIFF = ("II*\0", "MM\0*", "II+\0", "MM\0+")
_FIX = "Give a PNG, JPEG or TIFF; crop or shrink a large one."


def read_photo(path: Path, metres_per_pixel: float | None) -> tuple[Array, float]:
    """Grey, and the size of a pixel. Where that is not given, the photo's georeferencing must tell it."""
    if geotiff := _reader_of(path):
        photo, metres_per_pixel = geotiff.read_photo(path, metres_per_pixel, MAX_PHOTO_SIDE)
    else:
        photo = images.to_8_bits(_read_plain(path, images.AS_SHOWN, MAX_PHOTO_SIDE))
    if metres_per_pixel is None:
        raise InputError(path, "is not georeferenced", "Give the terrain's metres_per_pixel.")
    return np.ascontiguousarray(photo[::-1]), metres_per_pixel


def read_heights(path: Path, metres_per_unit: float, photo: Path, photo_is_warped: bool) -> Array:
    """Over the ground that the photo shows. Unless both are georeferenced, the file must cover just that."""
    if geotiff := _reader_of(path):
        under = photo if _reader_of(photo) else None
        stored = geotiff.read_heights(path, under, photo_is_warped, MAX_RELIEF_SIDE)
    else:
        stored = _read_plain(path, images.AS_STORED, _MAX_HEIGHTS_SIDE)
    if stored.ndim != 2:
        raise InputError(path, "is a colour image", "Export the heights themselves, as one channel.")
    step = math.ceil(max(stored.shape) / (2 * MAX_RELIEF_SIDE))
    heights = stored[::step, ::step][::-1].astype(np.float64) * metres_per_unit
    holes = ~(np.abs(heights) < _NO_DATA_BEYOND_M)
    if holes.all():
        fix = "Check the file, metres_per_height_unit, and that it lies under the photo."
        raise InputError(path, "holds no heights", fix)
    if holes.any():
        heights = heights[tuple(distance_transform_edt(holes, return_distances=False, return_indices=True))]
    size = fitted(heights.shape[::-1], MAX_RELIEF_SIDE)
    return cv2.resize(heights, size, interpolation=cv2.INTER_AREA)


def _reader_of(path: Path) -> ModuleType | None:
    """The module for a TIFF. Without rasterio, one that has no georeferencing is read as a plain image."""
    if not read_head(path).startswith(_TIFF):
        return None
    try:
        from hil.scene import geotiff
    except ImportError:
        if images.is_geotiff(path):
            fix = "Install it with: pip install 'longbase[map]'"
            raise InputError(path, "is a GeoTIFF, which needs rasterio", fix) from None
        return None
    return geotiff


def _read_plain(path: Path, flags: int, most_side: int) -> Array:
    def objection(size: images.Size) -> str:
        if min(size) < 2:
            return "is a single row or column"
        return f"is more than {most_side:,} pixels across" if max(size) > most_side else ""

    return images.decode_file(path, flags, objection, _FIX)
