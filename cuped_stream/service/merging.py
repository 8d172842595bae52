"""From the checkpoints to one tally, with all that it lacks."""

import time
from collections import deque
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from cuped_stream.common.clock import HOUR, SECOND
from cuped_stream.common.clock import now as wall_clock
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import NO_CLOCK_REVISION, Checkpoint, ShardId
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
            current = {
                accumulator: progress
                for accumulator, progress in current.items()
                if scope.is_current(progress)
            }
        offsets = {
            accumulator: progress.offset for accumulator, progress in current.items() if accumulator in live
        }
        highest = max((progress.offset for progress in current.values()), default=0)
        lacking = dict.fromkeys(live.keys() - offsets.keys(), gaps.unreported(shard))
        replaying = [accumulator for accumulator, offset in offsets.items() if offset < highest]
        lacking |= dict.fromkeys(replaying, gaps.replaying(shard))
        for accumulator in offsets:
            if gap := current[accumulator].gap:
                lacking[accumulator] = gap
        lowest = min(offsets.values()) if len(offsets) == len(live) else None
        return cls(checkpoint, offsets, lacking, lowest)

    @property
    def highest(self) -> int:
        """The offset that the furthest of those accumulators has reached."""
        return max(self.offsets.values(), default=0)

    def short_of(self, offset: int, accumulators: Iterable[str]) -> list[str]:
        """Those that have not reached the offset, or are absent."""
        return [accumulator for accumulator in accumulators if self.offsets.get(accumulator, -1) < offset]


class _Survey(NamedTuple):
    """The partitions' ends at one monotonic time."""

    at: float
    ends: Mapping[TopicPartition, int]


