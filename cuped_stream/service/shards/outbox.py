"""Sending a source's facts to the ledgers of their units."""

from collections import deque
from collections.abc import Iterator

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.ledger.facts import FactBatch
from cuped_stream.ledger.shuffle_format import (
    ShuffleRecord,
    by_destination,
    join_shuffle_records,
    pack_shuffle_record,
)
from cuped_stream.ledger.stream_ids import with_origin
from cuped_stream.service.coordination.checkpoint import ShardId
from cuped_stream.service.kafka.clients import BATCH_BYTES
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope

_FACTS_IN_A_MESSAGE = 20_000


class Outbox:
    """A source's facts on their way to the shuffle topic.

    Facts wait here until the worker has made sure that their topic was not created anew meanwhile.
    """

    def __init__(self, shard: ShardId, scope: Scope, sender: Sender) -> None:
        self.size = 0
        self._source, self._scope, self._sender = shard.source, scope, sender
        self._origin = scope.origins.get(shard.topic)
        self._records: list[ShuffleRecord] = []

    def add(self, fact_batch: FactBatch, offsets: Ints) -> None:
        if len(offsets):
            self._records.append(ShuffleRecord(self._source, fact_batch, offsets))
            self.size += len(offsets)

    def ship(self) -> dict[int, int]:
        """Send all that waits. Returns the offset that each of the shuffle's partitions has then reached."""
        if not self._records:
            return {}
        topic = self._scope.shuffle
        whole = join_shuffle_records(self._records, self._scope.streams)
        stream_ids = [with_origin(stream_id, self._origin) for stream_id in whole.fact_batch.streams]
        whole = whole._replace(fact_batch=whole.fact_batch._replace(streams=stream_ids))
        self._records, self.size = [], 0
        destinations = by_destination(
            whole.fact_batch.facts, self._scope.streams, self._scope.shuffle_partitions
        )
        queues = {
            partition: deque(self._messages(whole, rows, _FACTS_IN_A_MESSAGE))
            for partition, rows in destinations
        }
        # A ledger ignores offsets below those that it has seen, so no message may overtake another.
        while any(queues.values()):
            for partition, queue in queues.items():
                if queue:
                    self._sender.send(topic, partition, None, queue.popleft())
            self._sender.confirm()
        return {partition: self._sender.ends[TopicPartition(topic, partition)] for partition in queues}

    def _messages(self, whole: ShuffleRecord, rows: Ints, most: int) -> Iterator[bytes]:
        while len(rows):
            part, rows = np.split(rows, [_end_of_message(whole, rows, most)])
            data = pack_shuffle_record(whole.part(part), self._scope.streams)
            if len(data) <= BATCH_BYTES:
                yield data
            else:
                yield from self._messages(whole, part, len(part) // 2)


def _end_of_message(whole: ShuffleRecord, rows: Ints, end: int) -> int:
    """A record that moves has two facts of one stream and offset. Apart, the second would seem a repeat."""
    streams, offsets = whole.fact_batch.facts.stream, whole.offsets
    while end < len(rows):
        last, following = rows[end - 1], rows[end]
        if (streams[last], offsets[last]) != (streams[following], offsets[following]):
            break
        end += 1
    return end
