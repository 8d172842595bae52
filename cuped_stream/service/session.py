"""A worker's connections to Kafka. When any of them fails, all are dropped and the worker starts again."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack

from cuped_stream.config import Config
from cuped_stream.errors import BrokerError
from cuped_stream.plan import Plan
from cuped_stream.reading.columns.ids import HASH_NAME
from cuped_stream.results.history import History
from cuped_stream.service.coordination.changelog import Changelog
from cuped_stream.service.coordination.control_records import ShuffleLayout, layout_name, pack_control_record
from cuped_stream.service.coordination.results_table import ResultsTable
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.coordination.table_reader import TableReader
from cuped_stream.service.kafka.clients import Clients, PassingError, closed_by
from cuped_stream.service.kafka.cluster import Cluster, partitions_of
from cuped_stream.service.kafka.own_topics import ensure_own_topics, judge_settings
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.roster import Roster
from cuped_stream.service.scope import Scope


class Session:
    """One set of connections to Kafka, with the shared state that was read through them."""

    def __init__(self, stack: ExitStack, plan: Plan, clients: Clients, history: History) -> None:
        self.plan, self.clients = plan, clients
        self.cluster = closed_by(stack, Cluster(clients))
        own_topics, inputs = self.cluster.own_topics, list(plan.config._source_by_topic)
        self.cluster.require(inputs)
        names = ensure_own_topics(self.cluster, plan.config, with_shuffle=plan.is_events)
        self._topics = self.cluster.require([*inputs, *names])
        self.sender = closed_by(stack, Sender(clients))
        self.shared_state = SharedState(Changelog(own_topics.shards), history)
        self.results_table = ResultsTable()
        absorbers = {
            own_topics.shards: self.shared_state.changelog.absorb,
            own_topics.results: self.results_table.absorb,
        }
        self._reader = closed_by(stack, TableReader(clients, self.cluster, absorbers))
        self.ends: Mapping[TopicPartition, int] = {}
        self._surveys = 0
        self._roster = Roster(plan, self.shared_state)

    @property
    def shared_topics(self) -> list[str]:
        """Those whose partitions the group deals out. The shards topic's first decides who publishes."""
        own_topics = self.cluster.own_topics
        return [name for name in self._topics if name not in (own_topics.results, own_topics.rejected)]

    def serves(self, plan: Plan) -> bool:
        """Whether it has the same input topics."""
        return plan.config._source_by_topic.keys() == self.plan.config._source_by_topic.keys()

    def check_reloaded_config(self, config: Config) -> None:
        """Raises if one of its topics is absent, or the shuffle topic would not keep what it needs."""
        self.cluster.require(config._source_by_topic)
        if not self.plan.is_events:  # a reload cannot change that
            return
        for level, text in judge_settings(self.cluster, config, self.cluster.own_topics.shuffle):
            if level == "PROBLEM":
                raise BrokerError(text)

    def survey(self) -> None:
        """Raises if a topic is no longer the one that was read, so that nothing from it is stored."""
        topics = self.cluster.require(self._topics)
        for name, topic in topics.items():
            if topic.id != self._topics[name].id:
                raise PassingError(f"Topic {name!r} was deleted and created again.")
        self._topics = topics
        self.ends = self.cluster.ends(partitions_of(topics))
        self._surveys += 1

    def catch_up(self, keep_alive: Callable[[], None]) -> None:
        """Read the shared state as far as the last survey, and all that this worker has written."""
        self.sender.confirm()
        ends = {
            partition: max(self.ends[partition], self.sender.ends.get(partition, 0))
            for partition in self._reader.topic_partitions
        }
        self._reader.read_to(ends, keep_alive)
        self.shared_state.refresh()
        self.shared_state.readings = self._surveys

    def scope(self) -> Scope:
        partitions = self._shuffle_partitions() if self.plan.is_events else 0
        if not self._roster.is_current(self.plan, self.shared_state):
            self._roster = Roster(self.plan, self.shared_state)
        return Scope(self._roster, self._topics, partitions)

    def _shuffle_partitions(self) -> int:
        """How many partitions units are dealt out to. That is stored while the topic is still empty."""
        topic = self.cluster.own_topics.shuffle
        shuffle = self._topics[topic]
        name = layout_name(shuffle.id)
        layout = self.shared_state.control_record(name, ShuffleLayout)
        is_used = any(end > 0 for partition, end in self.ends.items() if partition.topic == topic)
        if layout is None and not is_used:
            layout = ShuffleLayout(HASH_NAME, shuffle.partitions)
            self.shared_state.changelog.write(self.sender, name, pack_control_record(layout))
            self.sender.confirm()
        if layout is None or layout.hash != HASH_NAME or not 0 < layout.partitions <= shuffle.partitions:
            raise BrokerError(
                f"It is not known how topic {topic!r} deals out units. "
                "Delete that topic, and the service rebuilds it from what the input topics hold."
            )
        return layout.partitions
