"""What relies on kafka-python's internals. Where they differ, each of these only does less."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from kafka import OffsetAndMetadata, errors
from kafka.protocol.producer import ProduceRequest
from kafka.record import MemoryRecords

from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.kafka.partitions import TopicPartition

_PARAMETERS = [
    *("fetch_offset", "tp", "records", "key_deserializer", "value_deserializer", "check_crcs"),
    *("isolation_level", "aborted_transactions", "metric_aggregator", "on_drain"),
]


Read = Callable[[int, bytes, list[tuple[int, int]]], Fetched | bytes]
"""From an offset, a response's batches and its aborted transactions. Bytes are left to kafka-python."""


def hand_over_whole_batches(consumer: Any, read: Read) -> bool:
    """Make `poll` give `Fetched` ranges in place of records. False if the internals are not as expected.

    The consumer spends its time on an object for each record. It builds those in `PartitionRecords`,
    which is replaced here. Fetching, retries, leader changes and positions stay its own.
    """
    try:
        original = consumer._fetcher.PartitionRecords
        is_familiar = (
            list(inspect.signature(original).parameters) == _PARAMETERS
            and all(hasattr(original, name) for name in ("take", "drain", "__bool__"))
            and MemoryRecords(b"probe")._buffer == b"probe"
        )
    except (AttributeError, TypeError, ValueError):
        return False
    if not is_familiar:
        return False

    def partition_records(fetch_offset: int, tp: Any, records: Any, **options: Any) -> Any:
        aborted = [
            (transaction.first_offset, transaction.producer_id)
            for transaction in options["aborted_transactions"] or ()
        ]
        fetched = read(fetch_offset, records._buffer, aborted)
        if not isinstance(fetched, Fetched):
            return original(fetch_offset, tp, MemoryRecords(fetched), **options)
        return _Whole(tp, fetched, len(records._buffer), options["on_drain"])

    consumer._fetcher.PartitionRecords = partition_records
    return True


class _Whole:
    """Stands in for kafka-python's `PartitionRecords`, and hands out one range for each `take`."""

    def __init__(
        self, topic_partition: Any, first: Fetched, size: int, on_drain: Callable[[Any], None]
    ) -> None:
        self.topic_partition = topic_partition
        self.leader_epoch = first.leader_epoch
        self.bytes_read = size
        self.next_fetch_offset = first.start
        is_news = first.end > first.start or first.fault or first.rest
        self._next: Callable[[], Fetched] | None = (lambda: first) if is_news else None
        self._on_drain: Callable[[Any], None] | None = on_drain

    def __bool__(self) -> bool:
        return self._next is not None

    def take(self, most: int | None = None) -> list[Fetched | None]:
        if self._next is None:
            self.drain()
            return []
        fetched = self._next()
        self.next_fetch_offset = fetched.end
        self.leader_epoch = fetched.leader_epoch
        self._next = fetched.rest
        if fetched.rest:  # filling the poll ends it, so that the rest is read only once this is folded
            padding = [None] * (most - 1) if most else []
            return [replace(fetched, rest=None), *padding]
        self.drain()
        return [fetched]

    def drain(self) -> None:
        on_drain = self._on_drain
        self._next = self._on_drain = None
        if on_drain:
            on_drain(self)


def seek_in_epoch(consumer: Any, topic_partition: TopicPartition, offset: int, leader_epoch: int) -> None:
    """`poll` then raises LogTruncationError unless the log before `offset` is the one that was read."""
    consumer.seek(topic_partition, offset)
    with suppress(AttributeError, TypeError):
        consumer._subscription.seek(topic_partition, OffsetAndMetadata(offset, "", leader_epoch))


def append_batch(
    admin: Any, leader: int, topic_partition: TopicPartition, batch: bytes, seconds: int
) -> int | None:
    """Write a batch, and return its first offset once all replicas have it. None if the internals differ."""
    try:
        topic = ProduceRequest.TopicProduceData
        partition = topic.PartitionProduceData(index=topic_partition.partition, records=batch)
        request = ProduceRequest(
            transactional_id=None,
            acks=-1,
            timeout_ms=seconds * 1000,
            topic_data=[topic(name=topic_partition.topic, partition_data=[partition])],
            max_version=9,  # later ones name a topic by its id
        )
        reply = admin._manager.run(admin._manager.send, request, leader).responses[0].partition_responses[0]
        code, offset = reply.error_code, int(reply.base_offset)
    except (AttributeError, TypeError):
        return None
    if code:
        raise errors.for_code(code)(topic_partition)
    return offset
