"""A look at the input topics that leaves no trace: no group, no commit."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Ints
from cuped_stream.config.kafka import Kafka
from cuped_stream.service.kafka.clients import TIMEOUT_SECONDS, Clients, closed_by
from cuped_stream.service.kafka.cluster import Cluster, partitions_of
from cuped_stream.service.kafka.fetching.fetcher import Fetcher
from cuped_stream.service.kafka.partitions import TopicPartition


class SampledRange(NamedTuple):
    """Some consecutive messages of one partition."""

    topic_partition: TopicPartition
    offsets: Ints
    values: "pa.Array"


class SampledTopic(NamedTuple):
    """All the sampled messages of one topic."""

    topic: str
    partitions: Ints
    offsets: Ints
    values: "pa.Array"

    @property
    def is_whole(self) -> bool:
        """Whether no partition has a gap between its two ends."""
        order = np.lexsort((self.offsets, self.partitions))
        is_next = np.diff(self.offsets[order]) == 1
        return bool((is_next | (np.diff(self.partitions[order]) != 0)).all())

    def locate(self, row: int) -> str:
        return f"topic {self.topic!r}, partition {self.partitions[row]}, offset {self.offsets[row]}"


def sample_each_topic(settings: Kafka, topics: Sequence[str], messages: int) -> Iterator[SampledTopic]:
    """As `sample_topics`, with an equal share for each topic. Empty ones are left out."""
    for topic in topics:
        ranges = sample_topics(settings.model_copy(update={"topics": (topic,)}), messages // len(topics))
        if ranges := [sampled for sampled in ranges if len(sampled.offsets)]:
            partitions = [np.full(len(sampled.offsets), sampled.topic_partition[1]) for sampled in ranges]
            offsets = np.concatenate([sampled.offsets for sampled in ranges])
            values = pa.concat_arrays([sampled.values for sampled in ranges])
            yield SampledTopic(topic, np.concatenate(partitions), offsets, values)


def sample_topics(settings: Kafka, messages: int) -> list[SampledRange]:
    """About that many, from both ends of each partition: exposures and outcomes often lie far apart."""
    clients = Clients(settings)
    with ExitStack() as stack, clients.explaining():
        cluster = closed_by(stack, Cluster(clients))
        topic_partitions = partitions_of(cluster.require(settings.topics))
        beginnings, ends = cluster.beginnings(topic_partitions), cluster.ends(topic_partitions)
        per_end = max(messages // (2 * len(topic_partitions)), 1)
        oldest, newest = {}, {}
        for topic_partition in topic_partitions:
            beginning, end = beginnings[topic_partition], ends[topic_partition]
            oldest_end = min(beginning + per_end, end)
            oldest[topic_partition] = range(beginning, oldest_end)
            newest[topic_partition] = range(max(end - per_end, oldest_end), end)
        fetcher = closed_by(stack, Fetcher(clients.consumer, whole_batches=settings.fast_path))
        return [*_read(fetcher, oldest), *_read(fetcher, newest)]


def _read(fetcher: Fetcher, wanted: dict[TopicPartition, range]) -> list[SampledRange]:
    ranges, deadline = [], time.monotonic() + TIMEOUT_SECONDS
    positions = {topic_partition: offsets.start for topic_partition, offsets in wanted.items()}
    while time.monotonic() < deadline:
        unfinished = {
            topic_partition: offset
            for topic_partition, offset in positions.items()
            if offset < wanted[topic_partition].stop
        }
        if not unfinished:
            break
        fetcher.follow(unfinished)
        for topic_partition, fetched in fetcher.poll(0.5):
            part = fetched.between(fetched.start, wanted[topic_partition].stop)
            ranges.append(SampledRange(topic_partition, part.offsets, part.values))
        positions = fetcher.positions
    return ranges
