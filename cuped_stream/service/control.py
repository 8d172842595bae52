"""What the commands read from, and write to, a service's shared state. They work whether or not it runs."""

import hashlib
from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

import msgspec
import numpy as np

from cuped_stream.common import clock
from cuped_stream.common.arrays import Hashes
from cuped_stream.common.text import suggestion
from cuped_stream.config import Config
from cuped_stream.errors import BrokerError, ConfigError, FormatError
from cuped_stream.ledger.fact_store import distinct
from cuped_stream.ledger.facts import is_among
from cuped_stream.plan import Plan
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.coordination.control_records import (
    Reset,
    ShuffleLayout,
    layout_name,
    pack_control_record,
)
from cuped_stream.service.coordination.lifecycle_records import Forgotten
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.coordination.table_reader import TableReader
from cuped_stream.service.kafka.clients import Clients, closed_by
from cuped_stream.service.kafka.cluster import Cluster, partitions_of
from cuped_stream.service.kafka.own_topics import ensure_own_topics
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.merging import Merger, ShardProgress
from cuped_stream.service.review import review_of
from cuped_stream.service.roster import Roster
from cuped_stream.service.scope import Scope
from cuped_stream.service.sizes import SizeStatus, sizes_of
from cuped_stream.service.snapshots import gaps_of_snapshots
from cuped_stream.state.named_shards import NamedShard, pack_shards, require_same
from cuped_stream.state.tally import Count


class ShardStatus(msgspec.Struct, kw_only=True, tag="shard", tag_field="type"):
    """The record that `status` gives for one partition."""

    schema: int = 1
    topic: str
    partition: int
    offset: int | None
    end_offset: int
    lag: int
    complete: bool


class SnapshotStatus(msgspec.Struct, kw_only=True, tag="snapshot", tag_field="type"):
    """The record that `status` gives for one published snapshot."""

    schema: int = 1
    shard: str
    revision: int
    units: int | None


class Status(NamedTuple):
    """All that `status` shows."""

    shards: list[ShardStatus]
    snapshots: list[SnapshotStatus]
    sizes: list[SizeStatus]
    gaps: list[str]


def status(config: Config) -> Status:
    plan = Plan(config)
    with _opened(config) as (cluster, shared_state, _):
        topics = cluster.require(config._source_by_topic)
        layout = None
        if plan.is_events:
            topics |= cluster.require([cluster.own_topics.shuffle])
            layout = shared_state.control_record(
                layout_name(topics[cluster.own_topics.shuffle].id), ShuffleLayout
            )
        scope = Scope(Roster(plan, shared_state), topics, layout.partitions if layout else 0)
        beginnings, ends = cluster.beginnings(partitions_of(topics)), cluster.ends(partitions_of(topics))
        sizes = list(sizes_of(scope, shared_state, cluster))
    shards = []
    for topic_partition, shard in scope.shard_at.items():
        report = ShardProgress.of(shard, scope, shared_state.furthest(shard))
        offset = beginnings[topic_partition] if report.lowest is None else report.lowest
        shards.append(
            ShardStatus(
                topic=topic_partition.topic,
                partition=topic_partition.partition,
                offset=report.lowest,
                end_offset=ends[topic_partition],
                lag=max(ends[topic_partition] - offset, 0),
                complete=not report.gaps and offset >= beginnings[topic_partition],
            )
        )
    merger = Merger(scope, shared_state)
    merger.look(ends)
    snapshots = [
        _snapshot_status(scope.roster.plan, shared_state, name) for name in sorted(shared_state.revisions)
    ]
    review = review_of(scope, shared_state, merger, merger.coverage())
    gaps = set(review.gaps.values())
    gaps.update(gap for _, gap in gaps_of_snapshots(scope.roster.plan, shared_state))
    return Status(shards, snapshots, sizes, sorted(gaps))


def reset(config: Config, experiment: str) -> None:
    if config.discover is None:
        _require_experiment(experiment, config.experiments)
    with _opened(config) as (_, shared_state, sender):
        roster = Roster(Plan(config), shared_state)
        _require_experiment(experiment, roster.plan.config.experiments)
        discovered = roster.discovered.get(experiment)
        if discovered:
            # It may never have another exposure, by which it would be discovered again.
            revived = msgspec.structs.replace(discovered, end=None)
            shared_state.changelog.write(sender, ("discovered", experiment), pack_control_record(revived))
        control_record = Reset(max(clock.now(), shared_state.generations.get(experiment, 0) + 1))
        shared_state.changelog.write(sender, ("reset", experiment), pack_control_record(control_record))
        sender.confirm()
        kinds = ("history", "final") if discovered else ("history", "final", "discovered")
        for name in shared_state.changelog.names():
            if name[0] in kinds and name[1] == experiment:
                shared_state.changelog.erase(sender, name)


