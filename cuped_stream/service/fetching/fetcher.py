"""Messages from a consumer, as columns."""

from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.arrays import Ints


class Fetched(NamedTuple):
    """A stretch of one partition, in order. It may hold no message, where only markers were passed."""

    topic: str
    partition: int
    offsets: Ints
    arrivals: Ints
    """The messages' timestamps, in microseconds."""
    values: Any
    """An Arrow binary array."""
    next_offset: int
    """All before this offset has been handed over, or is not for consumers."""


class Fetcher:
    """Polls a consumer whose partitions are assigned by hand."""

    def __init__(self, consumer: Any, *, whole_batches: bool = True) -> None:
        self._consumer = consumer
        self.path = "records"

    def poll(self, timeout_ms: int) -> list[Fetched]:
        return [
            Fetched(
                place.topic,
                place.partition,
                np.array([message.offset for message in messages], dtype=np.int64),
                np.array([message.timestamp * 1000 for message in messages], dtype=np.int64),
                pa.array([message.value for message in messages], pa.binary()),
                messages[-1].offset + 1,
            )
            for place, messages in self._consumer.poll(timeout_ms, max_records=50_000).items()
        ]
