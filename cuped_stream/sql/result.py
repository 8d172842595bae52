"""From the query's saved result to a tally."""

from itertools import permutations

import numpy as np

from cuped_stream import limits
from cuped_stream.errors import FormatError
from cuped_stream.kinds import kind_of
from cuped_stream.kinds.clipping import unclipped_table
from cuped_stream.plan import Accumulator, Plan
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import FileOptions, read_batches
from cuped_stream.sql.query import BUCKET_OF_VALUE, COLUMN, VERSION, plan_fingerprint, products
from cuped_stream.state.key_format import unpack_group, unpack_group_and_bucket
from cuped_stream.state.keys import CellKey
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Count, Span, Tally
from cuped_stream.state.tally_format import check_cells
from cuped_stream.state.timeline import WIDTHS, Timeline
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.extremes import KEPT, largest_among

_AGAIN = "Run the query from `cuped-stream sql` again, and save all of its result."


def read_result(path: str, plan: Plan, options: FileOptions) -> Tally:
    column = frozenset([COLUMN])
    rows: list[str] = []
    for batch in read_batches(path, Fields(labels=column, required=column), options):
        labels = batch[COLUMN].labels
        rows += [labels.names[code] if code >= 0 else "" for code in labels.codes.tolist()]
    tally = Tally()
    expected = plan_fingerprint(plan)
    seen = set()
    tables = {next(iter(accumulators.values())).table: accumulators for accumulators in plan.tables}
    for number, row in enumerate(rows, 1):
        try:
            version, row_fingerprint, count, *key, numbers = row.split(":")
            if (version, row_fingerprint) != (VERSION, expected):
                raise ValueError("it was folded under another config")
            if int(count) != len(rows):
                raise ValueError(f"the query returned {int(count):,} rows, and the file has {len(rows):,}")
            if tuple(key) in seen:
                raise ValueError("it stands twice")
            seen.add(tuple(key))
            _add(tally, plan, tables, key, _numbers(numbers))
        except (ValueError, LookupError, OverflowError) as error:
            raise FormatError(f"{path}, row {number}: cannot be used ({error}). {_AGAIN}") from None
    return tally


def _numbers(text: str) -> list[float]:
    *numbers, end = text.split("_")
    if end != "end":
        raise ValueError("it is cut short")
    return list(map(float, numbers))


def _add(
    tally: Tally, plan: Plan, tables: dict[str, dict[int, Accumulator]], key: list[str], numbers: list[float]
) -> None:
    """Add one row of the result. `key` has its kind, its experiment's index, its segment and its name."""
    kind, _, table = key[0].partition("-")
    index = int(key[1])
    segment, name = (bytes.fromhex(part).decode() for part in key[2:])
    counts_id, count = plan.experiments[index].counts_id, int(numbers[0])
    match kind:
        case "units":
            tally.counts[counts_id, Count.UNITS][unpack_group(name)] += count
        case "rejected":
            for experiment in plan.experiments if index < 0 else [plan.experiments[index]]:
                tally.counts[experiment.counts_id, Count.REJECTED][name] += count
        case "distinct":
            tally.counts[counts_id, Count.IDENTIFIED][""] += count
            tally.counts[counts_id, Count.DISTINCT][""] += int(numbers[1])
        case "span":
            tally.widen(counts_id, Span.ENROLMENT, count, int(numbers[1]))
        case "entries":
            if (width := int(numbers[1])) not in WIDTHS:
                raise ValueError("its buckets of time have an unknown width")
            starts = np.array([int(segment) * width])  # the bucket's number stands in for the segment
            tally.timelines.add(
                counts_id, Timeline(width, starts, (unpack_group(name),), np.array([[count]]))
            )
        case _:
            _add_to_metric(tally, kind, tables[table][index], segment, name, numbers)


def _add_to_metric(
    tally: Tally, kind: str, accumulator: Accumulator, segment: str, name: str, numbers: list[float]
) -> None:
    match kind:
        case "excluded":
            tally.counts[accumulator.id, Count.EXCLUDED][unpack_group(name)] += int(numbers[0])
            example = "no finite number" if segment.startswith(" ") else segment
            if example:
                tally.counts[accumulator.id, Count.UNUSABLE][unpack_group(name)] += int(numbers[1])
                tally.add_example(accumulator.id, example[: limits.EXAMPLE_CHARACTERS])
        case "largest":
            keys = [_key_of(accumulator, None, name)]
            largest = largest_among(np.reshape(numbers, (1, KEPT)))
            tally.add_table(accumulator.table, Table(keys, _empty_cell(accumulator), largest))
        case "unclipped":
            keys = [CellKey(accumulator.id, segment or None, *unpack_group_and_bucket(name))]
            cells = Cells.empty((1,), outcomes=1, covariates=0)
            cells.count[0], cells.mean[0], cells.comoments[0][0] = numbers
            check_cells(cells, keys)
            tally.add_table(unclipped_table(accumulator), Table(keys, cells))
        case "cells":
            _add_cell(tally, accumulator, segment or None, name, numbers)
        case _:
            raise ValueError("it is of an unknown kind")


def _add_cell(
    tally: Tally, accumulator: Accumulator, segment: str | None, name: str, numbers: list[float]
) -> None:
    """`numbers` has the count, the means, and then each distinct co-moment once."""
    measure = accumulator.measure
    cells = _empty_cell(accumulator)
    width = cells.mean.shape[1]
    cells.count[0], cells.mean[0] = numbers[0], np.array(numbers[1 : 1 + width])
    for indices, total in zip(products(width, measure.order), numbers[1 + width :], strict=True):
        for place in set(permutations(indices)):
            cells.comoments[len(indices) - 2][0][place] = total
    keys = [_key_of(accumulator, segment, name)]
    check_cells(cells, keys)
    tally.add_table(accumulator.table, Table(keys, cells))
    if segment:
        tally.counts[accumulator.id, Count.SEGMENT][segment] += int(numbers[0])


def _key_of(accumulator: Accumulator, segment: str | None, name: str) -> CellKey:
    if BUCKET_OF_VALUE[kind_of(accumulator.measure.metric)]:
        return CellKey(accumulator.id, segment, *unpack_group_and_bucket(name))
    return CellKey(accumulator.id, segment, unpack_group(name))


def _empty_cell(accumulator: Accumulator) -> Cells:
    measure = accumulator.measure
    return Cells.empty((1,), len(measure.outcomes), len(measure.covariates), measure.order)
