"""An experiment's health record."""

from collections.abc import Iterable

from cuped_stream.common.clock import rfc3339
from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.records import Health
from cuped_stream.results.allocation import entries_of
from cuped_stream.results.sample_ratio import fits_of, planned_shares, sample_ratio_of
from cuped_stream.results.warnings import has_too_many_strata, warnings_of
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.coverage import Coverage
from cuped_stream.state.tally import Count, Span, Tally


def health_of(
    plan: Plan,
    experiment: ExperimentPlan,
    arm_counts: ArmCounts,
    tally: Tally,
    coverage: Coverage,
    unusable: Iterable[str],
) -> Health:
    rejected = tally.counted(experiment.counts_id, Count.REJECTED).copy()
    rejected["too_many_arms"] += arm_counts.crowded_out
    excluded = {
        name: tally.total(accumulator.id, Count.EXCLUDED) for name, accumulator in experiment.metrics.items()
    }
    timeline = tally.timelines.get(experiment.counts_id)
    span = tally.spans.get((experiment.counts_id, Span.EVENTS if plan.is_events else Span.ENROLMENT))
    gaps = sorted(
        {
            coverage.gaps[accumulator]
            for accumulator in experiment.accumulator_ids
            if accumulator in coverage.gaps
        }
    )
    caught_up = coverage.behind.isdisjoint(experiment.accumulator_ids)
    return Health(
        experiment=experiment.name,
        units=arm_counts.units,
        planned_shares=planned_shares(experiment, arm_counts, tally),
        rejected={reason: count for reason, count in sorted(rejected.items()) if count > 0},
        excluded={name: count for name, count in excluded.items() if count},
        multiple_exposures=tally.total(experiment.counts_id, Count.MULTIPLE_EXPOSURES),
        unlinked_events=tally.total(experiment.counts_id, Count.UNLINKED),
        complete=not (gaps or has_too_many_strata(arm_counts)),
        caught_up=caught_up,
        data_since=rfc3339(span[0]) if span else None,
        data_until=rfc3339(span[1]) if span else None,
        sample_ratio=sample_ratio_of(fits_of(experiment, arm_counts, tally)),
        warnings=(
            *gaps,
            *coverage.warnings.get(experiment.name, ()),
            *dict.fromkeys(warnings_of(plan, experiment, arm_counts, tally, unusable, caught_up=caught_up)),
        ),
        entries=entries_of(timeline, arm_counts) if timeline else None,
    )
