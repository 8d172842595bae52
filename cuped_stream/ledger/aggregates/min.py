"""The smallest value of a field. A unit with none has the default, or else 0."""

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.ledger.aggregates import max as largest
from cuped_stream.ledger.facts import BLANK
from cuped_stream.ledger.window import Window


def reduce(window: Window) -> Floats:
    negated = np.where(window.value == BLANK, BLANK, -window.value)
    largest_negated = largest.reduce(window._replace(value=negated, default=-(window.default or 0)))
    return 0 - largest_negated  # a plain minus would turn 0 into -0
