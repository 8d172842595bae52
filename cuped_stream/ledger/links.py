"""Giving each unit the events of its aliases."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints, run_starts
from cuped_stream.common.clock import DAY
from cuped_stream.ledger.events import ByStream, Events, Outages
from cuped_stream.ledger.fact_store import distinct
from cuped_stream.ledger.facts import Facts
from cuped_stream.ledger.layout import Layout
from cuped_stream.ledger.streams import Streams
from cuped_stream.reading.columns.ids import scramble

_BORROWED_AT_ONCE = 1 << 20

Reader = Callable[[Hashes], Iterator[tuple[Hashes, Ints, Facts]]]
"""Gives the facts of some sorted ids that the plan can use, as `FactStore.facts_of` does."""


def earliest_of_each(keys: Hashes, times: Ints) -> Ints:
    """For each different key, the first row with its earliest time."""
    order = np.argsort(keys)
    starts, times = run_starts(keys[order]), times[order]
    earliest = np.minimum.reduceat(times, starts).repeat(np.diff(starts, append=len(order)))
    rows: Ints = order[times == earliest]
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
    def of(cls, unit_facts: ByStream, layout: Layout, units: Ints, first_exposures: Ints) -> "Links":
        links = Events.concatenate(unit_facts.with_repeats(stream).of_units(units) for stream in layout.links)
        if layout.link_reach is not None:
            first_days = (first_exposures[links.unit] - layout.link_reach) // DAY
            links = links.where(links.time // DAY >= first_days)
        links = links.where(earliest_of_each(pair_keys(links.unit, links.id), links.time))
        return cls(links.unit, links.id, links.time <= first_exposures[links.unit])

    def early(self) -> "Links":
        return Links(self.unit[self.is_early], self.alias[self.is_early], self.is_early[self.is_early])


class AliasFacts:
    """The outcomes of all aliases that some units' facts lead to."""

    def __init__(self, streams: Streams, owners: Ints, facts: Facts, read: Reader, name_ranks: Ints) -> None:
        is_link = (streams.kinds == "link").take(facts.stream)
        units, aliases = owners[is_link], facts.id[is_link]
        self._aliases = distinct([aliases])
        is_outcome = streams.kinds == "alias outcome"
        outcomes = Facts.concatenate(
            [part[is_outcome.take(part.stream)] for _, _, part in read(self._aliases)]
        )
        alias_of_outcome = self._aliases.searchsorted(outcomes.unit)
        self._by_stream = ByStream(streams, alias_of_outcome, outcomes, name_ranks)

        pairs = earliest_of_each(pair_keys(units, aliases), facts.time[is_link])
        outcomes_of_alias = np.bincount(alias_of_outcome, minlength=len(self._aliases))
        outcomes_of_pair = outcomes_of_alias[self._aliases.searchsorted(aliases[pairs])]
        unit_count = int(owners.max(initial=0)) + 1
        self._borrowed_counts = np.bincount(units[pairs], outcomes_of_pair, unit_count)
        """For each unit, how many outcomes its aliases have."""

    def slices(self, owners: Ints) -> Iterator[Bools | slice]:
        """Cut the units' facts so that no slice borrows too many: an alias's events repeat for each unit."""
        slice_of_fact = (np.cumsum(self._borrowed_counts) // _BORROWED_AT_ONCE).take(owners)
        if not slice_of_fact.any():
            return iter([slice(None)])
        return (slice_of_fact == number for number in np.unique(slice_of_fact))

    def added_to(self, events: Events, stream: int, outages: Outages, links: Links) -> Events:
        """The units' events, together with those that their linked aliases have in this stream."""
        if not self._by_stream.has(stream):
            return events
        by_link = self._by_stream.events(stream, outages).of_units(self._aliases.searchsorted(links.alias))
        borrowed = by_link._replace(unit=links.unit[by_link.unit])
        both = Events.concatenate([events, borrowed])
        both = both.where(np.argsort(both.unit, kind="stable"))
        if self._by_stream.streams.all[stream].content == "versions":
            return both
        return both.without_repeats(self._by_stream.name_ranks(stream))
