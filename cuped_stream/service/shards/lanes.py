"""Feeding the shards: one consumer at their heads, and another for pieces that replay."""

import logging
import time
from collections.abc import Mapping

from kafka import TopicPartition, errors

from cuped_stream.service.clients import Clients
from cuped_stream.service.cluster import Cluster
from cuped_stream.service.fetching import Fetcher
from cuped_stream.service.shards.shard import Shard

log = logging.getLogger(__name__)
_REST_SECONDS = 10


class Lanes:
    def __init__(self, clients: Clients, cluster: Cluster) -> None:
        self._clients, self._cluster = clients, cluster
        self._head = self._new_lane()
        self._replay: Fetcher | None = None
        self._resting: dict[TopicPartition, float] = {}
        """Partitions that cannot be read now, and when to try again."""

    @property
    def path(self) -> str:
        return self._head.path

    def feed(self, shards: Mapping[TopicPartition, Shard], seconds: float) -> int:
        """Wait that long for messages, fold them, and return their bytes."""
        now = time.monotonic()
        positions = {
            place: own.positions for place, own in shards.items() if self._resting.get(place, 0) <= now
        }

        def epoch_at(place: TopicPartition, position: int) -> int:
            return shards[place].epoch_at(position)

        self._head.follow({place: highest for place, (_, highest) in positions.items()}, epoch_at)
        if replaying := {place: low for place, (low, high) in positions.items() if low < high}:
            self._replay = self._replay or self._new_lane()
            self._replay.follow(replaying, epoch_at)
            return self._drain(self._head, shards, 0) + self._drain(self._replay, shards, min(seconds, 0.1))
        if self._replay:
            self._replay.close()
            self._replay = None
        return self._drain(self._head, shards, seconds)

    def close(self) -> None:
        for lane in filter(None, (self._head, self._replay)):
            lane.close()

    def _new_lane(self) -> Fetcher:
        return Fetcher(self._clients.consumer, whole_batches=self._clients.settings.fast_path)

    def _drain(self, lane: Fetcher, shards: Mapping[TopicPartition, Shard], seconds: float) -> int:
        try:
            stretches = lane.poll(seconds)
        except errors.OffsetOutOfRangeError as error:
            for place in error.args[0]:
                self._find_log(shards[place])
            return 0
        except errors.LogTruncationError as error:
            for place, divergence in error.divergent_offsets.items():
                shards[place].meet_rewrite(divergence.offset if divergence else 0)
            return 0
        size = 0
        while stretches:
            place, fetched = stretches.pop(0)
            shards[place].fold(fetched)
            size += fetched.values.nbytes
            if fetched.fault:
                advice = "Nothing past it is counted. Restore the partition from another replica"
                title = shards[place].id.title
                log.error("The batch at offset %d of %s %s. %s.", fetched.end, title, fetched.fault, advice)
                self._resting[place] = time.monotonic() + _REST_SECONDS
        return size

    def _find_log(self, shard: Shard) -> None:
        place = shard.id.place
        end = self._cluster.ends([place])[place]
        shard.meet_log(self._cluster.beginnings([place])[place], end)
        if shard.positions[1] > end:
            self._resting[place] = time.monotonic() + _REST_SECONDS
