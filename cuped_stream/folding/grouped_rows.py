"""A batch's rows sorted by experiment and arm, once for all metrics."""

from collections.abc import Collection, Container, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Ints, ranges, run_starts, stable_order
from cuped_stream.reading.columns.labels import Labels


@dataclass(frozen=True)
class GroupedRows:
    """Non-empty runs of rows, each with an owner (such as an experiment's index) and a name (an arm)."""

    rows: Ints
    starts: Ints
    owners: list[int]
    names: list[str]

    @classmethod
    def of(cls, rows: Ints, owners: Ints, labels: Labels) -> "GroupedRows":
        """`owners` and `labels` have one entry for each of `rows`, and every row has a name."""
        codes = owners * len(labels.names) + labels.codes
        order = stable_order(codes, int(codes.max(initial=0)))
        codes = codes.take(order)
        starts = run_starts(codes)
        owner, name = np.divmod(codes[starts], max(len(labels.names), 1))
        return cls(rows.take(order), starts, owner.tolist(), [labels.names[code] for code in name.tolist()])

    @classmethod
    def concatenate(cls, parts: list["GroupedRows"]) -> "GroupedRows":
        sizes = np.concatenate([part.sizes for part in parts])
        owners, names = (
            [own for part in parts for own in part.owners],
            [own for part in parts for own in part.names],
        )
        return cls(np.concatenate([part.rows for part in parts]), np.cumsum(sizes) - sizes, owners, names)

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.starts, append=len(self.rows))

    @cached_property
    def by_owner(self) -> dict[int, range]:
        firsts = run_starts(np.array(self.owners)).tolist()
        ends = [*firsts[1:], len(self.owners)]
        return {self.owners[first]: range(first, end) for first, end in zip(firsts, ends, strict=False)}

    def __iter__(self) -> Iterator[tuple[int, str, int]]:
        return zip(self.owners, self.names, self.sizes.tolist(), strict=True)

    def rows_of(self, group: int) -> Ints:
        return self.rows[self.starts[group] : self.starts[group] + self.sizes[group]]

    def select(self, groups: list[int]) -> "GroupedRows":
        if len(groups) == len(self.owners):
            return self
        return self._rebuilt(
            self.rows[ranges(self.starts[groups], self.sizes[groups])], groups, self.sizes[groups]
        )

    def where(self, keep: Bools) -> "GroupedRows":
        sizes = self.count(keep)
        groups = np.flatnonzero(sizes)
        return self._rebuilt(self.rows[keep], groups.tolist(), sizes[groups])

    def count(self, marked: Bools) -> Ints:
        return np.add.reduceat(marked, self.starts, dtype=np.int64)

    def _rebuilt(self, rows: Ints, groups: list[int], sizes: Ints) -> "GroupedRows":
        owners, names = [self.owners[g] for g in groups], [self.names[g] for g in groups]
        return GroupedRows(rows, np.cumsum(sizes) - sizes, owners, names)


def has_room(name: str, seen: Collection[str], limit: int, reserved: Container[str] = ()) -> bool:
    """Names are admitted as they come, up to a limit, so that junk cannot use up memory."""
    return name in seen or name in reserved or (len(seen) < limit and len(name) <= limits.NAME_CHARACTERS)
