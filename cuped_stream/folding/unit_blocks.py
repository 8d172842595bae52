"""Folding one block of a ledger's units."""

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.common.grouped_rows import GroupedRows
from cuped_stream.folding.enrolment import enrol
from cuped_stream.folding.metrics import fold_metrics
from cuped_stream.ledger.histories import CROSSED_PHASES, LINKED, SEVERAL_ARMS, UNEXPOSED
from cuped_stream.ledger.ledger import UnitBlock
from cuped_stream.ledger.streams import Streams
from cuped_stream.ledger.windows import ends_of_units
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.state.keys import Group
from cuped_stream.state.tally import Count, Tally


def fold_block(streams: Streams, block: UnitBlock, since: int | None, watermark: int | None) -> Tally:
    """The tally of one block. Units first exposed before `since` are left to another shard."""
    tally = Tally()
    plan, codes = streams.plan, block.arms.codes
    experiment = plan.experiments[block.experiment]
    ours = np.full(block.batch.size, True) if since is None else block.first_exposures >= since
    crossed = int((ours & (codes == CROSSED_PHASES)).sum())
    several = crossed + int((ours & (codes == SEVERAL_ARMS)).sum())
    if several:
        tally.counts[experiment.counts_id, Count.MULTIPLE_EXPOSURES][""] = several
        tally.counts[experiment.counts_id, Count.CROSSED][""] = crossed
    rows = np.flatnonzero(ours & (codes >= 0))
    if not len(rows):
        return tally
    groups = enrol_block(tally, plan, block, rows)
    ages = None if watermark is None else _ages(experiment, block, watermark)
    fold_metrics(tally, plan, block.batch, groups, experiment.accumulator_ids, ages)
    if plan.input.alias:
        linked = groups.count(block.batch[LINKED].numbers.values[groups.rows] > 0).tolist()
        tally.counts[experiment.counts_id, Count.LINKED].update(dict(zip(groups.names, linked, strict=True)))
    if watermark is not None:
        tally.counts[experiment.counts_id, Count.CLOCKED][""] = len(rows)
    for accumulator in experiment.metrics.values():
        # The column that is named after a stream has the number of each unit's events in it.
        stream = streams.all[streams.value_stream[accumulator.id]]
        events = block.batch[stream.id].numbers.values
        tally.counts[accumulator.id, Count.MATCHED][""] = int(events[ours & (codes != UNEXPOSED)].sum())
    return tally


def enrol_block(tally: Tally, plan: Plan, block: UnitBlock, rows: Ints) -> GroupedRows[Group]:
    experiments = np.full(len(rows), block.experiment)
    arms = GroupedRows.of(rows, experiments, block.arms.codes.take(rows), block.arms.names)
    return enrol(tally, plan, block.batch, arms, block.first_exposures, plan.experiment_of_accumulator)


def closed_counts(streams: Streams, block: UnitBlock, watermark: int | None) -> tuple[int, ...] | None:
    """For each window, the units that have passed it. A new watermark that leaves these changes nothing."""
    if watermark is None:
        return None
    experiment = streams.plan.experiments[block.experiment]
    ages = _ages(experiment, block, watermark)
    windows = (accumulator.measure.closes_after for accumulator in experiment.metrics.values())
    distinct_windows = sorted({window for window in windows if window is not None})
    return tuple(int((ages >= window).sum()) for window in distinct_windows)


def _ages(experiment: ExperimentPlan, block: UnitBlock, watermark: int) -> Ints:
    """For how long each unit has been followed."""
    ages: Ints = (
        np.minimum(ends_of_units(experiment, block.first_exposures), watermark) - block.first_exposures
    )
    return ages
