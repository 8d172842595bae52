"""Folding a batch that has one final row for each unit."""

from collections.abc import Container, Iterator

import numpy as np

from cuped_stream import limits
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.folding.admission import has_room
from cuped_stream.folding.enrolment import enrol
from cuped_stream.folding.exploding import explode
from cuped_stream.folding.metrics import fold_metrics
from cuped_stream.folding.screening import FoldResult, Rejection, Rules, Screen, count_unlisted
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.ids import Ids
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.state.keys import Group
from cuped_stream.state.tally import Count, Tally
from cuped_stream.stats.sketch import empty_sketch, placements


def fold_observations(tally: Tally, rules: Rules, batch: Batch, active: Container[str]) -> FoldResult:
    """Fold the batch into the `active` accumulators."""
    rules = rules.for_source(batch.source)
    plan, batch = rules.plan, explode(rules.plan, batch)
    screen, groups = screen_and_enrol(tally, rules, batch, active)
    if len(groups.rows) and plan.input.unit:
        _sketch_units(tally, plan, groups, batch[plan.input.unit].ids, active)
    exclusions = fold_metrics(tally, plan, batch, groups, active)
    return FoldResult(len(groups.rows), screen.count_rejections(tally, active), exclusions).in_original(batch)


def screen_and_enrol(
    tally: Tally, rules: Rules, batch: Batch, active: Container[str]
) -> tuple[Screen, GroupedRows[Group]]:
    """Count the batch's units, and return them by experiment, arm and stratum."""
    rules = rules.for_source(batch.source)
    source = rules.plan.input
    screen = Screen(rules, batch)
    screen.find_experiments()
    times = batch[source.time].times if source.time else batch.arrivals
    if times is not None and rules.needs_time.any():
        screen.reject(
            (times[screen.rows] == NO_TIME) & rules.needs_time[screen.experiments], "unreadable_time"
        )
        screen.keep(screen.in_range(times[screen.rows]) | ~rules.needs_time[screen.experiments])
    labels = batch[source.arm].labels
    screen.reject(labels.codes.take(screen.rows) < 0, "no_arm")
    arms = GroupedRows.of(screen.rows, screen.experiments, labels.codes.take(screen.rows), labels.names)
    arms = arms.select(list(_admitted_arms(tally, rules.plan, screen, arms, active)))
    return screen, enrol(tally, rules.plan, batch, arms, times, active)


def _admitted_arms(
    tally: Tally, plan: Plan, screen: Screen, arms: GroupedRows[str], active: Container[str]
) -> Iterator[int]:
    """The runs of `arms` that count. The others' rows are added to the screen's rejections."""
    for index, runs in arms.by_owner.items():
        experiment = plan.experiments[index]
        listed = experiment.listed_arms
        seen = set() if listed else set(tally.by_arm(experiment.counts_id, Count.UNITS))
        for run in runs:
            arm = arms.names[run]
            is_admitted = arm in listed if listed else has_room(arm, seen, limits.ARMS, [experiment.control])
            if is_admitted:
                seen.add(arm)
                yield run
                continue
            rows = arms.rows_of(run).tolist()
            reason = "unknown_arm" if listed else "too_many_arms"
            screen.rejections += [Rejection(row, reason, index) for row in rows]
            if listed and experiment.counts_id in active:
                count_unlisted(tally, experiment.counts_id, arm, len(rows))


def _sketch_units(
    tally: Tally, plan: Plan, groups: GroupedRows[Group], ids: Ids, active: Container[str]
) -> None:
    """Add the rows' ids to each experiment's count of distinct units, by which repeats are noticed."""
    is_real = ids.present & ~plan.placeholders.among(ids.hashes)
    if not is_real.all():
        groups = groups.where(is_real.take(groups.rows))
    registers, ranks = placements(ids.hashes.take(groups.rows))
    bounds = [*groups.starts.tolist(), len(groups.rows)]
    for index, runs in groups.by_owner.items():
        if (counts_id := plan.experiments[index].counts_id) in active:
            if counts_id not in tally.sketches:
                tally.sketches[counts_id] = empty_sketch()
            start, end = bounds[runs.start], bounds[runs.stop]
            np.maximum.at(tally.sketches[counts_id], registers[start:end], ranks[start:end])
            tally.counts[counts_id, Count.IDENTIFIED][""] += end - start
