"""Deleting the head of a shuffle partition, once nearly all of its facts have expired.

Kafka can delete only a prefix, and a few facts in it may still be needed, such as those dated far ahead.
They are carried in an entry of the shards topic, with the offsets that tell repeats, before it goes.
"""

import logging
import secrets
from collections import ChainMap, defaultdict
from collections.abc import Mapping

import numpy as np

from cuped_stream.common.arrays import Bools
from cuped_stream.errors import FormatError
from cuped_stream.ledger.disk_format import LedgerPosition
from cuped_stream.ledger.facts import concern
from cuped_stream.ledger.shuffle_format import ShuffleRecord, pack_carried, unpack_shuffle_record
from cuped_stream.ledger.stream_ids import without_origin
from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service.coordination.checkpoint import ShardId
from cuped_stream.service.coordination.control_records import pack_control_record
from cuped_stream.service.coordination.lifecycle_records import Trimmed
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.deleting import delete_before
from cuped_stream.service.kafka.fetched import Fetched
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.repeats import next_offsets_of, position_of, without_repeats

log = logging.getLogger(__name__)
MOST_CARRIED = 100_000
_MOST_CARRIED_FOR_EACH_EXPIRED = 4
_MOST_RECORDS_IN_VAIN = 2000


class Trim:
    """One pass over the head of a partition, to find how much of it can go."""

    def __init__(
        self, shard: ShardId, scope: Scope, shared_state: SharedState, cutoffs: Mapping[str, int], end: int
    ) -> None:
        self._shard, self._scope, self._shared_state = shard, scope, shared_state
        self._cutoffs, self._end = cutoffs, end
        self._replaced = shared_state.trimmed_names(shard)
        base = shared_state.trimmed(shard) or Trimmed(LedgerPosition(0, [], None), [], {})
        self._base_offset = base.position.offset
        self.offset = self._base_offset
        """How far the pass has read."""
        self._cut = self._base_offset
        """The records before this can go, once their facts in `_carried` are stored."""
        carried = [unpack_shuffle_record(data, scope.streams) for data in base.carried]
        self._carried = [self._still_needed(record) for record in carried]
        self._has_shrunk = _size(self._carried) < _size(carried)
        self._next_offsets = ChainMap({}, next_offsets_of(base.position))
        """The first map is of the records past the cut, which may yet stay on the topic."""
        self._past_cut: list[ShuffleRecord] = []
        self._room = MOST_CARRIED - _size(self._carried)
        self._expired_facts = self._needed_facts = 0
        self._is_stopped = False

    @property
    def is_done(self) -> bool:
        return self._is_stopped or self.offset >= self._end

    def stop(self) -> None:
        self._is_stopped = True

    def fold(self, fetched: Fetched) -> None:
        if self.is_done or not fetched.start <= self.offset < fetched.end:
            return
        messages = fetched.between(self.offset, min(fetched.end, self._end))
        for offset, value in zip(messages.offsets.tolist(), messages.values.to_pylist(), strict=True):
            try:
                record = unpack_shuffle_record(value or b"", self._scope.streams)
            except FormatError:
                self.stop()  # nobody knows what it holds
                return
            needed = self._still_needed(without_repeats(record, self._next_offsets))
            expired = int(self._has_expired(record).sum())
            self._past_cut.append(needed)
            self._expired_facts += expired
            self._needed_facts += len(needed.offsets)
            if self._needed_facts > self._room or len(self._past_cut) > _MOST_RECORDS_IN_VAIN:
                self.stop()
                return
            if expired and self._needed_facts <= _MOST_CARRIED_FOR_EACH_EXPIRED * self._expired_facts:
                self._cut_at(offset + 1)
        self.offset = messages.end

    def finish(self, cluster: Cluster, sender: Sender) -> None:
        """Store what stands for the head, and only then delete the head."""
        changelog, shard = self._shared_state.changelog, self._shard
        if self._cut > self._base_offset or self._has_shrunk:
            by_topic = defaultdict(list)
            for record in self._carried:
                topic, _, _ = record.source
                by_topic[topic].append(record)
            carried = [
                pack_carried(records, self._scope.streams) for records in by_topic.values() if _size(records)
            ]
            position = position_of(self._cut, self._next_offsets.parents, None)
            data = pack_control_record(Trimmed(position, carried, dict(self._cutoffs)))
            name = ("trimmed", shard.topic_id, shard.partition, self._cut, secrets.token_hex(6))
            changelog.write(sender, name, data)
            sender.confirm()
            for replaced in self._replaced:
                changelog.erase(sender, replaced)
        # A worker may have died between storing its cut and deleting, so this does not depend on a new cut.
        if self._cut <= cluster.beginnings([shard.topic_partition])[shard.topic_partition]:
            return
        if refusal := delete_before(cluster, shard.topic_partition, self._cut):
            log.warning("Expired events stay in %s (%s). Grant DELETE on that topic.", shard.title, refusal)

    def _cut_at(self, offset: int) -> None:
        recent, settled = self._next_offsets.maps
        settled.update(recent)
        recent.clear()
        self._carried += [record for record in self._past_cut if len(record.offsets)]
        self._cut = offset
        self._past_cut = []

    def _still_needed(self, record: ShuffleRecord) -> ShuffleRecord:
        is_forgotten = concern(
            record.fact_batch.facts, record.fact_batch.streams, self._scope.roster.forgotten
        )
        return record.part(~(self._has_expired(record) | is_forgotten))

    def _has_expired(self, record: ShuffleRecord) -> Bools:
        facts, streams = record.fact_batch.facts, record.fact_batch.streams
        cutoffs = np.array(
            [self._cutoffs.get(without_origin(stream), EARLIEST) for stream in streams], np.int64
        )
        return facts.time < cutoffs.take(facts.stream)


def _size(records: list[ShuffleRecord]) -> int:
    return sum(len(record.offsets) for record in records)