class Merger:
    """Adds up the checkpoints of all shards, and knows what they lack."""

    def __init__(self, scope: Scope, shared_state: SharedState) -> None:
        self._scope, self._shared_state = scope, shared_state
        self._version = -1
        self._reports: dict[ShardId, ShardProgress] = {}
        self._reported_under = scope
        self._former: dict[ShardId, ShardProgress] = {}
        """The reports on input topics that have since been deleted and created again."""
        self._passed: dict[ShardId, ShardProgress] = {}
        """For each source, the latest report whose events have all reached their ledgers' checkpoints."""
        self._awaited: dict[ShardId, ShardProgress] = {}
        """For each source, the report that is to pass next."""
        self._surveys: deque[_Survey] = deque()
        """Oldest first, back to the latest one that is older than the grace."""
        self._closed_until = EARLIEST

    @property
    def _grace(self) -> float:
        """The seconds that a row may take to be merged.

        It waits for a checkpoint and then for the publisher. A raw event does so twice.
        """
        intervals = 5 if self._scope.ledgers else 2
        return 1 + intervals * self._scope.plan.config.kafka.interval.total_seconds()

    def follow(self, scope: Scope) -> None:
        """What has passed the shuffle stays known, so a reload sets no other experiment behind."""
        self._scope = scope
        self._version = -1
        self._awaited = {}
        self._passed = {
            shard: ShardProgress.of(shard, scope, report.checkpoint) for shard, report in self._passed.items()
        }

    def look(self, ends: Mapping[TopicPartition, int]) -> None:
        """Take in the partitions' ends, and whatever checkpoints are new."""
        now = time.monotonic()
        self._surveys.append(_Survey(now, ends))
        while len(self._surveys) > 1 and self._surveys[1].at <= now - self._grace:
            self._surveys.popleft()
        if self._version != self._shared_state.version:
            self._version = self._shared_state.version
            former = sorted(filter(self._scope.is_former_source, self._shared_state.versions))
            self._former = {shard: self._progress_of(shard) for shard in former}
            shards = self._scope.shard_at.values()
            self._reports = {shard: self._progress_of(shard) for shard in shards}
            self._reported_under = self._scope
            for shard in self._scope.sources:
                self._follow_shuffle(shard)

    def covered(self) -> dict[TopicPartition, int]:
        """The offset up to which the tally has all of each input partition."""
        return {
            shard.topic_partition: report.lowest
            for shard, report in self._passed.items()
            if report.lowest is not None
        }

    def clock(self) -> Clock:
        """The event time up to which all input has been read. Only a backlog holds it back."""
        standing = self._shared_state.clock
        reached = self._watermark(standing.time)
        # Its record may have been lost, and a ledger takes no revision below one that it has used.
        used = max(self._clock_revisions(), default=0)
        if reached == standing.time and used <= standing.revision:
            return standing
        return Clock(max(standing.revision, used) + 1, reached)

    def has_closed_by(self, clock: Clock) -> bool:
        """Whether all ledgers have closed their windows by this clock.

        Those of the first release know no clock, and are not waited for.
        """
        return self._clock_revisions() <= {NO_CLOCK_REVISION, clock.revision}

    def _watermark(self, standing: int | None) -> int | None:
        if not (self._scope.ledgers or self._scope.roster.watcher):
            return None  # nothing goes by it
        watermarks, lagging = [], []
        for source in self._scope.sources:
            passed = self._passed.get(source)
            watermark = passed.checkpoint.watermark if passed else Watermark()
            watermarks.append(watermark)
            offset = passed.highest if passed else 0
            if offset < self._end_of(source):
                lagging.append(watermark.time or EARLIEST)
        reached = Watermark.sum(watermarks).time
        if lagging:
            # A backlog stops it at the slowest source, but does not turn it back.
            held = max(min(lagging), standing or EARLIEST)
            reached = standing if held == EARLIEST or reached is None else min(reached, held)
        if reached is None:
            return None
        return min(reached, wall_clock() // HOUR * HOUR)

    def _end_of(self, shard: ShardId) -> int:
        """Its partition's end as it was a grace ago. A shard that is short of that is behind."""
        return self._surveys[0].ends.get(shard.topic_partition, 0)

    def _clock_revisions(self) -> set[int]:
        """The revision by which each ledger has closed its windows, as its first accumulator has it."""
        revisions = set()
        for ledger in self._scope.ledgers:
            report = self._reports[ledger]
            if report.offsets:
                first_accumulator = next(iter(report.offsets))
                revisions.add(report.checkpoint.progress[first_accumulator].clock_revision)
        return revisions

    def contributes(self, shard: ShardId) -> bool:
        """Whether the tally takes anything from its checkpoints."""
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
        unsettled = set(coverage.behind)
        for shard, report in (*self._reports.items(), *self._passed.items()):
            mendable = (gaps.unreported(shard), gaps.replaying(shard), gaps.damaged_shuffle(shard))
            unsettled.update(accumulator for accumulator, gap in report.gaps.items() if gap in mendable)
        return unsettled

    def is_building(self) -> bool:
        """Whether a ledger has yet to bring some accumulator level with its others."""
        reports = (self._reports[shard] for shard in self._scope.ledgers)
        return any(report.lowest is None or report.lowest < report.highest for report in reports)

    def coverage(self) -> Coverage:
        """What the tally lacks. Of several shards' gaps in one accumulator, it has the first shard's."""
        coverage, live = Coverage(), self._scope.plan.experiment_of_accumulator
        for shard, report in reversed(self._reports.items()):
            passed = self._passed.get(shard)
            if passed:
                coverage.gaps |= passed.gaps
            coverage.gaps |= report.gaps
            if shard.topic == self._scope.shuffle:
                coverage.behind.update(report.short_of(report.highest, live))
            elif passed is None:
                coverage.behind.update(live)
            elif passed.lowest is None or passed.lowest < self._end_of(shard):
                coverage.behind.update(passed.short_of(self._end_of(shard), live))
        coverage.gaps |= dict(self._gaps_of_former_topics())
        settled = self._settled_until(is_behind=bool(coverage.behind))
        coverage.ended = {
            experiment.name
            for experiment in self._scope.plan.experiments
            if experiment.end and experiment.end <= settled
        }
        return coverage

    def _settled_until(self, *, is_behind: bool) -> int:
        """The latest end for which the rows have had time to arrive, and the windows to be closed."""
        now = wall_clock() - int(self._grace * SECOND)
        if not self._scope.ledgers:
            return now
        if not is_behind:
            clock = self.clock()
            if self.has_closed_by(clock):
                self._closed_until = max(clock.time or EARLIEST, now - _LONGEST_WAIT_FOR_THE_CLOCK)
        return min(now, self._closed_until)

    def _progress_of(self, shard: ShardId) -> ShardProgress:
        checkpoint, known = self._shared_state.furthest(shard), self._reports.get(shard)
        if known and known.checkpoint is checkpoint and self._reported_under is self._scope:
            return known
        return ShardProgress.of(shard, self._scope, checkpoint)

    def _follow_shuffle(self, source: ShardId) -> None:
        """Note the source's latest report whose facts are all in the ledgers' checkpoints."""
        reached = {ledger.partition: self._reports[ledger].highest for ledger in self._scope.ledgers}
        latest = self._reports[source]
        # Under steady load the latest has never passed yet, so an earlier one is waited for.
        for report in (self._awaited.setdefault(source, latest), latest):
            shipped = report.checkpoint.shipped
            if all(reached.get(partition, 0) >= offset for partition, offset in shipped.items()):
                self._passed[source], self._awaited[source] = report, latest

    def _gaps_of_former_topics(self) -> Iterator[tuple[str, str]]:
        for shard, report in self._former.items():
            current = filter(self._scope.is_current, report.checkpoint.progress.values())
            touched = {progress.experiment for progress in current}
            for experiment in self._scope.plan.experiments:
                if experiment.name in touched:
                    yield from dict.fromkeys(experiment.accumulator_ids, gaps.recreated(shard)).items()
