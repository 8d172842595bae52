"""Snapshots: named shards of folded state, to store, send and merge."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import msgspec

from cuped_stream import clock, container, limits
from cuped_stream.atomic import replacing
from cuped_stream.config import Config
from cuped_stream.errors import ConfigError, FormatError
from cuped_stream.monitor.definitions import Definitions, conflicts, definitions_of, shortfalls
from cuped_stream.monitor.reporting import report
from cuped_stream.monitor.stored import StoredTally, restore_tally, store_tally
from cuped_stream.monitor.tally import Tally
from cuped_stream.plan import Plan
from cuped_stream.records import Record
from cuped_stream.text import encodable

FORMAT = container.Format(b"SNAP", "snapshot", version=1)
_DIFFERENCES_SHOWN = 3


@dataclass(frozen=True)
class NamedShard:
    name: str
    revision: int
    definitions: Definitions
    tally: Tally
    origin: str = ""
    """The file that it was read from, for messages."""

    @property
    def title(self) -> str:
        return f"Shard {self.name!r} in {self.origin}" if self.origin else f"Shard {self.name!r}"

    def require(self, plan: Plan) -> None:
        _refuse(self, shortfalls(self.definitions, definitions_of(plan)))


class _StoredShard(msgspec.Struct):
    name: str
    revision: int
    definitions: Definitions
    tally: StoredTally


def pack_shards(shards: Iterable[NamedShard]) -> bytes:
    arrays: container.Arrays = []
    header = [_StoredShard(s.name, s.revision, s.definitions, store_tally(s.tally, arrays)) for s in shards]
    return container.pack(FORMAT, header, arrays)


def unpack_shards(data: bytes, origin: str = "") -> list[NamedShard]:
    header, arrays = container.unpack(data, FORMAT, list[_StoredShard])
    return [
        NamedShard(s.name, s.revision, s.definitions, restore_tally(s.tally, arrays), origin) for s in header
    ]


class Snapshot:
    """Immutable. It keeps its shards apart, so a shard that arrives twice counts once.

    Get one from `Monitor.snapshot`, `Snapshot.load` or `Snapshot.merge`.
    """

    def __init__(self) -> None:
        self._shards: dict[str, NamedShard] = {}

    @property
    def shards(self) -> dict[str, int]:
        """Each shard's revision, by name."""
        return {name: shard.revision for name, shard in self._shards.items()}

    @staticmethod
    def merge(*snapshots: "Snapshot") -> "Snapshot":
        """All their shards; of those with one name, the highest revision. They must share no units."""
        return Snapshot._from(shard for snapshot in snapshots for shard in snapshot._shards.values())

    def results(self, config: Config) -> list[Record]:
        """The config may differ from the shards' in how it reads them (alpha, weights, estimator)."""
        plan = Plan(config)
        for shard in self._shards.values():
            shard.require(plan)
        return list(report(plan, Tally.sum(shard.tally for shard in self._shards.values())).values())

    def save(self, path: str | os.PathLike[str]) -> None:
        with replacing(path) as stream:
            stream.write(pack_shards(self._shards.values()))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Snapshot":
        name = os.fspath(path)
        try:
            with Path(path).open("rb") as stream:
                data = stream.read(container.PREFIX_BYTES)
                container.check_kind(data, FORMAT)  # before a file of any size is read whole
                shards = unpack_shards(data + stream.read(), name)
        except OSError as error:
            raise FormatError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        except container.NewerFormatError as error:
            raise FormatError(f"{name} {error}.") from None
        except FormatError as error:
            raise FormatError(
                f"{name} {error}. Copy it again, or make it anew with `cuped-stream snapshot`."
            ) from None
        return Snapshot._from(shards)

    def __repr__(self) -> str:
        return f"<Snapshot of shards {list(self._shards)}>"

    @staticmethod
    def _of(plan: Plan, tally: Tally, name: str, revision: int | None) -> "Snapshot":
        check_shard_name(name, revision)
        revision = clock.now() if revision is None else revision
        return Snapshot._from([NamedShard(name, revision, definitions_of(plan), tally)])

    @staticmethod
    def _from(shards: Iterable[NamedShard]) -> "Snapshot":
        snapshot = Snapshot()
        for shard in sorted(shards, key=lambda shard: (shard.name, -shard.revision)):
            kept = snapshot._shards.setdefault(shard.name, shard)
            if kept is not shard and kept.revision == shard.revision:
                require_same(kept, shard)
        distinct: list[NamedShard] = []
        for shard in snapshot._shards.values():
            if all(shard.definitions != other.definitions for other in distinct):
                for other in distinct:
                    _refuse(shard, conflicts(shard.definitions, other.definitions, f"shard {other.name!r}"))
                distinct.append(shard)
        return snapshot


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


def _refuse(shard: NamedShard, differences: Iterable[str]) -> None:
    if found := list(dict.fromkeys(differences)):
        more = f"; and {len(found) - _DIFFERENCES_SHOWN} more" if len(found) > _DIFFERENCES_SHOWN else ""
        raise FormatError(
            f"{shard.title} was folded under another definition: "
            f"{'; '.join(found[:_DIFFERENCES_SHOWN])}{more}. "
            "Fold all shards with one config."
        )
