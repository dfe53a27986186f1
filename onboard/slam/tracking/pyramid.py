"""An image at three sizes, with its noise. See docs/estimator.md#patches."""

from typing import NamedTuple

import numpy as np

from onboard.slam.arrays import Array, bare_kernel, kernel, subroutine

LEVELS = 3
_BLANK_GREY_LEVELS = 1.5
_NOISE_STRIDE = 5
_ROUNDING_NOISE = 0.5  # grey levels


class Pyramid(NamedTuple):
    """A pixel (u, v) of the image is at (u, v) / 2^n in level n."""

    raw: Array
    levels: tuple[Array, ...]

    @classmethod
    def of(cls, image: Array) -> "Pyramid":
        """A slight blur widens the basin of alignment, and lessens the bias of bilinear sampling."""
        pixels = np.ascontiguousarray(image).view()
        pixels.flags.writeable = False  # as some drivers' are: one type, so that nothing compiles in flight
        sums = np.empty(image.shape[1] + 4, np.uint16)
        levels: list[Array] = [np.empty(image.shape, np.uint8)]
        _blur(pixels, levels[0], sums)
        while len(levels) < LEVELS:
            height, width = levels[-1].shape
            levels.append(np.empty(((height + 1) // 2, (width + 1) // 2), np.uint8))
            _halve(levels[-2], levels[-1], sums)
        return cls(image, tuple(levels))

    def is_blank(self) -> bool:
        return float(self.levels[-1][::4, ::4].std()) < _BLANK_GREY_LEVELS


@subroutine
def _mirrored(v: int, height: int) -> int:
    """The row that stands in for one beyond the image's edge."""
    return height - 1 - abs(height - 1 - abs(v))


@bare_kernel
def _blur(image: Array, blurred: Array, sums: Array) -> None:
    """OpenCV's 3x3 `GaussianBlur`, to the last bit, in half its time."""
    (height, width), middle, right = image.shape, sums[1:], sums[2:]
    for v in range(height):
        above, below = image[_mirrored(v - 1, height)], image[_mirrored(v + 1, height)]
        here, row = image[v], blurred[v]
        for u in range(width):
            middle[u] = above[u] + 2 * here[u] + below[u]
        sums[0], middle[width] = middle[1], middle[width - 2]
        for u in range(width):
            row[u] = np.uint16(sums[u] + 2 * middle[u] + right[u] + 8) >> 4


@bare_kernel
def _halve(image: Array, halved: Array, sums: Array) -> None:
    """OpenCV's `pyrDown`, to the last bit, in two thirds of its time."""
    (height, width), middle = image.shape, sums[2:]
    for v in range(len(halved)):
        a, b = image[_mirrored(2 * v - 2, height)], image[_mirrored(2 * v - 1, height)]
        d, e = image[_mirrored(2 * v + 1, height)], image[_mirrored(2 * v + 2, height)]
        c, row = image[2 * v], halved[v]
        for u in range(width):
            middle[u] = a[u] + 4 * b[u] + 6 * c[u] + 4 * d[u] + e[u]
        sums[0], sums[1] = middle[2], middle[1]
        middle[width], middle[width + 1] = middle[width - 2], middle[width - 3]
        for u in range(len(row)):
            k = 2 * u
            total = sums[k] + 4 * sums[k + 1] + 6 * sums[k + 2] + 4 * sums[k + 3] + sums[k + 4]
            row[u] = np.uint16(total + 128) >> 8


def noise_of(image: Array) -> float:
    """The standard deviation of an image's noise, in grey levels."""
    return max(_median_roughness(np.ascontiguousarray(image)) / (6 * 0.6745), _ROUNDING_NOISE)


@kernel
def _median_roughness(image: Array) -> float:
    """The median size of Immerkær's 3x3 difference, which is blind to edges and has a gain of 6 for noise."""
    counts, total = np.zeros(1024, np.int64), 0
    for v in range(1, image.shape[0] - 1, _NOISE_STRIDE):
        for u in range(1, image.shape[1] - 1, _NOISE_STRIDE):
            difference = 0
            for row in range(-1, 2):
                line = image[v + row]
                curvature = int(np.int64(line[u - 1]) - 2 * np.int64(line[u]) + np.int64(line[u + 1]))
                difference += curvature * (1 if row else -2)
            counts[min(abs(difference), 1023)] += 1
            total += 1
    below = 0
    for size in range(1024):
        below += counts[size]
        if 2 * below >= total:
            return float(size)
    return 0.0
