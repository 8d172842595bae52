"""Picking a sample of bounded size, as an input of any size goes by."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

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
# Hashing every row would slow the reading down. Past its first rows, a common event has only some of each
# batch's hashed, and later only some of every eighth batch's.
_ALL_HASHED = 100_000
_HASHED_IN_A_BATCH = 1024
_BATCHES_IN_A_ROW = 8
_FILLED = 0.75
_LARGEST_HASH = np.uint64(2**64 - 1)
# An array of these, unlike a list of tuples, gives the garbage collector nothing to do.
_KEPT = np.dtype(
    [("hash", "u8"), ("position", "i8"), ("message", "O"), ("size", "i8"), ("place", "O"), ("file", "O")]
)


class _Heap:
    """The messages of one event whose units have the smallest hashes."""

    def __init__(self, most: int, most_bytes: int) -> None:
        self.most, self._most_bytes = most, most_bytes
        self.parts: list[NDArray[np.void]] = []
        self.bar = _LARGEST_HASH
        self.rows_seen = self.batches_thinned = 0
        self._count = self._bytes = 0

    def add(self, part: NDArray[np.void]) -> None:
        self.parts.append(part)
        self._count += len(part)
        self._bytes += int(part["size"].sum())
        if self._count <= self.most and self._bytes <= self._most_bytes:
            return
        # It leaves room, so that the next few parts need no sorting.
        kept = np.concatenate(self.parts)
        order = np.argsort(kept["hash"], kind="stable")
        sizes = kept["size"][order[: int(_FILLED * self.most)]].cumsum()
        fitting = max(int(sizes.searchsorted(_FILLED * self._most_bytes)), 1)
        if fitting < len(kept):
            self.bar = kept["hash"][order[fitting]]
        self.parts, self._count, self._bytes = [kept[order[:fitting]]], fitting, int(sizes[fitting - 1])


class Sieve:
    """Samples a topic, or a source's files. Each event has its share, so orders show among many page views.

    Messages are chosen by their unit's hash, or their record's, so a repeat or a later version is kept with
    the first, however far apart they lie, and the samples of two topics have the same units.
    """

    def __init__(self, plan: Plan, source: str | None, topic: str | None = None) -> None:
        self._plan, self._topic = plan.for_source(source), topic
        self._events = sorted({str(label_of(event)) for event in plan.events})
        fewest, most = _OF_AN_EVENT
        share = min(max(_MESSAGES // max(len(self._events), 1), fewest), most)
        share_of_bytes = _BYTES // (len(self._events) + 1)
        self._heaps: dict[str | None, _Heap] = {event: _Heap(share, share_of_bytes) for event in self._events}
        self._heaps[None] = _Heap(_OF_UNUSED_EVENTS if plan.is_events else share, share_of_bytes)
        self._rows_seen = 0
        self._generator = np.random.default_rng(0)

    def add(
        self, batch: Batch, messages_of: Callable[[Ints], Sequence[bytes]], file: str | None = None
    ) -> None:
        """The batch has the source's fields. `messages_of` gives some of its rows whole, as JSON."""
        for event, rows in self._rows_by_event(batch).items():
            heap = self._heaps[event]
            rows = self._affordable(rows, heap, event)
            if not len(rows):
                continue
            hashes = self._hashes(batch, rows)
            chosen = np.flatnonzero(hashes < heap.bar)
            if not len(chosen):
                continue
            chosen = np.sort(chosen[np.argsort(hashes[chosen], kind="stable")[: heap.most + 1]])
            rows, kept = rows[chosen], np.empty(len(chosen), _KEPT)
            messages = messages_of(rows)
            kept["hash"], kept["position"], kept["file"] = hashes[chosen], self._rows_seen + rows, file
            kept["message"], kept["size"] = np.array(messages, object), list(map(len, messages))
            kept["place"] = np.array(list(map(batch.locate, rows.tolist())), object)
            heap.add(kept)
        self._rows_seen += batch.size

    def excerpt(self) -> Excerpt:
        """The messages in the order in which they came."""
        kept = np.concatenate(
            [np.empty(0, _KEPT), *(part for heap in self._heaps.values() for part in heap.parts)]
        )
        kept = kept[np.argsort(kept["position"])]
        messages, places, files = (kept[name].tolist() for name in ("message", "place", "file"))
        is_even = not any(heap.batches_thinned for event, heap in self._heaps.items() if self._assigns(event))
        return Excerpt(messages, self._plan.source_name, None, self._topic, places, files, is_even)

    def _assigns(self, event: str | None) -> bool:
        return not self._plan.is_events or event in self._plan.input.exposure_labels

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
        heap.batches_thinned += 1
        if heap.batches_thinned > _BATCHES_IN_A_ROW and heap.batches_thinned % _BATCHES_IN_A_ROW:
            return rows[:0]
        # An export may be sorted by arm, so its units come from all over. Outcomes need their neighbours.
        if self._assigns(event):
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
