"""Counting units into their arms and strata, and over time."""

from collections.abc import Container

import numpy as np

from cuped_stream import limits
from cuped_stream.common import clock
from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.folding.admission import has_room
from cuped_stream.folding.screening import spans_of
from cuped_stream.ledger.facts import OVER_LIMIT
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.labels import Labels
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.state.keys import Group, Stratum
from cuped_stream.state.tally import Count, Span, Tally


def enrol(
    tally: Tally, plan: Plan, batch: Batch, arms: GroupedRows[str], times: Ints | None, active: Container[str]
) -> GroupedRows[Group]:
    """Count the units. Returns them with each arm split by its strata.

    The owner of each arm is its experiment's index, and `times` has the entry of each of the batch's rows.
    """
    if any(plan.experiments[index].settings.is_stratified for index in arms.by_owner):
        groups = GroupedRows.concatenate(
            [
                _split_by_stratum(tally, plan.experiments[index], batch, arms.select(list(runs)), times)
                for index, runs in arms.by_owner.items()
            ]
        )
    else:
        groups = _in_one_stratum(arms)
    for index, group, size in groups:
        if (counts_id := plan.experiments[index].counts_id) in active:
            tally.counts[counts_id, Count.UNITS][group] += size
    if times is not None and len(groups.rows):
        _record_times(tally, plan, groups, times.take(groups.rows), active)
    return groups


def _in_one_stratum(arms: GroupedRows[str]) -> GroupedRows[Group]:
    return arms.renamed(list(map(Group, arms.names)))


def _split_by_stratum(
    tally: Tally, experiment: ExperimentPlan, batch: Batch, arms: GroupedRows[str], times: Ints | None
) -> GroupedRows[Group]:
    """`arms` has the rows of this one experiment."""
    if not experiment.settings.is_stratified:
        return _in_one_stratum(arms)
    values = _strata_values(tally, experiment, batch, arms.rows)
    phases = 0 if times is None else experiment.phase_of(times.take(arms.rows))
    # Each row's arm, phase and value become one number: its place in a flattened array of this shape.
    shape = (len(arms.names), len(experiment.phase_changes) + 1, len(values.names))
    places = (arms.run_of_each_row * shape[1] + phases) * shape[2] + values.codes
    used_places, codes = np.unique(places, return_inverse=True)
    groups = [
        Group(arms.names[arm], Stratum(phase, values.names[value]))
        for arm, phase, value in np.transpose(np.unravel_index(used_places, shape)).tolist()
    ]
    return GroupedRows.of(arms.rows, np.full(len(codes), arms.owners[0]), codes, groups)


def _strata_values(tally: Tally, experiment: ExperimentPlan, batch: Batch, rows: Ints) -> Labels:
    """Every row gets one: "" for a null, and OVER_LIMIT for each value past the limit."""
    if experiment.settings.strata is None:
        return Labels(np.zeros(len(rows), np.intp), [""])
    labels = batch[experiment.settings.strata].labels.take(rows)
    seen = {group.stratum.value for group in tally.by_group(experiment.counts_id, Count.UNITS)} - {""}
    code_of_value = {"": 0}
    new_codes = [0] * len(labels.names)
    # A null's code is -1, so the count at 0 is that of the nulls.
    used_codes = np.flatnonzero(np.bincount(labels.codes + 1)[1:])
    for code in used_codes.tolist():
        value = labels.names[code]
        if not has_room(value, seen, limits.SEGMENT_VALUES):
            value = OVER_LIMIT
        seen.add(value)
        new_codes[code] = code_of_value.setdefault(value, len(code_of_value))
    return Labels(labels.per_row(new_codes, 0), list(code_of_value))


def _record_times(
    tally: Tally, plan: Plan, groups: GroupedRows[Group], times: Ints, active: Container[str]
) -> None:
    """Add to each experiment's span and timeline of entries. `times` has one for each of the groups' rows."""
    is_dated = (times != NO_TIME) & (times <= clock.now() + clock.DAY)
    if not is_dated.all():
        groups, times = groups.where(is_dated), times[is_dated]
    if not len(times):
        return
    bounds = [*groups.starts.tolist(), len(times)]
    sizes = groups.sizes.tolist()
    spans = spans_of(times, groups.starts[[runs.start for runs in groups.by_owner.values()]])
    for (index, runs), span in zip(groups.by_owner.items(), spans, strict=True):
        counts_id = plan.experiments[index].counts_id
        if span is None or counts_id not in active:
            continue
        tally.widen(counts_id, Span.ENROLMENT, *span)
        if plan.input.time:  # the time at which a message was sent says nothing of its unit's entry
            first, end = runs.start, runs.stop
            entries = times[bounds[first] : bounds[end]]
            tally.timelines.enter(counts_id, entries, groups.names[first:end], sizes[first:end])
