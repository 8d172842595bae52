"""A metric's numbers in a batch that has one row for each unit."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.plan import Covariate, Measure
from cuped_stream.reading.batch import Batch
from cuped_stream.stats.histograms import Histograms


class UnitValues(NamedTuple):
    """One metric's numbers for some units, held in memory."""

    columns: Floats
    """As `unit_columns` gives them."""
    histograms: Histograms | None = None
    """All of each unit's values, where a unit may have many."""

    @classmethod
    def concatenate(cls, parts: Sequence["UnitValues"]) -> "UnitValues":
        histograms = [part.histograms for part in parts if part.histograms is not None]
        columns = np.hstack([part.columns for part in parts])
        return cls(columns, Histograms.concatenate(histograms) if histograms else None)

    def take(self, units: Ints) -> "UnitValues":
        histograms = None if self.histograms is None else self.histograms.take(units)
        return UnitValues(self.columns.take(units, axis=1), histograms)


def unit_columns(batch: Batch, measure: Measure, rows: Ints) -> Floats:
    """The outcomes and then the covariates on the first axis, and the given rows on the second.

    What is unusable is NaN.
    """
    columns = np.empty((len(measure.outcomes) + len(measure.covariates), len(rows)))
    sources = [outcome_values(batch, measure, index) for index in range(len(measure.outcomes))]
    sources += [_covariate_values(batch, covariate) for covariate in measure.covariates]
    for source, column in zip(sources, columns, strict=True):
        source.take(rows, out=column, mode="clip")  # the default mode copies twice
    return columns


def outcome_values(batch: Batch, measure: Measure, index: int = 0) -> Floats:
    """The value (index 0) or the denominator (1) of every row, with any default, floor and fixed cap."""
    values, metric = unclipped_values(batch, measure, index), measure.metric
    if index == 0 and metric.floor is not None:
        values = np.maximum(values, metric.floor)
    if index == 0 and metric.fixed_cap is not None:
        values = np.minimum(values, metric.fixed_cap)
    return values


def unclipped_values(batch: Batch, measure: Measure, index: int = 0) -> Floats:
    """The same with only the default applied."""
    column, metric = batch[measure.outcomes[index]], measure.metric
    values = column.usable_numbers
    if metric.default is not None and column.numbers.absent is not None:
        values = np.where(column.numbers.absent, metric.default, values)
    return values


def _covariate_values(batch: Batch, covariate: Covariate) -> Floats:
    if covariate.level is None:
        return batch[covariate.column].usable_numbers
    labels = batch[covariate.column].labels
    return labels.per_row([float(name == covariate.level) for name in labels.names], np.nan)
