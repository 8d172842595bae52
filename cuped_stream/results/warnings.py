"""Sentences on settings that do not fit the data, and on data that may mislead."""

from collections.abc import Iterable, Iterator

from cuped_stream import limits
from cuped_stream.common.arrays import divide
from cuped_stream.common.clock import DAY, length_of
from cuped_stream.common.text import suggestion
from cuped_stream.ledger.facts import OVER_LIMIT
from cuped_stream.plan import Accumulator, ExperimentPlan, Plan
from cuped_stream.results.alerts.signal import DATA_ALARM_LEVEL
from cuped_stream.results.lint import lint
from cuped_stream.results.losses import worst_loss
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.tally import Count, Span, Tally
from cuped_stream.stats.shares import loss_p_values

# The first event comes some time after a topic's history begins, so this much may be missing unremarked.
_PRE_PERIOD_SLACK = 0.05
_FEWEST_EVENTS, _ALMOST_NONE = 100, 0.01


def warnings_of(
    plan: Plan,
    experiment: ExperimentPlan,
    arm_counts: ArmCounts,
    tally: Tally,
    unusable: Iterable[str],
    *,
    caught_up: bool,
) -> Iterator[str]:
    """`unusable` has the covariates that never have a value."""
    yield from lint(plan, experiment)
    yield from _about_arms(plan, experiment, arm_counts, tally)
    for name in unusable:
        yield f"Covariate {name!r} is never usable, so it adjusts nothing. Check its name and values."
    if plan.is_events:
        yield from _about_events(experiment, tally, caught_up)
    if plan.input.alias:
        yield from _about_links(experiment, arm_counts, tally)
    yield from _about_segments(experiment, tally)
    yield from _about_strata(experiment, arm_counts)
    yield from _about_values(experiment, arm_counts, tally)


def has_too_many_strata(arm_counts: ArmCounts) -> bool:
    """The values past the limit are pooled, though they may have been randomized differently."""
    return any(stratum.value == OVER_LIMIT for stratum in arm_counts.strata)


def is_overflowing(tally: Tally, accumulator: Accumulator) -> bool:
    """Shards may then have admitted different values, so no segment of the field is sure to be whole."""
    seen = tally.counted(accumulator.id, Count.SEGMENT)
    return len(seen) > limits.SEGMENT_VALUES or tally.total(accumulator.id, Count.OVERFLOW) > 0


def _about_arms(plan: Plan, experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally) -> Iterator[str]:
    (control, control_units), *others = arm_counts.units.items()
    if not control_units and any(units for _, units in others):
        advice = "" if experiment.listed_arms else suggestion(control, (arm for arm, _ in others))
        yield f"The control {control!r} has no units.{advice or ' Check its spelling against the data.'}"
    if control_units and not others:
        yield f"Only the control {control!r} has units, so there is nothing to compare yet."
    if (
        plan.input.unit
        and not plan.is_events
        and control_units
        and not tally.total(experiment.counts_id, Count.IDENTIFIED)
    ):
        yield f"No row has a unit in {plan.input.unit!r}, so repeated units cannot be noticed."
    if experiment.settings.variance == "classical":
        yield (
            'variance = "classical" is invalid with unequal arms: its intervals can be too narrow. '
            'Use "hybrid".'
        )


def _about_events(experiment: ExperimentPlan, tally: Tally, caught_up: bool) -> Iterator[str]:
    events, enrolment = (
        tally.spans.get((experiment.counts_id, kind)) for kind in (Span.EVENTS, Span.ENROLMENT)
    )
    for name, accumulator in experiment.metrics.items():
        for field, count in sorted(tally.counted(accumulator.id, Count.BLANK).items()):
            yield (
                f"{count:,} events of metric {name!r} have no {field!r} and add nothing. "
                "Set default if that is right."
            )
        seen, matched = (tally.total(accumulator.id, kind) for kind in (Count.EVENTS, Count.MATCHED))
        units = tally.total(experiment.counts_id, Count.UNITS)
        # A small experiment has few of a site's events, but then its units still have some.
        is_known = caught_up and tally.total(experiment.counts_id, Count.CLOCKED) >= units
        if is_known and min(seen, units) >= _FEWEST_EVENTS and matched < _ALMOST_NONE * min(seen, units):
            yield (
                f"Almost none of the events of metric {name!r} belong to an exposed unit: {matched:,} of "
                f"{seen:,}. Check that they carry the same kind of id in input.unit as the exposures do, or "
                "set input.alias, and input.link for the events that join the two ids."
            )
        pre_period = accumulator.measure.metric.pre_period
        if pre_period and events and enrolment:
            (first_entry, _), (first_event, _) = enrolment, events
            history = first_entry - first_event
            if history < length_of(pre_period) * (1 - _PRE_PERIOD_SLACK):
                yield (
                    f"The events begin {history / DAY:.1f} days before the first exposure, "
                    "short of the pre_period "
                    f"of metric {name!r}. The estimates hold, but less variance is removed."
                )


