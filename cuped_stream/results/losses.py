"""Whether one arm loses more of a metric's units than the control does."""

from typing import NamedTuple

from cuped_stream.common.arrays import divide
from cuped_stream.plan import Accumulator, ExperimentPlan
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.tally import Count, Tally
from cuped_stream.stats.shares import loss_p_values


class Loss(NamedTuple):
    """The share of its units that an arm loses, for the arm which differs most surely from the control."""

    p_value: float
    """After Bonferroni's correction over the experiment's arms and metrics."""
    arm: str
    share: float
    control_share: float


def worst_loss(
    experiment: ExperimentPlan,
    accumulator: Accumulator,
    arm_counts: ArmCounts,
    tally: Tally,
    *,
    of_nulls: bool,
) -> Loss | None:
    """`of_nulls` looks at the units with an absent value, in place of those with an unusable one."""
    if not (excluded := tally.by_group(accumulator.id, Count.EXCLUDED)) or len(arm_counts.names) < 2:
        return None
    unusable = tally.by_group(accumulator.id, Count.UNUSABLE)
    losses = arm_counts.table(excluded - unusable if of_nulls else unusable)
    # While a metric is ahead of the experiment's counts, it may have lost more units than are counted.
    units = arm_counts.table(tally.by_group(experiment.counts_id, Count.UNITS)).clip(losses)
    p_values = loss_p_values(losses, units)
    arm = int(p_values.argmin()) + 1  # the control has no p-value
    shares = divide(losses.sum(axis=0), units.sum(axis=0))
    tests = len(p_values) * len(experiment.metrics)
    return Loss(float(p_values.min()) * tests, list(arm_counts.units)[arm], shares[arm], shares[0])
