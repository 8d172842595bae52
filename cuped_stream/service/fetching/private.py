"""All that relies on kafka-python's private API: making its consumer hand over whole responses.

The consumer spends its time on an object for each record. It builds those in `PartitionRecords`, which
is replaced here. Fetching, retries, leader changes and positions stay its own.
"""

import inspect
from collections.abc import Callable
from typing import Any

from kafka.record import MemoryRecords

from cuped_stream.service.fetching.batches import BatchReader, is_current_format
from cuped_stream.service.fetching.compression import Unpacker
from cuped_stream.service.fetching.fetched import Fetched

_PARAMETERS = [
    *("fetch_offset", "tp", "records", "key_deserializer", "value_deserializer", "check_crcs"),
    *("isolation_level", "aborted_transactions", "metric_aggregator", "on_drain"),
]


def hand_over_whole_batches(consumer: Any, *, with_keys: bool) -> bool:
    """From now on `poll` gives `Fetched` in place of records. False if the internals are not as expected."""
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
    unpacker = Unpacker()

    def partition_records(fetch_offset: int, tp: Any, records: Any, **options: Any) -> Any:
        if not is_current_format(records._buffer):
            return original(fetch_offset, tp, records, **options)
        aborted = [(own.first_offset, own.producer_id) for own in options["aborted_transactions"] or ()]
        reader = BatchReader(fetch_offset, aborted, unpacker)
        fetched = reader.read(records._buffer, with_keys=with_keys)
        return _Whole(tp, fetched, reader.leader_epoch, len(records._buffer), options["on_drain"])

    consumer._fetcher.PartitionRecords = partition_records
    return True


class _Whole:
    def __init__(
        self, place: Any, fetched: Fetched, leader_epoch: int, size: int, on_drain: Callable[[Any], None]
    ) -> None:
        self.topic_partition, self.leader_epoch, self.bytes_read = place, leader_epoch, size
        self.next_fetch_offset = fetched.start
        self._left = [fetched] if fetched.end > fetched.start or fetched.fault else []
        self._on_drain: Callable[[Any], None] | None = on_drain

    def __bool__(self) -> bool:
        return bool(self._left)

    def take(self, _most: int | None = None) -> list[Fetched]:
        taken = self._left
        if taken:
            self.next_fetch_offset = taken[0].end
        self.drain()
        return taken

    def drain(self) -> None:
        self._left, on_drain, self._on_drain = [], self._on_drain, None
        if on_drain:
            on_drain(self)
