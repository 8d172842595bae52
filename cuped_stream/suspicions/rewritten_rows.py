"""A table's rows are sent again when they are edited, with nothing but a column of theirs to say so."""

from collections.abc import Iterator, Sequence

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import words_of
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.fixes import Fix, source_for
from cuped_stream.suspicions.naming import parent_of
from cuped_stream.suspicions.repeated_orders import ORDER_IDS
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import titled, uses_of

TIMES_OF_EDITS = "^(?:(?:last_|date_)?(?:updated?|modified|changed)(?:_at|_on|_time|_date|_ts)?)$"
_FEWEST_EDITS = 3


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample:
        if plan.is_events and rows.changes is None and (suspicion := next(_edits(rows), None)):
            yield suspicion


def _edits(rows: Rows) -> Iterator[Suspicion]:
    for edited in rows.named(TIMES_OF_EDITS):
        # Dated by their edits, the rows are events, such as changes of status.
        if edited in choices_of(str(rows.input.time)) or not (key := _key_beside(rows, edited)):
            continue
        pairs = _versions(rows, key, edited)
        events = {rows.events[later] for _, later in pairs}
        metrics = [
            use.metric for use in uses_of(rows.plan) if any(step.labels & events for step in use.steps)
        ]
        if len(pairs) >= _FEWEST_EDITS and metrics:
            first, later = pairs[0]
            message = (
                f"The rows of {titled(metrics)} come again when they are edited: {rows.cite(later, key)} "
                f"is the row at {rows.place(first)} with another {edited!r}. They are read without "
                "`changes`, so the later version does not replace the earlier."
            )
            fix = Fix()
            table = source_for(rows, str(rows.events[later]), edited, fix)
            fix.put(table, changes={"key": key, "time": edited})
            yield rows.suspicion("rewritten_rows", dict.fromkeys(metrics), edited, message, fix)


def _key_beside(rows: Rows, edited: str) -> str | None:
    parent = parent_of(edited)
    ids = [path for path in rows.paths if words_of(path.removeprefix(parent)) == "id"]
    return next((path for path in [*ids, *rows.named(ORDER_IDS)] if parent_of(path) == parent), None)


def _versions(rows: Rows, key: str, edited: str) -> list[tuple[int, int]]:
    """Pairs of rows of one unit, event, time and key, that were edited at different times."""
    edit_times = rows.labels(edited)
    first_of: dict[object, int] = {}
    pairs = []
    for row, record in enumerate(zip(rows.labels(key), rows.units, rows.events, rows.times, strict=True)):
        if (
            all(record)
            and edit_times[row]
            and edit_times[first_of.setdefault(record, row)] != edit_times[row]
        ):
            pairs.append((first_of[record], row))
    return pairs
