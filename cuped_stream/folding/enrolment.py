"""Counting units into their arms and strata, and over time."""

from collections.abc import Container

import numpy as np

from cuped_stream import limits
from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints
from cuped_stream.folding.grouped_rows import GroupedRows, has_room
from cuped_stream.folding.screening import spans_of
from cuped_stream.ledger.facts import OVER_LIMIT
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.state.strata import Stratum, group_name, split_group
from cuped_stream.state.tally import Count, Span, Tally


def enrol(
    tally: Tally, plan: Plan, batch: Batch, arms: GroupedRows, times: Ints | None, active: Container[str]
) -> GroupedRows:
    """Count the units. Returns them with each arm split by its strata, under the names that are stored."""
    groups = arms
    if any(plan.experiments[index].settings.is_stratified for index in arms.by_owner):
        groups = GroupedRows.concatenate(
            [
                _in_strata(tally, plan.experiments[index], batch, arms.select(list(own)), times)
                for index, own in arms.by_owner.items()
            ]
        )
    for index, group, size in groups:
        if (counts_id := plan.experiments[index].counts_id) in active:
            tally.counts[counts_id, Count.UNITS][group] += size
    if times is not None and len(groups.rows):
        _record_times(tally, plan, groups, times.take(groups.rows), active)
    return groups


def _in_strata(
    tally: Tally, experiment: ExperimentPlan, batch: Batch, arms: GroupedRows, times: Ints | None
) -> GroupedRows:
    if not experiment.settings.is_stratified:
        return arms
    values = _strata_values(tally, experiment, batch, arms.rows)
    phases = 0 if times is None else experiment.phase_of(times.take(arms.rows))
    shape = (len(arms.names), len(experiment.phase_changes) + 1, len(values.names))
    arm_of_row = np.repeat(np.arange(shape[0]), arms.sizes)
    used, codes = np.unique((arm_of_row * shape[1] + phases) * shape[2] + values.codes, return_inverse=True)
    names = [
        group_name(arms.names[arm], Stratum(phase, values.names[value]))
        for arm, phase, value in np.transpose(np.unravel_index(used, shape)).tolist()
    ]
    return GroupedRows.of(arms.rows, np.full(len(codes), arms.owners[0]), Labels(codes, names))


def _strata_values(tally: Tally, experiment: ExperimentPlan, batch: Batch, rows: Ints) -> Labels:
    """Every row gets one: "" for a null, and OVER_LIMIT for each value past the limit."""
    if experiment.settings.strata is None:
        return Labels(np.zeros(len(rows), np.intp), [""])
    labels = batch[experiment.settings.strata].labels.take(rows)
    seen = {split_group(group)[1].value for group in tally.counted(experiment.counts_id, Count.UNITS)} - {""}
    code_of, codes = {"": 0}, [0] * len(labels.names)
    for code in np.flatnonzero(np.bincount(labels.codes + 1)[1:]).tolist():
        name = labels.names[code]
        seen.add(name := name if has_room(name, seen, limits.SEGMENT_VALUES) else OVER_LIMIT)
        codes[code] = code_of.setdefault(name, len(code_of))
    return Labels(labels.per_row(codes, 0), list(code_of))


def _record_times(tally: Tally, plan: Plan, groups: GroupedRows, times: Ints, active: Container[str]) -> None:
    if not (is_dated := (times != NO_TIME) & (times <= clock.now() + clock.DAY)).all():
        groups, times = groups.where(is_dated), times[is_dated]
    if not len(times):
        return
    bounds, sizes = [*groups.starts.tolist(), len(times)], groups.sizes.tolist()
    spans = spans_of(times, groups.starts[[own.start for own in groups.by_owner.values()]])
    for (index, own), span in zip(groups.by_owner.items(), spans, strict=True):
        if not (span and (counts_id := plan.experiments[index].counts_id) in active):
            continue
        tally.widen(counts_id, Span.ENROLMENT, *span)
        if plan.input.time:  # the time at which a message was sent says nothing of its unit's entry
            part, rows = slice(own.start, own.stop), slice(bounds[own.start], bounds[own.stop])
            tally.timelines.enter(counts_id, times[rows], groups.names[part], sizes[part])
