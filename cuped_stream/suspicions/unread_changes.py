"""A database's change records are read as if each were an event of its own."""

from collections.abc import Iterator, Sequence

from msgspec.structs import replace

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import words_of
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.dialects import Dialect, dialects_of, table_name
from cuped_stream.suspicions.fixes import Fix, either, source_for
from cuped_stream.suspicions.naming import is_named, name_of
from cuped_stream.suspicions.renamed_records import STATES, name_by_table
from cuped_stream.suspicions.rows import Rows
from cuped_stream.suspicions.uses import attributes_of, metrics_of, titled, uses_of

_SIGNS_OF_EDITS = f"{STATES}|updated|modified|deleted|cancell?ed|refunded"


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample:
        if rows.changes is None:
            found = (_judge(rows, dialect) for dialect in dialects_of(rows))
            if suspicion := next(filter(None, found), None):
                yield suspicion


def _judge(rows: Rows, dialect: Dialect) -> Suspicion | None:
    operations = rows.labels(dialect.operation)
    known = {*dialect.inserts, *dialect.updates, *dialect.deletes}
    records = [row for row, operation in enumerate(operations) if operation in known]
    names = {rows.events[row] for row in records}
    if not (metrics := _readers(rows, dialect, names)):
        return None
    if not _names_vary(rows, dialect):
        used = {label for use in uses_of(rows.plan) for step in use.steps for label in step.labels}
        used |= {label for _, attribute in attributes_of(rows.plan) for label in attribute.labels}
        # A delete may have no name, where that is in the new row.
        records = [row for row in records if rows.events[row] in used or rows.events[row] is None]
    edits = [row for row in records if operations[row] not in dialect.inserts]
    columns = _columns(rows, dialect, records)
    example = (edits or records)[0]
    seen = f"such as {dialect.operation} = {operations[example]!r} at {rows.place(example)}"
    message = (
        f"The rows of {titled(metrics)} are {dialect.tool}'s change records, {seen}. They are read without "
        "`changes`, so an update or a delete does not replace what came before it."
    )
    # A table of events is only ever added to, and is read rightly as it is.
    may_change = bool(edits) or any(is_named(column, _SIGNS_OF_EDITS) for column in columns)
    if not may_change:
        message += " That is harmless only if the table's rows never change, as none in the sample does."
    fix = _fix(rows, dialect, columns, example) if rows.plan.is_events else _fix_of_final_rows(dialect)
    return replace(
        rows.suspicion("unread_changes", metrics, dialect.operation, message, fix), is_warning=not may_change
    )


def _readers(rows: Rows, dialect: Dialect, names: set[str | None]) -> tuple[str, ...]:
    plan = rows.plan
    if not plan.is_events:
        return metrics_of(plan)
    metrics = [use.metric for use in uses_of(plan) if any(step.labels & names for step in use.steps)]
    # The last of the versions, each at the time of its change, is the record as it was then.
    is_dated_by_change = not set(dialect.times).isdisjoint(choices_of(str(rows.input.time)))
    for metric, attribute in attributes_of(plan):
        if attribute.labels & names and not (attribute.aggregate == "last" and is_dated_by_change):
            metrics.append(metric)
    return tuple(dict.fromkeys(metrics))


def _names_vary(rows: Rows, dialect: Dialect) -> str | None:
    """The path of the event's name, if a record's versions differ in it."""
    for path in choices_of(rows.input.event or ""):
        if path == dialect.operation or (path.startswith(dialect.new_row) and is_named(path, STATES)):
            return path
    return None if rows.plan.is_events else dialect.operation


def _columns(rows: Rows, dialect: Dialect, records: list[int]) -> list[str]:
    paths = dict.fromkeys(path for leaves in rows.leaves(records[:50]) for path in leaves)
    return [path for path in paths if path.startswith(dialect.new_row) and path in rows.paths]


def _key(rows: Rows, dialect: Dialect, columns: list[str], row: int) -> str | None:
    if dialect.key_name and (name := rows.labels(dialect.key_name)[row]):
        return dialect.new_row + name
    table = words_of(table_name(rows, dialect, row).rpartition(".")[2])
    by_name = {words_of(column.removeprefix(dialect.new_row)): column for column in columns}
    likely = [by_name.get(name) for name in ("id", f"{table.removesuffix('s')}_id", f"{table}_id", "uuid")]
    likely += [path for path in choices_of(rows.input.event_id or "") if path in columns]
    units = choices_of(str(rows.input.unit))
    ids = [column for column in columns if name_of(column).endswith(("_id", "_key", "_number"))]
    return next(filter(None, [*likely, *sorted(ids, key=lambda column: column in units)]), None)


def _fix(rows: Rows, dialect: Dialect, columns: list[str], row: int) -> Fix:
    def with_old(field: str | None) -> str:
        """A delete may have only the old row, and a record that moves names its old unit there."""
        paths = [path for path in choices_of(str(field)) if path.startswith(dialect.new_row)]
        old_row = dialect.old_row
        return either([field, *(old_row + path.removeprefix(dialect.new_row) for path in paths if old_row)])

    fix = Fix()
    table = source_for(rows, table_name(rows, dialect, row), dialect.operation, fix)
    if path := _names_vary(rows, dialect):
        name_by_table(rows, path, dialect, row, table, fix)
    for key in ("unit", "time", "event"):
        field = getattr(rows.input, key)
        if field and with_old(field) != field and not (key == "event" and path):
            fix.put(table, **{key: with_old(field)})
    key_column = _key(rows, dialect, columns, row)
    if not key_column:
        fix.comment("Put the table's primary key in place of id.")
    if not dialect.times:
        fix.comment("Have the connector add the time of each change, and name that field in changes.time.")
    changes = {
        "key": with_old(key_column or f"{dialect.new_row}id"),
        "time": either(dialect.times[:1] or ["__source_ts_ms"]),
        **({"version": dialect.versions[0]} if dialect.versions else {}),
        "deleted": {dialect.operation: dialect.deletes},
    }
    fix.put(table, changes=changes)
    return fix


def _fix_of_final_rows(dialect: Dialect) -> Fix:
    fix = Fix()
    fix.comment(
        "A final row cannot be taken back. Send each unit's last version once, or else",
        f'set input.kind = "events", and read {dialect.tool}\'s records in a source with changes.',
    )
    return fix
