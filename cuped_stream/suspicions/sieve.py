"""Picking a sample of bounded size, as an input of any size goes by."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Hashes, Ints
from cuped_stream.common.text import label_of
from cuped_stream.folding.event_fields import event_names
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.suspicions.rows import Excerpt

_MESSAGES = 9000
_BYTES = 24 * limits.MIB
_OF_AN_EVENT = (300, 4000)
_OF_UNUSED_EVENTS = 1000
# Hashing every row would slow the reading down. Past its first rows, an event has only some of each batch's.
_ALL_HASHED = 100_000
_HASHED_IN_A_BATCH = 2048
_LARGEST_HASH = np.uint64(2**64 - 1)


class _Kept(NamedTuple):
    hash: int
    position: int
    message: bytes
    place: str
    file: str | None


class _Heap:
    """The messages of one event whose units have the smallest hashes."""

    def __init__(self) -> None:
        self.kept: list[_Kept] = []
        self.bar = _LARGEST_HASH
        self.rows_seen = 0

    def trim(self, most: int, most_bytes: int) -> None:
        self.kept.sort()
        sizes = np.cumsum([len(kept.message) for kept in self.kept[:most]])
        fitting = max(int(sizes.searchsorted(most_bytes)), 1)
        if fitting < len(self.kept):
            self.bar = np.uint64(self.kept[fitting].hash)
            del self.kept[fitting:]


class Sieve:
    """Samples a topic, or a source's files. Each event has its share, so orders show among many page views.

    Messages are chosen by their unit's hash, or their record's, so a repeat or a later version is kept with
    the first, however far apart they lie, and the samples of two topics have the same units.
    """

    def __init__(self, plan: Plan, source: str | None, topic: str | None = None) -> None:
        self._plan, self._topic = plan.for_source(source), topic
        self._events = sorted({str(label_of(event)) for event in plan.events})
        fewest, most = _OF_AN_EVENT
        self._most = min(max(_MESSAGES // max(len(self._events), 1), fewest), most)
        self._heaps: dict[str | None, _Heap] = defaultdict(_Heap)
        self._rows_seen = 0
        self._generator = np.random.default_rng(0)

    def add(
        self, batch: Batch, messages_of: Callable[[Ints], Sequence[bytes]], file: str | None = None
    ) -> None:
        """The batch has the source's fields. `messages_of` gives some of its rows whole, as JSON."""
        for event, rows in self._rows_by_event(batch).items():
            heap = self._heaps[event]
            most = _OF_UNUSED_EVENTS if event is None and self._plan.is_events else self._most
            rows = self._affordable(rows, heap, event)
            hashes = self._hashes(batch, rows)
            chosen = np.flatnonzero(hashes < heap.bar)
            if not len(chosen):
                continue
            chosen = np.sort(chosen[np.argsort(hashes[chosen], kind="stable")[: most + 1]])
            found = zip(
                hashes[chosen].tolist(), rows[chosen].tolist(), messages_of(rows[chosen]), strict=True
            )
            heap.kept += [
                _Kept(hash, self._rows_seen + row, message, batch.locate(row), file)
                for hash, row, message in found
            ]
            # Sorting is left until it is worth while.
            if len(heap.kept) > 1.25 * most or heap.bar == _LARGEST_HASH:
                heap.trim(most, _BYTES // (len(self._events) + 1))
        self._rows_seen += batch.size

    def excerpt(self) -> Excerpt:
        """The messages in the order in which they came."""
        kept = sorted(
            (each for heap in self._heaps.values() for each in heap.kept), key=attrgetter("position")
        )
        return Excerpt(
            [each.message for each in kept],
            self._plan.source_name,
            topic=self._topic,
            places=[each.place for each in kept],
            files=[each.file for each in kept],
        )

    def _rows_by_event(self, batch: Batch) -> dict[str | None, Ints]:
        """Under None are final rows, or the events that the config does not use, such as logins."""
        names = event_names(self._plan, batch)
        index_of = {event: index for index, event in enumerate(self._events)}
        of_names = [index_of.get(name, -1) for name in names.names]
        indices = names.per_row(of_names, -1)
        indices[list(batch.unreadable)] = -2
        events = [*self._events, None]
        return {events[index]: np.flatnonzero(indices == index) for index in sorted({*of_names, -1})}

    def _affordable(self, rows: Ints, heap: _Heap, event: str | None) -> Ints:
        most = max(_ALL_HASHED - heap.rows_seen, _HASHED_IN_A_BATCH)
        heap.rows_seen += len(rows)
        if len(rows) <= most:
            return rows
        # An export may be sorted by arm, so its units come from all over. Outcomes need their neighbours.
        if not self._plan.is_events or event in self._plan.input.exposure_labels:
            return rows[:: -(-len(rows) // most)]
        return rows[:most]

    def _hashes(self, batch: Batch, rows: Ints) -> Hashes:
        source, fields = self._plan.source, self._plan.input
        hashes: Hashes = self._generator.integers(_LARGEST_HASH, size=len(rows), dtype=np.uint64)
        key = source.changes.key if source and source.changes else None
        for field in filter(None, (fields.alias, fields.unit, key)):  # the last that a row has counts
            ids = batch[field].take(rows).ids
            hashes = np.where(ids.present & ~self._plan.placeholders.among(ids.hashes), ids.hashes, hashes)
        return hashes
