"""Rows held as columns, and the fields that a config asks for."""

from collections.abc import Callable, Collection, Container, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.common.paths import choices_of, first_step, sources_of
from cuped_stream.config.filters import Where
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.conditions import is_any_of, passes
from cuped_stream.reading.paths import FirstPresent, Mapped, picked


@dataclass(frozen=True)
class Fields:
    """The dotted paths that a config reads, by how it reads them. One path may have several roles."""

    labels: frozenset[str] = frozenset()
    numbers: frozenset[str] = frozenset()
    times: frozenset[str] = frozenset()
    required: frozenset[str] = frozenset()
    """Those without which a table is of no use."""
    sources: tuple[tuple[str, tuple[str, ...]], ...] = ()
    """After `as_stored`: each field as the config names it, and the paths that it is worked out from."""

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(sorted(self.labels | self.numbers | self.times))

    def as_stored(self, experiments: Collection[str]) -> "Fields":
        """The plain paths that a reader must find, for `Batch` to work out these fields."""
        sources = {name: sources_of(name, experiments) for name in self.paths}
        arrays = {step.array for paths in sources.values() for step in map(first_step, paths) if step}

        def stored(names: frozenset[str]) -> frozenset[str]:
            """An array that a field only picks from does not take that field's role."""
            return frozenset(
                path for name in names for path in sources[name] if path == name or path not in arrays
            )

        labels, numbers, times = stored(self.labels), stored(self.numbers), stored(self.times)
        return Fields(
            labels | (arrays - numbers - times), numbers, times, self.required, tuple(sources.items())
        )

    def lacking(self, found: Container[str]) -> list[str]:
        """The fields, as the config names them, that a table with only these paths cannot give."""
        sources = self.sources or [(path, (path,)) for path in self.paths]
        return [name for name, paths in sources if not any(path in found for path in paths)]


def _row_number(row: int) -> str:
    return f"row {row + 1}"


@dataclass(frozen=True)
class Batch:
    """Some rows, as a column for each field that is read."""

    size: int
    columns: Mapping[str, Column]
    unreadable: Mapping[int, str] = field(default_factory=dict)
    """The reason for each row that could not be parsed. Such a row keeps its place, all null."""
    locate: Callable[[int], str] = _row_number
    """Where a row came from, for messages: "orders.csv, line 12"."""
    arrivals: Ints | None = None
    """When the broker stamped each row, in microseconds."""
    origins: Ints | None = None
    """Where rows were repeated, once for each of their experiments: the row that each is a copy of."""
    source: str | None = None
    """The name of the config's source that the rows are from. None if [input] reads them."""
    _worked_out: dict[str, Column] = field(default_factory=dict, init=False, repr=False, compare=False)

    def __getitem__(self, name: str) -> Column:
        if "[" in name and name not in self._worked_out:
            self._worked_out[name] = self._work_out(name)
        return self._worked_out.get(name) or self._stored(name)

    def _stored(self, path: str) -> Column:
        column = self.columns.get(path)
        return Column(pa.nulls(self.size)) if column is None else column

    def _work_out(self, name: str) -> Column:
        """A list of paths, or a path with `[key=value]`. A column stored under that very name goes first."""
        if len(choices := choices_of(name)) > 1:
            return self.columns.get(name) or FirstPresent([self[path] for path in choices])
        if (step := first_step(name)) and step.array in self.columns:
            found = Mapped(self.columns[step.array], partial(picked, step=step))
            return FirstPresent([self.columns[name], found]) if name in self.columns else found
        return self._stored(name)

    def matches(self, where: Where, among: Bools | None = None) -> Bools:
        """The rows in which every field meets its condition. Only those marked in `among` are looked at."""
        matching = np.ones(self.size, dtype=bool) if among is None else among.copy()
        for path, condition in where.items():
            if isinstance(condition, tuple):
                matching &= is_any_of(self[path], condition)
            else:
                matching[matching] = passes(self[path].take(np.flatnonzero(matching)), condition)
        return matching

    def origin_of(self, rows: Ints) -> Ints:
        return rows if self.origins is None else self.origins[rows]
