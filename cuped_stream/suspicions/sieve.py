"""Picking a sample of bounded size, as an input of any size goes by."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Hashes, Ints
from cuped_stream.common.text import label_of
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

Fetch = Callable[[Ints], Sequence[tuple[bytes, str]]]
"""Gives, for each of some ascending rows of a batch, its whole message as JSON and where it is."""


class _Kept(NamedTuple):
    hash: int
    position: int
    message: bytes
    place: str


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
    """Samples one file or topic. Each event has its own share, so rare orders show among many page views.

    Messages are chosen by their unit's hash, or their record's, so a repeat or a later version is kept with
    the first, however far apart they lie, and the samples of two topics have the same units.
    """

    def __init__(self, plan: Plan, source: str | None, *, file: str | None = None, topic: str | None = None):
        self._plan = plan.for_source(source)
        self._empty = Excerpt((), source, file, topic)
        self._events = sorted({str(label_of(event)) for event in plan.events})
        fewest, most = _OF_AN_EVENT
        self._most = min(max(_MESSAGES // max(len(self._events), 1), fewest), most)
        self._heaps: dict[str | None, _Heap] = defaultdict(_Heap)
        self._rows_seen = 0
        self._generator = np.random.default_rng(0)

    def add(self, batch: Batch, fetch: Fetch) -> None:
        """The batch has the fields of the source's plan."""
        chosen = []
        for event, rows in self._rows_by_event(batch).items():
            heap = self._heaps[event]
            rows = self._affordable(rows, heap, event)
            hashes = self._hashes(batch, rows)
            below = np.flatnonzero(hashes < heap.bar)
            below = below[np.argsort(hashes[below], kind="stable")[: self._most_of(event)]]
            chosen += [
                (row, hash, event)
                for row, hash in zip(rows[below].tolist(), hashes[below].tolist(), strict=True)
            ]
        chosen.sort(key=lambda choice: choice[0])
        fetched = fetch(np.array([row for row, _, _ in chosen])) if chosen else ()
        for (row, hash, event), (message, place) in zip(chosen, fetched, strict=True):
            self._heaps[event].kept.append(_Kept(hash, self._rows_seen + row, message, place))
        for event in {event for _, _, event in chosen}:
            self._heaps[event].trim(self._most_of(event), _BYTES // (len(self._events) + 1))
        self._rows_seen += batch.size

    def excerpt(self) -> Excerpt:
        kept = sorted(
            (kept for heap in self._heaps.values() for kept in heap.kept), key=lambda kept: kept.position
        )
        return self._empty._replace(
            messages=[each.message for each in kept], places=[each.place for each in kept]
        )

    def _most_of(self, event: str | None) -> int:
        return _OF_UNUSED_EVENTS if event is None and self._has_names else self._most

    @property
    def _has_names(self) -> bool:
        return self._plan.input.event is not None

    def _rows_by_event(self, batch: Batch) -> dict[str | None, Ints]:
        """Under None are the events that the config does not use, such as logins, or else all rows."""
        if not self._has_names:
            return {None: np.arange(batch.size)}
        labels = batch[str(self._plan.input.event)].labels
        source = self._plan.source
        nameless = label_of(source.name) if source else None
        index_of: dict[str | None, int] = {event: index for index, event in enumerate(self._events)}
        indices = labels.per_row(
            [index_of.get(name, -1) for name in labels.names], index_of.get(nameless, -1)
        )
        present = {index_of.get(name, -1) for name in [*labels.names, nameless]}
        events = [*self._events, None]
        return {events[index]: np.flatnonzero(indices == index) for index in present}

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
