"""From the query's saved result to a tally."""

from itertools import permutations

import numpy as np

from cuped_stream.errors import FormatError
from cuped_stream.monitor.stored import check_cells
from cuped_stream.monitor.tally import Count, Span, Tally
from cuped_stream.plan import Piece, Plan
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.files import FileOptions, read_batches
from cuped_stream.sql.query import COLUMN, VERSION, plan_mark, products
from cuped_stream.stats.cells import Cells

_AGAIN = "Run the query from `cuped-stream sql` again, and save all of its result."


def read_result(path: str, plan: Plan, options: FileOptions) -> Tally:
    column = frozenset([COLUMN])
    rows: list[str] = []
    for batch in read_batches(path, Fields(labels=column, required=column), options):
        labels = batch[COLUMN].labels
        rows += [labels.names[code] if code >= 0 else "" for code in labels.codes.tolist()]
    tally, mark, seen = Tally(), plan_mark(plan), set()
    tables = {next(iter(pieces.values())).table: pieces for pieces in plan.tables}
    for number, row in enumerate(rows, 1):
        try:
            version, own_mark, count, *key, numbers = row.split(":")
            if (version, own_mark) != (VERSION, mark):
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
    tally: Tally, plan: Plan, tables: dict[str, dict[int, Piece]], key: list[str], numbers: list[float]
) -> None:
    (kind, _, table), index = key[0].partition("-"), int(key[1])
    segment, name = (bytes.fromhex(part).decode() for part in key[2:])
    census, count = plan.experiments[index].census, int(numbers[0])
    match kind:
        case "units":
            tally.counts[census, Count.UNITS][name] += count
        case "rejected":
            for experiment in plan.experiments if index < 0 else [plan.experiments[index]]:
                tally.counts[experiment.census, Count.REJECTED][name] += count
        case "distinct":
            tally.counts[census, Count.IDENTIFIED][""] += count
            tally.counts[census, Count.DISTINCT][""] += int(numbers[1])
        case "span":
            tally.widen(census, Span.ENROLMENT, count, int(numbers[1]))
        case "excluded":
            tally.counts[tables[table][index].id, Count.EXCLUDED][name] += count
        case "cells":
            _add_cell(tally, tables[table][index], segment or None, name, numbers)
        case _:
            raise ValueError("it is of an unknown kind")


def _add_cell(tally: Tally, piece: Piece, segment: str | None, arm: str, numbers: list[float]) -> None:
    measure = piece.measure
    cells = Cells.empty((1,), len(measure.outcomes), len(measure.covariates), measure.order)
    width = cells.mean.shape[1]
    cells.count[0], cells.mean[0] = numbers[0], np.array(numbers[1 : 1 + width])
    for indices, total in zip(products(width, measure.order), numbers[1 + width :], strict=True):
        for place in set(permutations(indices)):
            cells.comoments[len(indices) - 2][0][place] = total
    check_cells(cells, keys := [(piece.id, segment, arm)])
    tally.add_cells(piece.table, keys, cells)
    if segment:
        tally.counts[piece.id, Count.SEGMENT][segment] += int(numbers[0])
