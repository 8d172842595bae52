"""A random sample of rows, as one column for every field that any of them has."""

import random
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Floats
from cuped_stream.common.paths import choices_of, first_of, first_step
from cuped_stream.common.text import encodable, label_of
from cuped_stream.drafting.flattening import flat_rows
from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.files.conventions import Conventions
from cuped_stream.reading.files.dates import readings_of
from cuped_stream.reading.files.raw_table import RawTable
from cuped_stream.reading.files.request import FileOptions, Request
from cuped_stream.reading.messages.decoder import text_decoder

_KEPT_ROWS = 10_000
_KEPT_BYTES = 32 * limits.MIB
_FIELDS = 1_000
_MOSTLY = 0.9


def words_of(name: str) -> str:
    """preRevenue, "Pre revenue" and pre.revenue are all pre_revenue."""
    return "_".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", "_", name))).lower()


def _last_name(path: str) -> str:
    """What a path calls its field, in words: the key that it looks up, or else its last part."""
    path = choices_of(path)[0]
    step = first_step(path)
    if step and step.value:
        return words_of(step.value)
    name = words_of(path.rpartition(".")[2])
    return f"experiment_{name}" if step and name in ("id", "key", "name") else name


class Field:
    """One field's values in a sample."""

    def __init__(self, path: str, values: list[Any]) -> None:
        self.path, self.values = path, values
        self.name = _last_name(path)

    @cached_property
    def labels(self) -> list[str | None]:
        return list(map(label_of, self.values))

    @cached_property
    def levels(self) -> Counter[str]:
        return Counter(filter(None, self.labels))

    def rows_with(self, level: str) -> Bools:
        return np.array([label == level for label in self.labels], dtype=bool)

    @cached_property
    def numbers(self) -> Floats | None:
        """The values, if nearly all are numbers under one decimal mark or the other."""
        for mark in ".,":
            raw = RawTable(len(self.values), {"": self._texts}, str)
            request = Request("", Fields(numbers=frozenset([""])), FileOptions(decimal=mark), False)
            with suppress(InputError):  # mixed currencies
                values, absent = Column(Conventions(request).apply(raw).columns[""]).numbers
                present = len(values) - (0 if absent is None else absent.sum())
                if np.isfinite(values).sum() > _MOSTLY * present:
                    return np.where(abs(values) <= limits.MAGNITUDE, values, np.nan)
        return None

    @cached_property
    def is_time(self) -> bool:
        levels = list(self.levels)[:100]
        are_read = Column(levels).times != NO_TIME
        dates = [
            level for level, is_read in zip(levels, are_read, strict=True) if is_read or readings_of(level)
        ]
        # A large number is a time only if its name says so.
        is_named = re.search(r"time|date|stamp|epoch|(^|_)(ts|at|on)$", self.name)
        return len(dates) > _MOSTLY * len(levels) and bool(is_named or self.numbers is None)

    @property
    def _texts(self) -> "pa.Array":
        texts = [None if value is None else encodable(str(value)) for value in self.values]
        return pa.array(texts, pa.string())


class Sample:
    """Some rows of the input, with every field that they have."""

    def __init__(self, rows: list[dict[str, Any]]) -> None:
        self.rows, self.size = rows, len(rows)
        counts = Counter(chain.from_iterable(rows))
        common = {path for path, _ in counts.most_common(_FIELDS)}
        self.fields = {
            path: Field(path, [row.get(path) for row in rows]) for path in counts if path in common
        }

    @classmethod
    def of(cls, messages: Iterable[bytes]) -> "Sample":
        """A sample from all over the input, since an export is often sorted by arm.

        A message is kept while its random draw is below `share`, which falls whenever too much is kept.
        """
        generator = random.Random(0)
        share = 1.0
        size = 0
        kept: list[tuple[float, bytes]] = []
        for text in messages:
            draw = generator.random()
            if draw < share and len(text) <= limits.MESSAGE_BYTES:
                kept.append((draw, text))
                size += len(text)
            while len(kept) > _KEPT_ROWS or size > _KEPT_BYTES:
                share *= 0.9
                kept = [(draw, text) for draw, text in kept if draw < share]
                size = sum(len(text) for _, text in kept)
        parsed = text_decoder(Fields()).rows(pa.array([text for _, text in kept], pa.binary()))
        return cls(flat_rows([row for row in parsed if isinstance(row, dict)]))

    def first_of(self, *paths: str) -> Field:
        """The field that a list of paths names."""
        values = [next((row[path] for path in paths if path in row), None) for row in self.rows]
        return Field(first_of(paths), values)

    def where(self, field: Field, levels: Iterable[str]) -> "Sample":
        wanted = set(levels)
        return Sample([row for row, label in zip(self.rows, field.labels, strict=True) if label in wanted])

    def named(self, *patterns: str) -> Iterator[Field]:
        """The fields whose last name matches, the earlier patterns' first."""
        for pattern in patterns:
            yield from (field for field in self.fields.values() if re.fullmatch(pattern, field.name))
