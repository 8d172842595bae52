"""The shard of a shuffle partition: the ledger of the units that hash to it."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cuped_stream.errors import FormatError
from cuped_stream.folding.units import UnitAggregator
from cuped_stream.ledger.disk_format import LedgerPosition
from cuped_stream.ledger.ledger import Ledger
from cuped_stream.ledger.purging import Purge
from cuped_stream.ledger.runs import DamagedRunError
from cuped_stream.ledger.shuffle_format import ShuffleRecord, unpack_shuffle_record
from cuped_stream.ledger.stream_ids import without_origin
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import Checkpoint, Owner, Progress, ShardId
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.local import LocalCopy
from cuped_stream.service.shards.repeats import next_offsets_of, position_of, without_repeats
from cuped_stream.service.shards.shard import Positions, Shard
from cuped_stream.service.shards.trimming import Trim
from cuped_stream.state.envelope import NewerFormatError

log = logging.getLogger(__name__)
_SECONDS_BETWEEN_TRIMS = 10


class _Missed(NamedTuple):
    """The log was found to begin past the ledger's offset."""

    beginning: int
    readings: int
    """How often the shared state had been read by then."""


class LedgerShard(Shard):
    """Keeps the ledger of the units that hash to one partition of the shuffle topic."""

    def __init__(
        self, id: ShardId, scope: Scope, shared_state: SharedState, sender: Sender, cluster: Cluster
    ) -> None:
        super().__init__(id, scope, shared_state, sender)
        self._cluster = cluster
        self._copy = LocalCopy(id, scope)
        self._start(self._copy.load(scope.streams))
        self.adopt()

    def _start(self, saved: tuple[Ledger, LedgerPosition] | None) -> None:
        """Begin with a ledger that was saved on the disk, or else rebuild it from the head of the log."""
        streams = self._scope.streams
        carried: list[bytes] = []
        if saved:
            self._ledger, position = saved
        else:
            self._ledger, position = self._copy.start_afresh(streams), LedgerPosition(0, [], None)
            if trimmed := self._shared_state.trimmed(self.id):
                position, carried = trimmed.position, trimmed.carried
        self._ledger.aliases.home = (self.id.partition, self._scope.shuffle_partitions)
        self._ledger.forget(self._scope.roster.forgotten)
        for data in carried:
            if record := self._wanted_part(unpack_shuffle_record(data, streams)):
                self._ledger.add(record.fact_batch)
        self._unit_aggregator = UnitAggregator(self._ledger, self._scope.since)
        self._offset, self._gap = position.offset, position.gap
        self._next_offsets = next_offsets_of(position)
        self._epochs = {}
        self._is_saved = bool(self._ledger.fact_store.written_runs) or position.offset == 0
        self._settled: object = None
        """What the last report was made from."""
        self._missed: _Missed | None = None
        self._purge = Purge(self._ledger, {})
        self._trim: Trim | None = None
        self._needs_trim = False
        self._trim_at = 0.0

    @property
    def positions(self) -> Positions:
        if self._trim and not self._trim.is_done:
            return Positions(self._trim.offset, self._offset)
        return Positions(self._offset, self._offset)

    @property
    def offset(self) -> int:
        return self._offset

    @property
    def folder(self) -> Path:
        return self._copy.folder

    @property
    def has_chores(self) -> bool:
        return len(self._ledger.backlog) > 0 or self._purge.is_due

    @property
    def is_busy(self) -> bool:
        return self.has_chores or self._needs_trim or self._trim is not None or self._missed is not None

    def follow(self, scope: Scope) -> None:
        """Carry on under another config or roster."""
        self._scope = scope
        self._settled = None
        if not self._ledger.catalog.serves(scope.streams):
            log.info("The ledger of %s lacks events that are now needed, and is rebuilt.", self.id.title)
            self._start(None)
            return
        with self._rebuilding_if_damaged():
            self._ledger.follow(scope.streams)
            self._ledger.forget(scope.roster.forgotten)
            self._purge = Purge(self._ledger, {})
            self._trim = None
            self._needs_trim = False

    def fold(self, fetched: Fetched) -> None:
        if self._trim:
            self._trim.fold(fetched)
        if not fetched.start <= self._offset < fetched.end:
            return
        messages = fetched.between(self._offset, fetched.end)
        with self._rebuilding_if_damaged():
            for offset, value in zip(messages.offsets.tolist(), messages.values.to_pylist(), strict=True):
                try:
                    record = unpack_shuffle_record(value or b"", self._scope.streams)
                except NewerFormatError as error:
                    raise NewerFormatError(f"Offset {offset} of {self.id.title} {error}.") from None
                except FormatError as error:
                    log.error("Offset %d of %s %s.", offset, self.id.title, error)
                    self._gap = gaps.damaged_shuffle(self.id)
                else:
                    self._receive(record)
            self._offset = fetched.end
            self._epochs = {fetched.end: fetched.leader_epoch}
            self._is_saved = False

    def do_chore(self) -> None:
        with self._rebuilding_if_damaged():
            if len(self._ledger.backlog):
                self._ledger.work_off_backlog()
            elif self._purge.step():
                self._is_saved = False
                self._needs_trim = bool(self._purge.cutoffs)
                self._settled = None  # its sizes have changed
                self._copy.hasten()  # until then the old files stay

    def adjust_to_log(self, beginning: int, end: int) -> None:
        if self._trim and self._trim.offset < beginning:
            self._trim.stop()
        if self._offset < beginning:
            self._missed = self._missed or _Missed(beginning, self._shared_state.readings)
        elif self._offset > end:
            self._gap = gaps.damaged_shuffle(self.id)

    def adjust_to_truncation(self, offset: int) -> None:
        self._gap = gaps.damaged_shuffle(self.id)
        self._epochs = {}

    def settle(self) -> None:
        if self._missed and not self._pass_missed(self._missed):
            return
        with self._rebuilding_if_damaged():
            self._report()
        self._let_go()
        if self._copy.is_due:
            self.close()

    def close(self) -> None:
        if not self._is_saved:
            self._is_saved = True
            with self._rebuilding_if_damaged():
                self._copy.save(self._ledger, position_of(self._offset, self._next_offsets, self._gap))

    def _pass_missed(self, missed: _Missed) -> bool:
        """Get past the deleted head of the log. False if that has to wait.

        Another owner may just have trimmed the log, so the shared state is read again before it is a gap.
        """
        trimmed = self._shared_state.trimmed(self.id)
        if trimmed and trimmed.position.offset >= missed.beginning:
            self._start(None)
        elif self._shared_state.readings > missed.readings:
            self._offset = missed.beginning
            self._gap = gaps.damaged_shuffle(self.id)
            self._missed = None
        return self._missed is None

    def _report(self) -> None:
        """Put the ledger's tally into `state`, unless nothing has changed since the last time."""
        clock, scope, ledger = self._shared_state.clock, self._scope, self._ledger
        basis = (self._offset, self._gap, clock, len(ledger.pending), len(ledger.backlog) > 0)
        if basis == self._settled:
            return
        self._settled = basis
        known = self.state.progress
        progress = {
            accumulator: Progress(
                name, scope.generation_of(name), 0, self._offset, self._gap, clock_revision=clock.revision
            )
            for accumulator, name in scope.plan.experiment_of_accumulator.items()
            if accumulator not in ledger.pending
        }
        # A ledger that is being rebuilt has nothing to add until it passes the checkpoint.
        level = {
            accumulator
            for accumulator in progress
            if accumulator not in known or progress[accumulator].rank >= known[accumulator].rank
        }
        if not level:
            return
        # At one offset its own tally wins, since units may have been forgotten meanwhile.
        tally = self._unit_aggregator.tally(clock.time)
        self.state.drop(level)
        self.state.take_further(Checkpoint(progress, tally))
        is_whole = len(level) == len(scope.plan.experiment_of_accumulator)
        self.state.owner = self._owner(clock.time) if is_whole else None
        self._is_dirty = True

    def _owner(self, closed_by: int | None) -> Owner:
        return Owner(
            self._scope.id,
            clock=closed_by,
            unused_streams=self._ledger.unused_streams(),
            facts=len(self._ledger.fact_store),
            row_bytes=sum(table.nbytes for table in self._ledger.tables.values()),
        )

    def _let_go(self) -> None:
        """Act on the cutoffs, but only on those that were decided under this very config and roster."""
        retention = self._shared_state.retention(self.id.topic_id)
        if retention.scope == self._scope.id and retention.cutoffs != self._purge.cutoffs:
            self._purge = Purge(self._ledger, retention.cutoffs)
            self._needs_trim = bool(retention.cutoffs)
        if self._trim and self._trim.is_done:
            trim, self._trim = self._trim, None
            trim.finish(self._cluster, self._sender)
            self._trim_at = time.monotonic() + _SECONDS_BETWEEN_TRIMS
        elif self._needs_trim and not (self._trim or self.has_chores) and time.monotonic() >= self._trim_at:
            self._needs_trim = False
            self._trim = Trim(self.id, self._scope, self._shared_state, self._purge.cutoffs, self._offset)

    @contextmanager
    def _rebuilding_if_damaged(self) -> Iterator[None]:
        try:
            yield
        except DamagedRunError as error:
            log.warning("%s. The ledger is rebuilt from Kafka.", error)
            self._start(None)

    def _receive(self, record: ShuffleRecord) -> None:
        if wanted := self._wanted_part(record):
            self._ledger.add(without_repeats(wanted, self._next_offsets).fact_batch)

    def _wanted_part(self, record: ShuffleRecord) -> ShuffleRecord | None:
        """The facts of [input] count only while it reads their topic. A source's say whose they are."""
        topic, _, _ = record.source
        if topic in self._scope.plain_topics:
            return record
        has_origin = np.array(
            [stream != without_origin(stream) for stream in record.fact_batch.streams], bool
        )
        return record.part(has_origin.take(record.fact_batch.facts.stream)) if has_origin.any() else None
