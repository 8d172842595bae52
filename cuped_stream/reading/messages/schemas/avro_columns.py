"""The quick way through Avro: all bodies step through their schema together, a field at a time.

fastavro builds every field of every body as an object, which takes many times as long. It still gets
each body that does not end where it should, and each config that wants more than plain values.
"""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.common.paths import parents_of
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import Part, scattered
from cuped_stream.reading.columns.slices import at_every_byte, from_numpy, sliced
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.reading.columns.varints import LOST, read_varints
from cuped_stream.reading.messages.arrays import bounds_of
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD

_SIZES = {"null": 0, "boolean": 1, "float": 4, "double": 8}
_MICROSECONDS = {"timestamp-millis": 1000, "timestamp-micros": 1}
_MOST_STEPS = 5000


class _NotPlainError(Exception):
    """A wanted value is of a kind that only fastavro reads."""


def walk(messages: "pa.Array", schema: Any, named: dict[str, Any], paths: Iterable[str]) -> Part | None:
    """The bodies that were read, with their columns. None if these paths cannot be read this way."""
    try:
        return _Walk(messages, named, frozenset(paths)).read(schema) if messages.total_values_length else None
    except (_NotPlainError, RecursionError, pa.ArrowInvalid):
        return None


class _Found(NamedTuple):
    """Where a wanted value is, in those rows that have it with this type."""

    path: str
    schema: Any
    rows: Ints
    at: Ints
    numbers: Ints
    """The varint before `at`, if the type has one: a whole number, an enum's index or a string's length."""

    def where(self, kept: Bools) -> "_Found":
        return self._replace(rows=self.rows[kept], at=self.at[kept], numbers=self.numbers[kept])


