"""Quantiles keep a cell for each bucket of a fine grid, which counts the values in it."""

from collections.abc import Iterator

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.config.metric import Metric
from cuped_stream.kinds.protocol import Estimates, MetricKind
from cuped_stream.kinds.quantiles.estimates import UNITS_BUCKET, GridCounts, estimate_quantile
from cuped_stream.kinds.quantiles.trials import run_trials_of_quantile
from cuped_stream.kinds.questions import Question
from cuped_stream.kinds.trials import Outcomes, Trials
from cuped_stream.kinds.unit_values import UnitValues, outcome_values, unit_columns
from cuped_stream.ledger.ledger import ManyValues
from cuped_stream.plan import Measure
from cuped_stream.reading.batch import Batch
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.histograms import Histograms


class Quantiles(MetricKind):
    """A quantile of all the values of an arm's units."""

    name = "quantile"
    is_adjusted = False
    keeps_largest = False
    narrows_steadily = False  # an interval is rounded outward to the grid

    def level(self, metric: Metric) -> float:
        assert metric.quantile is not None
        return metric.quantile

    def fold(
        self, batch: Batch, measure: Measure, runs: GroupedRows[CellKey], *, with_largest: bool
    ) -> Iterator[Table]:
        histograms = _unit_histograms(batch, measure, runs.rows)
        run_of_cell, buckets, value_cells = histograms.fold(runs.run_of_each_row)
        keys = [
            runs.names[run].in_bucket(bucket)
            for run, bucket in zip(run_of_cell.tolist(), buckets.tolist(), strict=True)
        ]
        # Those cells count values. One more for each run counts the units that have any.
        units = runs.count(histograms.entries > 0)
        runs_with_values = np.flatnonzero(units)
        unit_cells = value_cells.blank(len(runs_with_values))
        unit_cells.count[:] = units[runs_with_values]
        keys += [runs.names[run].in_bucket(UNITS_BUCKET) for run in runs_with_values.tolist()]
        yield Table(keys, Cells.concatenate([value_cells, unit_cells]))

    def estimate(self, questions: list[Question], tally: Tally, estimates: Estimates) -> None:
        table_names = {question.table_name for question in questions}
        counts = {name: GridCounts(tally.tables.get(name)) for name in table_names}
        for question in questions:
            level = self.level(question.metric)
            estimates.by_question[question] = estimate_quantile(question, level, counts[question.table_name])

    def unit_values(self, batch: Batch, measure: Measure, rows: Ints) -> UnitValues:
        return UnitValues(unit_columns(batch, measure, rows), _unit_histograms(batch, measure, rows))

    def run_trials(self, measure: Measure, units: UnitValues, trials: Trials) -> Iterator[Outcomes]:
        assert units.histograms is not None
        return run_trials_of_quantile(self.level(measure.metric), units.histograms, trials)


def _unit_histograms(batch: Batch, measure: Measure, rows: Ints) -> Histograms:
    if isinstance(column := batch[measure.outcomes[0]], ManyValues):
        return column.histograms.take(rows)
    return Histograms.of_single(outcome_values(batch, measure).take(rows))
