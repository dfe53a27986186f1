"""What each range is worth, from how the residuals of a whole flight wander. See docs/map.md#refinement."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from onboard.slam.arrays import Array

_BLOCK_S = 6.0  # longer than the wander lasts, which is 1 to 4 s in field measurements
_WILD_SIGMAS = 4.0
_FEWEST_BLOCKS = 3

Residuals = tuple[tuple[int, int], float, Array]  # a pair, a time, and its residuals then, in sigmas


def range_weight(batches: Iterable[Residuals]) -> float:
    """The share of an independent measurement that each range is.

    Independent errors average out within a block. What is left from one block to the next is wander.
    """
    blocks: defaultdict[tuple[tuple[int, int], int], Array] = defaultdict(lambda: np.zeros(2))
    for pair, t_s, residuals in batches:
        sound = residuals[np.abs(residuals) < _WILD_SIGMAS]
        if len(sound):
            blocks[pair, int(t_s // _BLOCK_S)] += [sound.sum(), len(sound)]
    squares, freedom = 0.0, 0
    for pair in {pair for pair, _ in blocks}:
        totals, counts = np.array([sums for (owner, _), sums in blocks.items() if owner == pair]).T
        squares += counts @ (totals / counts - totals.sum() / counts.sum()) ** 2
        freedom += len(counts) - 1
    if freedom < _FEWEST_BLOCKS:
        return 1.0
    return float(freedom / max(squares, freedom))
