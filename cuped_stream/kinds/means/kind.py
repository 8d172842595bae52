"""Means and ratios keep one cell of moments for each group."""

from collections.abc import Iterator
from fractions import Fraction

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.config.metric import Metric
from cuped_stream.errors import FormatError
from cuped_stream.kinds.clipping import Clipping
from cuped_stream.kinds.means.dominance import warning_on_dominance
from cuped_stream.kinds.means.estimates import estimate_means
from cuped_stream.kinds.means.trials import run_trials_of_means
from cuped_stream.kinds.protocol import Estimates, MetricKind
from cuped_stream.kinds.questions import Question
from cuped_stream.kinds.trials import Outcomes, Trials
from cuped_stream.kinds.unit_values import UnitValues, unit_columns
from cuped_stream.plan import Measure
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import BUCKETS_DO_NOT_FIT, Table
from cuped_stream.state.tally import Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import signed_largest_of_runs

_FLOATS_AT_ONCE = 1 << 21


class Means(MetricKind):
    """The mean of a value, or the ratio of two means, adjusted by covariates."""

    name = "mean"
    is_adjusted = True
    keeps_largest = True
    narrows_steadily = True

    def level(self, metric: Metric) -> Fraction | None:
        return None

    def fold(
        self, batch: Batch, measure: Measure, runs: GroupedRows[CellKey], *, with_largest: bool
    ) -> Iterator[Table]:
        # In slices, so that a metric with many covariates needs no more memory than one with few.
        rows_at_once = _FLOATS_AT_ONCE // (len(measure.outcomes) + len(measure.covariates))
        for first_row in range(0, len(runs.rows), rows_at_once):
            end_row = first_row + rows_at_once
            first_run = int(np.searchsorted(runs.starts, first_row, side="right")) - 1
            end_run = int(np.searchsorted(runs.starts, end_row))
            # The first run may have begun in the slice before.
            starts = np.maximum(runs.starts[first_run:end_run] - first_row, 0)
            columns = unit_columns(batch, measure, runs.rows[first_row:end_row])
            largest = signed_largest_of_runs(columns[0], starts) if with_largest else None
            cells = Cells.fold(columns, starts, len(measure.outcomes), measure.order)
            yield Table(runs.names[first_run:end_run], cells, largest)

    def estimate(self, questions: list[Question], tally: Tally, estimates: Estimates) -> None:
        # Cells with buckets would match no question's keys, and their units would be missed silently.
        for name in {question.table_name for question in questions} & tally.tables.keys():
            if any(key.bucket is not None for key in tally.tables[name].keys):
                raise FormatError(BUCKETS_DO_NOT_FIT)
        estimate_means(questions, lambda question: tally.tables.get(question.table_name), tally, estimates)
        for question in questions:
            table = tally.tables.get(question.table_name)
            if question.is_overall and (warning := warning_on_dominance(question, table)):
                estimates.warnings[question.experiment.name].append(warning)
        clipping = Clipping(tally, lambda question: question.metric.fixed_cap)
        for experiment, warning in clipping.warnings(questions):
            estimates.warnings[experiment].append(warning)

    def unit_values(self, batch: Batch, measure: Measure, rows: Ints) -> UnitValues:
        return UnitValues(unit_columns(batch, measure, rows))

    def run_trials(self, measure: Measure, units: UnitValues, trials: Trials) -> Iterator[Outcomes]:
        return run_trials_of_means(measure, units.columns, trials)
