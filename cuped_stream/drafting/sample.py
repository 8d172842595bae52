"""A random sample of rows, as one column for every field that any of them has."""

import random
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Floats
from cuped_stream.common.paths import choices_of, first_of, first_step
from cuped_stream.common.text import encodable, label_of, words_of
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
_OWNERS = r"experiment|flag|feature|variant|variation|user|customer"
"""Objects whose `id` or `name` is called after them, as user.id is user_id."""


def joined(paths: Iterable[str]) -> str:
    """One list of paths from several, without repeats."""
    choices = dict.fromkeys(chain.from_iterable(map(choices_of, paths)))
    return first_of(list(choices)[: limits.PATHS_IN_A_LIST])


def _last_name(path: str) -> str:
    """What a path calls its field, in words: the key that it looks up, or else its last part."""
    path = choices_of(path)[0]
    step = first_step(path)
    # OpenTelemetry's attributes have dots in their names.
    if attribute := re.search(r"feature_flag\.(?!evaluation)[a-z_.]+", path):
        return words_of(attribute[0])
    if step and step.value:
        return words_of(step.value)
    *parents, name = map(words_of, path.split("."))
    if name in ("id", "key", "name"):
        if step:
            return f"experiment_{name}"
        if parents and re.fullmatch(_OWNERS, parents[-1]):
            return f"{parents[-1]}_{name}"
    return name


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

    @property
    def count(self) -> int:
        """How many rows have it."""
        return self.levels.total()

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

    @property
    def is_in_array(self) -> bool:
        """Whether the path picks one item of many by its place."""
        return bool(re.search(r"\.[0-9]+(\.|$)", self.path))

    @cached_property
    def is_time(self) -> bool:
        levels = list(self.levels)[:100]
        are_read = Column(levels).times != NO_TIME
        dates = [
            level for level, is_read in zip(levels, are_read, strict=True) if is_read or readings_of(level)
        ]
        # A large number is a time only if its name says so.
        is_named = re.search(r"time|date|stamp|epoch|(^|_)(ts(_[mun]s)?|at|on)$", self.name)
        return len(dates) > _MOSTLY * len(levels) and bool(is_named or self.numbers is None)

    @property
    def _texts(self) -> "pa.Array":
        texts = [None if value is None else encodable(str(value)) for value in self.values]
        return pa.array(texts, pa.string())


class Sample:
    """Some rows of the input, with every field that they have."""

    def __init__(self, rows: list[dict[str, Any]], messages: Sequence[bytes] = ()) -> None:
        self.rows, self.size = rows, len(rows)
        self.messages = messages
        """What the rows were parsed from, if they were."""
        counts = Counter(chain.from_iterable(rows))
        common = {path for path, _ in counts.most_common(_FIELDS)}
        self.fields = {
            path: Field(path, [row.get(path) for row in rows]) for path in counts if path in common
        }

    @classmethod
    def of(cls, messages: Iterable[bytes], portion: float = 1) -> "Sample":
        """A sample from all over the input, since an export is often sorted by arm.

        A message is kept while its random draw is below `share`, which falls whenever too much is kept.
        One of many samples takes a `portion` of the usual size.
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
            while len(kept) > portion * _KEPT_ROWS or size > max(portion * _KEPT_BYTES, limits.MESSAGE_BYTES):
                share *= 0.9
                kept = [(draw, text) for draw, text in kept if draw < share]
                size = sum(len(text) for _, text in kept)
        texts = [text for _, text in kept]
        parsed = text_decoder(Fields()).rows(pa.array(texts, pa.binary()))
        return cls(flat_rows([row for row in parsed if isinstance(row, dict)]), texts)

    def first_of(self, *paths: str) -> Field:
        """The field that a list of paths names. Each may be a list itself."""
        keys = [key for path in paths for key in dict.fromkeys((path, *choices_of(path)))]
        values = [next((row[key] for key in keys if key in row), None) for row in self.rows]
        return Field(joined(paths), values)

    def among(self, paths: Iterable[str]) -> Field | None:
        """The field that those of the paths name which some row has."""
        present = [path for path in paths if path in self.fields]
        return self.first_of(*present) if present else None

    def keep(self, wanted: Iterable[object]) -> "Sample":
        return Sample([row for row, is_wanted in zip(self.rows, wanted, strict=True) if is_wanted])

    def where(self, field: Field, levels: Iterable[str]) -> "Sample":
        wanted = set(levels)
        return self.keep(label in wanted for label in field.labels)

    def named(self, *patterns: str) -> Iterator[Field]:
        """The fields whose last name matches, the earlier patterns' first."""
        for pattern in patterns:
            yield from (field for field in self.fields.values() if re.fullmatch(pattern, field.name))
