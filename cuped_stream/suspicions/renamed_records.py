"""A record's versions have different event names. Keys are looked up by name, so each version stays."""

from collections.abc import Iterator, Sequence
from typing import Any

from cuped_stream.common.paths import choices_of
from cuped_stream.config.aggregate import Funnel, Step
from cuped_stream.plan import Plan
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.dialects import Dialect, dialects_of, table_name
from cuped_stream.suspicions.fixes import Fix, Table, as_table, either, table_of
from cuped_stream.suspicions.naming import is_named
from cuped_stream.suspicions.rows import Rows, shown
from cuped_stream.suspicions.uses import readers_of, titled, uses_of

STATES = "status|state|stage|phase"


def suspicions(plan: Plan, sample: Sequence[Rows]) -> Iterator[Suspicion]:
    for rows in sample:
        if rows.changes and rows.input.event and (suspicion := next(_renamings(rows), None)):
            yield suspicion


def _renamings(rows: Rows) -> Iterator[Suspicion]:
    assert rows.changes
    field, key = str(rows.input.event), rows.changes.key
    first_row_of: dict[tuple[str, str], int] = {}
    for row, (record, unit, event) in enumerate(zip(rows.labels(key), rows.units, rows.events, strict=True)):
        if not (record and unit and event) or event in rows.input.exposure_labels:
            continue
        first = first_row_of.setdefault((record, unit), row)
        if (old := rows.events[first]) == event or not (metrics := readers_of(rows.plan, {old, event})):
            continue
        path = next((path for path in choices_of(field) if rows.labels(path)[row]), field)
        # Two tables on one topic may give one unit the same key.
        is_one_record = rows.times[first] == rows.times[row] or is_named(path, f"{STATES}|op|operation")
        if is_one_record and not is_named(path, "table|collection|topic|entity"):
            message = (
                f"The records of {titled(metrics)} change their event's name, which is in {path!r}: "
                f"{rows.cite(row, key)} is both {shown(str(old))} and {shown(event)}. Only versions of one "
                "name replace each other, so the old one goes on counting."
            )
            fix = Fix()
            name_by_table(rows, path, next(dialects_of(rows), None), row, table_of(rows), fix)
            yield rows.suspicion("renamed_records", metrics, path, message, fix)


def name_by_table(rows: Rows, path: str, dialect: Dialect | None, row: int, table: Table, fix: Fix) -> None:
    """Give the records one name in place of that in `path`, and have the metrics filter by `path`."""
    name = table_name(rows, dialect, row)
    fix.put(table, name=name)
    column = path.rpartition(".")[2]
    others = [other for other in choices_of(str(rows.input.event)) if other.rpartition(".")[2] != column]
    if others:
        fix.put(table, event=either(others))
    elif rows.plan.source and rows.plan.source.event:
        fix.comment(f"Remove the key event from [sources.{rows.excerpt.source}].")
    old_names = set(rows.labels(path))

    def renamed(step: Step) -> dict[str, Any]:
        if step.labels.isdisjoint(old_names):
            return as_table(step)
        is_operation = dialect is not None and path == dialect.operation
        where = step.where if is_operation else {**step.where, path: step.events}
        return as_table(step) | {"event": name} | ({"where": where} if where else {})

    for use in uses_of(rows.plan):
        if any(step.labels & old_names for step in use.steps):
            steps = list(map(renamed, use.steps))
            value = as_table(use.outcome) | {"funnel": steps} if isinstance(use.outcome, Funnel) else steps[0]
            fix.put(("metrics", use.metric), **{use.key: value})
    for attribute_name, attribute in rows.plan.config.attributes.items():
        if attribute.labels & old_names:
            keys = renamed(attribute)
            fix.put(("attributes", attribute_name), event=name, where=keys.get("where", {}))
