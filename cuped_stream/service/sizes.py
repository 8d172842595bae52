"""How much there is of each kind of state."""

from collections import Counter
from collections.abc import Iterator
from contextlib import suppress

import msgspec

from cuped_stream.ledger.facts import FACT_BYTES
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.kafka.cluster import Cluster, partitions_of
from cuped_stream.service.kafka.deleting import bytes_on_disk
from cuped_stream.service.scope import Scope
from cuped_stream.service.shards.local import ledger_folders

_KINDS_OF_ENTRY = {
    "shard": "checkpoints",
    "final": "final experiments",
    "snapshot": "published snapshots",
    "history": "the page's history",
    "trimmed": "carried events",
    "forgotten": "lists of forgotten units",
}


class SizeStatus(msgspec.Struct, tag="size", tag_field="type"):
    """The record that `status` gives for one kind of state."""

    kind: str
    place: str
    count: int | None
    bytes: int | None
    schema: int = 1


def sizes_of(scope: Scope, shared_state: SharedState, cluster: Cluster) -> Iterator[SizeStatus]:
    counts, sizes = Counter[str](), Counter[str]()
    for name in shared_state.changelog.names():
        kind = _KINDS_OF_ENTRY.get(str(name[0]), "control records")
        counts[kind] += 1
        sizes[kind] += shared_state.changelog.size_of(name)
    for kind in (*_KINDS_OF_ENTRY.values(), "control records"):
        if counts[kind]:
            yield SizeStatus(kind, cluster.own_topics.shards, counts[kind], sizes[kind])
    if scope.ledgers:
        yield from _of_ledgers(scope, shared_state)
    topics = cluster.find(cluster.own_topics)
    on_disk = bytes_on_disk(cluster, topics)
    partitions = partitions_of(topics)
    beginnings, ends = cluster.beginnings(partitions), cluster.ends(partitions)
    for topic in sorted(topics):
        offsets = sum(
            ends[partition] - beginnings[partition] for partition in partitions if partition.topic == topic
        )
        is_compacted = topic in (cluster.own_topics.shards, cluster.own_topics.results)
        yield SizeStatus("log, with replicas", topic, None if is_compacted else offsets, on_disk.get(topic))


def _of_ledgers(scope: Scope, shared_state: SharedState) -> Iterator[SizeStatus]:
    checkpoints = [shared_state.furthest(ledger) for ledger in scope.ledgers]
    owners = [checkpoint.owner for checkpoint in checkpoints if checkpoint.owner]
    if len(owners) == len(scope.ledgers):
        facts = sum(owner.facts for owner in owners)
        yield SizeStatus("facts", "all workers' disks", facts, facts * FACT_BYTES)
        yield SizeStatus("units' rows", "all workers' memory", None, sum(owner.row_bytes for owner in owners))
    if folders := ledger_folders(scope.plan.config.kafka):
        size = 0
        for folder in folders:
            for path in folder.glob("*"):
                with suppress(OSError):  # a worker may just have merged it
                    size += path.stat().st_size
        yield SizeStatus("ledgers", "state_dir on this machine", len(folders), size)
