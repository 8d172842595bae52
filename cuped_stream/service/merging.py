"""From the checkpoints to one tally, with all that it lacks."""

import time
from collections import deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from cuped_stream.common.clock import HOUR, SECOND
from cuped_stream.common.clock import now as wall_clock
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId
from cuped_stream.service.coordination.control_records import Clock
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.scope import Scope
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Tally
from cuped_stream.state.watermark import Watermark

# The clock moves by whole hours, and not at all if the events stop with the experiment.
_LONGEST_WAIT_FOR_THE_CLOCK = 2 * HOUR


@dataclass(frozen=True)
class ShardProgress:
    """What one shard's checkpoints say about the accumulators that the config names."""

    checkpoint: Checkpoint
    offsets: dict[str, int]
    gaps: dict[str, str]
    lowest: int | None
    """The offset that all those accumulators have reached; None if one is absent."""

    @classmethod
    def of(cls, shard: ShardId, scope: Scope, checkpoint: Checkpoint) -> "ShardProgress":
        current, live = checkpoint.progress, scope.plan.experiment_of_accumulator
        if scope.generations:
            current = {accumulator: own for accumulator, own in current.items() if scope.is_current(own)}
        offsets = {accumulator: own.offset for accumulator, own in current.items() if accumulator in live}
        highest = max((own.offset for own in current.values()), default=0)
        lacking = dict.fromkeys(live.keys() - offsets.keys(), gaps.unreported(shard))
        lacking |= dict.fromkeys((own for own in offsets if offsets[own] < highest), gaps.replaying(shard))
        lacking |= {accumulator: gap for accumulator in offsets if (gap := current[accumulator].gap)}
        return cls(checkpoint, offsets, lacking, min(offsets.values()) if len(offsets) == len(live) else None)


