"""Folding one block of a ledger's units."""

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.folding.enrolment import enrol
from cuped_stream.folding.grouped_rows import GroupedRows
from cuped_stream.folding.metrics import fold_metrics
from cuped_stream.ledger.histories import CROSSED_PHASES, LINKED, SEVERAL_ARMS, UNEXPOSED, ends_of_units
from cuped_stream.ledger.ledger import UnitBlock
from cuped_stream.ledger.streams import Streams
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.state.tally import Count, Tally


def fold_block(streams: Streams, block: UnitBlock, since: int | None, clock: int | None) -> Tally:
    """Units first exposed before `since` are left to another shard."""
    tally, plan, codes = Tally(), streams.plan, block.arms.codes
    experiment = plan.experiments[block.experiment]
    ours = np.full(block.batch.size, True) if since is None else block.first_exposures >= since
    crossed = int((ours & (codes == CROSSED_PHASES)).sum())
    if several := crossed + int((ours & (codes == SEVERAL_ARMS)).sum()):
        tally.counts[experiment.counts_id, Count.MULTIPLE_EXPOSURES][""] = several
        tally.counts[experiment.counts_id, Count.CROSSED][""] = crossed
    if not len(rows := np.flatnonzero(ours & (codes >= 0))):
        return tally
    groups = enrol_block(tally, plan, block, rows)
    ages = None if clock is None else _ages(experiment, block, clock)
    fold_metrics(tally, plan, block.batch, groups, experiment.accumulator_ids, ages)
    if plan.input.alias:
        linked = groups.count(block.batch[LINKED].numbers.values[groups.rows] > 0).tolist()
        tally.counts[experiment.counts_id, Count.LINKED].update(dict(zip(groups.names, linked, strict=True)))
    if clock is not None:
        tally.counts[experiment.counts_id, Count.CLOCKED][""] = len(rows)
    for accumulator in experiment.metrics.values():
        events = block.batch[streams.all[streams.value_stream[accumulator.id]].id].numbers.values
        tally.counts[accumulator.id, Count.MATCHED][""] = int(events[ours & (codes != UNEXPOSED)].sum())
    return tally


def enrol_block(tally: Tally, plan: Plan, block: UnitBlock, rows: Ints) -> GroupedRows:
    arms = GroupedRows.of(rows, np.full(len(rows), block.experiment), block.arms.take(rows))
    return enrol(tally, plan, block.batch, arms, block.first_exposures, plan.experiment_of_accumulator)


def closed_counts(streams: Streams, block: UnitBlock, clock: int | None) -> tuple[int, ...] | None:
    """For each window, the units that have passed it. A new clock that leaves these changes nothing."""
    if clock is None:
        return None
    experiment = streams.plan.experiments[block.experiment]
    ages = _ages(experiment, block, clock)
    windows = {own.measure.closes_after for own in experiment.metrics.values()}
    return tuple(int((ages >= window).sum()) for window in sorted(own for own in windows if own is not None))


def _ages(experiment: ExperimentPlan, block: UnitBlock, clock: int) -> Ints:
    ages: Ints = np.minimum(ends_of_units(experiment, block.first_exposures), clock) - block.first_exposures
    return ages
