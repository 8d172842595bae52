"""Many zigzag varints at once, as Kafka's records and Avro have them."""

import numpy as np

from cuped_stream.common.arrays import Bytes, Ints

LOST = 1 << 40
"""A place past the end of any data. It is the place after a number that does not end."""


def read_varints(signs: Bytes, positions: Ints) -> tuple[Ints, Ints]:
    """The varints at those positions, and the places after them. The caller sees to places past the end."""
    zigzag = signs.take(positions, mode="clip").astype(np.int16)
    if zigzag.max(initial=0) < 128:
        return _signed(zigzag), positions + 1
    has_second = zigzag >> 7  # 1 or 0
    second_places = positions + 1
    second = signs.take(second_places, mode="clip") * has_second
    values = _signed((zigzag & 127) | (second << 7))
    after = second_places + has_second
    if second.max() > 127:
        rows = np.flatnonzero(second > 127)
        values[rows], after[rows] = _long_varints(signs, positions[rows])
    return values, after


def _signed(zigzag: Ints) -> Ints:
    """Zigzag counts 0, -1, 1, -2 and so on."""
    return ((zigzag >> 1) ^ -(zigzag & 1)).astype(np.int64)


def _long_varints(signs: Bytes, positions: Ints) -> tuple[Ints, Ints]:
    zigzag = np.zeros(len(positions), np.uint64)
    sizes = np.zeros(len(positions), np.int8)
    goes_on = np.ones(len(positions), bool)
    for index in range(10):
        sign = signs.take(positions + index, mode="clip") * goes_on  # 0 once a varint has ended
        zigzag |= (sign & 127).astype(np.uint64) << np.uint64(7 * index)
        sizes += goes_on
        goes_on = sign > 127
        if not goes_on.any():
            break
    return _signed(zigzag), np.where(goes_on, LOST, positions + sizes)
