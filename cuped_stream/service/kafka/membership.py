"""Which partitions are this worker's, as Kafka's consumer group decides.

The group's consumer fetches nothing and has a thread to itself, so no amount of work can delay a
rebalance. Two workers that both believe they own a partition waste effort, but harm nothing.
"""

import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, errors
from kafka.coordinator.assignors.range import RangePartitionAssignor

from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import Clients, native
from cuped_stream.service.kafka.partitions import TopicPartition

SESSION_SECONDS = 10
_REBALANCE_SECONDS = 30
_PAUSE_MS = 500
_COMMIT_MS = 1000
# If a poll ends amid a leader's rejoin, kafka-python never finishes it, and stops its heartbeats.
_POLL_MS = 86_400_000


class FrozenError(BrokerError):
    """Others have taken over this worker's partitions meanwhile."""


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    """This worker's place in the consumer group."""

    def __init__(self, clients: Clients, topics: Iterable[str], started: int) -> None:
        self._topics = list(topics)
        self._assigned: frozenset[TopicPartition] | None = None
        self._unsettled_since: float | None = time.monotonic()
        self._committed: Mapping[TopicPartition, int] = {}
        self._failure: Exception | None = None
        self._awake_at = time.monotonic()
        self._leaving = threading.Event()
        self._consumer = clients.consumer(
            group_id=clients.settings.name,
            # Partition 0 goes to the first member by name, so the oldest worker keeps publishing.
            client_id=f"cuped-stream-{started:017}",
            partition_assignment_strategy=[RangePartitionAssignor],
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=1000,
            max_poll_interval_ms=_REBALANCE_SECONDS * 1000,
            request_timeout_ms=(_REBALANCE_SECONDS + SESSION_SECONDS) * 1000,
            metadata_max_age_ms=5000,
            retry_backoff_ms=_PAUSE_MS,
            auto_offset_reset="latest",
        )
        self._consumer.subscribe(self._topics, listener=self)
        for duty in (self._stay, self._watch):
            threading.Thread(target=duty, name="membership", daemon=True).start()

    def assignment(self) -> frozenset[TopicPartition] | None:
        """None until the group has answered. During a rebalance, the last one holds."""
        self._notice_freeze()
        if self._failure:
            raise self._failure
        since = self._unsettled_since  # read once, as another thread sets it
        if since and time.monotonic() > since + 2 * _REBALANCE_SECONDS:
            raise BrokerError("The consumer group's rebalance did not end. Check its other members.")
        return self._assigned

    def commit(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Tell the group the offsets, so that lag monitors work. The checkpoints hold those that count."""
        if offsets and offsets != self._committed and self._unsettled_since is None:
            with suppress(errors.KafkaError):
                commits = {
                    native(topic_partition): OffsetAndMetadata(offset, "", -1)
                    for topic_partition, offset in offsets.items()
                }
                self._consumer.commit(commits, timeout_ms=_COMMIT_MS)
                self._committed = offsets

    def close(self) -> None:
        self._leaving.set()
        self._consumer.close(autocommit=False, timeout_ms=_COMMIT_MS)

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        self._assigned = frozenset(map(TopicPartition._make, assigned))
        self._unsettled_since = None

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._unsettled_since = self._unsettled_since or time.monotonic()

    def on_partitions_lost(self, lost: Iterable[TopicPartition]) -> None:
        self._assigned = None
        self.on_partitions_revoked(lost)

    def _stay(self) -> None:
        try:
            # A leader that does not yet know the topics would deal out no partitions.
            for topic in self._topics:
                self._consumer.partitions_for_topic(topic)
            while not self._leaving.is_set():
                with suppress(errors.RetriableError):
                    self._consumer.poll(_POLL_MS)
        except Exception as error:
            self._failure = error

    def _watch(self) -> None:
        while not self._leaving.wait(1):
            self._notice_freeze()
            self._awake_at = time.monotonic()

    def _notice_freeze(self) -> None:
        if time.monotonic() - self._awake_at > SESSION_SECONDS and not self._failure:
            self._failure = FrozenError("This worker stood still for longer than the group's session.")
