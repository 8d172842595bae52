"""The lines to paste. Each key replaces the key of its name in the table that it stands under."""

import glob
import re
from collections.abc import Iterable, Mapping
from datetime import datetime, timedelta
from pathlib import PurePath
from typing import Any

from pydantic import BaseModel

from cuped_stream.common.paths import choices_of, first_of
from cuped_stream.common.text import printable
from cuped_stream.common.toml_text import Lines, spelled
from cuped_stream.suspicions.rows import Rows

Table = tuple[str, ...]


class Fix:
    """Some keys to set, table by table, and comments on what no key can do."""

    def __init__(self) -> None:
        self._comments: list[str] = []
        self._tables: dict[Table, dict[str, object]] = {}

    def comment(self, *lines: str) -> None:
        self._comments += [f"# {printable(line)}" for line in lines]

    def put(self, table: Table, **values: object) -> None:
        self._tables.setdefault(table, {}).update(values)

    def __str__(self) -> str:
        parts = ["\n".join(self._comments)] if self._comments else []
        for table, values in self._tables.items():
            header = Lines()
            header.table(*table)
            keys = [f"{key} = {_spelled(value)}" for key, value in values.items()]
            parts.append("\n".join([str(header).strip(), *keys]))
        return "\n".join(parts)


def table_of(rows: Rows) -> Table:
    """Where the fields of these rows are named."""
    return ("input",) if rows.excerpt.source is None else ("sources", rows.excerpt.source)


def source_for(rows: Rows, name: str, mark: str, fix: Fix) -> Table:
    """Their source, or else a new one for their topic, or for the files that have the field `mark`."""
    excerpt = rows.excerpt
    if excerpt.source:
        return table_of(rows)
    while name in rows.plan.config.sources:
        name += "_changes"
    table = ("sources", name)
    if excerpt.topic:
        fix.put(table, topics=excerpt.topic)
        return table
    files = excerpt.files or [excerpt.file] * rows.size
    holders = {file for file, value in zip(files, rows.labels(mark), strict=True) if value}
    patterns = {glob.escape(PurePath(file).name) if file else "*" for file in holders}
    if len(patterns) > 1:  # they are numbered, and the sample may lack some
        patterns = {re.sub(r"\d+", "[0-9]*", pattern) for pattern in patterns}
    fix.put(table, files=sorted(patterns))
    return table


def as_table(section: BaseModel) -> dict[str, Any]:
    """The keys that the config gives it."""
    keys = type(section).model_fields
    return {
        field.alias or name: getattr(section, name)
        for name, field in keys.items()
        if name in section.model_fields_set and getattr(section, name) is not None
    }


def either(fields: Iterable[str | None]) -> str:
    """The list of all these fields' paths, in order."""
    return first_of(list(dict.fromkeys(path for field in fields if field for path in choices_of(field))))


def _spelled(value: object) -> str:
    if isinstance(value, BaseModel):
        value = as_table(value)
    if isinstance(value, Mapping):
        pairs = [f"{_key(key)} = {_spelled(item)}" for key, item in value.items()]
        return f"{{ {', '.join(pairs)} }}" if pairs else "{}"
    if isinstance(value, list | tuple):
        return _spelled(value[0]) if len(value) == 1 else f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))
    if isinstance(value, timedelta):
        return f'"{value.total_seconds():.3f}s"'
    assert isinstance(value, str | int | float)
    return spelled(value)


def _key(name: str) -> str:
    header = Lines()
    header.table(name)
    return str(header).strip()[1:-1]
