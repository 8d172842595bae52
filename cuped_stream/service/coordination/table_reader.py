"""Keeping up with the two compacted topics."""

import time
from collections.abc import Callable, Mapping
from functools import partial

from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import TIMEOUT_SECONDS, Clients
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import TopicPartition

Absorb = Callable[[bytes | None, bytes | None], None]


class TableReader:
    """Reads compacted topics from their start, and keeps up with them."""

    def __init__(self, clients: Clients, cluster: Cluster, absorbers: Mapping[str, Absorb]) -> None:
        """Hands each key and value of a topic's first partition to its absorber."""
        self.topic_partitions = [TopicPartition(topic, 0) for topic in absorbers]
        self._absorbers = absorbers
        beginnings = cluster.beginnings(self.topic_partitions)
        # It is polled only when there is something to read, so a fetch need never wait.
        connect = partial(clients.consumer, fetch_max_wait_ms=5)
        self._fetcher = Fetcher(connect, whole_batches=clients.settings.fast_path, with_keys=True)
        self._fetcher.follow(beginnings)

    def read_to(
        self, ends: Mapping[TopicPartition, int], keep_alive: Callable[[], None] = lambda: None
    ) -> None:
        """Done when the position reaches the end: the last offsets need not hold a message."""
        deadline = time.monotonic() + TIMEOUT_SECONDS
        while behind := self._short_of(ends):
            if time.monotonic() > deadline:
                raise BrokerError(f"Topic {behind[0].topic!r} cannot be read to its end. Check the broker.")
            for topic_partition, fetched in self._fetcher.poll(0.2):
                for key, value in zip(fetched.keys.to_pylist(), fetched.values.to_pylist(), strict=True):
                    self._absorbers[topic_partition.topic](key, value)
                if fetched.fault:
                    raise BrokerError(
                        f"The batch at offset {fetched.end} of topic {topic_partition.topic!r} "
                        f"{fetched.fault}. Restore the partition from another replica."
                    )
                deadline = time.monotonic() + TIMEOUT_SECONDS
            keep_alive()

    def close(self) -> None:
        self._fetcher.close()

    def _short_of(self, ends: Mapping[TopicPartition, int]) -> list[TopicPartition]:
        positions = self._fetcher.positions
        return [partition for partition, position in positions.items() if position < ends.get(partition, 0)]
