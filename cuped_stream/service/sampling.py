"""A look at the input topics that leaves no trace: no group, no commit."""

import time
from contextlib import ExitStack
from typing import NamedTuple

import pyarrow as pa
from kafka import TopicPartition

from cuped_stream.arrays import Ints
from cuped_stream.config.sections import Kafka
from cuped_stream.service.clients import TIMEOUT_SECONDS, Clients
from cuped_stream.service.cluster import Cluster, places_of
from cuped_stream.service.fetching import Fetcher
from cuped_stream.service.session import closed_by


class Stretch(NamedTuple):
    place: TopicPartition
    offsets: Ints
    values: "pa.Array"


def sample_topics(settings: Kafka, messages: int) -> list[Stretch]:
    """About that many, from both ends of each partition: exposures and outcomes often lie far apart."""
    clients = Clients(settings)
    with ExitStack() as stack, clients.explaining():
        cluster = closed_by(stack, Cluster(clients))
        places = places_of(cluster.require(settings.topics))
        beginnings, ends = cluster.beginnings(places), cluster.ends(places)
        each = max(messages // (2 * len(places)), 1)
        oldest = {own: range(beginnings[own], min(beginnings[own] + each, ends[own])) for own in places}
        newest = {own: range(max(ends[own] - each, oldest[own].stop), ends[own]) for own in places}
        fetcher = closed_by(stack, Fetcher(clients.consumer, whole_batches=settings.fast_path))
        return [*_read(fetcher, oldest), *_read(fetcher, newest)]


def _read(fetcher: Fetcher, wanted: dict[TopicPartition, range]) -> list[Stretch]:
    stretches, deadline = [], time.monotonic() + TIMEOUT_SECONDS
    positions = {place: offsets.start for place, offsets in wanted.items()}
    while time.monotonic() < deadline and (
        positions := {place: at for place, at in positions.items() if at < wanted[place].stop}
    ):
        fetcher.follow(positions)
        for place, fetched in fetcher.poll(0.5):
            part = fetched.between(fetched.start, wanted[place].stop)
            stretches.append(Stretch(place, part.offsets, part.values))
        positions = fetcher.positions
    return stretches
