"""One worker's round: fold what comes, and at each interval checkpoint it and publish."""

import logging
import time
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial

from kafka import TopicPartition

from cuped_stream.monitor.board import Board
from cuped_stream.service.membership import Membership
from cuped_stream.service.publisher import Publisher
from cuped_stream.service.scope import Scope
from cuped_stream.service.session import Session, closed_by
from cuped_stream.service.shards.intake import Entrance
from cuped_stream.service.shards.lanes import Lanes
from cuped_stream.service.shards.ledger import LedgerShard
from cuped_stream.service.shards.shard import Shard
from cuped_stream.service.shards.source import SourceShard
from cuped_stream.service.state.notes import PUBLISHED, Published

log = logging.getLogger(__name__)
_MOST_UNSHIPPED_FACTS = 500_000


class Worker:
    def __init__(self, stack: ExitStack, session: Session, board: Board, started: int) -> None:
        self._session, self._board = session, board
        self._membership = closed_by(stack, Membership(session.clients, session.shared_topics, started))
        self._lanes = closed_by(stack, Lanes(session.clients, session.cluster))
        board.vitals.fetch_path = self._lanes.path
        self._assigned: frozenset[TopicPartition] | None = None
        self._shards: dict[TopicPartition, Shard] = {}
        self._publisher: Publisher | None = None
        self._scope: Scope | None = None
        self._entrance: Entrance | None = None

    @property
    def is_pressed(self) -> bool:
        """Whether the next round should not wait for the interval."""
        unshipped = sum(own.outbox.size for own in self._shards.values() if isinstance(own, SourceShard))
        return unshipped > _MOST_UNSHIPPED_FACTS or self._membership.assignment() != self._assigned

    def feed(self, seconds: float) -> int:
        self._keep_alive()
        return self._lanes.feed(self._shards, seconds)

    def round(self) -> None:
        session = self._session
        session.survey()
        session.catch_up(self._keep_alive)
        self._take_assignment()
        self._checkpoint()
        if self._publisher:
            self._publisher.publish(session.ends)
            session.catch_up(self._keep_alive)
        else:
            self._board.records = session.mirror.records()
        self._board.is_publisher = self._publisher is not None
        self._board.trouble = "Joining the consumer group." if self._assigned is None else None

    def has_published(self, ends: Mapping[TopicPartition, int]) -> bool:
        note = self._session.store.note(PUBLISHED, Published)
        if self._assigned is None or not (note and self._scope and note.definition == self._scope.id):
            return False
        covered = {(topic, partition): offset for topic, partition, offset in note.offsets}
        return all(covered.get(place, -1) >= end for place, end in ends.items())

    def close_shards(self) -> None:
        for shard in self._shards.values():
            shard.close()
        self._shards = {}

    def _keep_alive(self) -> None:
        self._board.heartbeat = time.monotonic()

    def _take_assignment(self) -> None:
        session, assigned, scope = self._session, self._membership.assignment(), self._session.scope()
        if self._scope is None or scope != self._scope:
            if self._scope and scope.generations != self._scope.generations:
                log.info("An experiment was reset.")
                self.close_shards()
            self._scope, self._publisher = scope, None
            self._entrance = Entrance(scope, session.sender, self._board.vitals)
        owned = self._scope.shard_at.keys() & (assigned or ())
        for place in self._shards.keys() - owned:
            self._shards.pop(place).close()
        self._open_shards(self._scope, sorted(owned - self._shards.keys()))
        if TopicPartition(session.cluster.own.shards, 0) not in (assigned or ()):
            self._publisher, self._board.vitals.published_at = None, None
        elif self._publisher is None:
            self._publisher = Publisher(self._scope, session, self._board)
        if assigned != self._assigned:
            self._assigned = assigned
            role = "Publishes the results." if self._publisher else "Another worker publishes."
            log.info("%s", "Lost its place in the group." if assigned is None else f"{_owning(owned)} {role}")

    def _open_shards(self, scope: Scope, places: list[TopicPartition]) -> None:
        session = self._session
        for place, beginning in session.cluster.beginnings(places).items():
            assert self._entrance
            parts = (scope.shard_at[place], scope, session.store, session.sender)
            if place.topic == scope.shuffle:
                self._shards[place] = LedgerShard(*parts)
            else:
                self._shards[place] = source = SourceShard(*parts, self._entrance)
                source.open(beginning, partial(session.cluster.was_read_before, place))
            # Offsets only rise, so an end that was seen before the checkpoint was read proves nothing.
            self._shards[place].meet_log(beginning, self._shards[place].positions[1])
            self._keep_alive()

    def _checkpoint(self) -> None:
        session, shards = self._session, self._shards
        for shard in shards.values():
            shard.adopt()
            shard.settle()
            self._keep_alive()
        session.sender.confirm()  # a rejected row is on its topic before any checkpoint passes it
        for shard in shards.values():
            shard.write()
        session.catch_up(self._keep_alive)
        for shard in shards.values():
            shard.erase_covered()
        session.catch_up(self._keep_alive)
        offsets = {place: shard.positions[0] for place, shard in shards.items()}
        self._membership.commit(offsets)
        self._board.vitals.lag = {place: max(session.ends[place] - at, 0) for place, at in offsets.items()}
        self._board.vitals.checkpointed_at = time.time()


def _owning(places: set[TopicPartition]) -> str:
    topics = sorted({place.topic for place in places})
    lists = (f"{topic} {sorted(own.partition for own in places if own.topic == topic)}" for topic in topics)
    return f"Owns {', '.join(lists) or 'no partition'}."
