"""Feeding the shards: one consumer at their heads, and another for accumulators that replay."""

import logging
import time
from collections.abc import Mapping
from typing import NamedTuple

from cuped_stream.errors import RegistryError
from cuped_stream.service.kafka.clients import Clients
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import OutOfRangeError, TopicPartition, TruncatedError
from cuped_stream.service.shards.shard import Shard

log = logging.getLogger(__name__)
_REST_SECONDS = 10
_SCHEMA_RETRY_SECONDS = 0.2
# A first look-up takes a moment, which is no reason to be taken out of service.
_SCHEMA_GRACE_SECONDS = 2


class _Wait(NamedTuple):
    """Messages whose schema cannot be had yet. Their partition fetches no more until they are folded."""

    fetched: Fetched
    since: float
    cause: str


class Poller:
    """Fetches what each shard needs next, and hands it over."""

    def __init__(self, clients: Clients, cluster: Cluster) -> None:
        self._clients, self._cluster = clients, cluster
        self._head = self._new_fetcher()
        self._replay: Fetcher | None = None
        self._resting: dict[TopicPartition, float] = {}
        """Partitions that cannot be read now, and when to try again."""
        self._waiting: dict[TopicPartition, _Wait] = {}
        self.trouble: str | None = None
        """Why a partition is held up by the schema registry, if one is."""

    @property
    def path(self) -> str:
        return self._head.path

    def feed(self, shards: Mapping[TopicPartition, Shard], seconds: float) -> int:
        """Wait that long for messages, fold them, and return their bytes."""
        self._retry_waiting(shards)
        if self._waiting:
            seconds = min(seconds, _SCHEMA_RETRY_SECONDS)
        now = time.monotonic()
        heads, replaying = {}, {}
        for topic_partition, shard in shards.items():
            if self._resting.get(topic_partition, 0) > now or topic_partition in self._waiting:
                continue
            lowest, highest = shard.positions
            heads[topic_partition] = highest
            if lowest < highest:
                replaying[topic_partition] = lowest

        def epoch_at(topic_partition: TopicPartition, position: int) -> int:
            return shards[topic_partition].epoch_at(position)

        self._head.follow(heads, epoch_at)
        if replaying:
            self._replay = self._replay or self._new_fetcher()
            self._replay.follow(replaying, epoch_at)
            return self._drain(self._head, shards, 0) + self._drain(self._replay, shards, min(seconds, 0.1))
        if self._replay:
            self._replay.close()
            self._replay = None
        return self._drain(self._head, shards, seconds)

    def close(self) -> None:
        for fetcher in filter(None, (self._head, self._replay)):
            fetcher.close()

    def _new_fetcher(self) -> Fetcher:
        return Fetcher(self._clients.consumer, whole_batches=self._clients.settings.fast_path)

    def _drain(self, fetcher: Fetcher, shards: Mapping[TopicPartition, Shard], seconds: float) -> int:
        try:
            ranges = fetcher.poll(seconds)
        except OutOfRangeError as error:
            for topic_partition in error.topic_partitions:
                self._find_log(shards[topic_partition])
            return 0
        except TruncatedError as error:
            for topic_partition, offset in error.diverging_at.items():
                shards[topic_partition].adjust_to_truncation(offset)
            return 0
        size = 0
        while ranges:
            topic_partition, fetched = ranges.pop(0)
            if topic_partition not in self._waiting:
                self._fold(shards[topic_partition], fetched, time.monotonic())
            size += fetched.values.nbytes
            if fetched.fault:
                advice = "Nothing past it is counted. Restore the partition from another replica"
                title = shards[topic_partition].id.title
                log.error("The batch at offset %d of %s %s. %s.", fetched.end, title, fetched.fault, advice)
                self._resting[topic_partition] = time.monotonic() + _REST_SECONDS
        return size

    def _fold(self, shard: Shard, fetched: Fetched, since: float) -> None:
        try:
            shard.fold(fetched)
        except RegistryError as error:
            self._waiting[shard.id.topic_partition] = _Wait(fetched, since, str(error))

    def _retry_waiting(self, shards: Mapping[TopicPartition, Shard]) -> None:
        waiting, self._waiting = self._waiting, {}
        for topic_partition in waiting.keys() & shards.keys():
            wait = waiting[topic_partition]
            self._fold(shards[topic_partition], wait.fetched, wait.since)
        overdue = time.monotonic() - _SCHEMA_GRACE_SECONDS
        causes = [wait.cause for wait in self._waiting.values() if wait.since < overdue]
        trouble = f"{causes[0]} Messages that need it wait, and none is lost." if causes else None
        if trouble and trouble != self.trouble:
            log.warning("%s", trouble)
        elif self.trouble and not trouble:
            log.info("No partition waits for a schema now.")
        self.trouble = trouble

    def _find_log(self, shard: Shard) -> None:
        """Tell a shard whose position is gone what its partition holds."""
        topic_partition = shard.id.topic_partition
        end = self._cluster.ends([topic_partition])[topic_partition]
        shard.adjust_to_log(self._cluster.beginnings([topic_partition])[topic_partition], end)
        if shard.positions.highest > end:
            self._resting[topic_partition] = time.monotonic() + _REST_SECONDS