def _about_links(experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally) -> Iterator[str]:
    if crowded := tally.total(experiment.counts_id, Count.CROWDED):
        yield (
            f"{crowded:,} {'alias is' if crowded == 1 else 'aliases are each'} linked with more than "
            f"{limits.UNITS_OF_AN_ALIAS} units, which all gain the same events and make the intervals too "
            "narrow. Add shared and test accounts to input.placeholder_ids."
        )
    if len(arm_counts.names) < 2:
        return
    linked, units = (
        arm_counts.table(tally.by_group(experiment.counts_id, kind)) for kind in (Count.LINKED, Count.UNITS)
    )
    # The test treats each marked unit as a rare event, so it is sharpest on whichever kind is rarer.
    p_values = loss_p_values(linked if 2 * linked.sum() < units.sum() else units - linked, units)
    if p_values.min() * len(p_values) < DATA_ALARM_LEVEL:
        arm = int(p_values.argmin()) + 1  # the control has no p-value
        shares = divide(linked.sum(axis=0), units.sum(axis=0))
        yield (
            f"{shares[arm]:.1%} of arm {list(arm_counts.units)[arm]!r} is linked with an alias, and "
            f"{shares[0]:.1%} of the control. An arm with more logins gains events that were there anyway, "
            "so judge it on events that carry the unit's own id."
        )


def _about_segments(experiment: ExperimentPlan, tally: Tally) -> Iterator[str]:
    for field in experiment.settings.segments:
        accumulators = [
            accumulator
            for accumulator in experiment.accumulators.values()
            if accumulator.segment_field == field
        ]
        if any(is_overflowing(tally, accumulator) for accumulator in accumulators):
            lost = max(_units_over_limit(tally, accumulator) for accumulator in accumulators)
            yield (
                f"Segment field {field!r} is over the limit of {limits.SEGMENT_VALUES} values of up to "
                f"{limits.NAME_CHARACTERS} characters: {lost:,} units are in no segment. Use a coarser field."
            )
        elif tally.total(experiment.counts_id, Count.UNITS) and not any(
            tally.total(accumulator.id, Count.SEGMENT) for accumulator in accumulators
        ):
            yield f"Segment field {field!r} never has a value. Check its name."


def _units_over_limit(tally: Tally, accumulator: Accumulator) -> int:
    sizes = sorted(tally.counted(accumulator.id, Count.SEGMENT).values(), reverse=True)
    return tally.total(accumulator.id, Count.OVERFLOW) + sum(sizes[limits.SEGMENT_VALUES :])


def _about_strata(experiment: ExperimentPlan, arm_counts: ArmCounts) -> Iterator[str]:
    field = experiment.settings.strata
    if has_too_many_strata(arm_counts):
        yield (
            f"Strata field {field!r} is over the limit of {limits.SEGMENT_VALUES} values, and further ones "
            "are pooled. Use a coarser field."
        )
    elif field and any(arm_counts.units.values()) and not any(stratum.value for stratum in arm_counts.strata):
        yield f"Strata field {field!r} never has a value. Check its name."


def _about_values(experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally) -> Iterator[str]:
    for name, accumulator in experiment.metrics.items():
        loss = worst_loss(experiment, accumulator, arm_counts, tally, of_nulls=True)
        if loss and loss.p_value < DATA_ALARM_LEVEL:
            yield (
                f"Metric {name!r} has no value for {loss.share:.1%} of arm {loss.arm!r} and "
                f"{loss.control_share:.1%} of the control, so it compares different kinds of unit. "
                "Set default if an absent value stands for a number."
            )