class Merger:
    """Adds up the checkpoints of all shards, and knows what they lack."""

    def __init__(self, scope: Scope, store: SharedState) -> None:
        self._scope, self._store = scope, store
        self._version = -1
        self._reports: dict[ShardId, ShardProgress] = {}
        self._reported_under = scope
        self._former: dict[ShardId, ShardProgress] = {}
        self._passed: dict[ShardId, ShardProgress] = {}
        """For each source, the latest report whose events have all reached their ledgers' checkpoints."""
        self._awaited: dict[ShardId, ShardProgress] = {}
        self._ends: deque[tuple[float, Mapping[TopicPartition, int]]] = deque()
        self._closed_until = EARLIEST

    @property
    def _grace(self) -> float:
        """A row waits for a checkpoint and then for the publisher; an event does so twice."""
        return 1 + self._scope.plan.config.kafka.interval.total_seconds() * (5 if self._scope.ledgers else 2)

    def follow(self, scope: Scope) -> None:
        """What has passed the shuffle stays known, so a reload sets no other experiment behind."""
        self._scope, self._version, self._awaited = scope, -1, {}
        self._passed = {
            shard: ShardProgress.of(shard, scope, own.checkpoint) for shard, own in self._passed.items()
        }

    def look(self, ends: Mapping[TopicPartition, int]) -> None:
        now = time.monotonic()
        self._ends.append((now, ends))
        while len(self._ends) > 1 and self._ends[1][0] <= now - self._grace:
            self._ends.popleft()
        if self._version != self._store.version:
            self._version = self._store.version
            former = sorted(filter(self._scope.is_former_source, self._store.versions))
            self._former = {shard: self._progress_of(shard) for shard in former}
            shards = self._scope.shard_at.values()
            self._reports = {shard: self._progress_of(shard) for shard in shards}
            self._reported_under = self._scope
            for shard in self._scope.sources:
                self._follow_shuffle(shard)

    def covered(self) -> dict[TopicPartition, int]:
        """The offset up to which the tally has all of each input partition."""
        return {
            shard.topic_partition: own.lowest for shard, own in self._passed.items() if own.lowest is not None
        }

    def clock(self) -> Clock:
        """The event time up to which all input has been read. Only a backlog holds it back."""
        standing, clocks, lagging = self._store.clock, [], []
        for shard in self._scope.sources if self._scope.ledgers or self._scope.roster.watcher else ():
            passed = self._passed.get(shard)
            checkpoint = passed.checkpoint if passed else Checkpoint()
            clocks.append(checkpoint.clock)
            if max(passed.offsets.values() if passed else (), default=0) < self._ends[0][1].get(
                shard.topic_partition, 0
            ):
                lagging.append(checkpoint.clock.time or EARLIEST)
        reached = Watermark.sum(clocks).time
        if lagging:
            held = max(min(lagging), standing.time or EARLIEST)
            reached = standing.time if held == EARLIEST or reached is None else min(reached, held)
        if reached is not None:
            reached = min(reached, wall_clock() // HOUR * HOUR)
        # Its record may have been lost, and a ledger takes no revision below one that it has used.
        used = max(self._clock_revisions(), default=0)
        if reached == standing.time and used <= standing.revision:
            return standing
        return Clock(max(standing.revision, used) + 1, reached)

    def has_closed_by(self, clock: Clock) -> bool:
        """Whether all ledgers have closed their windows by this clock.

        Those of the first release never do.
        """
        return self._clock_revisions() <= {-1, clock.revision}

    def _clock_revisions(self) -> set[int]:
        reports = (self._reports[shard] for shard in self._scope.ledgers)
        return {
            own.checkpoint.progress[first].clock_revision
            for own in reports
            for first in list(own.offsets)[:1]
        }

    def contributes(self, shard: ShardId) -> bool:
        return shard in self._reports or (shard in self._former and bool(self._former[shard].offsets))

    def tally(self) -> Tally:
        """Of the shards, without published snapshots."""
        total = Tally()
        for _, report in sorted((self._reports | self._former).items()):
            is_all_live = len(report.offsets) == len(report.checkpoint.progress)
            total.add(report.checkpoint.tally, None if is_all_live else report.offsets)
        return total

    def checkpoints(self) -> dict[ShardId, Checkpoint]:
        return {shard: report.checkpoint for shard, report in self._reports.items()}

    def unsettled(self, coverage: Coverage) -> set[str]:
        """The accumulators that are behind, or lack rows which they can still get."""
        found = set(coverage.behind)
        for shard, report in (*self._reports.items(), *self._passed.items()):
            passing = (gaps.unreported(shard), gaps.replaying(shard), gaps.damaged_shuffle(shard))
            found.update(accumulator for accumulator, gap in report.gaps.items() if gap in passing)
        return found

    def is_building(self) -> bool:
        """Whether a ledger has yet to bring some accumulator level with its others."""
        reports = (self._reports[shard] for shard in self._scope.ledgers)
        return any(own.lowest is None or own.lowest < max(own.offsets.values()) for own in reports)

    def coverage(self) -> Coverage:
        coverage, live = Coverage(), self._scope.plan.experiment_of_accumulator
        for shard, report in reversed(self._reports.items()):
            passed = self._passed.get(shard)
            coverage.gaps |= (passed.gaps if passed else {}) | report.gaps
            if shard.topic == self._scope.shuffle:
                highest = max(report.offsets.values(), default=0)
                coverage.behind.update(own for own in live if report.offsets.get(own, -1) < highest)
                continue
            end = self._ends[0][1].get(shard.topic_partition, 0)
            if passed is None or passed.lowest is None or passed.lowest < end:
                offsets = passed.offsets if passed else {}
                coverage.behind.update(
                    accumulator for accumulator in live if offsets.get(accumulator, -1) < end
                )
        coverage.gaps |= dict(self._gaps_of_former_topics())
        settled = self._settled_until(is_behind=bool(coverage.behind))
        coverage.ended = {own.name for own in self._scope.plan.experiments if own.end and own.end <= settled}
        return coverage

    def _settled_until(self, *, is_behind: bool) -> int:
        """The latest end for which the rows have had time to arrive, and the windows to be closed."""
        now = wall_clock() - int(self._grace * SECOND)
        if not self._scope.ledgers:
            return now
        if not is_behind and self.has_closed_by(clock := self.clock()):
            self._closed_until = max(clock.time or EARLIEST, now - _LONGEST_WAIT_FOR_THE_CLOCK)
        return min(now, self._closed_until)

    def _progress_of(self, shard: ShardId) -> ShardProgress:
        checkpoint, known = self._store.furthest(shard), self._reports.get(shard)
        if known and known.checkpoint is checkpoint and self._reported_under is self._scope:
            return known
        return ShardProgress.of(shard, self._scope, checkpoint)

    def _follow_shuffle(self, source: ShardId) -> None:
        def has_passed(report: ShardProgress) -> bool:
            ledgers = self._scope.ledgers
            reached = {own.partition: max(self._reports[own].offsets.values(), default=0) for own in ledgers}
            return all(reached.get(own, 0) >= offset for own, offset in report.checkpoint.shipped.items())

        latest = self._reports[source]
        # Under steady load the latest has never passed yet, so an earlier one is waited for.
        for report in (self._awaited.setdefault(source, latest), latest):
            if has_passed(report):
                self._passed[source], self._awaited[source] = report, latest

    def _gaps_of_former_topics(self) -> Iterator[tuple[str, str]]:
        for shard, report in self._former.items():
            progress = report.checkpoint.progress.values()
            touched = {own.experiment for own in progress if self._scope.is_current(own)}
            for experiment in self._scope.plan.experiments:
                if experiment.name in touched:
                    yield from dict.fromkeys(experiment.accumulator_ids, gaps.recreated(shard)).items()
