"""Folding rows of units into each metric's moments."""

from collections.abc import Container
from itertools import compress
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.folding.buckets import by_cap_bucket, fold_histograms
from cuped_stream.folding.grouped_rows import GroupedRows, has_room
from cuped_stream.ledger.ledger import ManyValues
from cuped_stream.plan import Accumulator, Covariate, Measure, Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.state.tally import CellKey, Count, Tally
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import largest_of_runs
from cuped_stream.stats.histograms import Histograms

_FLOATS_AT_ONCE = 2**21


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
    arms: GroupedRows,
    active: Container[str],
    ages: Ints | None = None,
) -> list[Exclusion]:
    """`ages` says for how long each row's unit has been followed, where that is known."""
    exclusions: list[Exclusion] = []
    for table in plan.tables:
        accumulators = {
            index: accumulator
            for index, accumulator in table.items()
            if index in arms.by_owner and accumulator.id in active
        }
        if not accumulators:
            continue
        shared = next(iter(accumulators.values()))
        groups = arms.select([group for index in accumulators for group in arms.by_owner[index]])
        groups = _with_outcomes(tally, batch, groups, accumulators, exclusions)
        keys: list[CellKey] = [(accumulators[index].id, None, arm) for index, arm, _ in groups]
        if shared.segment_field is not None:
            groups, keys = _by_segment(tally, batch, shared.segment_field, groups, keys)
        _fold_table(tally, batch, shared, shared.table, groups, keys)
        if ages is not None and (window := shared.measure.closes_after) is not None:
            is_closed = ages.take(groups.rows) >= window
            keys = list(compress(keys, groups.count(is_closed).tolist()))
            _fold_table(tally, batch, shared, shared.closed_table, groups.where(is_closed), keys)
    return exclusions


def unit_columns(batch: Batch, measure: Measure, rows: Ints) -> Floats:
    """The outcomes and covariates of the given rows, one a row, with NaN for what is unusable."""
    columns = np.empty((len(measure.outcomes) + len(measure.covariates), len(rows)))
    sources = [_outcome(batch, measure, index) for index in range(len(measure.outcomes))]
    sources += [_covariate(batch, covariate) for covariate in measure.covariates]
    for source, column in zip(sources, columns, strict=True):
        source.take(rows, out=column, mode="clip")  # the default mode copies twice
    return columns


def unit_histograms(batch: Batch, measure: Measure, rows: Ints) -> Histograms:
    """The values of the given rows, for a quantile."""
    if isinstance(column := batch[measure.outcomes[0]], ManyValues):
        return column.histograms.take(rows)
    return Histograms.of_single(_outcome(batch, measure, 0).take(rows))


def _outcome(batch: Batch, measure: Measure, index: int) -> Floats:
    column, metric = batch[measure.outcomes[index]], measure.metric
    values = column.usable_numbers
    if metric.default is not None and column.numbers.absent is not None:
        values = np.where(column.numbers.absent, metric.default, values)
    return np.minimum(values, metric.fixed_cap) if index == 0 and metric.fixed_cap is not None else values


def _covariate(batch: Batch, covariate: Covariate) -> Floats:
    if covariate.level is None:
        return batch[covariate.column].usable_numbers
    labels = batch[covariate.column].labels
    return labels.per_row([float(name == covariate.level) for name in labels.names], np.nan)


def _with_outcomes(
    tally: Tally,
    batch: Batch,
    groups: GroupedRows,
    accumulators: dict[int, Accumulator],
    exclusions: list[Exclusion],
) -> GroupedRows:
    measure = next(iter(accumulators.values())).measure
    for index, path in enumerate(measure.outcomes):
        excluded = np.isnan(_outcome(batch, measure, index))
        if not excluded.any() or not (excluded := excluded.take(groups.rows)).any():
            continue
        absent = batch[path].numbers.absent
        unusable = excluded if absent is None else excluded & ~absent.take(groups.rows)
        for kind, marked in ((Count.EXCLUDED, excluded), (Count.UNUSABLE, unusable)):
            for (owner, group, _), count in zip(groups, groups.count(marked).tolist(), strict=True):
                if count:
                    tally.counts[accumulators[owner].id, kind][group] += count
        # A ledger's totals have no text. The source that read the event keeps its example.
        is_text_at_hand, faulty = isinstance(measure.metric.value, str), groups.where(unusable)
        for owner, own in faulty.by_owner.items() if is_text_at_hand else ():
            tally.add_example(accumulators[owner].id, example_of(batch[path], faulty.select(list(own)).rows))
        row = int((faulty.rows if len(faulty.rows) else groups.rows[excluded]).min())
        exclusions.append(
            Exclusion(row, path, example_of(batch[path], np.array([row])) if len(faulty.rows) else None)
        )
        groups = groups.where(~excluded)
    return groups


def example_of(column: Column, rows: Ints) -> str:
    """One of these rows' unusable values, chosen so that the order of arrival does not matter."""
    labels = column.take(np.sort(rows)).labels
    names = (labels.names[code] for code in np.unique(labels.codes).tolist() if code >= 0)
    return min(names, default="no finite number")[: limits.EXAMPLE_CHARACTERS]


def _by_segment(
    tally: Tally, batch: Batch, field: str, arms: GroupedRows, arm_keys: list[CellKey]
) -> tuple[GroupedRows, list[CellKey]]:
    labels = batch[field].labels.take(arms.rows)
    named = np.flatnonzero(labels.codes >= 0)
    owners = np.repeat(np.arange(len(arm_keys)), arms.sizes)
    groups = GroupedRows.of(arms.rows[named], owners[named], labels.take(named))
    admitted: list[int] = []
    keys: list[CellKey] = []
    for group, (owner, value, size) in enumerate(groups):
        accumulator, _, arm = arm_keys[owner]
        seen = tally.counts[accumulator, Count.SEGMENT]
        if has_room(value, seen, limits.SEGMENT_VALUES):
            seen[value] += size
            admitted.append(group)
            keys.append((accumulator, value, arm))
        else:
            tally.counts[accumulator, Count.OVERFLOW][""] += size
    return groups.select(admitted), keys


def _fold_table(
    tally: Tally, batch: Batch, accumulator: Accumulator, table: str, groups: GroupedRows, keys: list[CellKey]
) -> None:
    """In slices, so that a metric with many covariates needs no more memory than one with few."""
    measure = accumulator.measure
    if measure.metric.quantile:
        tally.add_cells(table, *fold_histograms(unit_histograms(batch, measure, groups.rows), groups, keys))
        return
    if measure.metric.percentile_cap:
        groups, keys = by_cap_bucket(_outcome(batch, measure, 0).take(groups.rows), groups, keys)
    step = _FLOATS_AT_ONCE // (len(measure.outcomes) + len(measure.covariates))
    for start in range(0, len(groups.rows), step):
        first = int(np.searchsorted(groups.starts, start, side="right")) - 1
        end = int(np.searchsorted(groups.starts, start + step))
        columns = unit_columns(batch, measure, groups.rows[start : start + step])
        starts = np.maximum(groups.starts[first:end] - start, 0)
        is_overall = accumulator.segment_field is None and table == accumulator.table
        largest = (
            largest_of_runs(columns[0], starts) if is_overall and not measure.metric.percentile_cap else None
        )
        cells = Cells.fold(columns, starts, len(measure.outcomes), measure.order)
        tally.add_cells(table, keys[first:end], cells, largest)
