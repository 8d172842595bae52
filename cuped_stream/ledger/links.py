"""Giving each unit the events of its aliases."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints, run_starts
from cuped_stream.common.clock import DAY
from cuped_stream.ledger.events import ByStream, Events, Outages
from cuped_stream.ledger.fact_store import distinct
from cuped_stream.ledger.facts import Facts
from cuped_stream.ledger.streams import Layout, Streams
from cuped_stream.reading.columns.ids import scramble

_BORROWED_AT_ONCE = 1 << 20

Reader = Callable[[Hashes], Iterator[tuple[Hashes, Ints, Facts]]]
"""Gives the facts of some sorted ids that the plan can use, as `FactStore.facts_of` does."""


def earliest_of_each(keys: Hashes, times: Ints) -> Ints:
    """For each different key, the first row with its earliest time."""
    order = np.argsort(keys)
    starts, times = run_starts(keys[order]), times[order]
    is_earliest = times == np.minimum.reduceat(times, starts).repeat(np.diff(starts, append=len(order)))
    rows: Ints = order[is_earliest]
    # Which of several tied rows is kept must not depend on the batch, or a replay could skip them all.
    return np.minimum.reduceat(rows, run_starts(keys[rows]))


def pair_keys(first: Hashes | Ints, second: Hashes) -> Hashes:
    """One 64-bit key for each pair, so that a single sort tells pairs apart."""
    return scramble(first.astype(np.uint64)) + second


class Links(NamedTuple):
    """Each different pair of an exposed unit and an alias."""

    unit: Ints
    alias: Hashes
    is_early: Bools
    """Whether they were linked by the unit's first exposure."""

    @classmethod
    def of(cls, own: ByStream, layout: Layout, units: Ints, first: Ints) -> "Links":
        streams = (own.with_repeats(stream).of_units(units) for stream in layout.links)
        found = Events.concatenate(streams)
        if layout.link_reach is not None:
            found = found.where(found.time // DAY >= (first[found.unit] - layout.link_reach) // DAY)
        found = found.where(earliest_of_each(pair_keys(found.unit, found.id), found.time))
        return cls(found.unit, found.id, found.time <= first[found.unit])

    def early(self) -> "Links":
        return Links(self.unit[self.is_early], self.alias[self.is_early], self.is_early[self.is_early])


class AliasFacts:
    """The outcomes of all aliases that some units' facts lead to."""

    def __init__(self, streams: Streams, owners: Ints, facts: Facts, read: Reader, name_ranks: Ints) -> None:
        is_link = (streams.kinds == "link").take(facts.stream)
        units, aliases = owners[is_link], facts.id[is_link]
        self._aliases = distinct([aliases])
        is_outcome = streams.kinds == "alias outcome"
        theirs = Facts.concatenate([own[is_outcome.take(own.stream)] for _, _, own in read(self._aliases)])
        places = self._aliases.searchsorted(theirs.unit)
        self._by_stream = ByStream(streams, places, theirs, name_ranks)
        pairs = earliest_of_each(pair_keys(units, aliases), facts.time[is_link])
        sizes = np.bincount(places, minlength=len(self._aliases))[self._aliases.searchsorted(aliases[pairs])]
        self._loads = np.bincount(units[pairs], sizes, int(owners.max(initial=0)) + 1)

    def slices(self, owners: Ints) -> Iterator[Bools | slice]:
        """Of the units' facts, since an alias with many units multiplies its events."""
        parts = (np.cumsum(self._loads) // _BORROWED_AT_ONCE).take(owners)
        if not parts.any():
            return iter([slice(None)])
        return (parts == part for part in np.unique(parts))

    def added_to(self, events: Events, stream: int, outages: Outages, links: Links) -> Events:
        if not self._by_stream.has(stream):
            return events
        theirs = self._by_stream.events(stream, outages).of_units(self._aliases.searchsorted(links.alias))
        both = Events.concatenate([events, theirs._replace(unit=links.unit[theirs.unit])])
        return both.where(np.argsort(both.unit, kind="stable")).without_repeats()
