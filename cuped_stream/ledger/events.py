"""Some units' facts, as each stream's events with the repeats removed."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints, ranges, within_any
from cuped_stream.ledger.facts import NO_ID, Facts
from cuped_stream.ledger.streams import Streams
from cuped_stream.reading.columns.ids import scramble

Outages = tuple[tuple[int, int], ...]


class Events(NamedTuple):
    """One stream's facts, sorted by unit."""

    unit: Ints
    time: Ints
    value: Floats
    id: Hashes

    @classmethod
    def concatenate(cls, parts: Iterable["Events"]) -> "Events":
        """The result is not sorted by unit."""
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def where(self, rows: Ints | Bools) -> "Events":
        places = np.flatnonzero(rows) if rows.dtype == bool else rows  # a mask would be searched four times
        return Events._make(column.take(places) for column in self)

    def of_units(self, units: Ints) -> "Events":
        """The given units' events, with `unit` now an index into them."""
        firsts = self.unit.searchsorted(units)
        lengths = self.unit.searchsorted(units, "right") - firsts
        rows = ranges(firsts, lengths)
        return Events(np.arange(len(units)).repeat(lengths), self.time[rows], self.value[rows], self.id[rows])

    def without_repeats(self, name_ranks: Ints | None = None) -> "Events":
        """Of a unit's events with one id, the earliest counts, and then the smallest."""
        identified = np.flatnonzero(self.id != NO_ID)
        # One sort by a single key finds the few suspects, which alone need the slow sort by four.
        keys = self.id[identified] + scramble(self.unit[identified].astype(np.uint64))
        order = np.argsort(keys)
        repeated = np.flatnonzero(np.diff(keys[order]) == 0)
        if not len(repeated):
            return self
        suspects = identified[order[np.union1d(repeated, repeated + 1)]]
        copies = self.where(suspects)
        suspects = suspects[np.lexsort((copies.sortable(name_ranks), copies.time, copies.id, copies.unit))]
        # Copies stand together, and the first of them is the one that counts.
        differs_from_previous = (np.diff(self.id[suspects]) != 0) | (np.diff(self.unit[suspects]) != 0)
        is_kept = np.ones(len(self.unit), dtype=bool)
        is_kept[suspects[1:]] = differs_from_previous
        return self.where(is_kept)

    def sortable(self, name_ranks: Ints | None) -> Floats | Ints:
        """The values, or in a stream of names, numbers that sort as the names do."""
        return self.value if name_ranks is None else name_ranks[self.value.astype(np.intp)]


class ByStream:
    """Some units' facts, sorted by stream and then by unit.

    `owners` gives each fact's index into those units, and `name_ranks` each name's place in sorted order.
    """

    def __init__(self, streams: Streams, owners: Ints, facts: Facts, name_ranks: Ints) -> None:
        self.streams = streams
        # The first release kept the facts of placeholders.
        is_placeholder = streams.plan.placeholders.among(facts.unit)
        if is_placeholder.any():
            owners, facts = owners[~is_placeholder], facts[~is_placeholder]
        self._owners, self._facts, self._name_ranks = owners, facts, name_ranks
        self._order = np.argsort((facts.stream.astype(np.int64) << 32) | owners)
        self._bounds = np.concatenate(([0], np.cumsum(np.bincount(facts.stream, minlength=len(streams.all)))))
        self._counted: dict[tuple[int, Outages], Events] = {}

    def has(self, stream: int) -> bool:
        return bool(self._bounds[stream] < self._bounds[stream + 1])

    def name_ranks(self, stream: int) -> Ints | None:
        return self._name_ranks if self.streams.all[stream].holds_names else None

    def with_repeats(self, stream: int, outages: Outages = ()) -> Events:
        facts = self._facts
        rows = self._order[self._bounds[stream] : self._bounds[stream + 1]]
        if outages:
            rows = rows[~within_any(facts.time[rows], outages)]
        return Events(self._owners[rows], facts.time[rows], facts.value[rows], facts.id[rows])

    def events(self, stream: int, outages: Outages = ()) -> Events:
        """Those that count: outside the outages, and with repeats removed. All versions of a record count."""
        if self.streams.all[stream].content == "versions":
            return self.with_repeats(stream)
        if (stream, outages) not in self._counted:
            found = self.with_repeats(stream, outages)
            self._counted[stream, outages] = found.without_repeats(self.name_ranks(stream))
        return self._counted[stream, outages]
