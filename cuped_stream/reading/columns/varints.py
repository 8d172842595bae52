"""Many zigzag varints at once, as Kafka's records and Avro have them."""

import numpy as np

from cuped_stream.common.arrays import Bytes, Ints

LOST = 1 << 40
"""A place past the end of any data. It is the place after a number that does not end."""


def read_varints(signs: Bytes, positions: Ints) -> tuple[Ints, Ints]:
    """Their values, and the places after them. The caller sees to places that are past the end."""
    zigzag = signs.take(positions, mode="clip").astype(np.int16)
    if zigzag.max(initial=0) < 128:
        return ((zigzag >> 1) ^ -(zigzag & 1)).astype(np.int64), positions + 1
    goes_on, after = zigzag >> 7, positions + 1
    high = signs.take(after, mode="clip") * goes_on
    zigzag = zigzag & 127 | high << 7
    values, after = ((zigzag >> 1) ^ -(zigzag & 1)).astype(np.int64), after + goes_on
    if high.max() > 127:
        rows = np.flatnonzero(high > 127)
        values[rows], after[rows] = _long_varints(signs, positions[rows])
    return values, after


def _long_varints(signs: Bytes, positions: Ints) -> tuple[Ints, Ints]:
    zigzag, sizes = np.zeros(len(positions), np.uint64), np.zeros(len(positions), np.int8)
    goes_on = np.ones(len(positions), bool)
    for index in range(10):
        sign = signs.take(positions + index, mode="clip") * goes_on
        zigzag |= (sign & 127).astype(np.uint64) << np.uint64(7 * index)
        sizes += goes_on
        if not (goes_on := sign > 127).any():
            break
    values = (zigzag >> np.uint64(1)).view(np.int64) ^ -(zigzag & np.uint64(1)).view(np.int64)
    return values, np.where(goes_on, LOST, positions + sizes)
