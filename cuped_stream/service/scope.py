"""Which shards a config and its topics make up."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

from cuped_stream.common.clock import instant_of, length_of
from cuped_stream.ledger.stream_ids import origins_of
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import Plan
from cuped_stream.plan.fingerprints import fingerprint
from cuped_stream.service.coordination.checkpoint import Progress, ShardId
from cuped_stream.service.kafka.cluster import OwnTopics, Topic
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.roster import Roster


@dataclass(frozen=True)
class Scope:
    """The shards that a config has on the topics as they are now."""

    roster: Roster
    topics: Mapping[str, Topic]
    shuffle_partitions: int
    """0 for observations."""

    @property
    def plan(self) -> Plan:
        """What the shards fold."""
        return self.roster.folded

    @property
    def generations(self) -> Mapping[str, int]:
        return self.roster.generations

    @property
    def shuffle_id(self) -> str:
        return self.topics[self.shuffle].id

    @cached_property
    def keep(self) -> int | None:
        keep = self.plan.config.kafka.keep
        return None if keep is None else length_of(keep)

    @cached_property
    def since(self) -> int | None:
        start_from = self.plan.config.kafka.start_from
        return None if start_from == "earliest" else instant_of(start_from)

    @cached_property
    def streams(self) -> Streams:
        return Streams(self.plan, self.generations)

    @cached_property
    def shuffle(self) -> str:
        return OwnTopics.of(self.plan.config.kafka).shuffle

    @cached_property
    def source_by_topic(self) -> dict[str, str | None]:
        return self.plan.config._source_by_topic

    @cached_property
    def origins(self) -> dict[str, str]:
        """By topic, for those that a source reads."""
        return origins_of(self.plan.config)

    @cached_property
    def plain_topics(self) -> list[str]:
        """Those that [input] reads."""
        return sorted(self.source_by_topic.keys() - self.origins.keys())

    def variant_of(self, topic: str) -> str:
        """A topic starts afresh when it is read in another way, or its facts are lost with the shuffle."""
        origin = [self.origins[topic]] if topic in self.origins else []
        return fingerprint(self.since, self.shuffle_id if self.plan.is_events else None, *origin)

    @cached_property
    def sources(self) -> list[ShardId]:
        return [
            ShardId(name, self.topics[name].id, partition, self.variant_of(name))
            for name in sorted(self.source_by_topic)
            for partition in range(self.topics[name].partitions)
        ]

    @cached_property
    def ledgers(self) -> list[ShardId]:
        """Each set of sources has its own, so that no other's numbers are taken for this one's."""
        variant = fingerprint(self.since, self.plain_topics, *sorted(self.origins.values()))
        return [
            ShardId(self.shuffle, self.shuffle_id, partition, variant)
            for partition in range(self.shuffle_partitions)
        ]

    def on_disk(self, ledger: ShardId) -> ShardId:
        """The id of a ledger's folder. Its facts serve any set of sources, so they need no rebuild."""
        return ledger._replace(variant=fingerprint(self.since, self.plain_topics))

    @cached_property
    def shard_at(self) -> dict[TopicPartition, ShardId]:
        return {shard.topic_partition: shard for shard in (*self.sources, *self.ledgers)}

    @cached_property
    def id(self) -> str:
        """Two workers have the same one if they have the same config, roster and shards."""
        settings = repr((self.plan.config.metrics, self.plan.config.experiments))
        shards = list(self.shard_at.values())
        return fingerprint(self.plan.id, settings, self.roster.id, dict(self.generations), shards)

    def generation_of(self, experiment: str) -> int:
        return self.generations.get(experiment, 0)

    def is_current(self, progress: Progress) -> bool:
        """False for state from before its experiment's reset."""
        return progress.generation >= self.generation_of(progress.experiment)

    def is_former_source(self, shard: ShardId) -> bool:
        """Whether it is of an input topic that has since been deleted and created again."""
        return (
            shard.topic in self.source_by_topic
            and shard.variant == self.variant_of(shard.topic)
            and shard.topic_id != self.topics[shard.topic].id
        )
