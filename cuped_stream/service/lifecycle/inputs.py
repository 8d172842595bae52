"""What the lifecycle's rules are given. They change none of it."""

from collections.abc import Mapping, Set
from dataclasses import dataclass

from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Record
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId
from cuped_stream.service.coordination.lifecycle_records import Retention
from cuped_stream.service.scope import Scope
from cuped_stream.state.tally import Tally

_PATIENT_INTERVALS = 5


@dataclass(frozen=True)
class Times:
    """The three clocks at one moment."""

    watermark: int | None
    """The event time that all shards have reached, and have closed their windows by."""
    wall: int
    """The publisher's wall clock. It may be wrong, so it must never bring a step about by itself."""
    monotonic: float
    """Seconds from any origin, for short waits. Another publisher has another origin, so none is stored."""


@dataclass(frozen=True)
class Review:
    """The state of all shards at one moment."""

    checkpoints: Mapping[ShardId, Checkpoint]
    tally: Tally
    """This and the gaps are of the shards alone, without published snapshots."""
    gaps: Mapping[str, str]
    warnings: Mapping[str, list[str]]
    """By experiment."""
    unsettled: Set[str]
    """The accumulators that are behind, or lack rows which they can still get."""
    is_agreed: bool
    """Whether the owners of all shards run this config, and know of the same final experiments."""

    def is_settled(self, experiment: ExperimentPlan) -> bool:
        return self.unsettled.isdisjoint(experiment.accumulator_ids)


@dataclass(frozen=True)
class State:
    """All that the publisher knows when it decides on steps that cannot be undone."""

    scope: Scope
    review: Review
    records: Mapping[bytes, Record]
    """The results that were made from the review."""
    retention: Retention
    """As it is stored."""
    cutoffs: dict[str, int]
    """The highest that any entry has had. Those of `retention` are lower if it was damaged or overwritten."""
    is_shuffle_capped: bool
    """Whether the broker deletes from the shuffle topic by age."""

    @property
    def patience(self) -> float:
        """The seconds for which a decision must stand before it is acted on."""
        return _PATIENT_INTERVALS * self.scope.plan.config.kafka.interval.total_seconds()