class _Walk:
    """`at` has a place in the data for each of `rows`. A body that goes wrong is at LOST or beyond."""

    def __init__(self, messages: "pa.Array", named: dict[str, Any], paths: frozenset[str]) -> None:
        self._bounds = bounds_of(messages).astype(np.int64)
        self._data = messages.buffers()[2]
        self._signs = np.frombuffer(self._data, np.uint8)
        self._named, self._paths = named, paths
        self._parents = parents_of(paths)
        self._found: list[_Found] = []
        self._steps = 0

    def read(self, schema: Any) -> Part:
        """The bodies whose walk ends exactly where they do, with their columns."""
        rows = np.arange(len(self._bounds) - 1)
        is_whole = self._after(schema, None, rows, self._bounds[:-1]) == self._bounds[1:]
        whole = rows[is_whole]
        place_among_whole = np.cumsum(is_whole) - 1
        parts = defaultdict(list)
        for found in self._found:
            if len(whole) < len(rows):
                found = found.where(is_whole[found.rows])
            if len(found.rows):
                column = Column(self._values(found.schema, found.at, found.numbers))
                parts[found.path].append((place_among_whole.take(found.rows), column))
        return Part(whole, {path: scattered(len(whole), pieces) for path, pieces in parts.items()})

    def _after(self, schema: Any, path: str | None, rows: Ints, at: Ints) -> Ints:
        """Step over one value in each row, and return the places after it.

        The path is None at the root, and empty where nothing is wanted.
        """
        schema = self._named.get(schema, schema) if isinstance(schema, str) else schema
        self._steps += 1
        if self._steps > _MOST_STEPS:
            return np.full(len(at), LOST)
        if isinstance(schema, list):
            return self._after_union(schema, path, rows, at)
        schema = {"type": schema} if isinstance(schema, str) else schema
        if "fields" in schema:
            return self._after_record(schema, path, rows, at)
        kind = schema["type"]
        if path is None:  # the root is no record
            raise _NotPlainError
        if path and kind != "null" and (path in self._parents or not _is_plain(schema)):
            raise _NotPlainError
        if kind == "array":
            return self._after_items([schema["items"]], at)
        if kind == "map":
            return self._after_items(["bytes", schema["values"]], at)
        return self._after_value(schema, path, rows, at)

    def _after_value(self, schema: Any, path: str, rows: Ints, at: Ints) -> Ints:
        kind = schema["type"]
        if kind in _SIZES or kind == "fixed":
            size = _SIZES[kind] if kind in _SIZES else min(abs(int(schema["size"])), LOST)
            numbers = at  # never read, as these types have no varint
            after = at + size
        else:
            numbers, at = read_varints(self._signs, at)
            after = at + numbers if kind in ("string", "bytes") else at
            if bounds := _bounds_of_number(schema, is_wanted=bool(path)):
                least, most = bounds
                if numbers.min() < least or numbers.max() > most:
                    after = np.where((numbers < least) | (numbers > most), LOST, after)
        if path and kind != "null":
            self._found.append(_Found(path, schema, rows, at, numbers))
        return after

    def _after_record(self, record: Any, path: str | None, rows: Ints, at: Ints) -> Ints:
        if path in self._paths:
            raise _NotPlainError
        prefix = "" if path is None else f"{path}."
        names = [field["name"] for field in record["fields"]]
        if TYPE_FIELD not in names and path != "" and prefix + TYPE_FIELD in self._paths:
            constant = {"type": "enum", "symbols": [record["name"].rpartition(".")[2]]}
            self._found.append(_Found(prefix + TYPE_FIELD, constant, rows, at, np.zeros_like(rows)))
        for field in record["fields"]:
            inner = prefix + field["name"]
            is_wanted = path != "" and (inner in self._paths or inner in self._parents)
            at = self._after(field["type"], inner if is_wanted else "", rows, at)
        return at

    def _after_union(self, branches: list[Any], path: str | None, rows: Ints, at: Ints) -> Ints:
        chosen, at = read_varints(self._signs, at)
        after = np.full(len(at), LOST)
        for index, branch in enumerate(branches):
            takers = np.flatnonzero(chosen == index)
            if len(takers) == len(at):
                return self._after(branch, path, rows, at)
            if len(takers):
                after[takers] = self._after(branch, path, rows.take(takers), at.take(takers))
        return after

    def _after_items(self, parts: list[Any], at: Ints) -> Ints:
        """Items come in blocks, each after its count, until a count of 0. `parts` are an item's types."""
        after = np.full(len(at), LOST)
        rows, at = np.arange(len(at)), at.copy()
        left = np.zeros_like(at)  # the items that each row's block still has
        while True:
            is_due = left == 0
            left[is_due], at[is_due] = read_varints(self._signs, at[is_due])
            after[rows[left == 0]] = at[left == 0]
            goes_on = (left > 0) & (at < len(self._signs))
            rows, left, at = rows[goes_on], left[goes_on] - 1, at[goes_on]
            if not len(rows):
                return after
            before = at
            for part in parts:
                at = self._after(part, "", rows, at)
            at = np.where(at > before, at, LOST)  # items of no bytes could go on for ever

    def _values(self, schema: Any, at: Ints, numbers: Ints) -> "pa.Array":
        match schema["type"]:
            case "string":
                return sliced(self._data, at, at + numbers, pa.binary()).cast(pa.string())
            case "enum":
                return pa.DictionaryArray.from_arrays(
                    from_numpy(numbers), pa.array(schema["symbols"], pa.string())
                )
            case "boolean":
                return from_numpy(self._signs.take(at)).cast(pa.bool_())
            case "float" | "double" as kind:
                floats = at_every_byte(self._signs, f"<f{_SIZES[kind]}")[at]
                return from_numpy(floats).cast(pa.float64())
        if scale := _MICROSECONDS.get(schema.get("logicalType")):
            return from_numpy(numbers * scale).view(pa.timestamp("us", "UTC"))
        return from_numpy(numbers)


def _is_plain(schema: Any) -> bool:
    kind, logical = schema["type"], schema.get("logicalType")
    if kind in ("int", "long"):
        return logical is None or (kind == "long" and logical in list(_MICROSECONDS))
    return kind in ("string", "enum", *_SIZES)


def _bounds_of_number(schema: Any, *, is_wanted: bool) -> tuple[int, int] | None:
    if schema["type"] in ("string", "bytes"):
        return 0, LOST
    if schema["type"] == "enum":
        return 0, len(schema["symbols"]) - 1
    scale = _MICROSECONDS.get(schema.get("logicalType")) if is_wanted else None
    return (EARLIEST // scale, LATEST // scale) if scale else None
