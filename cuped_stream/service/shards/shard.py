"""What all shards do: take in whatever state is further on, and replace it with their own."""

import secrets
from abc import ABC, abstractmethod
from typing import NamedTuple

from cuped_stream.common import clock
from cuped_stream.service.coordination.checkpoint import RETIREMENT, Checkpoint, ShardId, pack_checkpoint
from cuped_stream.service.coordination.shared_state import CheckpointVersion, SharedState, checkpoint_name
from cuped_stream.service.kafka.fetched import NO_EPOCH, Fetched
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope
from cuped_stream.state.envelope import NewerFormatError


class Positions(NamedTuple):
    """The offsets from which a shard needs messages. They differ while some of it replays."""

    lowest: int
    highest: int


class Shard(ABC):
    """The state that is folded from one partition."""

    def __init__(self, id: ShardId, scope: Scope, shared_state: SharedState, sender: Sender) -> None:
        self.id = id
        self.state = Checkpoint()
        self._scope, self._shared_state, self._sender = scope, shared_state, sender
        # Kafka keeps each erased key for a day, so a shard has just two, and writes them in turn.
        self._writers = [secrets.token_hex(6) for _ in range(2)]
        self._version_clock = 1
        self._written: CheckpointVersion | None = None
        self._covered: set[CheckpointVersion] = set()
        """The stored checkpoints that `state` includes, but for the one that was written last."""
        self._is_dirty = True
        self._epochs: dict[int, int] = {}

    @property
    @abstractmethod
    def positions(self) -> Positions:
        """Where the poller is to fetch from."""

    @property
    def offset(self) -> int:
        """Up to here, all of it has been folded."""
        return self.positions.lowest

    @abstractmethod
    def fold(self, fetched: Fetched) -> None:
        """Any offset range may come at any time: what has been folded already is skipped."""

    @abstractmethod
    def adjust_to_log(self, beginning: int, end: int) -> None:
        """Adjust to what the partition holds, after a fetch has found its position gone."""

    @abstractmethod
    def adjust_to_truncation(self, offset: int) -> None:
        """Record that from there on, the partition no longer holds what was read."""

    @abstractmethod
    def settle(self) -> None:
        """Bring `state` up to date with all that has been folded."""

    def close(self) -> None:  # noqa: B027
        """Before the worker gives it up."""

    def epoch_at(self, position: int) -> int:
        """The leader epoch of what was read before it."""
        return self._epochs.get(position, NO_EPOCH)

    def adopt(self) -> None:
        """Take in the checkpoints of earlier owners, and of any that still believes it is the owner."""
        versions = self._shared_state.versions.get(self.id, set())
        self._covered &= versions
        for version in sorted(versions - self._covered - {self._written}):
            found = self._shared_state.checkpoint(self.id, version)
            if isinstance(found, NewerFormatError):
                continue  # a later release may need it
            if isinstance(found, Checkpoint):
                self._take(found)
            self._covered.add(version)
            self._is_dirty = True
        if self._written and not isinstance(
            self._shared_state.checkpoint(self.id, self._written), Checkpoint
        ):
            self._is_dirty = True

    def write(self) -> None:
        """Store the state as a checkpoint, if it has changed."""
        if not self._is_dirty:
            return
        self._retire()
        if self._written:
            self._covered.add(self._written)
        for version in self._covered:
            if version.writer not in self._writers:
                self._version_clock = max(self._version_clock, version.clock + 1)
        self._writers.reverse()
        self._written = CheckpointVersion(self._version_clock, self._writers[0])
        self._covered.discard(self._written)
        self._is_dirty = False
        name = checkpoint_name(self.id, self._written)
        self._shared_state.changelog.write(self._sender, name, pack_checkpoint(self.id, self.state))

    def erase_covered(self) -> None:
        """Erase the checkpoints that ours includes. Call it only once `write` has been confirmed."""
        for version in self._covered:
            self._shared_state.changelog.erase(self._sender, checkpoint_name(self.id, version))

    def _take(self, checkpoint: Checkpoint) -> None:
        self.state.take_further(checkpoint)

    def _retire(self) -> None:
        """Drop the accumulators that are final, or that no config has named for days."""
        now, live = clock.now(), self._scope.plan.experiment_of_accumulator
        expired = []
        for accumulator, progress in self.state.progress.items():
            if accumulator in live:
                progress.retired_at = None
            elif not progress.retired_at:
                progress.retired_at = now
            is_final = accumulator in self._scope.roster.final_accumulators
            if is_final or (progress.retired_at and progress.retired_at < now - RETIREMENT):
                expired.append(accumulator)
        self.state.drop(expired)
