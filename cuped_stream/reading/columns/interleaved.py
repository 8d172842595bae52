"""A column whose rows were read in several parts."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.ids import Ids
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.reading.columns.numbers import Numbers
from cuped_stream.reading.columns.times import NO_TIME


class Part(NamedTuple):
    """The columns of some of a batch's rows."""

    rows: Ints
    columns: Mapping[str, Column]


def interleave(parts: list[Part], paths: Iterable[str], size: int) -> Mapping[str, Column]:
    """The parts' columns, with all rows in order. No row is in two parts, and one that is in none is null."""
    if len(parts) == 1 and len(parts[0].rows) == size:
        return parts[0].columns
    return {
        path: _Interleaved(size, [(rows, columns[path]) for rows, columns in parts if path in columns])
        for path in paths
    }


def scattered(size: int, parts: list[tuple[Ints, Column]]) -> Column:
    """One column from parts, each of which has some rows, in ascending order, and their values."""
    if len(parts) == 1:
        rows, column = parts[0]
        if len(rows) == size:
            return column
    return _Interleaved(size, parts)


class _Interleaved(Column):
    """A row that is in no part is null."""

    def __init__(self, size: int, parts: list[tuple[Ints, Column]]) -> None:
        self.size, self._parts = size, parts

    def take(self, rows: Ints) -> Column:
        if len(rows) == self.size:
            return self
        places = np.full(self.size, -1)
        places[rows] = np.arange(len(rows))
        parts = []
        for part_rows, column in self._parts:
            part_places = places.take(part_rows)
            if len(kept := np.flatnonzero(part_places >= 0)):
                parts.append((part_places.take(kept), column.take(kept)))
        return scattered(len(rows), parts)

    @cached_property
    def numbers(self) -> Numbers:
        found = [column.numbers for _, column in self._parts]
        absent = self._scatter(
            (False if numbers.absent is None else numbers.absent for numbers in found), True
        )
        return Numbers(
            self._scatter((numbers.values for numbers in found), np.nan), absent if absent.any() else None
        )

    @cached_property
    def labels(self) -> Labels:
        code_of: dict[str, int] = {}
        codes = []
        for _, column in self._parts:
            shared_codes = [code_of.setdefault(name, len(code_of)) for name in column.labels.names]
            codes.append(column.labels.per_row(shared_codes, -1))
        return Labels(self._scatter(codes, -1), list(code_of))

    @cached_property
    def times(self) -> Ints:
        return self._scatter((column.times for _, column in self._parts), NO_TIME)

    @cached_property
    def ids(self) -> Ids:
        found = [column.ids for _, column in self._parts]
        return Ids(
            self._scatter((ids.hashes for ids in found), np.uint64(0)),
            self._scatter((ids.present for ids in found), False),
        )

    @cached_property
    def texts(self) -> "pa.Array":
        texts = pa.concat_arrays([pa.nulls(1, pa.string()), *(column.texts for _, column in self._parts)])
        places, start = [], 1  # place 0 has the null for rows that are in no part
        for rows, _ in self._parts:
            places.append(np.arange(start, start + len(rows)))
            start += len(rows)
        return texts.take(self._scatter(places, 0))

    @cached_property
    def objects(self) -> list[Any]:
        whole: list[Any] = [None] * self.size
        for rows, column in self._parts:
            for row, value in zip(rows.tolist(), column.objects, strict=True):
                whole[row] = value
        return whole

    def _scatter(self, values: Iterable[Any], null: Any) -> NDArray[Any]:
        whole = np.full(self.size, null)
        for (rows, _), part_values in zip(self._parts, values, strict=True):
            whole[rows] = part_values
        return whole
