"""The links in a batch of raw events, and the events that have only an alias."""

from collections.abc import Collection, Iterator

import numpy as np

from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.common.clock import DAY
from cuped_stream.folding.changes import Versions
from cuped_stream.folding.event_fields import event_ids, named
from cuped_stream.folding.exploding import first_copies
from cuped_stream.ledger.facts import Facts
from cuped_stream.ledger.layout import Stream
from cuped_stream.ledger.links import earliest_of_each, pair_keys
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.ids import Ids
from cuped_stream.reading.columns.times import NO_TIME


class TwoIds:
    """Both ids and the time of each of `rows` that is an exposure, a metric's event or a `link` event."""

    def __init__(
        self, plan: Plan, streams: Streams, batch: Batch, rows: Ints, versions: Versions | None
    ) -> None:
        self._plan, self._streams, self._batch = plan, streams, batch
        source = plan.input
        self._is_link_event = batch.matches(source.link) if source.link else np.zeros(batch.size, bool)
        events = {event for stream in streams.all for event in stream.events}
        is_used = named(plan, batch, events) | self._is_link_event
        self._rows = rows[is_used[rows]]
        self._units = batch[str(source.unit)].take(self._rows).ids
        aliases = batch[str(source.alias)].take(self._rows).ids
        self._aliases = aliases.hashes
        self._times = batch[str(source.time)].take(self._rows).times
        # An arm may make people sign up, which writes their id into an old order. That link is not old.
        self._link_times = versions.known_from(self._rows, self._times) if versions else self._times
        has_unit = self._units.present & ~plan.placeholders.among(self._units.hashes)
        has_alias = aliases.present & ~plan.placeholders.among(aliases.hashes)
        self._by_alias = has_alias & ~has_unit
        self._has_both = has_alias & has_unit

    def owners(self, rows: Ints, is_outcome: Bools) -> tuple[Ids, Ints, Bools]:
        """For some of its rows: the id that each belongs to, its time, and whether that id is the alias."""
        places = self._rows.searchsorted(rows)
        by_alias = self._by_alias[places] & is_outcome[rows]
        hashes = np.where(by_alias, self._aliases[places], self._units.hashes[places])
        return Ids(hashes, self._units.present[places] | by_alias), self._times[places], by_alias

    def facts(self, wanted: Collection[int]) -> Iterator[tuple[Facts, Ints]]:
        """The facts of the `wanted` streams of links and of alias events, each with its row."""
        is_usable = self._times != NO_TIME
        if self._batch.origins is not None:
            is_usable &= first_copies(self._batch, self._rows)[self._rows]
        # A stream of links and its stream of back links take the same rows.
        places_of_links: dict[frozenset[str], Ints] = {}
        for index in sorted(wanted):
            stream = self._streams.all[index]
            if stream.kind == "alias event":
                places: Ints = np.flatnonzero(self._selects(stream) & self._by_alias & is_usable)
                ids = event_ids(self._plan, self._batch, self._rows[places])
                yield self._facts(index, places, self._times, self._aliases[places], ids)
            elif stream.kind in ("link", "back link"):
                if stream.events not in places_of_links:
                    is_link = self._selects(stream) & self._has_both & is_usable
                    places_of_links[stream.events] = self._first_of_each_day(is_link)
                places = places_of_links[stream.events]
                units, aliases = self._units.hashes[places], self._aliases[places]
                if stream.kind == "link":
                    yield self._facts(index, places, self._link_times, owners=units, ids=aliases)
                else:
                    yield self._facts(index, places, self._link_times, owners=aliases, ids=units)

    def _selects(self, stream: Stream) -> Bools:
        selected = named(self._plan, self._batch, stream.events) if stream.events else self._is_link_event
        return selected[self._rows]

    def _first_of_each_day(self, chosen: Bools) -> Ints:
        """A logged-in user links on every event. A day's later links of one pair can change nothing."""
        places = np.flatnonzero(chosen)
        times = self._link_times[places]
        keys = pair_keys(pair_keys(times // DAY, self._units.hashes[places]), self._aliases[places])
        return places[np.sort(earliest_of_each(keys, times))]

    def _facts(
        self, stream: int, places: Ints, times: Ints, owners: Hashes, ids: Hashes
    ) -> tuple[Facts, Ints]:
        facts = Facts(owners, times[places], ids, np.full(len(places), stream), np.zeros(len(places)))
        return facts, self._rows[places]
