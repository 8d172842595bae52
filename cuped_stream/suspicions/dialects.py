"""How the tools that capture a database's changes spell them."""

from collections.abc import Iterator
from typing import NamedTuple

from cuped_stream.suspicions.rows import Rows


class Dialect(NamedTuple):
    """One tool's fields. Of each tuple of paths, the first that the messages have is meant."""

    tool: str
    operation: str
    inserts: tuple[str, ...]
    updates: tuple[str, ...]
    deletes: tuple[str, ...]
    new_row: str
    """What comes before the name of a column."""
    old_row: str | None
    times: tuple[str, ...]
    versions: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()
    key_name: str | None = None
    """The field that names the primary key's first column."""
    mark: str | None = None
    """A field that only this tool writes, where the others have common names."""


_LOG_PLACES = ("lsn", "pos", "scn", "ord")
_FLAT = Dialect(
    "Debezium",
    "__op",
    ("c", "r"),
    ("u",),
    ("d",),
    new_row="",
    old_row=None,
    times=("__source_ts_ms", "__source_ts_us", "__ts_ms", "updated_at", "updatedAt", "modified_at"),
    versions=tuple(f"{start}{place}" for start in ("__source_", "__") for place in _LOG_PLACES),
    tables=("__table", "__source_table"),
)
_DIALECTS = (
    Dialect(
        "Debezium",
        "op",
        ("c", "r"),
        ("u",),
        ("d",),
        new_row="after.",
        old_row="before.",
        times=("source.ts_ms", "ts_ms"),
        versions=tuple(f"source.{place}" for place in _LOG_PLACES),
        tables=("source.table", "source.collection"),
    ),
    # Flattened, a delete may be marked in either field. With __deleted alone, an update looks like an insert.
    _FLAT,
    _FLAT._replace(operation="__deleted", inserts=(), updates=("false",), deletes=("true",)),
    Dialect(
        "Canal",
        "type",
        ("INSERT",),
        ("UPDATE",),
        ("DELETE",),
        new_row="data.0.",
        old_row="old.0.",
        times=("es", "ts"),
        versions=("id",),
        tables=("table",),
        key_name="pkNames.0",
        mark="database",
    ),
    Dialect(
        "Maxwell",
        "type",
        ("insert", "bootstrap-insert"),
        ("update",),
        ("delete",),
        new_row="data.",
        old_row="old.",
        times=("ts",),
        versions=("xid",),
        tables=("table",),
        key_name="primary_key_columns.0",
        mark="database",
    ),
    Dialect(
        "GoldenGate",
        "op_type",
        ("I",),
        ("U",),
        ("D",),
        new_row="after.",
        old_row="before.",
        times=("op_ts",),
        versions=("pos",),
        tables=("table",),
        key_name="primary_keys.0",
    ),
    Dialect(
        "AWS DMS",
        "metadata.operation",
        ("insert", "load"),
        ("update",),
        ("delete",),
        new_row="data.",
        old_row=None,
        times=("metadata.commit-timestamp", "metadata.timestamp"),
        tables=("metadata.table-name",),
        mark="metadata.record-type",
    ),
)


def may_be_of_a_change(column: str) -> bool:
    """Whether a table's column is named as one that tells an insert from an update."""
    operations = (dialect.mark or dialect.operation for dialect in _DIALECTS)
    return any(f".{column}".endswith(f".{operation}") for operation in operations)


def dialects_of(rows: Rows) -> Iterator[Dialect]:
    """Those that the rows have, with the paths that they have. A wrapper, such as payload, may hold them."""
    for dialect in _DIALECTS:
        for path in rows.paths:
            wrapper = path.removesuffix(dialect.operation)
            if wrapper != path and wrapper[-1:] in ("", ".") and (found := _within(dialect, wrapper, rows)):
                yield found


def _within(dialect: Dialect, wrapper: str, rows: Rows) -> Dialect | None:
    def present(*paths: str | None) -> tuple[str, ...]:
        return tuple(wrapper + path for path in paths if path and wrapper + path in rows.paths)

    new_row, operation = wrapper + dialect.new_row, wrapper + dialect.operation
    if (dialect.mark and not present(dialect.mark)) or not any(p.startswith(new_row) for p in rows.paths):
        return None
    if {*dialect.inserts, *dialect.updates, *dialect.deletes}.isdisjoint(rows.labels(operation)):
        return None
    return dialect._replace(
        operation=operation,
        new_row=new_row,
        old_row=dialect.old_row and wrapper + dialect.old_row,
        times=present(*dialect.times),
        versions=present(*dialect.versions),
        tables=present(*dialect.tables),
        key_name=next(iter(present(dialect.key_name)), None),
    )


def table_name(rows: Rows, dialect: Dialect | None, row: int) -> str:
    """What to call the records: their table's name, or else their source's."""
    name = rows.labels(dialect.tables[0])[row] if dialect and dialect.tables else None
    return (name or rows.excerpt.source or "records")[:100]
