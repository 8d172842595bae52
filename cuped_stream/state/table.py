"""The moments of one metric, with a cell for each key."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import repeat
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.errors import FormatError
from cuped_stream.state.keys import CellKey
from cuped_stream.stats import extremes
from cuped_stream.stats.cells import Cells

BUCKETS_DO_NOT_FIT = "A shard's buckets do not fit the metric that it names. Fold it again."
COLUMNS_DO_NOT_FIT = "A shard's columns do not fit the metric that it names. Fold it again."


class BucketLayout(NamedTuple):
    """How the cells of a table with buckets belong together."""

    index_of_key: dict[CellKey, int]
    """Numbers the table's keys with their buckets left out."""
    key_indices: Ints
    """For each cell, that number."""
    buckets: Ints
    """For each cell, its bucket."""


class Table:
    """Cells of one shape, by key."""

    def __init__(self, keys: Sequence[CellKey], cells: Cells, largest: Floats | None = None) -> None:
        self.keys = list(keys)
        self.cells = cells
        self.largest = largest
        """For each cell, its largest values as `stats/extremes.py` describes them, where they are kept."""

    @property
    def shape(self) -> tuple[int, int, int]:
        """The number of outcomes, the order of the moments, and the number of columns."""
        return self.cells.outcomes, self.cells.order, self.cells.mean.shape[1]

    @cached_property
    def _row_of_key(self) -> dict[CellKey, int]:
        return {key: row for row, key in enumerate(self.keys)}

    def rows_of(self, keys: Iterable[CellKey]) -> Ints:
        """The row of each key, or -1 for a key that is not here."""
        return np.fromiter(map(self._row_of_key.get, keys, repeat(-1)), np.intp)

    def bucket_layout(self) -> BucketLayout:
        buckets = [key.bucket for key in self.keys]
        if None in buckets:
            raise FormatError(BUCKETS_DO_NOT_FIT)
        index_of_key: dict[CellKey, int] = {}
        key_indices = [index_of_key.setdefault(key.in_bucket(None), len(index_of_key)) for key in self.keys]
        return BucketLayout(index_of_key, np.array(key_indices, np.intp), np.array(buckets, np.intp))

    def add(self, other: "Table") -> None:
        if other.shape != self.shape:
            raise FormatError("Two shards hold different columns for one metric. Fold them again.")
        rows = slice(None) if other.keys == self.keys else self._make_rows(other.keys)
        self.cells.add_at(rows, other.cells)
        if other.largest is not None:
            if self.largest is None:
                self.largest = np.zeros((len(self.keys), extremes.KEPT))
            self.largest[rows] = extremes.largest_of_both(self.largest[rows], other.largest)

    def copy(self) -> "Table":
        largest = None if self.largest is None else self.largest.copy()
        return Table(self.keys, Cells.concatenate([self.cells]), largest)

    def take(self, rows: list[int]) -> "Table":
        largest = None if self.largest is None else self.largest[rows]
        return Table([self.keys[row] for row in rows], self.cells[rows], largest)

    def _make_rows(self, keys: Sequence[CellKey]) -> Ints:
        """The row of each key. Keys that are new get empty cells."""
        rows = self.rows_of(keys)
        if new_keys := [keys[index] for index in np.flatnonzero(rows < 0).tolist()]:
            rows[rows < 0] = np.arange(len(self.keys), len(self.keys) + len(new_keys))
            self._row_of_key.update((key, row) for row, key in enumerate(new_keys, len(self.keys)))
            self.keys += new_keys
            self.cells = Cells.concatenate((self.cells, self.cells.blank(len(new_keys))))
            if self.largest is not None:
                self.largest = np.pad(self.largest, ((0, len(new_keys)), (0, 0)))
        return rows
