"""A record leaves its unit, and its message does not say which unit that was."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from cuped_stream.common.paths import choices_of
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.dialects import dialects_of
from cuped_stream.suspicions.fixes import Fix, either, table_of
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import readers_of, titled

WHOLE_OLD_ROWS = (
    "Have the database send the whole old row. In PostgreSQL:",
    "  ALTER TABLE your_table REPLICA IDENTITY FULL;",
    "Then take a new snapshot into a new topic, since the old messages stay as they are.",
)


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample:
        if rows.changes and (suspicion := next(_moves(rows), None)):
            yield suspicion


def _moves(rows: Rows) -> Iterator[Suspicion]:
    assert rows.changes
    deleted, units = rows.changes.deleted, rows.units
    is_delete = rows.batch.matches(deleted) if deleted else np.zeros(rows.size, bool)
    for versions in _versions(rows):
        for earlier, later in pairwise(versions):
            # A delete that names no unit is counted as it is folded.
            if units[earlier] in (None, units[later]) or is_delete[earlier] or is_delete[later]:
                continue
            metrics = readers_of(rows.plan, {rows.events[earlier]})
            if metrics and not _names_two_units(rows, versions):
                message = (
                    f"A record of {titled(metrics)} leaves its unit without naming it: "
                    f"{rows.cite(later, rows.changes.key)} has another {rows.input.unit!r} than its version "
                    f"at {rows.place(earlier)}. The old unit keeps it. The message needs the old row, which "
                    "PostgreSQL sends under REPLICA IDENTITY FULL, and `unit` must list its field."
                )
                yield rows.suspicion(
                    "moved_records", metrics, str(rows.input.unit), message, _fix(rows, later)
                )


def _versions(rows: Rows) -> Iterator[list[int]]:
    """The rows of each record that has several, in order."""
    changes = rows.changes
    assert changes
    rows_by_record = defaultdict(list)
    for row, (event, key) in enumerate(zip(rows.events, rows.labels(changes.key), strict=True)):
        if key and event not in rows.input.exposure_labels:
            rows_by_record[event, key].append(row)
    times = rows.column(changes.time_field).times if changes.time_field else np.zeros(rows.size)
    numbers = np.nan_to_num(rows.numbers(changes.version)) if changes.version else np.zeros(rows.size)
    for versions in rows_by_record.values():
        if len(versions) > 1:
            yield sorted(versions, key=lambda row: (times[row], numbers[row]))


def _names_two_units(rows: Rows, versions: list[int]) -> bool:
    """Whether any of these messages has its unit in both the new row and the old."""
    columns = [rows.labels(path) for path in choices_of(str(rows.input.unit))]
    return any(sum(column[row] not in (None, "0") for column in columns) > 1 for row in versions)


def _fix(rows: Rows, row: int) -> Fix:
    fix, unit = Fix(), str(rows.input.unit)
    dialect = next(dialects_of(rows), None)
    old_paths = []
    if dialect and dialect.old_row:
        new_paths = [path for path in choices_of(unit) if path.startswith(dialect.new_row)]
        old_paths = [dialect.old_row + path.removeprefix(dialect.new_row) for path in new_paths]
    if not any(rows.labels(path)[row] not in (None, "0") for path in old_paths):
        fix.comment(*WHOLE_OLD_ROWS)
    if (both := either([unit, *old_paths])) != unit:
        fix.put(table_of(rows), unit=both)
    return fix
