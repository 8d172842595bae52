"""The shard of an input partition."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints
from cuped_stream.folding.events import Extraction, extract_facts
from cuped_stream.folding.observations import fold_observations
from cuped_stream.ledger.facts import concern
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import Checkpoint, Owner, Progress, ShardId
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.fetched import NO_EPOCH, Fetched
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.compaction import count_holes
from cuped_stream.service.shards.ingestion import Ingestion
from cuped_stream.service.shards.outbox import Outbox
from cuped_stream.service.shards.shard import Positions, Shard
from cuped_stream.service.shards.watching import Watch

_ROWS_AT_ONCE = 40_000
# The very first message may be dated far ahead, so the median of this many counts too.
_FIRST_TIMES = 9


class SourceShard(Shard):
    """Folds an input partition. Each accumulator has its own offset, so a new one can replay alone."""

    def __init__(
        self, id: ShardId, scope: Scope, shared_state: SharedState, sender: Sender, ingestion: Ingestion
    ) -> None:
        super().__init__(id, scope, shared_state, sender)
        self.outbox = Outbox(id, scope, sender)
        self._ingestion = ingestion
        self._watch = Watch(scope.roster, id)
        self._starts = {experiment.name: experiment.start for experiment in scope.plan.experiments}
        self._accumulators_at: dict[int, set[str]] = {}
        """The live accumulators by offset. Between checkpoints this is ahead of `state.progress`."""

    @property
    def positions(self) -> Positions:
        return Positions(min(self._accumulators_at), max(self._accumulators_at))

    def open(self, beginning: int, was_read_before: Callable[[], bool]) -> None:
        """Start the accumulators that have no state yet."""
        self.adopt()
        from_before_reset = [
            accumulator
            for accumulator, progress in self.state.progress.items()
            if not self._scope.is_current(progress)
        ]
        self.state.drop(from_before_reset)
        self._take_over()
        self._watch.tidy(self.state)
        self.state.owner = Owner(self._scope.id)
        cut_short = self._experiments_cut_short(beginning, was_read_before) if beginning else set()
        for experiment in self._scope.plan.experiments:
            name, start = experiment.name, self._start_of(experiment.name)
            gap = gaps.trimmed(self.id) if name in cut_short else None
            if beginning and start is not None:
                gap = gaps.trimmed_past_start(self.id) if start < clock.now() else None
            for accumulator in experiment.accumulator_ids - self.state.progress.keys():
                self.state.progress[accumulator] = Progress(
                    name, self._scope.generation_of(name), first=beginning, offset=beginning, gap=gap, holes=0
                )
        self._regroup()

    def fold(self, fetched: Fetched) -> None:
        """Move the accumulators through the range, the hindmost first. Those that meet go on together."""
        while due := [offset for offset in self._accumulators_at if fetched.start <= offset < fetched.end]:
            start = min(due)
            end = self._end_of_step(fetched, start)
            accumulators, messages = self._accumulators_at[start], fetched.between(start, end)
            if len(messages.offsets):
                self._fold_range(messages, accumulators)  # it changes nothing if it must wait for a schema
            del self._accumulators_at[start]
            readers = [self.state.progress[accumulator] for accumulator in accumulators]
            count_holes(messages, readers, self._other_readings(), gaps.compacted(self.id))
            self._epochs.pop(start, None)
            self._epochs.setdefault(end, messages.leader_epoch)
            if end in self._accumulators_at:
                accumulators = self._accumulators_at[end] | accumulators
            self._accumulators_at[end] = accumulators
            self._is_dirty = True

    def adjust_to_log(self, beginning: int, end: int) -> None:
        self._store_offsets()
        for offset, accumulators in self._accumulators_at.items():
            if beginning <= offset <= end:
                continue
            gap = gaps.trimmed(self.id) if offset < beginning else gaps.truncated(self.id)
            for accumulator in accumulators:
                progress = self.state.progress[accumulator]
                if progress.gap != gap or offset < beginning:
                    self._is_dirty = True
                progress.offset, progress.gap = max(offset, beginning), gap
                progress.leader_epoch = NO_EPOCH
        self._regroup()

    def adjust_to_truncation(self, offset: int) -> None:
        self.adjust_to_log(0, offset)

    def settle(self) -> None:
        self.state.take_further(Checkpoint(shipped=self.outbox.ship()))
        if self._is_dirty:
            self._store_offsets()

    def _end_of_step(self, fetched: Fetched, start: int) -> int:
        """After a batch's worth of rows, or sooner where other accumulators wait."""
        row = int(fetched.offsets.searchsorted(start)) + _ROWS_AT_ONCE
        is_rest_short = len(fetched.offsets) - row <= _ROWS_AT_ONCE // 4
        limit = fetched.end if is_rest_short else int(fetched.offsets[row])
        waiting_at = [offset for offset in self._accumulators_at if offset > start]
        return min([limit, *waiting_at])

    def _take_over(self) -> None:
        """Let each redefined experiment carry on from the state of its earlier definition, where it can."""
        plan, discovered = self._scope.plan, self._scope.roster.discovered
        changed = {
            definition.get("name")
            for counts_id, definition in self.state.definitions.items()
            if counts_id not in plan.experiment_of_accumulator
        }
        for experiment in plan.experiments:
            if experiment.name in changed or experiment.settings.phases:
                went_idle = experiment.name in discovered and discovered[experiment.name].end is not None
                self.state.take_over(experiment, keeps_facts=plan.is_events, went_idle=went_idle)
            self.state.definitions[experiment.counts_id] = experiment.definition

    def _fold_range(self, messages: Fetched, accumulators: set[str]) -> None:
        batch = self._ingestion.decode(messages)
        self._clear_gaps_before_start(messages, accumulators)
        is_first_range = self._scope.plan.is_events and not self.state.watermark_offset
        if is_first_range and messages.start > 0 and self.id.topic in self._scope.origins:
            self.state.begins_at = self._reaches_back_to(messages)
        ahead = [others for offset, others in self._accumulators_at.items() if offset > messages.start]
        source, watcher = self._ingestion.rules.plan.input, self._scope.roster.watcher
        events = None
        if self._scope.plan.is_events:
            extraction = self._extract(messages, batch, accumulators, set().union(*ahead))
            result, events = extraction.result, extraction.used_rows
            self._move_watermark(messages, events, extraction.times)
        else:
            result = fold_observations(self.state.tally, self._ingestion.rules, batch, accumulators)
            if watcher and source.time:
                rows = np.flatnonzero(batch.matches(source.where) & (batch[source.time].times != NO_TIME))
                self._move_watermark(messages, rows, batch[source.time].times[rows])
        if watcher and watcher.counts_id in accumulators:
            self._watch.observe(self.state, batch, messages.offsets, events)
        self._ingestion.account(self.id, messages, result, is_replay=bool(ahead))

    def _extract(
        self, messages: Fetched, batch: Batch, accumulators: set[str], ahead: set[str]
    ) -> Extraction:
        """Put the batch's facts in the outbox, except those that were sent for the accumulators `ahead`."""
        streams = self._scope.streams
        wanted = {index for accumulator in accumulators for index in streams.of_accumulator[accumulator]}
        wanted -= {index for accumulator in ahead for index in streams.of_accumulator[accumulator]}
        extraction = extract_facts(
            self.state.tally, self._ingestion.rules, streams, batch, accumulators, wanted
        )
        fact_batch, rows = extraction.fact_batch, extraction.rows
        is_forgotten = concern(fact_batch.facts, fact_batch.streams, self._scope.roster.forgotten)
        if is_forgotten.any():
            fact_batch = fact_batch._replace(facts=fact_batch.facts[~is_forgotten])
            rows = rows[~is_forgotten]
        self.outbox.add(fact_batch, messages.offsets[rows])
        return extraction

    def _move_watermark(self, messages: Fetched, rows: Ints, times: Ints) -> None:
        state = self.state
        if messages.end > state.watermark_offset:
            is_uncounted = messages.offsets[rows] >= state.watermark_offset
            state.watermark = state.watermark.after(times[is_uncounted])
            state.watermark_offset = messages.end

    def _clear_gaps_before_start(self, messages: Fetched, accumulators: set[str]) -> None:
        """A trimmed topic lacks nothing if its first row is from before the start."""
        offset = messages.start
        any_reader = self.state.progress[next(iter(accumulators))]
        if offset == 0 or any_reader.offset != offset:
            return
        doubt = gaps.trimmed_past_start(self.id)
        readers = [self.state.progress[accumulator] for accumulator in accumulators]
        doubtful = [reader for reader in readers if reader.first == offset and reader.gap == doubt]
        if not doubtful or (reaches_back_to := self._reaches_back_to(messages)) is None:
            return
        for reader in doubtful:
            if reaches_back_to <= (self._start_of(reader.experiment) or 0):
                reader.gap = None

    def _reaches_back_to(self, messages: Fetched) -> int | None:
        times = self._ingestion.first_times(messages)[:_FIRST_TIMES]
        return int(min(times[0], np.median(times))) if len(times) else None

    def _start_of(self, experiment: str) -> int | None:
        starts = (self._starts[experiment], self._scope.since)
        return max((start for start in starts if start is not None), default=None)

    def _experiments_cut_short(self, beginning: int, was_read_before: Callable[[], bool]) -> set[str]:
        """Those that had rows which a replay from `beginning` would lack."""
        variants = self._stored_variants()
        known = [
            progress
            for shard in variants
            for progress in self._shared_state.furthest(shard).progress.values()
        ]
        if not known and (variants or was_read_before()):
            return set(self._starts)
        counted = {
            progress.experiment
            for progress in known
            if progress.first < beginning and self._scope.is_current(progress)
        }
        return counted | self._scope.roster.ever_final

    def _other_readings(self) -> Iterator[tuple[int, Progress]]:
        """Each reading of this partition, after the offset that it has reached.

        They are live accumulators, retired ones, and those of another `start_from` or shuffle topic.
        """
        for offset, accumulators in self._accumulators_at.items():
            for accumulator in accumulators:
                yield offset, self.state.progress[accumulator]
        for accumulator, progress in self.state.progress.items():
            if accumulator not in self._scope.plan.experiment_of_accumulator:
                yield progress.offset, progress
        for shard in self._stored_variants():
            if shard != self.id:
                for progress in self._shared_state.furthest(shard).progress.values():
                    yield progress.offset, progress

    def _stored_variants(self) -> list[ShardId]:
        """The shards of this partition that have a checkpoint, whatever their variant."""
        return [shard for shard in self._shared_state.versions if shard.source == self.id.source]

    def _take(self, checkpoint: Checkpoint) -> None:
        self._store_offsets()
        super()._take(checkpoint)
        if self._accumulators_at:
            self._regroup()

    def _store_offsets(self) -> None:
        for offset, accumulators in self._accumulators_at.items():
            epoch = self.epoch_at(offset)
            for accumulator in accumulators:
                progress = self.state.progress[accumulator]
                progress.offset, progress.leader_epoch = offset, epoch

    def _regroup(self) -> None:
        """Group the live accumulators by the offsets in `state`. `_store_offsets` is the way back."""
        accumulators_at = defaultdict(set)
        self._epochs = {}
        for accumulator in self._scope.plan.experiment_of_accumulator:
            progress = self.state.progress[accumulator]
            accumulators_at[progress.offset].add(accumulator)
            self._epochs[progress.offset] = max(progress.leader_epoch, self.epoch_at(progress.offset))
        self._accumulators_at = dict(accumulators_at)
