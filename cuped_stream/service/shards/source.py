"""The shard of an input partition."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import cache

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
from cuped_stream.service.shards.shard import Shard
from cuped_stream.service.shards.watching import Watch

_ROWS_AT_ONCE = 40_000


class SourceShard(Shard):
    """Folds an input partition. Each accumulator has its own offset, so a new one can replay alone."""

    def __init__(
        self, id: ShardId, scope: Scope, store: SharedState, sender: Sender, ingestion: Ingestion
    ) -> None:
        super().__init__(id, scope, store, sender)
        self.outbox = Outbox(id, scope, sender)
        self._ingestion, self._watch = ingestion, Watch(scope.roster, id)
        self._starts = {experiment.name: experiment.start for experiment in scope.plan.experiments}
        self._accumulators_at: dict[int, set[str]] = {}
        """The live accumulators by offset. Between checkpoints this is ahead of `state.progress`."""

    @property
    def positions(self) -> tuple[int, int]:
        return min(self._accumulators_at), max(self._accumulators_at)

    def open(self, beginning: int, was_read_before: Callable[[], bool]) -> None:
        """Start the accumulators that have no state yet."""
        self.adopt()
        progress = self.state.progress
        self.state.drop(
            [accumulator for accumulator, own in progress.items() if not self._scope.is_current(own)]
        )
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
                    name, self._scope.generation_of(name), beginning, beginning, gap, holes=0
                )
        self._regroup()

    def fold(self, fetched: Fetched) -> None:
        while due := [offset for offset in self._accumulators_at if fetched.start <= offset < fetched.end]:
            start = min(due)
            row = int(fetched.offsets.searchsorted(start)) + _ROWS_AT_ONCE
            limit = (
                int(fetched.offsets[row]) if row < len(fetched.offsets) - _ROWS_AT_ONCE // 4 else fetched.end
            )
            end = min([limit, *(offset for offset in self._accumulators_at if offset > start)])
            accumulators = self._accumulators_at[start]
            if len((messages := fetched.between(start, end)).offsets):
                self._fold_range(messages, accumulators)  # it changes nothing if it must wait for a schema
            del self._accumulators_at[start]
            readers = [self.state.progress[accumulator] for accumulator in accumulators]
            count_holes(messages, readers, self._other_readings(), gaps.compacted(self.id))
            self._epochs.pop(start, None)
            self._epochs.setdefault(end, messages.leader_epoch)
            self._accumulators_at[end] = (
                self._accumulators_at[end] | accumulators if end in self._accumulators_at else accumulators
            )
            self._is_dirty = True

    def adjust_to_log(self, beginning: int, end: int) -> None:
        self._store_offsets()
        for offset, accumulators in self._accumulators_at.items():
            for progress in (
                self.state.progress[accumulator]
                for accumulator in accumulators
                if not beginning <= offset <= end
            ):
                gap = gaps.trimmed(self.id) if offset < beginning else gaps.truncated(self.id)
                self._is_dirty |= progress.gap != gap or offset < beginning
                progress.offset, progress.gap = max(offset, beginning), gap
                progress.leader_epoch = NO_EPOCH
        self._regroup()

    def adjust_to_truncation(self, offset: int) -> None:
        self.adjust_to_log(0, offset)

    def settle(self) -> None:
        self.state.take_further(Checkpoint(shipped=self.outbox.ship()))
        if self._is_dirty:
            self._store_offsets()

    def _take_over(self) -> None:
        plan, definitions, discovered = (
            self._scope.plan,
            self.state.definitions,
            self._scope.roster.discovered,
        )
        changed = {
            own.get("name") for id, own in definitions.items() if id not in plan.experiment_of_accumulator
        }
        for experiment in plan.experiments:
            if experiment.name in changed or experiment.settings.phases:
                went_idle = experiment.name in discovered and discovered[experiment.name].end is not None
                self.state.take_over(experiment, keeps_facts=plan.is_events, went_idle=went_idle)
            self.state.definitions[experiment.counts_id] = experiment.definition

    def _fold_range(self, messages: Fetched, accumulators: set[str]) -> None:
        batch = self._ingestion.decode(messages)
        self._clear_gaps_before_start(messages, accumulators)
        ahead = [own for offset, own in self._accumulators_at.items() if offset > messages.start]
        source, watcher, events = self._scope.plan.input, self._scope.roster.watcher, None
        if self._scope.plan.is_events:
            extraction = self._extract(messages, batch, accumulators, set().union(*ahead))
            result, events = extraction.result, extraction.used_rows
            self._move_clock(messages, events, extraction.times)
        else:
            result = fold_observations(self.state.tally, self._ingestion.rules, batch, accumulators)
            if watcher and source.time:
                rows = np.flatnonzero(batch.matches(source.where) & (batch[source.time].times != NO_TIME))
                self._move_clock(messages, rows, batch[source.time].times[rows])
        if watcher and watcher.counts_id in accumulators:
            self._watch.observe(self.state, batch, messages.offsets, events)
        self._ingestion.account(self.id, messages, result, is_replay=bool(ahead))

    def _extract(
        self, messages: Fetched, batch: Batch, accumulators: set[str], ahead: set[str]
    ) -> Extraction:
        streams = self._scope.streams
        wanted = {index for accumulator in accumulators for index in streams.of_accumulator[accumulator]}
        wanted -= {index for accumulator in ahead for index in streams.of_accumulator[accumulator]}
        extraction = extract_facts(
            self.state.tally, self._ingestion.rules, streams, batch, accumulators, wanted
        )
        found, rows = extraction.fact_batch, extraction.rows
        if (is_forgotten := concern(found.facts, found.streams, self._scope.roster.forgotten)).any():
            found, rows = found._replace(facts=found.facts[~is_forgotten]), rows[~is_forgotten]
        self.outbox.add(found, messages.offsets[rows])
        return extraction

    def _move_clock(self, messages: Fetched, rows: Ints, times: Ints) -> None:
        state = self.state
        if messages.end > state.clock_offset:
            state.clock = state.clock.after(times[messages.offsets[rows] >= state.clock_offset])
            state.clock_offset = messages.end

    def _clear_gaps_before_start(self, messages: Fetched, accumulators: set[str]) -> None:
        """A trimmed topic lacks nothing if its first row is from before the start."""
        offset = messages.start
        if not offset or self.state.progress[next(iter(accumulators))].offset != offset:
            return
        doubt, first_times = (
            gaps.trimmed_past_start(self.id),
            cache(lambda: self._ingestion.first_times(messages)),
        )
        for progress in (self.state.progress[accumulator] for accumulator in accumulators):
            if progress.first == offset and progress.gap == doubt:
                first = first_times()[:9]  # the very first may be dated far ahead
                if len(first) and min(first[0], np.median(first)) <= (
                    self._start_of(progress.experiment) or 0
                ):
                    progress.gap = None

    def _start_of(self, experiment: str) -> int | None:
        starts = (self._starts[experiment], self._scope.since)
        return max((own for own in starts if own is not None), default=None)

    def _experiments_cut_short(self, beginning: int, was_read_before: Callable[[], bool]) -> set[str]:
        """Those that had rows which a replay from `beginning` would lack."""
        others = [shard for shard in self._store.versions if shard[:3] == self.id[:3]]
        known = [progress for shard in others for progress in self._store.furthest(shard).progress.values()]
        if not known and (others or was_read_before()):
            return set(self._starts)
        counted = {own.experiment for own in known if own.first < beginning and self._scope.is_current(own)}
        return counted | self._scope.roster.ever_final

    def _other_readings(self) -> Iterator[tuple[int, Progress]]:
        """Live accumulators, retired ones, and those from under another `start_from` or shuffle topic."""
        progress, live = self.state.progress, self._scope.plan.experiment_of_accumulator
        for offset, accumulators in self._accumulators_at.items():
            yield from ((offset, progress[accumulator]) for accumulator in accumulators)
        yield from ((own.offset, own) for accumulator, own in progress.items() if accumulator not in live)
        for shard in self._store.versions:
            if shard[:3] == self.id[:3] and shard != self.id:
                yield from ((own.offset, own) for own in self._store.furthest(shard).progress.values())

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
        accumulators_at, self._epochs = defaultdict(set), {}
        for accumulator in self._scope.plan.experiment_of_accumulator:
            progress = self.state.progress[accumulator]
            accumulators_at[progress.offset].add(accumulator)
            self._epochs[progress.offset] = max(progress.leader_epoch, self.epoch_at(progress.offset))
        self._accumulators_at = dict(accumulators_at)
