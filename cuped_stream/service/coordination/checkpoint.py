"""A shard's state and offsets, which are only ever stored together."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import msgspec

from cuped_stream.common.clock import DAY
from cuped_stream.errors import FormatError
from cuped_stream.folding.sightings import Sighting, merge_sightings
from cuped_stream.plan import ExperimentPlan
from cuped_stream.plan.fingerprints import Definition, fingerprint
from cuped_stream.service.kafka.fetched import NO_EPOCH
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.state import envelope
from cuped_stream.state.redefinition import differing_keys
from cuped_stream.state.succession import before_phases, can_take_over, successor_ids
from cuped_stream.state.tally import Tally
from cuped_stream.state.tally_format import StoredTally, restore_tally, store_tally
from cuped_stream.state.watermark import Watermark

FORMAT = envelope.Format(b"CHKP", "checkpoint", version=1)
RETIREMENT = 7 * DAY
"""How long state is kept after the config stops naming it."""
NO_CLOCK_REVISION = -1
_Offset = Annotated[int, msgspec.Meta(ge=0, lt=2**63 - 1)]


class ShardId(NamedTuple):
    """Which partition a shard is of."""

    topic: str
    topic_id: str
    partition: int
    variant: str
    """A fingerprint of the settings that decide the fold of all accumulators, such as `start_from`."""

    @property
    def topic_partition(self) -> TopicPartition:
        return TopicPartition(self.topic, self.partition)

    @property
    def source(self) -> tuple[str, str, int]:
        """The partition, whatever the variant."""
        return self.topic, self.topic_id, self.partition

    @property
    def title(self) -> str:
        return f"partition {self.partition} of topic {self.topic!r}"


class Progress(msgspec.Struct, array_like=True, gc=False):
    """How far one accumulator has been folded."""

    experiment: str
    generation: int
    """When the experiment was last reset, or 0."""
    first: _Offset
    offset: _Offset
    gap: str | None = None
    retired_at: int | None = None
    """Since when no config has named it."""
    leader_epoch: Annotated[int, msgspec.Meta(ge=NO_EPOCH, lt=2**31)] = NO_EPOCH
    """Of the batch before `offset`."""
    clock_revision: int = NO_CLOCK_REVISION
    """For a ledger, the revision of the clock by which its windows were closed."""
    holes: _Offset | None = None
    """For a source, how many offsets it found with no message. The first release does not say."""

    @property
    def rank(self) -> tuple[int, int, bool, int]:
        """Of two states of one accumulator, that with the higher rank is further on."""
        return self.generation, self.offset, self.gap is not None, self.clock_revision

    def has_all_rows_of(self, other: "Progress | None") -> bool:
        """Whether it began no later than the other, and has no gap that the other lacks."""
        return other is None or (self.first <= other.first and self.gap in (None, other.gap))


class Owner(msgspec.Struct, frozen=True):
    """What the writer of a checkpoint says of itself. The first release says nothing."""

    scope: str
    clock: int | None = None
    """A ledger has closed its windows by this time. The fields below are a ledger's too."""
    unused_streams: list[str] = []
    facts: int = 0
    row_bytes: int = 0


