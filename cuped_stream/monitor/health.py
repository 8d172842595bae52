"""An experiment's health record."""

from collections.abc import Iterable, Iterator

import numpy as np

from cuped_stream import limits
from cuped_stream.clock import DAY, length_of, rfc3339
from cuped_stream.monitor.arms import Lineup
from cuped_stream.monitor.coverage import Coverage
from cuped_stream.monitor.tally import Count, Span, Tally
from cuped_stream.plan import ExperimentPlan, Piece, Plan
from cuped_stream.records import Health, SampleRatio
from cuped_stream.stats.sequences import sample_ratio_p_values
from cuped_stream.text import suggestion

# The first event comes some time after a topic's history begins, so this much may be missing unremarked.
_PRE_PERIOD_SLACK = 0.05


def health_of(
    plan: Plan,
    experiment: ExperimentPlan,
    lineup: Lineup,
    tally: Tally,
    coverage: Coverage,
    unusable: Iterable[str],
) -> Health:
    rejected = tally.counted(experiment.census, Count.REJECTED).copy()
    rejected["too_many_arms"] += lineup.crowded_out
    excluded = {name: tally.total(piece.id, Count.EXCLUDED) for name, piece in experiment.metrics.items()}
    weights = experiment.settings.arms
    shares = {arm: weights[arm] / sum(weights.values()) for arm in lineup.units} if weights else None
    span = tally.spans.get((experiment.census, Span.EVENTS if plan.is_events else Span.ENROLMENT))
    gaps = sorted({coverage.gaps[piece] for piece in experiment.piece_ids if piece in coverage.gaps})
    return Health(
        experiment=experiment.name,
        units=lineup.units,
        planned_shares=shares,
        rejected=dict(sorted((+rejected).items())),
        excluded={name: count for name, count in excluded.items() if count},
        multiple_exposures=tally.total(experiment.census, Count.MULTIPLE_EXPOSURES),
        complete=not gaps,
        caught_up=coverage.behind.isdisjoint(experiment.piece_ids),
        data_since=rfc3339(span[0]) if span else None,
        data_until=rfc3339(span[1]) if span else None,
        sample_ratio=_sample_ratio(lineup.units, shares) if shares else None,
        warnings=(
            *gaps,
            *_about_arms(plan, experiment, lineup, tally),
            *(
                f"Covariate {name!r} is never usable, so it adjusts nothing. Check its name and values."
                for name in unusable
            ),
            *dict.fromkeys(_about_events(experiment, tally) if plan.is_events else ()),
            *dict.fromkeys(_about_segments(experiment, tally)),
        ),
    )


def is_overflowing(tally: Tally, piece: Piece) -> bool:
    """Shards may then have admitted different values, so no segment of the field is sure to be whole."""
    seen = tally.counted(piece.id, Count.SEGMENT)
    return len(seen) > limits.SEGMENT_VALUES or tally.total(piece.id, Count.OVERFLOW) > 0


def _sample_ratio(units: dict[str, int], shares: dict[str, float]) -> SampleRatio | None:
    planned = np.array([(units[arm], share) for arm, share in shares.items() if share > 0]).T
    if planned.shape[1] < 2:
        return None
    return SampleRatio(*map(float, sample_ratio_p_values(*planned)))


def _about_arms(plan: Plan, experiment: ExperimentPlan, lineup: Lineup, tally: Tally) -> Iterator[str]:
    (control, control_units), *others = lineup.units.items()
    if not control_units and any(units for _, units in others):
        advice = "" if experiment.listed_arms else suggestion(control, (arm for arm, _ in others))
        yield f"The control {control!r} has no units.{advice or ' Check its spelling against the data.'}"
    if control_units and not others:
        yield f"Only the control {control!r} has units, so there is nothing to compare yet."
    if (
        plan.input.unit
        and not plan.is_events
        and control_units
        and not tally.total(experiment.census, Count.IDENTIFIED)
    ):
        yield f"No row has a unit in {plan.input.unit!r}, so repeated units cannot be noticed."
    if experiment.settings.variance == "classical":
        yield (
            'variance = "classical" is invalid with unequal arms: its intervals can be too narrow. '
            'Use "hybrid".'
        )


def _about_events(experiment: ExperimentPlan, tally: Tally) -> Iterator[str]:
    events, enrolment = (tally.spans.get((experiment.census, kind)) for kind in (Span.EVENTS, Span.ENROLMENT))
    for name, piece in experiment.metrics.items():
        for field, count in sorted(tally.counted(piece.id, Count.BLANK).items()):
            yield (
                f"{count:,} events of metric {name!r} have no {field!r} and add nothing. "
                "Set default if that is right."
            )
        pre_period = piece.measure.metric.pre_period
        if pre_period and events and enrolment:
            history = enrolment[0] - events[0]
            if history < length_of(pre_period) * (1 - _PRE_PERIOD_SLACK):
                yield (
                    f"The events begin {history / DAY:.1f} days before the first exposure, "
                    "short of the pre_period "
                    f"of metric {name!r}. The estimates hold, but less variance is removed."
                )


def _about_segments(experiment: ExperimentPlan, tally: Tally) -> Iterator[str]:
    for field in experiment.settings.segments:
        pieces = [piece for piece in experiment.pieces.values() if piece.segment_field == field]
        if any(is_overflowing(tally, piece) for piece in pieces):
            lost = max(_units_over_limit(tally, piece) for piece in pieces)
            yield (
                f"Segment field {field!r} is over the limit of {limits.SEGMENT_VALUES} values of up to "
                f"{limits.NAME_CHARACTERS} characters: {lost:,} units are in no segment. Use a coarser field."
            )
        elif tally.total(experiment.census, Count.UNITS) and not any(
            tally.total(p.id, Count.SEGMENT) for p in pieces
        ):
            yield f"Segment field {field!r} never has a value. Check its name."


def _units_over_limit(tally: Tally, piece: Piece) -> int:
    sizes = sorted(tally.counted(piece.id, Count.SEGMENT).values(), reverse=True)
    return tally.total(piece.id, Count.OVERFLOW) + sum(sizes[limits.SEGMENT_VALUES :])
