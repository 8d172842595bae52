"""Attributes from the tables that describe units, which then give segments."""

import re
from collections.abc import Iterable, Iterator

from cuped_stream import limits
from cuped_stream.common.paths import choices_of
from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting.feeds import one_list
from cuped_stream.drafting.roles import SEGMENTS
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.shapes import Shape

_TRAITS_OF_A_TABLE = 2
_FEW_LEVELS = 10


def write_traits(lines: Lines, shapes: Iterable[Shape]) -> list[str]:
    """Return the attributes' names."""
    paths: dict[tuple[str, str], list[tuple[str, Sample]]] = {}
    for shape in shapes:
        for field in list(dict.fromkeys(_traits_of(shape)))[:_TRAITS_OF_A_TABLE]:
            paths.setdefault((field.name, shape.name), []).append((field.path, shape.sample))
    names = []
    for (name, event), wanted in paths.items():
        if name not in names:
            names.append(name)
            lines.table("attributes", name)
            lines.put("event", event)
            lines.put("aggregate", "last")
            lines.put("field", one_list(wanted) or wanted[0][0])
            lines.guess("within", "400d", "a unit whose row is older than this has none")
    return names


def _traits_of(shape: Shape) -> Iterator[Field]:
    """The columns that are named like segments, and then those with a few texts."""
    row, _, _ = choices_of(shape.unit.path)[0].rpartition(".")
    columns = [
        field
        for field in shape.sample.named(SEGMENTS, ".+")
        if field.path.startswith(row)
        and "__" not in field.path
        and field.numbers is None
        and not field.is_time
    ]
    for field in columns:
        is_named = re.fullmatch(SEGMENTS, field.name) and len(field.levels) <= limits.SEGMENT_VALUES
        if is_named or 2 <= len(field.levels) <= min(_FEW_LEVELS, field.count / 2):
            yield field
