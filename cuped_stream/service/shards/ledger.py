"""The shard of a shuffle partition: the ledger of the units that hash to it."""

import logging
from collections import defaultdict

import numpy as np

from cuped_stream.container import NewerFormatError
from cuped_stream.errors import FormatError
from cuped_stream.monitor.refolding import Refolder
from cuped_stream.service.fetching import Fetched
from cuped_stream.service.scope import Scope
from cuped_stream.service.sender import Sender
from cuped_stream.service.shards import gaps
from cuped_stream.service.shards.local import LocalCopy
from cuped_stream.service.shards.shard import Shard
from cuped_stream.service.state.checkpoint import Checkpoint, Progress, ShardId
from cuped_stream.service.state.store import Store
from cuped_stream.units.stored import LedgerPosition, Parcel, Source, unpack_parcel

log = logging.getLogger(__name__)


class LedgerShard(Shard):
    def __init__(self, id: ShardId, scope: Scope, store: Store, sender: Sender) -> None:
        super().__init__(id, scope, store, sender)
        self._copy = LocalCopy(id, scope)
        self._ledger, position = self._copy.load()
        self._refolder = Refolder(self._ledger, scope.since)
        self._offset, self._gap = position.offset, position.gap
        self._marks: defaultdict[tuple[Source, str], int] = defaultdict(int)
        self._marks.update(((source, stream), mark) for source, stream, mark in position.marks)
        self._settled: tuple[int, str | None] | None = None
        self.adopt()

    @property
    def positions(self) -> tuple[int, int]:
        return self._offset, self._offset

    def fold(self, fetched: Fetched) -> None:
        if not fetched.start <= self._offset < fetched.end:
            return
        stretch = fetched.between(self._offset, fetched.end)
        for offset, value in zip(stretch.offsets.tolist(), stretch.values.to_pylist(), strict=True):
            try:
                self._receive(unpack_parcel(value or b"", self._scope.streams))
            except NewerFormatError as error:
                raise NewerFormatError(f"Offset {offset} of {self.id.title} {error}.") from None
            except FormatError as error:
                log.error("Offset %d of %s %s.", offset, self.id.title, error)
                self._gap = gaps.damaged_shuffle(self.id)
        self._offset, self._epochs = fetched.end, {fetched.end: fetched.leader_epoch}

    def meet_log(self, beginning: int, end: int) -> None:
        if not beginning <= self._offset <= end:
            self._offset, self._gap = max(self._offset, beginning), gaps.damaged_shuffle(self.id)

    def meet_rewrite(self, offset: int) -> None:
        self._gap, self._epochs = gaps.damaged_shuffle(self.id), {}

    def settle(self) -> None:
        if self._settled == (self._offset, self._gap):
            return
        self._settled, known = (self._offset, self._gap), self.state.progress
        progress = {
            piece: Progress(name, self._scope.generation_of(name), 0, self._offset, self._gap)
            for piece, name in self._scope.plan.experiment_of_piece.items()
        }
        # A ledger that is being rebuilt has nothing to add until it passes the checkpoint.
        if any(piece not in known or own.rank > known[piece].rank for piece, own in progress.items()):
            self.state.take_further(Checkpoint(progress, self._refolder.tally()))
            self._is_dirty = True
        if self._copy.is_due:
            self.close()

    def close(self) -> None:
        marks = [(source, stream, mark) for (source, stream), mark in self._marks.items()]
        self._copy.save(self._ledger, LedgerPosition(self._offset, marks, self._gap))

    def _receive(self, parcel: Parcel) -> None:
        if parcel.source[0] not in self._scope.plan.config.kafka.topics:
            return
        streams, keys = (
            parcel.shipment.facts.stream,
            [(parcel.source, own) for own in parcel.shipment.streams],
        )
        marks = np.array([self._marks[key] for key in keys], np.int64)
        is_new = parcel.offsets >= marks.take(streams)
        np.maximum.at(marks, streams, parcel.offsets + 1)
        self._marks.update(zip(keys, marks.tolist(), strict=True))
        self._ledger.add((parcel if is_new.all() else parcel.part(is_new)).shipment)
