"""The topics: what they are now."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from kafka import errors
from kafka.admin import ConfigResource, OffsetSpec

from cuped_stream.common.text import suggestion
from cuped_stream.config.kafka import Kafka
from cuped_stream.errors import BrokerError
from cuped_stream.service.kafka.clients import Clients, native
from cuped_stream.service.kafka.partitions import TopicPartition


class OwnTopics(NamedTuple):
    """The names of the topics that the service writes."""

    shards: str
    results: str
    rejected: str
    shuffle: str

    @classmethod
    def of(cls, settings: Kafka) -> "OwnTopics":
        return cls(*(f"{settings.name}.{suffix}" for suffix in cls._fields))


class Topic(NamedTuple):
    """A topic as the broker describes it."""

    id: str
    """A topic that is deleted and created again gets another."""
    partitions: int


def partitions_of(topics: Mapping[str, Topic]) -> list[TopicPartition]:
    return [
        TopicPartition(name, index) for name, topic in topics.items() for index in range(topic.partitions)
    ]


class Cluster:
    """Looks up topics, their settings and their offsets."""

    def __init__(self, clients: Clients) -> None:
        self.settings = clients.settings
        self.own_topics = OwnTopics.of(self.settings)
        self.admin = clients.admin()

    def close(self) -> None:
        self.admin.close()

    def find(self, names: Iterable[str]) -> dict[str, Topic]:
        """Those of them that exist."""
        found = {}
        for topic in self.admin.describe_topics(list(names)):
            error = errors.for_code(topic["error_code"])
            if error is errors.TopicAuthorizationFailedError:
                raise error(f"to topic {topic['name']!r}")
            if topic["partitions"]:
                found[topic["name"]] = Topic(topic.get("topic_id") or "", len(topic["partitions"]))
        return found

    def require(self, names: Iterable[str]) -> dict[str, Topic]:
        names = list(names)
        found = self.find(names)
        for name in names:
            if name not in found:
                advice = ""
                if name not in self.own_topics:
                    advice = suggestion(name, set(self.admin.list_topics()) - set(self.own_topics))
                raise BrokerError(
                    f"Topic {name!r} does not exist on {self.settings.bootstrap_servers}."
                    f"{advice or ' Create it, as produce --partitions does, or correct it in the config.'}"
                )
        return {name: found[name] for name in names}

    def ends(self, topic_partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        """As far as a reader of committed messages can go."""
        return self._offsets(topic_partitions, OffsetSpec.LATEST)

    def beginnings(self, topic_partitions: Iterable[TopicPartition]) -> dict[TopicPartition, int]:
        return self._offsets(topic_partitions, OffsetSpec.EARLIEST)

    def leader_of(self, topic_partition: TopicPartition) -> int:
        (topic,) = self.admin.describe_topics([topic_partition.topic])
        leaders = {partition["partition_index"]: partition["leader_id"] for partition in topic["partitions"]}
        if leaders.get(topic_partition.partition, -1) < 0:
            raise errors.LeaderNotAvailableError(topic_partition)
        return int(leaders[topic_partition.partition])

    def was_read_before(self, topic_partition: TopicPartition) -> bool:
        group = self.settings.name
        committed = self.admin.list_group_offsets({group: [native(topic_partition)]})[group]
        return topic_partition in committed and committed[topic_partition].offset > 0

    def settings_of(self, name: str, *keys: str) -> dict[str, str]:
        """Those that the broker shows. Without the permission DescribeConfigs there are none."""
        with suppress(
            errors.AuthorizationError, errors.UnknownTopicOrPartitionError, errors.IncompatibleBrokerVersion
        ):
            asked = ConfigResource("topic", name, dict.fromkeys(keys))
            found = self.admin.describe_configs([asked], config_filter="all").get("topic", {}).get(name, {})
            return {
                key: str(setting["value"])
                for key, setting in found.items()
                if key in keys and setting["value"]
            }
        return {}

    def _offsets(self, topic_partitions: Iterable[TopicPartition], which: Any) -> dict[TopicPartition, int]:
        asked = dict.fromkeys(map(native, topic_partitions), which)
        found = self.admin.list_partition_offsets(asked, isolation_level="read_committed") if asked else {}
        return {
            TopicPartition(*topic_partition): int(found[topic_partition].offset) for topic_partition in asked
        }
