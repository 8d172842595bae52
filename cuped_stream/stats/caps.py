"""Percentile caps, from moments that are kept by bucket between the R10 preferred numbers."""

import math
from fractions import Fraction

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Ints
from cuped_stream.stats.cells import Cells

# Stored state depends on these.
R10 = ("1", "1.25", "1.6", "2", "2.5", "3.15", "4", "5", "6.3", "8")
LOWEST_POWER = -30
_PREFERRED = [float(f"{digits}e{power}") for power in range(LOWEST_POWER, 62) for digits in R10]
EDGES = np.array([0, *_PREFERRED[1:]])
"""Each bucket's upper edge. The first bucket holds all that is not positive."""


def buckets_of(values: Floats) -> Ints:
    """The logarithm finds the nearest edge. Comparing with that edge then makes the bucket exact."""
    nearest = (np.log10(np.maximum(values, EDGES[1])) * 10 + (0.5 - 10 * LOWEST_POWER)).astype(np.intp)
    buckets: Ints = (nearest + (values > EDGES.take(nearest))) * (values > 0)
    return buckets


def bucket_at(share: Fraction, units_by_bucket: Ints) -> int | None:
    """That of the ⌈share × m⌉-th smallest of the m positive values. None while there are none."""
    totals = np.cumsum(units_by_bucket[1:])
    if not totals.any():
        return None
    rank = math.ceil(share * int(totals[-1]))
    return 1 + int(totals.searchsorted(rank))


def set_values(cells: Cells, chosen: Bools, values: Floats) -> None:
    """In place, give all the units of each chosen cell one value."""
    cells.mean[chosen, 0] = values[chosen]
    for tensor in cells.comoments:
        for axis in range(1, tensor.ndim):
            np.moveaxis(tensor, axis, 1)[chosen, 0] = 0
