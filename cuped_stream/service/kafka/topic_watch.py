"""What the publisher must know of the topics' settings and retention, asked for now and then."""

import time
from collections.abc import Collection

from cuped_stream.service.kafka.cluster import Cluster
from cuped_stream.service.kafka.own_topics import compacted_inputs
from cuped_stream.service.kafka.partitions import TopicPartition

_SETTINGS_SECONDS, _RESULTS_SECONDS = 60, 2


class TopicWatch:
    """Notices compacted inputs, and results that the broker has deleted."""

    def __init__(self, cluster: Cluster, inputs: Collection[str]) -> None:
        self._cluster, self._inputs = cluster, inputs
        self._warnings: list[str] = []
        self._settings_due = self._results_due = 0.0
        self._results_begin = 0

    def warnings(self) -> list[str]:
        """A warning for each compacted input topic. They concern every live experiment."""
        if time.monotonic() >= self._settings_due:
            self._warnings = compacted_inputs(self._cluster, self._inputs)
            self._settings_due = time.monotonic() + _SETTINGS_SECONDS
        return self._warnings

    def has_lost_results(self) -> bool:
        """Whether the topic's beginning has moved since the last look. Its settings may be hidden."""
        if time.monotonic() < self._results_due:
            return False
        self._results_due = time.monotonic() + _RESULTS_SECONDS
        results = TopicPartition(self._cluster.own_topics.results, 0)
        known = self._results_begin
        self._results_begin = self._cluster.beginnings([results])[results]
        return self._results_begin > known

    def is_shuffle_capped(self) -> bool:
        found = self._cluster.settings_of(self._cluster.own_topics.shuffle, "retention.ms")
        return int(found.get("retention.ms", -1)) >= 0
