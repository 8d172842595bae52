"""When the publisher looks at its input for `suspect_input`, and what it remembers of each look."""

import time
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from cuped_stream.plan import ExperimentPlan
from cuped_stream.plan.fingerprints import fingerprint
from cuped_stream.records import Health, Record
from cuped_stream.results.decisions.reasons import UNCHECKED
from cuped_stream.service.coordination.control_records import Suspected, pack_control_record, suspected_name
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.inspecting import MESSAGES_OF_A_TOPIC, Look
from cuped_stream.service.kafka.partitions import TopicPartition
from cuped_stream.service.kafka.sender import Sender
from cuped_stream.service.scope import Scope
from cuped_stream.state.coverage import Suspicion

_SECONDS_BETWEEN_LOOKS = 600
_SECONDS_WHILE_FILLING = 5
_SECONDS_AFTER_TROUBLE = 5


class _Occasion(NamedTuple):
    """How things stood when a look began."""

    reading: str
    """A fingerprint of the config and of the topics' ids."""
    experiments: frozenset[tuple[str, int]]
    """With their generations."""
    sizes: Mapping[str, int]
    """The sum of each input topic's ends."""
    awaiting: frozenset[str]
    """The experiments that would have shipped."""
    at: float


class Inspector:
    """A finding is stored, and stays until the settings that it is about change and a look clears those.

    A sample may lack the evidence that an earlier one had, so its silence alone proves nothing.
    """

    def __init__(self, shared_state: SharedState, sender: Sender) -> None:
        self._shared_state, self._sender = shared_state, sender
        self.version = 0
        """Rises with each look that ends."""
        self.warnings: list[str] = []
        self._suspected: dict[str, Suspected] = {}
        self._look: tuple[Look, _Occasion] | None = None
        self._last: _Occasion | None = None
        self._sizes: Mapping[str, int] = {}
        self._cleared: set[str] = set()
        """The experiments that were looked at once they had the data to ship."""
        self._awaiting: set[str] = set()
        self._retry_at = 0.0

    def follow(self, scope: Scope) -> None:
        self._scope, config = scope, scope.roster.configured.config
        settings = repr((config.input, config.sources, config.attributes, config.metrics, config.experiments))
        topic_ids = {topic: scope.topics[topic].id for topic in sorted(scope.source_by_topic)}
        self._reading = fingerprint(settings, repr(config.discover), topic_ids)
        self._live = frozenset((name, scope.generation_of(name)) for name in scope.roster.live_by_name)
        for experiment in scope.roster.plan.experiments:
            if experiment.name not in self._suspected:
                stored = self._shared_state.control_record(suspected_name(experiment.name), Suspected)
                self._suspected[experiment.name] = stored or Suspected()

    def step(self, ends: Mapping[TopicPartition, int]) -> None:
        """Take in a look that has ended, and start one if it is due. It never waits."""
        sizes = Counter[str]()
        for (topic, _), end in ends.items():
            if topic in self._scope.source_by_topic:
                sizes[topic] += end
        self._sizes = sizes
        if self._look and self._look[0].is_done:
            (look, occasion), self._look = self._look, None
            self._take_in(look, occasion)
        self._start_if_due()

    def _start_if_due(self) -> None:
        if self._look or time.monotonic() < self._retry_at or not self._is_due():
            return
        occasion = _Occasion(
            self._reading, self._live, self._sizes, frozenset(self._awaiting), time.monotonic()
        )
        if any(self._sizes.values()):
            self._look = Look(self._scope.roster.live), occasion
        else:
            self._conclude({}, occasion)

    def observe(self, records: Iterable[Record]) -> None:
        """Note which experiments of these fresh records wait for a look, and which may ship."""
        for health in (record for record in records if isinstance(record, Health)):
            decisions = health.decisions.values()
            self._awaiting.discard(health.experiment)
            if any(UNCHECKED in decision.reasons for decision in decisions):
                self._awaiting.add(health.experiment)
            elif any(decision.decision == "ship" for decision in decisions):
                self._cleared.add(health.experiment)
        self._start_if_due()

    @property
    def unseen(self) -> set[str]:
        """The live experiments that no look under this config has covered."""
        seen = self._last.experiments if self._last and self._last.reading == self._reading else frozenset()
        return {name for name, _ in self._live - seen}

    @property
    def unchecked(self) -> set[str]:
        """The experiments that may not ship yet. A look from before their data came says nothing of it."""
        if self._last and self._last.sizes == self._sizes:
            return self.unseen
        return self.unseen | (self._scope.roster.live_by_name.keys() - self._cleared)

    @property
    def is_settled(self) -> bool:
        """Whether the results wait for no look."""
        return not (self.unseen or self._awaiting & self._scope.roster.live_by_name.keys())

    @property
    def suspicions(self) -> dict[str, list[Suspicion]]:
        """By experiment. A final one keeps what it had."""
        return {
            name: [suspicion for _, suspicion in suspected.findings]
            for name, suspected in self._suspected.items()
            if suspected.findings and suspected.generation >= self._scope.generation_of(name)
        }

    def _is_due(self) -> bool:
        if not self._live:
            return False
        if self._last is None or self.unseen or self._awaiting & self.unchecked:
            return True
        before, waited = self._last.sizes, time.monotonic() - self._last.at
        # The last look saw all there was of such a topic, and that was little.
        small = [topic for topic in self._sizes if before[topic] < MESSAGES_OF_A_TOPIC]
        is_filling = any(self._sizes[topic] > 2 * before[topic] for topic in small)
        pause = _SECONDS_WHILE_FILLING if is_filling else _SECONDS_BETWEEN_LOOKS
        return self._sizes != before and waited >= pause

    def _take_in(self, look: Look, occasion: _Occasion) -> None:
        if look.trouble:
            self.warnings = [f"The input cannot be sampled, so nothing new ships. {look.trouble}"]
            self._retry_at = time.monotonic() + _SECONDS_AFTER_TROUBLE
        elif occasion.reading == self._reading:
            self._conclude(look.found, occasion)
            self.warnings = [look.fault] if look.fault else []

    def _conclude(self, found: Mapping[str, list[Suspicion]], occasion: _Occasion) -> None:
        self._cleared = (self._cleared - self.unseen) | occasion.awaiting
        self._last, self.warnings = occasion, []
        self.version += 1
        for name, generation in occasion.experiments & self._live:
            self._remember(self._scope.roster.live_by_name[name], generation, found.get(name, []))

    def _remember(self, experiment: ExperimentPlan, generation: int, found: list[Suspicion]) -> None:
        old = self._suspected[experiment.name]
        standing = [
            (grounds, suspicion)
            for grounds, suspicion in (old.findings if old.generation >= generation else ())
            if grounds == self._grounds(experiment, suspicion)
        ]
        for suspicion in found:
            # The first example stays, so that the alert is published once.
            if not any(_covers(other, suspicion) for _, other in standing):
                standing = [(grounds, other) for grounds, other in standing if not _covers(suspicion, other)]
                standing.append((self._grounds(experiment, suspicion), suspicion))
        new = self._suspected[experiment.name] = Suspected(generation, standing)
        changelog, name = self._shared_state.changelog, suspected_name(experiment.name)
        if not standing:
            changelog.erase(self._sender, name)
        elif new != self._shared_state.control_record(name, Suspected):
            changelog.write(self._sender, name, pack_control_record(new))

    def _grounds(self, experiment: ExperimentPlan, suspicion: Suspicion) -> str:
        """A fingerprint of all that a person might change to mend it."""
        config, topic = self._scope.plan.config, str(suspicion.topic)
        if topic not in self._scope.source_by_topic:
            return ""
        plan = self._scope.plan.for_source(self._scope.source_by_topic[topic])
        metrics = [config.metrics[name] for name in suspicion.metrics if name in experiment.metrics]
        fields = [
            *experiment.settings.segments,
            *(field for metric in metrics for field in metric.covariate_fields),
        ]
        settings = (
            plan.input.model_dump(exclude_defaults=True),
            plan.source and plan.source.model_dump(include={"name", "changes"}),
            [
                metric.model_dump(include={"value", "denominator"}, exclude_defaults=True)
                for metric in metrics
            ],
            [
                config.attributes[field].model_dump(exclude_defaults=True)
                for field in fields
                if field in config.attributes
            ],
        )
        return fingerprint(repr(settings), self._scope.topics[topic].id, experiment.start)


def _covers(one: Suspicion, other: Suspicion) -> bool:
    """Whether the one says all that the other does."""
    is_alike = (one.check, one.topic) == (other.check, other.topic) and set(one.metrics) >= set(other.metrics)
    return is_alike and (other.is_warning or not one.is_warning)
