"""One worker's round: fold what comes, and at each interval checkpoint it and publish."""

import logging
import time
from collections import defaultdict
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial

from cuped_stream.common.clock import SECOND
from cuped_stream.results.live_status import LiveStatus
from cuped_stream.service.coordination.control_records import PUBLISHED, Published
from cuped_stream.service.kafka.bulk import BulkQueue
from cuped_stream.service.kafka.clients import closed_by
from cuped_stream.service.kafka.membership import Membership
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.publisher import Publisher
from cuped_stream.service.scope import Scope
from cuped_stream.service.session import Session
from cuped_stream.service.shards.ingestion import Ingestion
from cuped_stream.service.shards.ledger import LedgerShard
from cuped_stream.service.shards.local import Sweeper
from cuped_stream.service.shards.poller import Poller
from cuped_stream.service.shards.shard import Shard
from cuped_stream.service.shards.source import SourceShard

log = logging.getLogger(__name__)
_MOST_UNSHIPPED_FACTS = 500_000
# With more unread messages than this, a worker reads for several times as long as it last took to settle.
_LONG_BACKLOG = 2_000_000
_READING_PER_SETTLING = 6
_LONGEST_UNSETTLED_SECONDS = 60


class Worker:
    """Owns some partitions: folds them, checkpoints them and, if it is its turn, publishes."""

    def __init__(self, stack: ExitStack, session: Session, live_status: LiveStatus, started: int) -> None:
        self._session, self._live_status = session, live_status
        self._membership = closed_by(stack, Membership(session.clients, session.shared_topics, started))
        self._poller = closed_by(stack, Poller(session.clients, session.cluster))
        live_status.vitals.fetch_path = self._poller.path
        self._assigned: frozenset[TopicPartition] | None = None
        self._shards: dict[TopicPartition, Shard] = {}
        self._publisher: Publisher | None = None
        self._scope: Scope | None = None
        self._ingestions: dict[str | None, Ingestion] = {}
        """By source."""
        self._rejected = BulkQueue(
            session.cluster, session.sender, TopicPartition(session.cluster.own_topics.rejected, 0)
        )
        self._sweeper = Sweeper()
        self._settle_at = 0.0

    @property
    def needs_round_now(self) -> bool:
        """Whether the next round should not wait for the interval."""
        unshipped = sum(
            shard.outbox.size for shard in self._shards.values() if isinstance(shard, SourceShard)
        )
        return unshipped > _MOST_UNSHIPPED_FACTS or self._membership.assignment() != self._assigned

    @property
    def _ledgers(self) -> list[LedgerShard]:
        return [shard for shard in self._shards.values() if isinstance(shard, LedgerShard)]

    def feed(self, seconds: float) -> int:
        """Fold what arrives in that time, and return its bytes. A ledger's chore replaces the waiting."""
        self._keep_alive()
        for ledger in self._ledgers:
            if ledger.has_chores:
                ledger.do_chore()
                return self._poller.feed(self._shards, 0)
        return self._poller.feed(self._shards, seconds)

    def round(self) -> None:
        session = self._session
        session.survey()
        session.catch_up(self._keep_alive)
        self._take_assignment()
        self._checkpoint()
        self._sweeper.sweep(session.plan.config.kafka, [ledger.folder for ledger in self._ledgers])
        if self._publisher:
            self._publisher.publish(session.ends)
            session.catch_up(self._keep_alive)
        else:
            self._live_status.records = session.results_table.records()
        self._live_status.is_publisher = self._publisher is not None
        self._live_status.trouble = (
            "Joining the consumer group." if self._assigned is None else self._poller.trouble
        )

    def has_published(self, ends: Mapping[TopicPartition, int]) -> bool:
        """Whether the results cover the input up to these ends, under this scope and with no work left."""
        published = self._session.shared_state.control_record(PUBLISHED, Published)
        if self._assigned is None or self._scope is None:
            return False
        if published is None or published.definition != self._scope.id:
            return False
        if any(ledger.is_busy for ledger in self._ledgers):
            return False
        covered = {(topic, partition): offset for topic, partition, offset in published.offsets}
        return all(covered.get(topic_partition, -1) >= end for topic_partition, end in ends.items())

    def close_shards(self) -> None:
        for shard in self._shards.values():
            shard.close()
        self._shards = {}

    def _keep_alive(self) -> None:
        self._live_status.heartbeat = time.monotonic()

    def _take_assignment(self) -> None:
        session = self._session
        assigned = self._membership.assignment()
        scope = session.scope()
        if self._scope is None or scope != self._scope:
            self._change_scope(scope)
        assert self._scope
        owned = self._scope.shard_at.keys() & (assigned or ())
        for topic_partition in self._shards.keys() - owned:
            self._shards.pop(topic_partition).close()
        self._open_shards(self._scope, sorted(owned - self._shards.keys()))
        if TopicPartition(session.cluster.own_topics.shards, 0) not in (assigned or ()):
            self._publisher, self._live_status.vitals.published_at = None, None
        elif self._publisher is None:
            self._publisher = Publisher(self._scope, session, self._live_status)
        if assigned != self._assigned:
            self._assigned = assigned
            role = "Publishes the results." if self._publisher else "Another worker publishes."
            log.info("%s", "Lost its place in the group." if assigned is None else f"{_owning(owned)} {role}")

    def _change_scope(self, scope: Scope) -> None:
        """Sources start again from their checkpoints, which takes no time. Ledgers carry on as they are."""
        if self._scope:
            if scope.generations != self._scope.generations:
                log.info("An experiment was reset.")
            self._checkpoint()
        self._scope = scope
        # After a change of sources a ledger is another shard, which is opened from this one's folder.
        for ledger in self._ledgers:
            if ledger.id not in scope.ledgers:
                self._shards.pop(ledger.id.topic_partition).close()
        self._shards = {ledger.id.topic_partition: ledger for ledger in self._ledgers}
        self._ingestions = {
            source: Ingestion(scope, source, self._rejected, self._live_status.vitals)
            for source in set(scope.source_by_topic.values())
        }
        self._live_status.history.follow(scope.roster.plan)
        self._live_status.final_since = {
            name: final.summary.since / SECOND
            for name, final in scope.roster.finals.items()
            if final.summary.since
        }
        for ledger in self._ledgers:
            ledger.follow(scope)
            self._keep_alive()
        if self._publisher:
            self._publisher.follow(scope)

    def _open_shards(self, scope: Scope, topic_partitions: list[TopicPartition]) -> None:
        session = self._session
        for topic_partition, beginning in session.cluster.beginnings(topic_partitions).items():
            shard_id = scope.shard_at[topic_partition]
            shard: Shard
            if topic_partition.topic == scope.shuffle:
                shard = LedgerShard(shard_id, scope, session.shared_state, session.sender, session.cluster)
            else:
                ingestion = self._ingestions[scope.source_by_topic[topic_partition.topic]]
                shard = SourceShard(shard_id, scope, session.shared_state, session.sender, ingestion)
                shard.open(beginning, partial(session.cluster.was_read_before, topic_partition))
            self._shards[topic_partition] = shard
            # Offsets only rise, so an end that was seen before the checkpoint was read proves nothing.
            shard.adjust_to_log(beginning, end=shard.positions.highest)
            self._keep_alive()

    def _settle_ledgers(self) -> None:
        """Settling reads each touched unit's whole history, so it is done less often under a long backlog."""
        started, ends = time.monotonic(), self._session.ends
        unread = sum(ends[partition] - shard.positions.highest for partition, shard in self._shards.items())
        if unread > _LONG_BACKLOG and started < self._settle_at:
            return
        for ledger in self._ledgers:
            ledger.settle()
            self._keep_alive()
        now = time.monotonic()
        self._settle_at = now + min(_READING_PER_SETTLING * (now - started), _LONGEST_UNSETTLED_SECONDS)

    def _checkpoint(self) -> None:
        session, shards = self._session, self._shards
        for shard in shards.values():
            shard.adopt()
            if not isinstance(shard, LedgerShard):
                shard.settle()
            self._keep_alive()
        self._settle_ledgers()
        self._rejected.flush()  # a rejected row is on its topic before any checkpoint passes it
        session.sender.confirm()
        for shard in shards.values():
            shard.write()
        session.catch_up(self._keep_alive)
        for shard in shards.values():
            shard.erase_covered()
        session.catch_up(self._keep_alive)
        offsets = {topic_partition: shard.offset for topic_partition, shard in shards.items()}
        self._membership.commit(offsets)
        self._live_status.vitals.lag = {
            topic_partition: max(session.ends[topic_partition] - offset, 0)
            for topic_partition, offset in offsets.items()
        }
        self._live_status.vitals.checkpointed_at = time.time()


def _owning(topic_partitions: set[TopicPartition]) -> str:
    numbers_by_topic = defaultdict(list)
    for topic, number in sorted(topic_partitions):
        numbers_by_topic[topic].append(number)
    lists = ", ".join(f"{topic} {numbers}" for topic, numbers in numbers_by_topic.items())
    return f"Owns {lists or 'no partition'}."
