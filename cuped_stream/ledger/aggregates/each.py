"""Every value of a field, for a quantile. An event without it has the default, or else does not count."""

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.ledger.facts import BLANK
from cuped_stream.ledger.window import Window
from cuped_stream.stats.histograms import Histograms


def reduce(window: Window) -> Floats:
    """The row holds how many values there are. They themselves stand beside it, as `histograms`."""
    window = _filled(window)
    # An unusable value makes its unit's count NaN, which excludes the unit.
    ones = np.where(np.isfinite(window.value), 1.0, np.nan)
    return np.bincount(window.unit, ones, window.unit_count).astype(float)


def histograms(window: Window) -> Histograms:
    window = _filled(window)
    usable = ~np.isnan(window.value)
    return Histograms.of(window.unit_count, window.unit[usable], window.value[usable])


def _filled(window: Window) -> Window:
    is_blank = window.value == BLANK
    if window.default is not None:
        return window._replace(value=np.where(is_blank, window.default, window.value))
    return window._replace(unit=window.unit[~is_blank], value=window.value[~is_blank])
