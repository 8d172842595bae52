"""Snapshots: named shards of folded state, to store, send and merge."""

import os
from collections.abc import Iterable
from pathlib import Path

from cuped_stream.common import clock
from cuped_stream.common.atomic import replacing
from cuped_stream.config import Config
from cuped_stream.errors import FormatError
from cuped_stream.plan import Plan
from cuped_stream.records import Record
from cuped_stream.results.reporting import report
from cuped_stream.state import envelope
from cuped_stream.state.definitions import conflicts, definitions_of
from cuped_stream.state.named_shards import (
    FORMAT,
    NamedShard,
    check_shard_name,
    pack_shards,
    refuse_differences,
    require_same,
    unpack_shards,
)
from cuped_stream.state.tally import Tally


class Snapshot:
    """Folded state that can be saved, sent and merged.

    Immutable. It keeps its shards apart, so a shard that arrives twice counts once.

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
        """The records of all its shards together.

        The config may differ from the shards' in how it reads them (alpha, weights, estimator).
        """
        config._require_experiments()
        plan = Plan(config)
        shards = [shard.under(plan) for shard in self._shards.values()]
        for shard in shards:
            shard.require(plan)
        return list(report(plan, Tally.sum(shard.tally for shard in shards)).values())

    def save(self, path: str | os.PathLike[str]) -> None:
        with replacing(path) as stream:
            stream.write(pack_shards(self._shards.values()))

    @staticmethod
    def load(path: str | os.PathLike[str]) -> "Snapshot":
        name = os.fspath(path)
        try:
            with Path(path).open("rb") as stream:
                data = stream.read(envelope.PREFIX_BYTES)
                envelope.check_kind(data, FORMAT)  # before a file of any size is read whole
                shards = unpack_shards(data + stream.read(), name)
        except OSError as error:
            raise FormatError(f"Cannot read {name}: {error.strerror}. Check the path.") from None
        except envelope.NewerFormatError as error:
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
        """Keep each name's highest revision, and refuse shards whose definitions conflict."""
        snapshot = Snapshot()
        for shard in sorted(shards, key=lambda shard: (shard.name, -shard.revision)):
            kept = snapshot._shards.setdefault(shard.name, shard)
            if kept is not shard and kept.revision == shard.revision:
                require_same(kept, shard)
        distinct: list[NamedShard] = []
        for shard in snapshot._shards.values():
            if all(shard.definitions != other.definitions for other in distinct):
                for other in distinct:
                    refuse_differences(
                        shard, conflicts(shard.definitions, other.definitions, f"shard {other.name!r}")
                    )
                distinct.append(shard)
        return snapshot
