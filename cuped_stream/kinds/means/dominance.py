"""Whether one unit, or a very few, hold most of an arm's variance."""

from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.kinds.questions import Question
from cuped_stream.state.table import Table
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import least_outlier

_LEAST_SHARE = 0.5


class _Dominance(NamedTuple):
    """The values that stand out in one arm, and their share of its squared deviations."""

    arm: str
    values: Floats
    share: float


def warning_on_dominance(question: Question, table: Table | None) -> str | None:
    """On the arm where outliers hold the largest share of the variance, if that is at least half."""
    if table is None or table.largest is None:
        return None
    rows = table.rows_of(question.keys)
    magnitudes = sorted(np.abs(table.largest[rows[rows >= 0]]).ravel().tolist(), reverse=True)
    if not (least := least_outlier(magnitudes)):
        return None
    arm_counts, dominances = question.arm_counts, []
    for arm, row_by_stratum in zip(arm_counts.units, rows.reshape(len(arm_counts.strata), -1).T, strict=True):
        arm_rows = row_by_stratum[row_by_stratum >= 0]
        largest = table.largest[arm_rows]
        if len(outliers := largest[np.abs(largest) >= least]):
            dominances.append(_dominance(arm, outliers, table.cells[arm_rows], question.metric.fixed_cap))
    worst = max(dominances, key=attrgetter("share"))
    return _sentence(question.metric_name, worst) if worst.share >= _LEAST_SHARE else None


def _dominance(arm: str, outliers: Floats, cells: Cells, cap: float | None) -> _Dominance:
    mean = np.average(cells.mean[:, 0], weights=cells.count)
    # The squared deviations within the strata, and those between them.
    squares = (cells.comoments[0][:, 0, 0] + cells.count * (cells.mean[:, 0] - mean) ** 2).sum()
    # Earlier releases kept no signs. A value was negative if the cap or the variance rules out the opposite.
    if cap is not None:
        outliers = np.where(outliers > cap, -np.abs(outliers), outliers)
    if mean < 0 and ((outliers - mean) ** 2).sum() > squares:
        outliers = -np.abs(outliers)
    return _Dominance(arm, outliers, ((outliers - mean) ** 2).sum() / squares if squares else 0)


def _sentence(metric: str, dominance: _Dominance) -> str:
    arm, values, share = dominance
    lowest, highest = f"{values.min():,.6g}", f"{values.max():,.6g}"
    if values.min() > 0:
        extent, suspect, remedy = f"up to {highest}", "a bot", "a cap"
    elif values.max() < 0:
        extent, suspect, remedy = f"down to {lowest}", "a chargeback", "a floor"
    else:
        extent, suspect, remedy = f"from {lowest} to {highest}", "a chargeback, a bot", "a floor and a cap"
    if len(values) == 1:
        who_holds = f"One unit, with a value of {highest}, holds"
    else:
        who_holds = f"{len(values)} units, with values {extent}, hold"
    return (
        f"{who_holds} {share:.0%} of the variance of metric {metric!r} in arm {arm!r}. "
        f"Look for {suspect} or a test account, and set {remedy}."
    )
