"""A batch's rows sorted into runs, such as one for each experiment and arm, once for all metrics."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from cuped_stream.common.arrays import Bools, Ints, ranges, run_starts, stable_order

Name = TypeVar("Name")
OtherName = TypeVar("OtherName")


@dataclass(frozen=True)
class GroupedRows(Generic[Name]):
    """Runs of rows, none of them empty. Each has an owner, such as an experiment's index, and a name.

    The name is an arm at first, then a group, and at last the key of the cell that the run is folded into.
    """

    rows: Ints
    starts: Ints
    sizes: Ints
    owners: list[int]
    """In rising order."""
    names: list[Name]

    @staticmethod
    def of(rows: Ints, owners: Ints, codes: Ints, names: Sequence[OtherName]) -> "GroupedRows[OtherName]":
        """`owners` and `codes` have one entry for each of `rows`. A code is an index into `names`."""
        sort_keys = owners * len(names) + codes
        order = stable_order(sort_keys, int(sort_keys.max(initial=0)))
        sort_keys = sort_keys.take(order)
        starts = run_starts(sort_keys)
        run_owners, run_codes = np.divmod(sort_keys[starts], max(len(names), 1))
        return GroupedRows(
            rows=rows.take(order),
            starts=starts,
            sizes=np.diff(starts, append=len(rows)),
            owners=run_owners.tolist(),
            names=[names[code] for code in run_codes.tolist()],
        )

    @staticmethod
    def concatenate(parts: "list[GroupedRows[OtherName]]") -> "GroupedRows[OtherName]":
        sizes = np.concatenate([part.sizes for part in parts])
        return GroupedRows(
            rows=np.concatenate([part.rows for part in parts]),
            starts=np.cumsum(sizes) - sizes,
            sizes=sizes,
            owners=[owner for part in parts for owner in part.owners],
            names=[name for part in parts for name in part.names],
        )

    @cached_property
    def by_owner(self) -> dict[int, range]:
        """The indices of each owner's runs."""
        firsts = run_starts(np.array(self.owners)).tolist()
        ends = [*firsts[1:], len(self.owners)]
        return {self.owners[first]: range(first, end) for first, end in zip(firsts, ends, strict=False)}

    @property
    def run_of_each_row(self) -> Ints:
        return np.arange(len(self.names)).repeat(self.sizes)

    def __iter__(self) -> Iterator[tuple[int, Name, int]]:
        """Each run's owner, name and size."""
        return zip(self.owners, self.names, self.sizes.tolist(), strict=True)

    def rows_of(self, run: int) -> Ints:
        return self.rows[self.starts[run] : self.starts[run] + self.sizes[run]]

    def renamed(self, names: list[OtherName]) -> "GroupedRows[OtherName]":
        return GroupedRows(self.rows, self.starts, self.sizes, self.owners, names)

    def select(self, runs: list[int]) -> "GroupedRows[Name]":
        """Only these runs, which are listed in rising order."""
        if len(runs) == len(self.owners):
            return self
        sizes = self.sizes[runs]
        return self._narrowed(self.rows[ranges(self.starts[runs], sizes)], runs, sizes)

    def where(self, keep: Bools) -> "GroupedRows[Name]":
        """Only the rows that `keep` marks. It has one entry for each of `rows`."""
        sizes = self.count(keep)
        runs = np.flatnonzero(sizes)
        return self._narrowed(self.rows[keep], runs.tolist(), sizes[runs])

    def count(self, marked: Bools) -> Ints:
        """How many rows of each run are marked."""
        return np.add.reduceat(marked, self.starts, dtype=np.int64)

    def _narrowed(self, rows: Ints, runs: list[int], sizes: Ints) -> "GroupedRows[Name]":
        owners = [self.owners[run] for run in runs]
        names = [self.names[run] for run in runs]
        return GroupedRows(rows, np.cumsum(sizes) - sizes, sizes, owners, names)