@dataclass
class Checkpoint:
    """A shard's tally, with the offset that each of its accumulators has reached."""

    progress: dict[str, Progress] = field(default_factory=dict)
    tally: Tally = field(default_factory=Tally)
    shipped: dict[int, int] = field(default_factory=dict)
    """With raw events: the offsets that the shuffle's partitions must reach to cover this progress."""
    definitions: dict[str, Definition] = field(default_factory=dict)
    """Each experiment's definition by its fingerprint, so that a later one can take over its state."""
    watermark: Watermark = field(default_factory=Watermark)
    watermark_offset: int = 0
    """The watermark has counted the events before this offset."""
    sightings: dict[str, Sighting] = field(default_factory=dict)
    owner: Owner | None = None
    begins_at: int | None = None
    """If a source's topic had been trimmed when it was first read: the time of its first messages."""

    @classmethod
    def merged(cls, checkpoints: Sequence["Checkpoint"]) -> "Checkpoint":
        """The furthest state of each accumulator, from checkpoints that are given oldest first.

        If all were written under one scope, the newest gives the owner. What that one says of its progress
        holds for the result too, since merging never goes back.
        """
        merged = cls()
        for checkpoint in checkpoints:
            merged.take_further(checkpoint)
        scopes = {checkpoint.owner.scope if checkpoint.owner else None for checkpoint in checkpoints}
        if len(scopes) == 1:
            merged.owner = checkpoints[-1].owner
        return merged

    def take_further(self, other: "Checkpoint") -> None:
        """Of each accumulator, keep the state that is further on. Repeats and order change nothing."""
        further = {
            accumulator: msgspec.structs.replace(theirs)
            for accumulator, theirs in other.progress.items()
            if accumulator not in self.progress or theirs.rank > self.progress[accumulator].rank
        }
        if further:
            self.drop(further)
            self.tally.add(other.tally, further)
            self.progress |= further
        for counts_id in further.keys() & other.definitions.keys():
            self.definitions[counts_id] = other.definitions[counts_id]
        if other.watermark_offset > self.watermark_offset:
            self.watermark, self.watermark_offset = other.watermark, other.watermark_offset
        self.begins_at = min(filter(None, [self.begins_at, other.begins_at]), default=None)
        merge_sightings(self.sightings, other.sightings)
        for partition, offset in other.shipped.items():
            self.shipped[partition] = max(offset, self.shipped.get(partition, 0))

    def drop(self, accumulators: Iterable[str]) -> None:
        kept = self.progress.keys() - set(accumulators)
        if len(kept) < len(self.progress):
            self.tally = self.tally.only(kept)
            self.progress = {
                accumulator: progress
                for accumulator, progress in self.progress.items()
                if accumulator in kept
            }
            self.definitions = {
                counts_id: definition
                for counts_id, definition in self.definitions.items()
                if counts_id in kept
            }

    def take_over(self, experiment: ExperimentPlan, *, keeps_facts: bool, went_idle: bool = False) -> None:
        """Carry on from the state of an earlier definition of the experiment, where that needs no replay.

        One that `went_idle` got its end because it had no more exposures, so no row lies past that end.
        """
        guesses = {fingerprint(definition): definition for definition in before_phases(experiment)}
        for counts_id, old in (guesses | self.definitions).items():
            if old.get("name") != experiment.name or counts_id not in self.progress:
                continue
            has_only_ended = went_idle and differing_keys(old, experiment.definition) <= {"end"}
            if has_only_ended or can_take_over(old, experiment, self.tally, keeps_facts=keeps_facts):
                # The counts vouch only for the rows that they have seen.
                ids = {
                    old_id: new_id
                    for old_id, new_id in successor_ids(old, experiment).items()
                    if old_id in self.progress
                    and self.progress[old_id].offset <= self.progress[counts_id].offset
                    and self.progress[old_id].has_all_rows_of(self.progress.get(new_id))
                }
                self.take_further(
                    Checkpoint(
                        {new_id: self.progress[old_id] for old_id, new_id in ids.items()},
                        self.tally.renamed(ids),
                    )
                )
        self.definitions[experiment.counts_id] = experiment.definition


class _Header(msgspec.Struct):
    shard: ShardId
    progress: dict[str, Progress]
    shipped: dict[int, _Offset]
    tally: StoredTally
    definitions: dict[str, Definition] = {}
    watermark: Watermark = msgspec.field(default_factory=Watermark, name="clock")
    watermark_offset: _Offset = msgspec.field(default=0, name="clock_offset")
    sightings: dict[str, Sighting] = {}
    owner: Owner | None = None
    begins_at: int | msgspec.UnsetType = msgspec.UNSET


def pack_checkpoint(shard: ShardId, checkpoint: Checkpoint) -> bytes:
    arrays: envelope.Arrays = []
    header = _Header(
        shard,
        checkpoint.progress,
        checkpoint.shipped,
        store_tally(checkpoint.tally, arrays),
        checkpoint.definitions,
        checkpoint.watermark,
        checkpoint.watermark_offset,
        checkpoint.sightings,
        checkpoint.owner,
        checkpoint.begins_at or msgspec.UNSET,
    )
    return envelope.pack(FORMAT, header, arrays)


def unpack_checkpoint(shard: ShardId, data: bytes) -> Checkpoint:
    header, arrays = envelope.unpack(data, FORMAT, _Header)
    if header.shard != shard:
        raise FormatError(f"is that of {header.shard.title}")
    return Checkpoint(
        header.progress,
        restore_tally(header.tally, arrays),
        header.shipped,
        header.definitions,
        header.watermark,
        header.watermark_offset,
        header.sightings,
        header.owner,
        header.begins_at or None,
    )
