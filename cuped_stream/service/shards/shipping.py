"""Sending a source's facts to the ledgers of their units."""

from collections import deque
from collections.abc import Iterator

from cuped_stream.arrays import Ints
from cuped_stream.service.clients import BATCH_BYTES
from cuped_stream.service.scope import Scope
from cuped_stream.service.sender import Sender
from cuped_stream.service.state.checkpoint import ShardId
from cuped_stream.units.facts import Shipment
from cuped_stream.units.stored import Parcel, by_destination, join_parcels, pack_parcel

_FACTS_IN_A_MESSAGE = 20_000


class Outbox:
    """Facts wait here until the worker has made sure that their topic was not created anew meanwhile."""

    def __init__(self, source: ShardId, scope: Scope, sender: Sender) -> None:
        self.size = 0
        self._source, self._scope, self._sender = source[:3], scope, sender
        self._parcels: list[Parcel] = []

    def add(self, shipment: Shipment, offsets: Ints) -> None:
        if len(offsets):
            self._parcels.append(Parcel(self._source, shipment, offsets))
            self.size += len(offsets)

    def ship(self) -> dict[int, int]:
        """Returns the offset that each of the shuffle's partitions has then reached."""
        if not self._parcels:
            return {}
        whole, topic = join_parcels(self._parcels, self._scope.streams), self._scope.shuffle
        self._parcels, self.size = [], 0
        destinations = by_destination(whole.shipment.facts.unit, self._scope.shuffle_partitions)
        queues = {partition: deque(self._messages(whole, rows)) for partition, rows in destinations}
        # A ledger takes whatever lies before its mark for a repeat, so no message may overtake another.
        while any(queues.values()):
            for partition, queue in queues.items():
                if queue:
                    self._sender.send(topic, partition, None, queue.popleft())
            self._sender.confirm()
        return {partition: self._sender.ends[topic, partition] for partition in queues}

    def _messages(self, whole: Parcel, rows: Ints) -> Iterator[bytes]:
        for start in range(0, len(rows), _FACTS_IN_A_MESSAGE):
            part = rows[start : start + _FACTS_IN_A_MESSAGE]
            data = pack_parcel(whole.part(part), self._scope.streams)
            if len(data) <= BATCH_BYTES:
                yield data
            else:
                yield from self._messages(whole, part[: len(part) // 2])
                yield from self._messages(whole, part[len(part) // 2 :])
