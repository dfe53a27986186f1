"""Images as cameras and editors save them. The header is read first, so that a huge one costs nothing."""

import io
import struct
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TypeAlias

import cv2
import numpy as np
from numpy.typing import NDArray

from userfiles.errors import InputError
from userfiles.text import MEGABYTE, opened, read_bytes

if TYPE_CHECKING:
    from PIL import Image

Size: TypeAlias = tuple[int, int]  # width, height
Pixels: TypeAlias = NDArray[Any]
Objection: TypeAlias = Callable[[Size], str]  # what is wrong with an image of that size, if anything

AS_SHOWN = cv2.IMREAD_GRAYSCALE | cv2.IMREAD_ANYDEPTH  # grey, and turned as its EXIF says
AS_GREY = AS_SHOWN | cv2.IMREAD_IGNORE_ORIENTATION
AS_STORED = cv2.IMREAD_UNCHANGED

_GEOTIFF_TAGS = {33550, 33922, 34264, 42113}  # pixel scale, tie point, transform, no-data
_BIT_DEPTHS = (8, 10, 12, 14, 16)
_MOST_BYTES_PER_PIXEL = 8  # four channels of 16 bits, not compressed
_METADATA_BYTES = 16 * MEGABYTE
_PNG_START = b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR"
_JPEG_START = b"\xff\xd8"
_JPEG_FRAMES = {0xFFC0, 0xFFC1, 0xFFC2}  # baseline, extended and progressive
_JPEG_PREAMBLE = {0xFFC4, 0xFFDB, 0xFFDD, 0xFFFE, *range(0xFFE0, 0xFFF0)}  # tables, comments and metadata


def read_image_file(path: Path, pixels: int) -> bytes:
    """Refuses a file that is too large to be an image of so many pixels."""
    return read_bytes(path, pixels * _MOST_BYTES_PER_PIXEL + _METADATA_BYTES)


def decode(data: bytes, source: Path, flags: int, objection: Objection, fix: str) -> Pixels:
    size = _plain_size(data)
    if size is None or objection(size):
        _check_header(io.BytesIO(data), source, objection, fix)
    return _pixels(data, source, flags, fix)


def decode_file(path: Path, flags: int, objection: Objection, fix: str) -> Pixels:
    with opened(path) as file:
        width, height = _check_header(file, path, objection, fix)
    return _pixels(read_image_file(path, width * height), path, flags, fix)


def is_geotiff(path: Path) -> bool:
    """Or else a TIFF of a kind that only GDAL reads."""
    try:
        with opened(path) as file:
            return bool(_GEOTIFF_TAGS & getattr(_header(file), "tag_v2", {}).keys())
    except (InputError, ValueError):
        return True


def unlike_calibration(resolution: Size) -> Objection:
    """The objection to an image that a calibrated camera cannot have taken."""
    cause = "is {}x{}, but the calibration is for {}x{}"
    return lambda size: "" if size == resolution else cause.format(*size, *resolution)


def bit_depth(brightest: float) -> int:
    """Sensors of 10 to 14 bits are saved in 16, often without being scaled up, and no header says so."""
    return next((bits for bits in _BIT_DEPTHS if brightest < 2**bits), _BIT_DEPTHS[-1])


def to_8_bits(image: Pixels, brightest: float = 0.0) -> NDArray[np.uint8]:
    """`brightest` is that of other images from the same camera, so that a dark one stays dark."""
    if image.dtype == np.uint8:
        return image
    if image.dtype.kind == "f":
        image = np.nan_to_num(image, posinf=0.0, neginf=0.0)
    brightest = max(brightest, float(image.max()))
    if image.dtype.kind == "f" and brightest <= 1:
        return np.rint(np.clip(image, 0, 1) * 255).astype(np.uint8)
    return np.clip(image // 2 ** (bit_depth(brightest) - 8), 0, 255).astype(np.uint8)


def _pixels(data: bytes, source: Path, flags: int, fix: str) -> Pixels:
    try:
        image = cv2.imdecode(np.frombuffer(data, np.uint8), flags)
    except cv2.error:
        image = None
    if image is None:
        raise _broken(source, fix)
    return image


def _plain_size(data: bytes) -> Size | None:
    """Of an ordinary PNG or JPEG, in a tenth of the time that Pillow takes. Any other is left to Pillow."""
    with suppress(struct.error):
        if data.startswith(_PNG_START):
            return struct.unpack_from(">II", data, len(_PNG_START))
        if data.startswith(_JPEG_START):
            return _jpeg_size(data)
    return None


def _jpeg_size(data: bytes) -> Size | None:
    at = len(_JPEG_START)
    while True:
        marker, length, _, height, width = struct.unpack_from(">HHBHH", data, at)
        if marker not in _JPEG_PREAMBLE:
            return (width, height) if marker in _JPEG_FRAMES else None
        at += 2 + length


def _check_header(file: BinaryIO, source: Path, objection: Objection, fix: str) -> Size:
    try:
        size = _header(file).size
    except (OSError, ValueError):
        raise _broken(source, fix) from None
    if cause := objection(size):
        raise InputError(source, cause, fix)
    return size


def _header(file: BinaryIO) -> "Image.Image":
    """Pillow decodes nothing here, so its own limit on size is lifted: each caller has a better one."""
    from PIL import Image

    limit, Image.MAX_IMAGE_PIXELS = Image.MAX_IMAGE_PIXELS, None
    try:
        return Image.open(file)
    finally:
        Image.MAX_IMAGE_PIXELS = limit


def _broken(source: Path, fix: str) -> InputError:
    return InputError(source, "is not a whole PNG or JPEG image", fix)
