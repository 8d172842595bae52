"""Gathering what all shards have, and what they lack, for the results and for the lifecycle."""

from collections.abc import Iterator, Mapping

from cuped_stream.common.clock import rfc3339
from cuped_stream.plan import ExperimentPlan
from cuped_stream.service import gaps
from cuped_stream.service.coordination.checkpoint import Checkpoint, Owner, ShardId
from cuped_stream.service.coordination.shared_state import SharedState
from cuped_stream.service.lifecycle.inputs import Review
from cuped_stream.service.lifecycle.losses import losses_of
from cuped_stream.service.lifecycle.reach import first_entries_of
from cuped_stream.service.merging import Merger
from cuped_stream.service.scope import Scope
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Span, Tally


def review_of(scope: Scope, shared_state: SharedState, merger: Merger, coverage: Coverage) -> Review:
    """The merger's tally and coverage, with the losses that come from expired events or a damaged entry."""
    tally, checkpoints = merger.tally(), merger.checkpoints()
    lacking, unsettled = dict(coverage.gaps), merger.unsettled(coverage)
    warnings = {name: list(texts) for name, texts in coverage.warnings.items()}
    if scope.ledgers:
        cutoffs = shared_state.cutoffs(scope.shuffle_id)
        for experiment in scope.roster.live.experiments:
            _credit_earlier_events(scope, experiment, tally, cutoffs)
            for warning in _about_trimmed_sources(experiment, tally, checkpoints):
                warnings.setdefault(experiment.name, []).append(warning)
            if cutoffs:
                lost, lesser_losses = losses_of(scope.streams, experiment, tally, cutoffs)
                lacking |= lost
                warnings.setdefault(experiment.name, []).extend(lesser_losses)
    if scope.roster.lacks_forgotten:
        lacking |= dict.fromkeys(scope.plan.experiment_of_accumulator, gaps.damaged_forgotten())
        unsettled.update(scope.plan.experiment_of_accumulator)
    return Review(checkpoints, tally, lacking, warnings, unsettled, is_agreed(scope, checkpoints))


def is_agreed(scope: Scope, checkpoints: Mapping[ShardId, Checkpoint]) -> bool:
    """Whether all were written under this very config and roster."""
    return all(_agreeing_owner(scope, checkpoint) for checkpoint in checkpoints.values())


def watermark_of(
    scope: Scope, checkpoints: Mapping[ShardId, Checkpoint], published: int | None
) -> int | None:
    """The published watermark, or less if a ledger has yet to close its windows by it.

    None if a ledger has no watermark yet, or runs under another scope.
    """
    watermarks = [published]
    for ledger in scope.ledgers:
        owner = _agreeing_owner(scope, checkpoints[ledger])
        watermarks.append(owner.clock if owner else None)
    if None in watermarks:
        return None
    return min((watermark for watermark in watermarks if watermark), default=None)


def _agreeing_owner(scope: Scope, checkpoint: Checkpoint) -> Owner | None:
    owner = checkpoint.owner
    return owner if owner and owner.scope == scope.id else None


def _about_trimmed_sources(
    experiment: ExperimentPlan, tally: Tally, checkpoints: Mapping[ShardId, Checkpoint]
) -> Iterator[str]:
    """With a `start` this is a gap. Without, it is a warning, since an export may hold the earlier events."""
    beginnings = sorted(
        (state.begins_at, shard.topic) for shard, state in checkpoints.items() if state.begins_at
    )
    if experiment.start is not None or not beginnings or not (entries := first_entries_of(experiment, tally)):
        return
    for topic, begins_at in {topic: begins_at for begins_at, topic in beginnings}.items():
        if begins_at > entries.first_unless_stray:
            yield (
                f"Retention had deleted topic {topic!r} up to {rfc3339(begins_at)}, which is after the first "
                "exposure. Unless another source has the earlier events, start the experiment then."
            )


def _credit_earlier_events(
    scope: Scope, experiment: ExperimentPlan, tally: Tally, cutoffs: Mapping[str, int]
) -> None:
    """Widen the span of its events to what the ledgers have, which the input topics may long have dropped."""
    roster, streams = scope.roster, scope.streams
    if not roster.watcher or (experiment.start is None and experiment.name not in roster.discovered):
        return
    watched = tally.spans.get((roster.watcher.counts_id, Span.EVENTS))
    folded = tally.spans.get((experiment.counts_id, Span.EVENTS))
    if not (watched and folded) or scope.generation_of(experiment.name):
        return
    first, _ = watched
    _, last = folded
    for accumulator in experiment.accumulator_ids:
        for index in streams.of_accumulator[accumulator]:
            first = max(first, cutoffs.get(streams.all[index].id, first))
    tally.widen(experiment.counts_id, Span.EVENTS, first, last)
