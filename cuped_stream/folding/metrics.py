"""Folding rows of units into each metric's moments."""

from collections.abc import Container
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.folding.admission import has_room
from cuped_stream.kinds import kind_of
from cuped_stream.kinds.clipping import fold_unclipped
from cuped_stream.kinds.unit_values import unclipped_values
from cuped_stream.plan import Accumulator, Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.state.keys import CellKey, Group
from cuped_stream.state.tally import Count, Tally


class Exclusion(NamedTuple):
    """The first row of a batch that was left out of a metric, and the column that it lacks."""

    row: int
    column: str
    value: str | None
    """What stood there, unless it was absent."""


def fold_metrics(
    tally: Tally,
    plan: Plan,
    batch: Batch,
    groups: GroupedRows[Group],
    active: Container[str],
    ages: Ints | None = None,
) -> list[Exclusion]:
    """Fold the rows into the `active` accumulators. The owner of each group is its experiment's index.

    `ages` says for how long each row's unit has been followed, where that is known.
    """
    exclusions: list[Exclusion] = []
    for accumulator_of_experiment in plan.tables:
        accumulators = {
            experiment: accumulator
            for experiment, accumulator in accumulator_of_experiment.items()
            if experiment in groups.by_owner and accumulator.id in active
        }
        if accumulators:
            wanted = groups.select(
                [run for experiment in accumulators for run in groups.by_owner[experiment]]
            )
            keys = [CellKey(accumulators[experiment].id, None, group) for experiment, group, _ in wanted]
            # The accumulators of one table differ only in their ids, which the keys now hold.
            accumulator = next(iter(accumulators.values()))
            exclusions += _fold_table(tally, batch, accumulator, wanted.renamed(keys), ages)
    return exclusions


def _fold_table(
    tally: Tally, batch: Batch, accumulator: Accumulator, runs: GroupedRows[CellKey], ages: Ints | None
) -> list[Exclusion]:
    measure, kind = accumulator.measure, kind_of(accumulator.measure.metric)
    runs, exclusions = _exclude_unusable(tally, batch, accumulator, runs)
    if accumulator.segment_field is not None:
        runs = _split_by_segment(tally, batch, accumulator.segment_field, runs)
    with_largest = kind.keeps_largest and accumulator.segment_field is None
    for part in kind.fold(batch, measure, runs, with_largest=with_largest):
        tally.add_table(accumulator.table, part)
    fold_unclipped(tally, batch, accumulator, runs)
    if ages is not None and measure.closes_after is not None:
        closed_runs = runs.where(ages.take(runs.rows) >= measure.closes_after)
        for part in kind.fold(batch, measure, closed_runs, with_largest=False):
            tally.add_table(accumulator.closed_table, part)
    return exclusions


def _exclude_unusable(
    tally: Tally, batch: Batch, accumulator: Accumulator, runs: GroupedRows[CellKey]
) -> tuple[GroupedRows[CellKey], list[Exclusion]]:
    """Leave out, and count, the rows whose value or denominator is absent or is no usable number."""
    measure = accumulator.measure
    exclusions = []
    for index, path in enumerate(measure.outcomes):
        is_nan = np.isnan(unclipped_values(batch, measure, index))
        if not is_nan.any():
            continue
        is_excluded = is_nan.take(runs.rows)
        if not is_excluded.any():
            continue
        column = batch[path]
        is_absent = column.numbers.absent
        is_unusable = is_excluded if is_absent is None else is_excluded & ~is_absent.take(runs.rows)
        excluded, unusable = runs.where(is_excluded), runs.where(is_unusable)
        for kind, marked in ((Count.EXCLUDED, excluded), (Count.UNUSABLE, unusable)):
            for _, key, size in marked:
                tally.counts[key.accumulator, kind][key.group] += size
        # A ledger's totals have no text. The source that read the event keeps its example.
        if isinstance(measure.metric.value, str):
            for experiments_runs in unusable.by_owner.values():
                faulty = unusable.select(list(experiments_runs))
                tally.add_example(faulty.names[0].accumulator, example_of(column, faulty.rows))
        if len(unusable.rows):
            row = int(unusable.rows.min())
            exclusions.append(Exclusion(row, path, example_of(column, np.array([row]))))
        else:
            exclusions.append(Exclusion(int(excluded.rows.min()), path, None))
        runs = runs.where(~is_excluded)
    return runs, exclusions


def example_of(column: Column, rows: Ints) -> str:
    """One of these rows' unusable values, chosen so that the order of arrival does not matter."""
    labels = column.take(np.sort(rows)).labels
    names = (labels.names[code] for code in np.unique(labels.codes).tolist() if code >= 0)
    return min(names, default="no finite number")[: limits.EXAMPLE_CHARACTERS]


def _split_by_segment(
    tally: Tally, batch: Batch, field: str, runs: GroupedRows[CellKey]
) -> GroupedRows[CellKey]:
    """Split each run by the field's values. Rows with no value, or with one over the limit, are left out."""
    labels = batch[field].labels.take(runs.rows)
    named = np.flatnonzero(labels.codes >= 0)
    segments = GroupedRows.of(
        runs.rows[named], runs.run_of_each_row[named], labels.codes[named], labels.names
    )
    admitted: list[int] = []
    keys: list[CellKey] = []
    for index, (run, value, size) in enumerate(segments):
        key = runs.names[run]
        units_by_value = tally.counts[key.accumulator, Count.SEGMENT]
        if has_room(value, units_by_value, limits.SEGMENT_VALUES):
            units_by_value[value] += size
            admitted.append(index)
            keys.append(CellKey(key.accumulator, value, key.group))
        else:
            tally.counts[key.accumulator, Count.OVERFLOW][""] += size
    return segments.select(admitted).renamed(keys)
