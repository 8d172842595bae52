"""The rule that makes an experiment final."""

from collections.abc import Mapping
from dataclasses import replace

from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import Comparison, Record
from cuped_stream.service.coordination.lifecycle_records import Final, FinalSummary, partition_key
from cuped_stream.service.lifecycle.decisions import Decisions, LogLine, Memory, Wait, Write
from cuped_stream.service.lifecycle.inputs import State, Times

_LONGEST_WAIT_SECONDS = 600


def finalize_experiments(state: State, times: Times, memory: Memory) -> Decisions:
    """Make each experiment final that is due, once its numbers stand still.

    While old events are being loaded in no order, the watermark runs ahead of them, but the numbers move.
    """
    now = times.monotonic
    waits, writes, log_lines = {}, [], []
    for experiment in _due_experiments(state, times):
        name = experiment.name
        wait = _continued(memory.waits.get(name), _numbers(experiment, state.records), now)
        waits[name] = wait
        stands_still = now - wait.still_since >= state.patience
        is_overdue = now - wait.due_since >= _LONGEST_WAIT_SECONDS
        if stands_still or is_overdue:
            entry_name = ("final", name, experiment.counts_id, state.scope.generation_of(name))
            writes.append(Write(entry_name, _final(state, times, experiment)))
            log_lines.append(LogLine("info", f"Experiment {name!r} is final."))
    return Decisions(replace(memory, waits=waits), writes, log_lines)


def _due_experiments(state: State, times: Times) -> list[ExperimentPlan]:
    """Those that ended at least `keep` before the watermark, and of which all shards have all rows."""
    keep = state.scope.keep
    if keep is None or times.watermark is None or not state.review.is_agreed:
        return []
    latest_end = times.watermark - keep
    return [
        experiment
        for experiment in state.scope.roster.live.experiments
        if experiment.end is not None and experiment.end <= latest_end and state.review.is_settled(experiment)
    ]


def _continued(wait: Wait | None, numbers: list[str], now: float) -> Wait:
    if wait is None:
        return Wait(due_since=now, numbers=numbers, still_since=now)
    if numbers != wait.numbers:
        return Wait(due_since=wait.due_since, numbers=numbers, still_since=now)
    return wait


def _numbers(experiment: ExperimentPlan, records: Mapping[bytes, Record]) -> list[str]:
    """What its overall comparisons say. They are rounded, as a sum may differ when it is done again."""
    return [
        f"{record.units} {record.control_units} {record.raw_mean or 0:.10g} "
        f"{record.raw_control_mean or 0:.10g} {record.open_share}"
        for record in records.values()
        if record.experiment == experiment.name and isinstance(record, Comparison) and record.segment is None
    ]


def _final(state: State, times: Times, experiment: ExperimentPlan) -> Final:
    review, accumulators = state.review, experiment.accumulator_ids
    offsets = {}
    for source in state.scope.sources:
        if progress := review.checkpoints[source].progress.get(experiment.counts_id):
            offsets[partition_key(source.topic_id, source.partition)] = progress.offset
    summary = FinalSummary(
        since=times.wall,
        accumulators=accumulators,
        gaps={accumulator: gap for accumulator, gap in review.gaps.items() if accumulator in accumulators},
        warnings=review.warnings.get(experiment.name, []),
        offsets=offsets,
        discovered=state.scope.roster.discovered.get(experiment.name),
    )
    return Final(summary, review.tally.only(accumulators))
