"""Estimating a quantile from the counts on its grid."""

import math

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, ranges
from cuped_stream.errors import FormatError
from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.kinds.trials import design_of
from cuped_stream.records import Estimate, OneLook
from cuped_stream.state.table import COLUMNS_DO_NOT_FIT, Table
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.histograms import BUCKETS, ZERO_BUCKET
from cuped_stream.stats.inference import REASONS, Intervals
from cuped_stream.stats.quantiles import QuantileContrast, Sums

UNITS_BUCKET = -1
"""The grid's buckets count values. This one counts the units that have any. It is stored."""


class GridCounts:
    """A quantile's table, with each group's cells at hand. `Histograms.fold` says what a cell holds."""

    def __init__(self, table: Table | None) -> None:
        empty = Table([], Cells.empty((0,), 2, 0))
        table = table or empty
        self._index_of_key, key_indices, self._buckets = table.bucket_layout()
        if table.shape != empty.shape or ((self._buckets < UNITS_BUCKET) | (self._buckets >= BUCKETS)).any():
            raise FormatError(COLUMNS_DO_NOT_FIT)
        self._cells = table.cells
        self._rows_by_key = np.argsort(key_indices)
        # One more key than there are, with no cells, stands for each group that the table lacks.
        self._absent = len(self._index_of_key)
        self._sizes = np.bincount(key_indices, minlength=self._absent + 1)
        self._starts = np.cumsum(self._sizes) - self._sizes

    def of(self, question: Question) -> tuple[Ints, Sums, Floats]:
        """The buckets that the question's groups use, each group's sums in them, and each group's units."""
        key_indices = np.array([self._index_of_key.get(key, self._absent) for key in question.keys])
        sizes = self._sizes[key_indices]
        rows = self._rows_by_key[ranges(self._starts[key_indices], sizes)]
        cells = self._cells[rows]
        buckets = np.union1d(self._buckets[rows], [UNITS_BUCKET, ZERO_BUCKET])
        group_of_cell = np.arange(len(key_indices)).repeat(sizes)
        column_of_cell = buckets.searchsorted(self._buckets[rows])
        sums = np.zeros((len(Sums._fields), len(key_indices), len(buckets)))
        # The sums are whole numbers, so rounding them undoes whatever the order of merging did.
        sums[:, group_of_cell, column_of_cell] = np.rint([cells.count, *(cells.mean.T * cells.count)])
        # Each of the sums gets the axes that the estimator takes: one question, stratum, arm and bucket.
        sums = sums.reshape(len(Sums._fields), 1, len(question.arm_counts.strata), -1, len(buckets))
        # UNITS_BUCKET sorts first, and its count is the units.
        return buckets[1:], Sums(*sums[..., 1:]), sums[0, ..., 0]


def estimate_quantile(question: Question, level: float, counts: GridCounts) -> list[ArmEstimate]:
    # Whatever overflows ends as a reason or a null.
    with np.errstate(all="ignore"):
        contrast = QuantileContrast(*counts.of(question), level, design_of(question.experiment))
        harm_p_values = contrast.harm_p_value(question.metric.guardrail or 0, question.metric.direction)
        return [
            _arm_estimate(question, contrast, arm, float(harm_p_value))
            for arm, harm_p_value in enumerate(harm_p_values[0])
        ]


def _arm_estimate(
    question: Question, contrast: QuantileContrast, arm: int, harm_p_value: float
) -> ArmEstimate:
    units, control_units = int(contrast.units[0, arm]), int(contrast.control_units[0, arm])
    quantile, control_quantile = float(contrast.quantile[0, arm]), float(contrast.control_quantile[0, arm])
    lift = _estimate(contrast.lift, arm)
    has_lift = math.isfinite(lift.estimate)
    one_look = None
    if question.experiment.settings.takes_one_look:
        p_value = float(contrast.guarded_p_value[0, arm])
        one_look = OneLook(p_value, p_value, lift.ci if has_lift else None)
    return ArmEstimate(
        reason=REASONS[contrast.reason[0, arm]],
        units=units,
        control_units=control_units,
        raw_mean=quantile if units else None,
        raw_control_mean=control_quantile if control_units else None,
        mean=quantile,
        control_mean=control_quantile,
        effect=_estimate(contrast.effect, arm),
        lift=lift if has_lift else None,
        p_value=float(contrast.p_value[0, arm]),
        anytime_p_value=float(contrast.anytime_p_value[0, arm]),
        harm_p_value=harm_p_value,
        one_look=one_look,
    )


def _estimate(intervals: Intervals, arm: int) -> Estimate:
    anytime_ci = float(intervals.anytime_low[0, arm]), float(intervals.anytime_high[0, arm])
    return Estimate(
        estimate=float(intervals.estimate[0, arm]),
        std_error=float(intervals.std_error[0, arm]),
        ci=(float(intervals.low[0, arm]), float(intervals.high[0, arm])),
        anytime_ci=anytime_ci if math.isfinite(sum(anytime_ci)) else None,
    )