def forget(config: Config, units: Hashes) -> tuple[int, int]:
    """Returns how many units there are, and how many of them were not yet forgotten."""
    units = distinct([units])
    with _opened(config, create=True) as (_, shared_state, sender):
        roster = Roster(Plan(config), shared_state)
        new = int(np.count_nonzero(~is_among(units, roster.forgotten)))
        # Named by its content, so the same list mends its damaged entry.
        data = units.astype("<u8").tobytes()
        if new or roster.lacks_forgotten:
            name = ("forgotten", hashlib.sha256(data).hexdigest()[:16])
            shared_state.changelog.write(sender, name, pack_control_record(Forgotten(data)))
    return len(units), new


def _require_experiment(name: str, known: Collection[str]) -> None:
    if name not in known:
        advice = suggestion(name, known) or f" It has: {', '.join(known) or 'none'}."
        raise ConfigError(f"The config has no experiment {name!r}.{advice}")


def hand_over(config: Config, shards: Iterable[NamedShard], withdrawn: list[str]) -> list[str]:
    """Publish some shards and take others back. Returns a sentence on each."""
    shards = list(shards)
    with _opened(config, create=bool(shards)) as (_, shared_state, sender):
        for name in withdrawn:
            if name not in shared_state.revisions:
                advice = (
                    suggestion(name, shared_state.revisions) or " `cuped-stream status` lists those that are."
                )
                raise ConfigError(f"No shard named {name!r} is published.{advice}")
        staying = shared_state.revisions.keys() - withdrawn
        standing = {
            shard.name: shared_state.snapshot(shard.name) for shard in shards if shard.name in staying
        }
        for shard in shards:
            other = standing.get(shard.name)
            if isinstance(other, NamedShard) and other.revision == shard.revision:
                require_same(other, shard)
        for name in withdrawn:
            _erase_snapshot(shared_state, sender, name, but=None)
        outcomes = [_publish(shared_state, sender, shard, standing.get(shard.name)) for shard in shards]
    if shards and config.kafka.start_from == "earliest":
        outcomes.append(
            "If the topic holds the same rows they count twice: set kafka.start_from to where they end."
        )
    return [*(f"Withdrew shard {name!r}." for name in withdrawn), *outcomes]


def _publish(
    shared_state: SharedState, sender: Sender, shard: NamedShard, standing: NamedShard | FormatError | None
) -> str:
    if isinstance(standing, NamedShard) and standing.revision >= shard.revision:
        return f"Shard {shard.name!r} is already published at revision {standing.revision}, which stays."
    shared_state.changelog.write(sender, ("snapshot", shard.name, shard.revision), pack_shards([shard]))
    sender.confirm()
    _erase_snapshot(shared_state, sender, shard.name, but=shard.revision)
    return f"Published shard {shard.name!r} at revision {shard.revision}."


def _erase_snapshot(shared_state: SharedState, sender: Sender, shard: str, but: int | None) -> None:
    """Erase all its revisions, or all but one."""
    for name in shared_state.changelog.names():
        if name[:2] == ("snapshot", shard) and name != ("snapshot", shard, but):
            shared_state.changelog.erase(sender, name)


def _snapshot_status(plan: Plan, shared_state: SharedState, name: str) -> SnapshotStatus:
    snapshot = shared_state.snapshot(name)
    units = None
    if isinstance(snapshot, NamedShard):
        units = sum(
            snapshot.tally.total(experiment.counts_id, Count.UNITS) for experiment in plan.experiments
        )
    return SnapshotStatus(shard=name, revision=max(shared_state.revisions[name]), units=units)


@contextmanager
def _opened(config: Config, *, create: bool = False) -> Iterator[tuple[Cluster, SharedState, Sender]]:
    clients = Clients(config.kafka)
    with ExitStack() as stack, clients.explaining():
        cluster = closed_by(stack, Cluster(clients))
        if create:
            ensure_own_topics(cluster, config, with_shuffle=False)
        elif not cluster.find([cluster.own_topics.shards]):
            raise BrokerError(
                f"There is no topic {cluster.own_topics.shards!r} on {config.kafka.bootstrap_servers}, "
                f"so no service named {config.kafka.name!r} has run there. "
                "Check kafka.name, or start `cuped-stream run`."
            )
        shared_state = SharedState(Changelog(cluster.own_topics.shards))
        sender = closed_by(stack, Sender(clients))
        reader = closed_by(
            stack, TableReader(clients, cluster, {cluster.own_topics.shards: shared_state.changelog.absorb})
        )
        reader.read_to(cluster.ends(reader.topic_partitions))
        shared_state.refresh()
        yield cluster, shared_state, sender
        sender.confirm()
