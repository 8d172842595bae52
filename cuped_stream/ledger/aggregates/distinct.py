"""The number of different values of a field. An event without the field does not count."""

import numpy as np

from cuped_stream.common.arrays import Floats, run_starts
from cuped_stream.ledger.facts import BLANK
from cuped_stream.ledger.window import Window
from cuped_stream.reading.columns.ids import scramble


def reduce(window: Window) -> Floats:
    present = window.value != BLANK
    unit, value = window.unit[present], window.value[present]
    # One sort of a 64-bit key for each pair of unit and value is several times as fast as a sort by both.
    keys = scramble(value.view(np.uint64) + scramble(unit.astype(np.uint64)))
    order = np.argsort(keys)
    one_of_each_pair = order[run_starts(keys[order])]
    return np.bincount(unit[one_of_each_pair], minlength=window.unit_count).astype(float)
