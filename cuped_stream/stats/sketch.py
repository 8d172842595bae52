"""A HyperLogLog count of distinct units. Two sketches merge by their elementwise maximum."""

import numpy as np

from cuped_stream.common.arrays import Bytes, Hashes, Ints

_INDEX_BITS = 14
REGISTERS = 1 << _INDEX_BITS
RELATIVE_ERROR = 1.04 / REGISTERS**0.5
_RANK_BITS = 64 - _INDEX_BITS


def empty_sketch() -> Bytes:
    return np.zeros(REGISTERS, np.uint8)


def placements(hashes: Hashes) -> tuple[Ints, Bytes]:
    """Each hash's register, and the rank that it offers: one more than its leading zeros."""
    registers = hashes.view(np.int64) & (REGISTERS - 1)
    rank_bits = (hashes >> np.uint64(_INDEX_BITS)).view(np.int64)
    _, bit_length = np.frexp(rank_bits.astype(float))  # a float's exponent is the length of its whole part
    return registers, (_RANK_BITS + 1 - bit_length).astype(np.uint8)


def distinct_count(sketch: Bytes) -> float:
    """The estimator of Ertl (2017), which is unbiased at every size without tables of corrections."""
    histogram = np.bincount(sketch, minlength=2)
    if histogram[0] == REGISTERS:
        return 0.0
    empty_share = histogram[0] / REGISTERS
    doublings = 2.0 ** np.arange(1, 32)
    for_empty = empty_share + (empty_share**doublings * doublings / 2).sum()
    for_filled = (histogram[1:] * 0.5 ** np.arange(1, len(histogram))).sum()
    return float(REGISTERS**2 / (2 * np.log(2)) / (REGISTERS * for_empty + for_filled))
