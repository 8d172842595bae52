"""Which partitions are this worker's, as Kafka's consumer group decides.

The group's consumer fetches nothing and has a thread to itself, so no amount of work can delay a
rebalance. Two workers that both believe they own a partition waste effort, but harm nothing.
"""

import threading
import time
from collections.abc import Iterable, Mapping
from contextlib import suppress

from kafka import ConsumerRebalanceListener, OffsetAndMetadata, TopicPartition, errors
from kafka.coordinator.assignors.range import RangePartitionAssignor

from cuped_stream.errors import BrokerError
from cuped_stream.service.clients import Clients

SESSION_SECONDS = 10
_POLL_MS = 500
_COMMIT_MS = 2000
_SETTLING_SECONDS = 3


class Membership(ConsumerRebalanceListener):  # type: ignore[misc]
    def __init__(self, clients: Clients, topics: Iterable[str], started: int) -> None:
        self._assigned: frozenset[TopicPartition] | None = None
        self._is_settled = False
        self._offsets: Mapping[TopicPartition, int] = {}
        self._failure: Exception | None = None
        self._created_at = self._awake_at = time.monotonic()
        self._leaving = threading.Event()
        self._consumer = clients.consumer(
            group_id=clients.settings.name,
            # The range assignor gives partition 0 to the first by name, so the oldest worker keeps
            # publishing.
            client_id=f"cuped-stream-{started:017}",
            partition_assignment_strategy=[RangePartitionAssignor],
            session_timeout_ms=SESSION_SECONDS * 1000,
            heartbeat_interval_ms=1000,
            max_poll_interval_ms=3 * SESSION_SECONDS * 1000,
            request_timeout_ms=4 * SESSION_SECONDS * 1000,
            metadata_max_age_ms=5000,
            retry_backoff_ms=_POLL_MS,
            auto_offset_reset="latest",
        )
        self._consumer.subscribe(list(topics), listener=self)
        self._thread = threading.Thread(target=self._stay, name="membership", daemon=True)
        self._thread.start()

    def assignment(self) -> frozenset[TopicPartition] | None:
        """None until the group has answered. During a rebalance, the last one holds."""
        self._notice_freeze()
        if self._failure:
            raise self._failure
        # A first member may be dealt nothing, and at once join again, since it did not yet know the topics.
        is_premature = not self._assigned and time.monotonic() < self._created_at + _SETTLING_SECONDS
        return None if is_premature else self._assigned

    def commit(self, offsets: Mapping[TopicPartition, int]) -> None:
        """Only so that lag monitors work: the checkpoints hold the offsets that count."""
        self._offsets = offsets

    def close(self) -> None:
        self._leaving.set()
        self._thread.join(5)

    def on_partitions_assigned(self, assigned: Iterable[TopicPartition]) -> None:
        self._consumer.pause(*assigned)
        self._assigned, self._is_settled = frozenset(assigned), True

    def on_partitions_revoked(self, revoked: Iterable[TopicPartition]) -> None:
        self._is_settled = False

    def on_partitions_lost(self, lost: Iterable[TopicPartition]) -> None:
        self._assigned, self._is_settled = None, False

    def _notice_freeze(self) -> None:
        if time.monotonic() - self._awake_at > SESSION_SECONDS and not self._failure:
            self._failure = FrozenError("This worker stood still for longer than the group's session.")

    def _stay(self) -> None:
        committed: Mapping[TopicPartition, int] = {}
        try:
            while not self._leaving.is_set():
                with suppress(errors.RetriableError):
                    self._consumer.poll(_POLL_MS)
                self._notice_freeze()
                self._awake_at = time.monotonic()
                if self._is_settled and (offsets := self._offsets) != committed and self._commit(offsets):
                    committed = offsets
        except Exception as error:
            self._failure = error
        finally:
            with suppress(Exception):
                self._consumer.close(autocommit=False, timeout_ms=_COMMIT_MS)

    def _commit(self, offsets: Mapping[TopicPartition, int]) -> bool:
        with suppress(errors.KafkaError):
            marks = {place: OffsetAndMetadata(offset, "", -1) for place, offset in offsets.items()}
            self._consumer.commit(marks, timeout_ms=_COMMIT_MS)
            return True
        return False


class FrozenError(BrokerError):
    """Others have taken over this worker's partitions meanwhile."""
