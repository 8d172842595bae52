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
        """With each experiment whose state its new definition can take over renamed to that."""
        shard = self
        for experiment in plan.experiments:
            own = self.definitions.get(experiment.name)
            if own and can_take_over(own.definition, experiment, self.tally, keeps_facts=False):
                definitions = shard.definitions | {
                    experiment.name: ExperimentDefinition(experiment.definition, own.metrics)
                }
                tally = Tally.sum(
                    [shard.tally, self.tally.renamed(successor_ids(own.definition, experiment))]
                )
                shard = replace(shard, definitions=definitions, tally=tally)
        return shard

    def require(self, plan: Plan) -> None:
        refuse_differences(self, shortfalls(self.definitions, definitions_of(plan)))


class _StoredShard(msgspec.Struct):
    name: str
    revision: int
    definitions: Definitions
    tally: StoredTally


def pack_shards(shards: Iterable[NamedShard]) -> bytes:
    arrays: envelope.Arrays = []
    header = [_StoredShard(s.name, s.revision, s.definitions, store_tally(s.tally, arrays)) for s in shards]
    return envelope.pack(FORMAT, header, arrays)


def unpack_shards(data: bytes, origin: str = "") -> list[NamedShard]:
    header, arrays = envelope.unpack(data, FORMAT, list[_StoredShard])
    return [
        NamedShard(s.name, s.revision, s.definitions, restore_tally(s.tally, arrays), origin) for s in header
    ]


def check_shard_name(name: str, revision: int | None = None) -> None:
    if not isinstance(name, str) or not 0 < len(name) <= limits.NAME_CHARACTERS or encodable(name) != name:
        raise ConfigError(
            f"A shard's name is text of 1 to {limits.NAME_CHARACTERS} characters, such as 'eu'."
        )
    if revision is not None and not (type(revision) is int and 0 <= revision < 2**63):
        raise ConfigError("A revision is a whole number from 0 up. Leave it out to use the time.")


def require_same(one: NamedShard, other: NamedShard) -> None:
    if pack_shards([one]) != pack_shards([other]):
        raise FormatError(
            f"{other.title} has the name and revision ({other.revision}) of a different shard. "
            "Give it a name of its own, or a higher revision to replace the other."
        )


def refuse_differences(shard: NamedShard, differences: Iterable[str]) -> None:
    if found := list(dict.fromkeys(differences)):
        more = f"; and {len(found) - _DIFFERENCES_SHOWN} more" if len(found) > _DIFFERENCES_SHOWN else ""
        raise FormatError(
            f"{shard.title} was folded under another definition: "
            f"{'; '.join(found[:_DIFFERENCES_SHOWN])}{more}. "
            "Fold all shards with one config."
        )
