"""The field of the latest event, or the smallest of several at one instant. With none, it is absent."""

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, run_starts
from cuped_stream.ledger.facts import BLANK
from cuped_stream.ledger.window import Window


def reduce(window: Window) -> Floats:
    values = latest(window, window.value)
    return np.where(values == BLANK, np.nan, values)


def latest(window: Window, sort_keys: Floats | Ints) -> Floats:
    """`sort_keys` break ties, since the codes of names do not sort as the names do."""
    order = np.lexsort((sort_keys, -window.elapsed, window.unit))
    rows = order[run_starts(window.unit[order])]
    values = np.full(window.unit_count, np.nan)
    values[window.unit[rows]] = window.value[rows]
    return values
