"""A look at the input topics that leaves no trace: no group, no commit."""

import time
from contextlib import ExitStack
from typing import NamedTuple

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


def sample_topics(settings: Kafka, messages: int) -> list[SampledRange]:
    """About that many, from both ends of each partition: exposures and outcomes often lie far apart."""
    clients = Clients(settings)
    with ExitStack() as stack, clients.explaining():
        cluster = closed_by(stack, Cluster(clients))
        topic_partitions = partitions_of(cluster.require(settings.topics))
        beginnings, ends = cluster.beginnings(topic_partitions), cluster.ends(topic_partitions)
        each = max(messages // (2 * len(topic_partitions)), 1)
        oldest = {
            topic_partition: range(
                beginnings[topic_partition], min(beginnings[topic_partition] + each, ends[topic_partition])
            )
            for topic_partition in topic_partitions
        }
        newest = {
            topic_partition: range(
                max(ends[topic_partition] - each, oldest[topic_partition].stop), ends[topic_partition]
            )
            for topic_partition in topic_partitions
        }
        fetcher = closed_by(stack, Fetcher(clients.consumer, whole_batches=settings.fast_path))
        return [*_read(fetcher, oldest), *_read(fetcher, newest)]


def _read(fetcher: Fetcher, wanted: dict[TopicPartition, range]) -> list[SampledRange]:
    ranges, deadline = [], time.monotonic() + TIMEOUT_SECONDS
    positions = {topic_partition: offsets.start for topic_partition, offsets in wanted.items()}
    while time.monotonic() < deadline and (
        positions := {
            topic_partition: at
            for topic_partition, at in positions.items()
            if at < wanted[topic_partition].stop
        }
    ):
        fetcher.follow(positions)
        for topic_partition, fetched in fetcher.poll(0.5):
            part = fetched.between(fetched.start, wanted[topic_partition].stop)
            ranges.append(SampledRange(topic_partition, part.offsets, part.values))
        positions = fetcher.positions
    return ranges
