"""The largest value of a field. A unit with none has the default, or else 0."""

import numpy as np

from cuped_stream.common.arrays import Floats, run_starts
from cuped_stream.ledger.facts import BLANK
from cuped_stream.ledger.window import Window


def reduce(window: Window) -> Floats:
    present = window.value != BLANK
    unit, value = window.unit[present], window.value[present]
    largest = np.full(window.unit_count, window.default or 0, float)
    starts = run_starts(unit)
    largest[unit[starts]] = np.maximum.reduceat(value, starts)
    return largest
