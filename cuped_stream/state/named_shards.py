"""Named shards: what a snapshot holds, and how it is stored."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import msgspec

from cuped_stream import limits
from cuped_stream.common.text import encodable
from cuped_stream.errors import ConfigError, FormatError
from cuped_stream.plan import Plan
from cuped_stream.state import envelope
from cuped_stream.state.definitions import Definitions, ExperimentDefinition, definitions_of, shortfalls
from cuped_stream.state.succession import can_take_over, successor_ids
from cuped_stream.state.tally import Tally
from cuped_stream.state.tally_format import StoredTally, restore_tally, store_tally

FORMAT = envelope.Format(b"SNAP", "snapshot", version=1)
_DIFFERENCES_SHOWN = 3


@dataclass(frozen=True)
class NamedShard:
    """One source's tally, with the definitions that it was folded under."""

    name: str
    revision: int
    definitions: Definitions
    tally: Tally
    origin: str = ""
    """The file that it was read from, for messages."""

    @property
    def title(self) -> str:
        return f"Shard {self.name!r} in {self.origin}" if self.origin else f"Shard {self.name!r}"

    def under(self, plan: Plan) -> "NamedShard":
        """The shard with the state of each experiment also under the plan's ids, where it still holds."""
        shard = self
        for experiment in plan.experiments:
            folded = self.definitions.get(experiment.name)
            if folded and can_take_over(folded.definition, experiment, self.tally, keeps_facts=False):
                redefined = ExperimentDefinition(experiment.definition, folded.metrics, folded.sources)
                taken_over = self.tally.renamed(successor_ids(folded.definition, experiment))
                shard = replace(
                    shard,
                    definitions=shard.definitions | {experiment.name: redefined},
                    tally=Tally.sum([shard.tally, taken_over]),
                )
        return shard

    def require(self, plan: Plan) -> None:
        """Raise a FormatError unless it has all that the plan needs."""
        refuse_differences(self, shortfalls(self.definitions, definitions_of(plan)))


class _ShardHeader(msgspec.Struct):
    name: str
    revision: int
    definitions: Definitions
    tally: StoredTally


def pack_shards(shards: Iterable[NamedShard]) -> bytes:
    arrays: envelope.Arrays = []
    headers = [
        _ShardHeader(shard.name, shard.revision, shard.definitions, store_tally(shard.tally, arrays))
        for shard in shards
    ]
    return envelope.pack(FORMAT, headers, arrays)


def unpack_shards(data: bytes, origin: str = "") -> list[NamedShard]:
    headers, arrays = envelope.unpack(data, FORMAT, list[_ShardHeader])
    return [
        NamedShard(
            header.name, header.revision, header.definitions, restore_tally(header.tally, arrays), origin
        )
        for header in headers
    ]


def check_shard_name(name: str, revision: int | None = None) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME_CHARACTERS or encodable(name) != name:
        raise ConfigError(
            f"A shard's name is text of 1 to {limits.NAME_CHARACTERS} characters, such as 'eu'."
        )
    if revision is not None and not (type(revision) is int and 0 <= revision < 2**63):
        raise ConfigError("A revision is a whole number from 0 up. Leave it out to use the time.")


def require_same(known: NamedShard, other: NamedShard) -> None:
    """Two shards with one name and revision must be copies."""
    if pack_shards([known]) != pack_shards([other]):
        raise FormatError(
            f"{other.title} has the name and revision ({other.revision}) of a different shard. "
            "Give it a name of its own, or a higher revision to replace the other."
        )


def refuse_differences(shard: NamedShard, differences: Iterable[str]) -> None:
    distinct = list(dict.fromkeys(differences))
    if not distinct:
        return
    shown = "; ".join(distinct[:_DIFFERENCES_SHOWN])
    if len(distinct) > _DIFFERENCES_SHOWN:
        shown += f"; and {len(distinct) - _DIFFERENCES_SHOWN} more"
    raise FormatError(
        f"{shard.title} was folded under another definition: {shown}. Fold all shards with one config."
    )
