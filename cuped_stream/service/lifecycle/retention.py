"""The rule that says which events the ledgers may let go of. It cannot be undone, so every doubt says no."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from cuped_stream.reading.columns.times import EARLIEST
from cuped_stream.service.coordination.lifecycle_records import Hold, Retention, retention_name
from cuped_stream.service.lifecycle.decisions import Decisions, LogLine, Memory, Proposal, Write
from cuped_stream.service.lifecycle.holds import hidden_holds, live_holds
from cuped_stream.service.lifecycle.inputs import State, Times
from cuped_stream.service.lifecycle.reach import margin_of, reach_of
from cuped_stream.service.roster import WATCHER_PREFIX


def revise_retention(state: State, times: Times, memory: Memory) -> Decisions:
    """Bring the holds up to date, and raise the cutoffs as far as those allow."""
    scope, review, keep = state.scope, state.review, state.scope.keep
    if not (keep and scope.ledgers):
        return Decisions(memory)
    horizon_of = _horizons(state, None if times.watermark is None else times.watermark - keep)
    live = list(live_holds(state, horizon_of))
    hidden = list(hidden_holds(state, times, live, keep))
    holds = live + hidden
    unknown = _unknown_experiments(state, holds)

    revised, proposal = Retention(state.retention.scope, state.cutoffs, holds), None
    is_safe = times.watermark is not None and review.is_agreed and not review.unsettled and not unknown
    if is_safe:
        allowed = _allowed_cutoffs(state, holds, horizon_of)
        # Ledgers act only on cutoffs that bear their scope's id, so a new scope needs a decision too.
        if state.retention.scope != scope.id or _raised(state.cutoffs, allowed) != state.cutoffs:
            confirmed, proposal = _confirm(allowed, memory.proposal, times.monotonic, state.patience)
            if confirmed is not None:
                revised = Retention(scope.id, _raised(state.cutoffs, confirmed), holds)

    writes = [] if revised == state.retention else [Write(retention_name(scope.shuffle_id), revised)]
    dropped = frozenset(hold.experiment for hold in hidden) | unknown
    log_lines = [
        LogLine(
            "info", f"The config has dropped some or all of experiment {name!r}. Its events stay for now."
        )
        for name in sorted(dropped - memory.dropped)
    ]
    return Decisions(replace(memory, proposal=proposal, dropped=dropped), writes, log_lines)


def _horizons(state: State, kept_from: int | None) -> Callable[[str], int]:
    """For each stream, what an experiment would need of it that started at `kept_from`."""
    streams = state.scope.streams
    metrics_reach = reach_of(state.scope.plan.config.metrics.values())
    # An attribute reaches further back, but only in its own streams.
    reaches = streams.reaches_of(streams.of_accumulator)
    reach_by_id = {streams.all[index].id: max(reach, metrics_reach) for index, reach in reaches.items()}

    def horizon_of(stream_id: str) -> int:
        earliest = EARLIEST if kept_from is None else kept_from - reach_by_id.get(stream_id, metrics_reach)
        return earliest - margin_of(stream_id)

    return horizon_of


def _unknown_experiments(state: State, holds: list[Hold]) -> set[str]:
    """Those that have state but never had holds: only another worker, or an earlier config, knew them."""
    with_state = {
        progress.experiment
        for checkpoint in state.review.checkpoints.values()
        for progress in checkpoint.progress.values()
        if state.scope.is_current(progress) and not progress.experiment.startswith(WATCHER_PREFIX)
    }
    return with_state - {hold.experiment for hold in holds} - state.scope.roster.ever_final


def _allowed_cutoffs(state: State, holds: list[Hold], horizon_of: Callable[[str], int]) -> dict[str, int]:
    """For each stream that a ledger may have facts of: the earliest of the horizon and its holds."""
    streams = {*state.scope.streams.index_of, *state.cutoffs}
    for checkpoint in state.review.checkpoints.values():
        if checkpoint.owner:
            streams.update(checkpoint.owner.unused_streams)
    allowed = {stream: horizon_of(stream) for stream in streams}
    for hold in holds:
        if hold.stream in allowed:
            allowed[hold.stream] = min(allowed[hold.stream], hold.earliest)
    return allowed


def _confirm(
    allowed: dict[str, int], proposal: Proposal | None, now: float, patience: float
) -> tuple[dict[str, int] | None, Proposal | None]:
    """The cutoffs that are confirmed in this round, if any, and the proposal that then stands.

    Only what was allowed both now and a while ago is confirmed, so that no single bad moment decides.
    """
    if proposal is None:
        proposal = Proposal(now, allowed)
    if now - proposal.made_at < patience:
        return None, proposal
    confirmed = {
        stream: min(cutoff, proposal.cutoffs.get(stream, EARLIEST)) for stream, cutoff in allowed.items()
    }
    if confirmed == allowed:
        return confirmed, None
    return confirmed, Proposal(now, allowed)


def _raised(cutoffs: dict[str, int], wanted: Mapping[str, int]) -> dict[str, int]:
    """The higher of the two for each stream, since a cutoff never falls."""
    higher = {stream: cutoff for stream, cutoff in wanted.items() if cutoff > cutoffs.get(stream, EARLIEST)}
    return cutoffs | higher
