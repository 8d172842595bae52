"""The entries of the shards topic, each decoded when it is first asked for."""

import logging
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

from cuped_stream.errors import FormatError
from cuped_stream.results.history import History, unpack_points
from cuped_stream.service.coordination.changelog import Changelog, Name
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId, unpack_checkpoint
from cuped_stream.service.coordination.control_records import CLOCK, Clock, Reset, unpack_control_record
from cuped_stream.service.coordination.lifecycle_records import (
    Final,
    Retention,
    Trimmed,
    retention_name,
    unpack_final,
)
from cuped_stream.state.named_shards import NamedShard, unpack_shards

T = TypeVar("T")
log = logging.getLogger(__name__)
_KINDS_THAT_CHANGE_RESULTS = ("shard", "snapshot", "reset", "retention", "clock")


class CheckpointVersion(NamedTuple):
    """Sets a checkpoint's key apart from all others, so that no writer can replace another's record."""

    clock: int
    """One more than that of any checkpoint that it covers."""
    writer: str


def checkpoint_name(shard: ShardId, version: CheckpointVersion) -> Name:
    return ("shard", *shard, *version)


class SharedState:
    """The checkpoints, snapshots and control records on the shards topic."""

    def __init__(self, changelog: Changelog, history: History | None = None) -> None:
        self.changelog = changelog
        self.versions: defaultdict[ShardId, set[CheckpointVersion]] = defaultdict(set)
        """Those of each shard's whole checkpoints, readable or not."""
        self.revisions: defaultdict[str, set[int]] = defaultdict(set)
        """Those of each published snapshot."""
        self.generations: dict[str, int] = {}
        self.version = 0
        """Rises whenever something changes that the results depend on."""
        self.roster_version = 0
        """Rises whenever an experiment is discovered, ends or becomes final, or units are forgotten."""
        self.readings = 0
        """How often the end of the topic has been looked up anew, and read to."""
        self._names: defaultdict[str, set[Name]] = defaultdict(set)
        self._cutoffs: dict[str, dict[str, int]] = {}
        self._history = history
        self._decoded: dict[Name, Any] = {}

    def refresh(self) -> None:
        """Take in what the changelog has absorbed."""
        changed, self.changelog.changed = self.changelog.changed, set()
        for name in changed:
            self._take_in(name)
            if name[0] in _KINDS_THAT_CHANGE_RESULTS:
                self.version += 1

    def _take_in(self, name: Name) -> None:
        self._decoded.pop(name, None)
        is_whole = self.changelog.read(name) is not None
        match name:
            case ("shard", str(topic), str(id), int(partition), str(variant), int(clock), str(writer)):
                shard = ShardId(topic, id, partition, variant)
                _set_membership(self.versions, shard, CheckpointVersion(clock, writer), is_whole)
            case ("snapshot", str(snapshot), int(revision)):
                _set_membership(self.revisions, snapshot, revision, is_whole)
            case ("reset", str(experiment)):
                if reset := self.control_record(name, Reset):
                    self._raise_generation(experiment, reset.generation)
            case ("history", str(experiment), int(slot)) if self._history:
                points = self._decode(name, unpack_points)
                self._history.put((experiment, slot), points if isinstance(points, list) else None)
            case ("final" | "discovered" | "forgotten" as kind, *_):
                _set_membership(self._names, kind, name, is_whole)
                self.roster_version += 1
            case ("trimmed" | "retention" as kind, str(shuffle_id), *_):
                _set_membership(self._names, kind, name, is_whole)
                self._raise_cutoffs(shuffle_id, self._decode(name, unpack_control_record))

    def names_of(self, kind: str) -> set[Name]:
        """The whole entries of one of the kinds in `lifecycle_records`."""
        return self._names.get(kind, set())

    def final(self, name: Name) -> Final | None:
        found = self._decode(name, unpack_final)
        return found if isinstance(found, Final) else None

    def trimmed_names(self, shard: ShardId) -> list[Name]:
        prefix = ("trimmed", shard.topic_id, shard.partition)
        return [name for name in self.names_of("trimmed") if name[: len(prefix)] == prefix]

    def trimmed(self, shard: ShardId) -> Trimmed | None:
        """The one that stands for the longest head."""
        found = (self.control_record(name, Trimmed) for name in sorted(self.trimmed_names(shard), key=repr))
        return max(filter(None, found), key=lambda trimmed: trimmed.position.offset, default=None)

    def retention(self, shuffle_id: str) -> Retention:
        return self.control_record(retention_name(shuffle_id), Retention) or Retention()

    def cutoffs(self, shuffle_id: str) -> dict[str, int]:
        """The highest in any entry so far. One may be damaged, or overwritten by a publisher that froze."""
        return self._cutoffs.get(shuffle_id, {})

    def checkpoint(self, shard: ShardId, version: CheckpointVersion) -> Checkpoint | FormatError:
        found = self._decode(checkpoint_name(shard, version), partial(self._unpack_checkpoint, shard))
        return FormatError("is gone") if found is None else found

    def furthest(self, shard: ShardId) -> Checkpoint:
        """All its readable checkpoints, merged. The caller must not change the result."""
        found = (self.checkpoint(shard, version) for version in sorted(self.versions.get(shard, ())))
        readable = [checkpoint for checkpoint in found if isinstance(checkpoint, Checkpoint)]
        return readable[0] if len(readable) == 1 else Checkpoint.merged(readable)

    def snapshot(self, shard: str) -> NamedShard | FormatError:
        """The highest revision of a published snapshot."""
        found = self._decode(("snapshot", shard, max(self.revisions[shard])), unpack_shards)
        if isinstance(found, list) and [snapshot.name for snapshot in found] == [shard]:
            return found[0]
        return found if isinstance(found, FormatError) else FormatError("holds another shard")

    def control_record(self, name: Name, kind: type[T]) -> T | None:
        found = self._decode(name, unpack_control_record)
        return found if isinstance(found, kind) else None

    @property
    def clock(self) -> Clock:
        return self.control_record(CLOCK, Clock) or Clock()

    def _unpack_checkpoint(self, shard: ShardId, data: bytes) -> Checkpoint:
        checkpoint = unpack_checkpoint(shard, data)
        # The record of a reset may be damaged, and state from before it must not come back.
        for progress in checkpoint.progress.values():
            if progress.generation:
                self._raise_generation(progress.experiment, progress.generation)
        return checkpoint

    def _raise_cutoffs(self, shuffle_id: str, entry: object) -> None:
        if isinstance(entry, Retention | Trimmed):
            highest = dict(self.cutoffs(shuffle_id))
            for stream, cutoff in entry.cutoffs.items():
                highest[stream] = max(cutoff, highest.get(stream, cutoff))
            self._cutoffs[shuffle_id] = dict(sorted(highest.items()))

    def _raise_generation(self, experiment: str, generation: int) -> None:
        if generation > self.generations.get(experiment, 0):
            self.generations = self.generations | {experiment: generation}

    def _decode(self, name: Name, unpack: Callable[[bytes], T]) -> T | FormatError | None:
        if name not in self._decoded and (data := self.changelog.read(name)) is not None:
            try:
                self._decoded[name] = unpack(data)
            except FormatError as error:
                log.warning(
                    "The entry %s on topic %r %s. It is not used.", list(name), self.changelog.topic, error
                )
                self._decoded[name] = error
        return self._decoded.get(name)


def _set_membership(sets: defaultdict[Any, set[T]], key: object, member: T, is_present: bool) -> None:
    """Add or remove the member. A key whose set is then empty goes too."""
    if is_present:
        sets[key].add(member)
    else:
        sets[key].discard(member)
    if not sets[key]:
        del sets[key]
