"""Following partitions from given offsets, with no consumer group."""

import time
from collections.abc import Callable, Iterator, Mapping
from itertools import groupby
from typing import Any

from kafka import errors

from cuped_stream.service.kafka.clients import native
from cuped_stream.service.kafka.fetched import NO_EPOCH, Fetched
from cuped_stream.service.kafka.fetching.batch_headers import is_current_format
from cuped_stream.service.kafka.fetching.batches import BatchReader
from cuped_stream.service.kafka.fetching.bounds import within_limit
from cuped_stream.service.kafka.fetching.compression import Unpacker
from cuped_stream.service.kafka.partitions import OutOfRangeError, TopicPartition, TruncatedError
from cuped_stream.service.kafka.private import hand_over_whole_batches, seek_in_epoch
from cuped_stream.service.kafka.receiving import receive_with_fewer_copies

_RECORDS_AT_ONCE, _RANGES_AT_ONCE = 50_000, 2000
_STEP_MS = 200
_STEPPING_SECONDS = 2


class Fetcher:
    """Reads partitions from given offsets, as ranges of columns."""

    def __init__(self, connect: Callable[..., Any], *, whole_batches: bool, with_keys: bool = False) -> None:
        """`connect` makes a consumer, and takes further options for it."""
        self.positions: dict[TopicPartition, int] = {}
        self._connect, self._whole_batches, self._with_keys = connect, whole_batches, with_keys
        self._unpacker = Unpacker()
        self._open()

    @property
    def path(self) -> str:
        return "batches" if self._whole_batches else "records"

    def follow(
        self,
        positions: Mapping[TopicPartition, int],
        epoch_at: Callable[[TopicPartition, int], int] = lambda *_: NO_EPOCH,
    ) -> None:
        if positions == self.positions:
            return
        if positions.keys() != self.positions.keys():
            self._consumer.assign(list(map(native, positions)))
        self.positions = dict(positions)
        for topic_partition, offset in positions.items():
            seek_in_epoch(self._consumer, native(topic_partition), offset, epoch_at(topic_partition, offset))

    def poll(self, seconds: float) -> list[tuple[TopicPartition, Fetched]]:
        if not self.positions:
            time.sleep(seconds)
            return []
        most = _RANGES_AT_ONCE if self._whole_batches else _RECORDS_AT_ONCE
        try:
            polled = self._consumer.poll(seconds * 1000, max_records=most)
            return [
                (topic_partition, fetched)
                for topic_partition in self.positions
                for fetched in self._ranges(topic_partition, polled.get(topic_partition, []))
            ]
        except errors.OffsetOutOfRangeError as error:
            raise OutOfRangeError(list(map(TopicPartition._make, error.args[0]))) from error
        except errors.LogTruncationError as error:
            self.positions = {}  # the next `follow` seeks anew, or the same error would come again
            diverging_at = {
                TopicPartition(*topic_partition): divergence.offset if divergence else 0
                for topic_partition, divergence in error.divergent_offsets.items()
            }
            raise TruncatedError(diverging_at) from error
        except RuntimeError:
            if self._whole_batches:
                raise
            self._pass_empty_markers()
            return []

    def close(self) -> None:
        self._consumer.close(timeout_ms=1000)

    def _open(self) -> None:
        self._consumer = self._connect()
        self._whole_batches &= hand_over_whole_batches(self._consumer, self._read)
        if self._whole_batches:
            receive_with_fewer_copies(self._consumer)

    def _read(self, start: int, data: bytes, aborted: list[tuple[int, int]]) -> Fetched | bytes:
        if not (self._whole_batches and is_current_format(data)):
            return within_limit(start, data, aborted, self._unpacker)
        return BatchReader(start, aborted, self._unpacker).read(data, with_keys=self._with_keys)

    def _ranges(self, topic_partition: TopicPartition, polled: list[Any]) -> Iterator[Fetched]:
        """What a poll gave, as ranges. Batches from before Kafka 0.11 always come as records."""
        for is_range, run in groupby(filter(None, polled), lambda given: isinstance(given, Fetched)):
            if is_range:
                ranges = list(run)
            else:
                records = list(run)
                ranges = [
                    Fetched.of_messages(self.positions[topic_partition], records[-1].offset + 1, records)
                ]
            self.positions[topic_partition] = ranges[-1].end
            yield from ranges
        if not self._whole_batches:
            start = self.positions[topic_partition]
            end = self._consumer.position(native(topic_partition), timeout_ms=_STEP_MS)
            if end is not None and end > start:  # it has passed transaction markers
                self.positions[topic_partition] = end
                yield Fetched.of_messages(start, end, [])

    def _pass_empty_markers(self) -> None:
        """Compaction leaves empty control batches, on which kafka-python's own reader raises."""
        self.close()
        ahead = {
            native(topic_partition): self._first_readable(native(topic_partition), at)
            for topic_partition, at in self.positions.items()
        }
        self._open()
        self._consumer.assign(list(ahead))
        # `positions` stays, so that the next range covers what was passed.
        for topic_partition, offset in ahead.items():
            self._consumer.seek(topic_partition, offset)

    def _first_readable(self, topic_partition: TopicPartition, offset: int) -> int:
        """Fetching one batch at a time, an error can only mean that no message is at the position."""
        deadline = time.monotonic() + _STEPPING_SECONDS
        while time.monotonic() < deadline:
            consumer = self._connect(max_partition_fetch_bytes=1)
            hand_over_whole_batches(consumer, self._read)
            try:
                consumer.assign([topic_partition])
                consumer.seek(topic_partition, offset)
                is_at_end = offset >= consumer.end_offsets([topic_partition])[topic_partition]
                messages = None if is_at_end else consumer.poll(_STEPPING_SECONDS * 1000).get(topic_partition)
                if not messages:
                    return int(consumer.position(topic_partition, timeout_ms=_STEP_MS))
                return int(messages[0].start if isinstance(messages[0], Fetched) else messages[0].offset)
            except RuntimeError:
                offset = consumer.position(topic_partition, timeout_ms=_STEP_MS) + 1
            finally:
                consumer.close(timeout_ms=1000)
        return offset
