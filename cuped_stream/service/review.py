"""What the publisher knows when it decides on steps that cannot be undone."""

from collections.abc import Mapping
from dataclasses import dataclass

from cuped_stream.plan import ExperimentPlan
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import Checkpoint, ShardId
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.lifecycle.holds import losses_of
from cuped_stream.service.merging import Merger
from cuped_stream.service.scope import Scope
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Span, Tally

_PATIENT_INTERVALS = 5


@dataclass(frozen=True)
class Review:
    """The state of all shards at one moment."""

    clock: int | None
    """The event time that all shards have reached, and have closed their windows by."""
    checkpoints: Mapping[ShardId, Checkpoint]
    tally: Tally
    """This and the gaps are of the shards alone, without published snapshots."""
    gaps: Mapping[str, str]
    warnings: Mapping[str, list[str]]
    """By experiment."""
    unsettled: set[str]
    """The accumulators that are behind, or lack rows which they can still get."""
    is_agreed: bool
    """Whether the owners of all shards run this config, and know of the same final experiments."""
    patience: float
    """The seconds for which a decision must stand before it is acted on."""


def review_of(scope: Scope, store: SharedState, merger: Merger, coverage: Coverage) -> Review:
    tally, checkpoints, roster = merger.tally(), merger.checkpoints(), scope.roster
    lacking, unsettled = dict(coverage.gaps), merger.unsettled(coverage)
    warnings = {name: list(own) for name, own in coverage.warnings.items()}
    cutoffs = store.cutoffs(scope.shuffle_id) if scope.ledgers else {}
    for experiment in roster.live.experiments if scope.ledgers else ():
        _credit_earlier_events(scope, experiment, tally, cutoffs)
        if cutoffs:
            lost, lesser = losses_of(scope.streams, experiment, tally, cutoffs)
            warnings[experiment.name] = [*warnings.get(experiment.name, ()), *lesser]
            lacking |= lost
    if roster.lacks_forgotten:
        lacking |= dict.fromkeys(scope.plan.experiment_of_accumulator, gaps.damaged_forgotten())
        unsettled.update(scope.plan.experiment_of_accumulator)
    owners = {
        shard: own.owner for shard, own in checkpoints.items() if own.owner and own.owner.scope == scope.id
    }
    clocks = [store.clock.time, *(owners[own].clock if own in owners else None for own in scope.ledgers)]
    reached = None if None in clocks else min(filter(None, clocks), default=None)
    patience = _PATIENT_INTERVALS * scope.plan.config.kafka.interval.total_seconds()
    is_agreed = len(owners) == len(checkpoints)
    return Review(reached, checkpoints, tally, lacking, warnings, unsettled, is_agreed, patience)


def _credit_earlier_events(
    scope: Scope, experiment: ExperimentPlan, tally: Tally, cutoffs: Mapping[str, int]
) -> None:
    """The ledgers have events from before it was added, which the input topics may long have dropped."""
    roster, streams = scope.roster, scope.streams
    if not roster.watcher or (experiment.start is None and experiment.name not in roster.discovered):
        return
    watched = tally.spans.get((roster.watcher.counts_id, Span.EVENTS))
    own = tally.spans.get((experiment.counts_id, Span.EVENTS))
    if watched and own and not scope.generation_of(experiment.name):
        used = (
            streams.all[index] for id in experiment.accumulator_ids for index in streams.of_accumulator[id]
        )
        first = max(watched[0], *(cutoffs.get(stream.id, watched[0]) for stream in used))
        tally.widen(experiment.counts_id, Span.EVENTS, first, own[1])
