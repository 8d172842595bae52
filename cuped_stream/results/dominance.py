"""Whether one unit, or a very few, hold most of an arm's variance."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cuped_stream.kinds.outliers import outlier_floor
from cuped_stream.plan import Accumulator
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.keys import CellKey
from cuped_stream.state.tally import Tally
from cuped_stream.stats.extremes import KEPT

_LEAST_SHARE = 0.5


class Dominance(NamedTuple):
    """The units that stand out in one arm, the largest value, and their share of its squared deviations."""

    arm: str
    units: int
    value: float
    share: float


def dominant_unit(accumulator: Accumulator, arm_counts: ArmCounts, tally: Tally) -> Dominance | None:
    """In the arm where outliers hold the largest share of the variance, if that is at least half."""
    table = tally.tables.get(accumulator.table)
    if table is None or table.largest is None:
        return None
    rows = table.rows_of(CellKey(accumulator.id, None, group) for group in arm_counts.groups)
    largest = sorted(table.largest[rows[rows >= 0]].ravel().tolist(), reverse=True)
    if not (floor := outlier_floor(largest[:KEPT])):
        return None
    dominances = []
    for arm, row_by_stratum in zip(arm_counts.units, rows.reshape(len(arm_counts.strata), -1).T, strict=True):
        arm_rows = row_by_stratum[row_by_stratum >= 0]
        outliers = table.largest[arm_rows][table.largest[arm_rows] >= floor]
        if not len(outliers):
            continue
        cells = table.cells[arm_rows]
        mean = np.average(cells.mean[:, 0], weights=cells.count)
        # The squared deviations within the strata, and those between them.
        squares = (cells.comoments[0][:, 0, 0] + cells.count * (cells.mean[:, 0] - mean) ** 2).sum()
        share = ((outliers - abs(mean)) ** 2).sum() / squares if squares else 0
        if share >= _LEAST_SHARE:
            dominances.append(Dominance(arm, len(outliers), outliers.max(), share))
    return max(dominances, key=attrgetter("share"), default=None)
