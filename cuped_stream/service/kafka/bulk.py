"""Writing many records that do no harm when they arrive twice, such as results."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

from kafka import errors
from kafka.record import MemoryRecordsBuilder

from cuped_stream.service.kafka.clients import BATCH_BYTES, TIMEOUT_SECONDS
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.private import append_batch
from cuped_stream.service.kafka.sender import Sender

Message = tuple[bytes, bytes | None]
_FEWEST_FOR_BATCHES = 500
_MOST_QUEUED_BYTES = 8 << 20


def write_all(
    cluster: Cluster, sender: Sender, topic_partition: TopicPartition, messages: Sequence[Message]
) -> None:
    """The producer costs several times what a record's encoding does, so it gets only a few, or retries."""
    if len(messages) < _FEWEST_FOR_BATCHES or not _append(cluster, sender, topic_partition, messages):
        for key, value in messages:
            sender.send(topic_partition.topic, topic_partition.partition, key, value)
        sender.confirm()


def _append(
    cluster: Cluster, sender: Sender, topic_partition: TopicPartition, messages: Sequence[Message]
) -> bool:
    """Send whole batches straight to the leader. False if some may not have arrived."""
    try:
        leader = cluster.leader_of(topic_partition)
        for batch in _batches(messages):
            offset = append_batch(cluster.admin, leader, topic_partition, batch.buffer(), TIMEOUT_SECONDS)
            if offset is None:
                return False
            sender.ends[topic_partition] = offset + batch.next_offset()
    except errors.KafkaError:
        return False
    return True


def _batches(messages: Sequence[Message]) -> Iterator[MemoryRecordsBuilder]:
    now, index = time.time_ns() // 1_000_000, 0
    while index < len(messages):
        batch = MemoryRecordsBuilder(magic=2, compression_type=0, batch_size=BATCH_BYTES)
        while index < len(messages) and batch.append(now, *messages[index]):
            index += 1
        batch.close()
        yield batch


class BulkQueue:
    """Records for one partition, which wait until there are enough for `write_all`, or until `flush`."""

    def __init__(self, cluster: Cluster, sender: Sender, topic_partition: TopicPartition) -> None:
        self.topic = topic_partition.topic
        self._write = partial(write_all, cluster, sender, topic_partition)
        self._messages: list[Message] = []
        self._bytes = 0

    def add(self, key: bytes, value: bytes) -> None:
        self._messages.append((key, value))
        self._bytes += len(value)
        if self._bytes >= _MOST_QUEUED_BYTES:
            self.flush()

    def flush(self) -> None:
        """Raises unless the broker has them all."""
        if self._messages:
            self._write(self._messages)
        self._messages, self._bytes = [], 0
