"""Comparison records: estimates, with Holm's correction and the verdict."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.kinds import kind_of
from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.records import Closed, Comparison, Effect, OneLook, Posterior, Verdict
from cuped_stream.stats.posterior import shrink
from cuped_stream.stats.sequences import holm

Answered = list[tuple[Question, list[ArmEstimate]]]
"""Questions, each with an estimate for every treated arm."""
_Key = tuple[str, str, str | None, str]
"""Metric, accumulator, segment value and arm: what a comparison shares with its twin."""


class _Judged(NamedTuple):
    """One arm's estimate with the corrections of its family, and its verdict."""

    question: Question
    arm: str
    estimate: ArmEstimate
    effect: Effect | None
    one_look: OneLook | None
    verdict: Verdict


def comparisons_of(
    answered: Answered, incomplete: set[str], unreliable: Container[str], *, has_ended: bool
) -> Iterator[Comparison]:
    """For one experiment. `unreliable` has the metrics whose data is suspect.

    Its overall comparisons are one Holm family, and those in segments another. Each has a twin, in which
    the units with closed windows stand in for all the units of a metric that has a window.
    """
    overall = [(question, arms) for question, arms in answered if question.segment_value is None]
    in_segments = [(question, arms) for question, arms in answered if question.segment_value is not None]
    for family in (overall, in_segments):
        closed = _closed_results(family, unreliable, has_ended)
        of_all_units = [(question, arms) for question, arms in family if not question.is_closed]
        for judged in _judge(of_all_units, unreliable, has_ended):
            complete = judged.question.accumulator.id not in incomplete
            yield _comparison(judged, complete, closed.get(_key(judged)) if closed else None)


def estimator_of(experiment: Experiment, metric: Metric) -> str:
    return experiment.estimator if kind_of(metric).is_adjusted else "unadjusted"


def _closed_results(family: Answered, unreliable: Container[str], has_ended: bool) -> dict[_Key, Closed]:
    """The results on closed windows, corrected within the family's twin."""
    if not any(question.is_closed for question, _ in family):
        return {}
    twin = [(question, arms) for question, arms in family if question.is_closed or not question.metric.window]
    return {
        _key(judged): Closed(
            units=judged.estimate.units,
            control_units=judged.estimate.control_units,
            effect=judged.effect,
            lift=judged.estimate.lift if judged.effect else None,
            verdict=judged.verdict,
            one_look=judged.one_look,
        )
        for judged in _judge(twin, unreliable, has_ended)
        if judged.question.is_closed
    }


def _key(judged: _Judged) -> _Key:
    question = judged.question
    return question.metric_name, question.accumulator.id, question.segment_value, judged.arm


def _judge(family: Answered, unreliable: Container[str], has_ended: bool) -> Iterator[_Judged]:
    usable = [estimate for _, arms in family for estimate in arms if estimate.reason is None]
    # The loop below takes these in the order in which they are listed here.
    anytime_p_values = _corrected([estimate.anytime_p_value for estimate in usable])
    one_look_p_values = _corrected([estimate.one_look.p_value for estimate in usable if estimate.one_look])
    for question, estimates in family:
        for arm, estimate in zip(question.arm_counts.treated_arms, estimates, strict=True):
            effect = _effect(estimate, next(anytime_p_values)) if estimate.reason is None else None
            one_look = None
            if effect and estimate.one_look and has_ended:
                one_look = replace(estimate.one_look, adjusted_p_value=next(one_look_p_values))
            is_unreliable = question.metric_name in unreliable
            verdict = "unreliable" if is_unreliable else _verdict(question, effect, one_look)
            yield _Judged(question, arm, estimate, effect, one_look, verdict)


def _corrected(p_values: list[float]) -> Iterator[float]:
    return iter(holm(np.array(p_values)).tolist() if p_values else ())


def _effect(estimate: ArmEstimate, adjusted_p_value: float) -> Effect:
    effect = estimate.effect
    assert effect.anytime_ci is not None
    return Effect(
        estimate=effect.estimate,
        std_error=effect.std_error,
        ci=effect.ci,
        p_value=estimate.p_value,
        anytime_ci=effect.anytime_ci,
        anytime_p_value=estimate.anytime_p_value,
        adjusted_anytime_p_value=adjusted_p_value,
    )


def _verdict(question: Question, effect: Effect | None, one_look: OneLook | None) -> Verdict:
    settings = question.experiment.settings
    if effect is None or (settings.takes_one_look and one_look is None):
        return "undecided"
    if (one_look.adjusted_p_value if one_look else effect.adjusted_anytime_p_value) >= settings.alpha:
        return "undecided"
    return "better" if (effect.estimate > 0) == (question.metric.better == "higher") else "worse"


def _posterior(question: Question, estimate: ArmEstimate) -> Posterior | None:
    settings, lift = question.experiment.settings, estimate.lift
    if not (settings.prior and lift and lift.std_error):
        return None
    mean, bounds, above = shrink(lift.estimate, lift.std_error, settings.prior, settings.alpha)
    return Posterior(mean, bounds, above if question.metric.better == "higher" else 1 - above)


def _comparison(judged: _Judged, complete: bool, closed: Closed | None) -> Comparison:
    question, arm, estimate, effect, one_look, verdict = judged
    experiment, value = question.experiment, question.segment_value
    units = estimate.units + estimate.control_units
    return Comparison(
        experiment=experiment.name,
        metric=question.metric_name,
        segment=None if value is None else {str(question.accumulator.segment_field): value},
        arm=arm,
        control=question.arm_counts.control,
        estimator=estimator_of(experiment.settings, question.metric),
        alpha=experiment.settings.alpha,
        better=question.metric.better,
        status="ok" if effect else "insufficient_data",
        reason=estimate.reason,
        verdict=verdict,
        complete=complete,
        units=estimate.units,
        control_units=estimate.control_units,
        raw_mean=estimate.raw_mean,
        raw_control_mean=estimate.raw_control_mean,
        mean=estimate.mean if effect else None,
        control_mean=estimate.control_mean if effect else None,
        mean_std_error=estimate.mean_std_error if effect else None,
        control_mean_std_error=estimate.control_mean_std_error if effect else None,
        effect=effect,
        lift=estimate.lift if effect else None,
        variance=estimate.variance if effect else None,
        variance_reduction=estimate.variance_reduction if effect else None,
        unadjusted=estimate.unadjusted if effect else None,
        forecast=estimate.forecast if effect else None,
        open_share=1 - (closed.units + closed.control_units) / units if closed and units else None,
        closed=closed,
        one_look=one_look,
        cap=estimate.cap,
        capped_share=estimate.capped_share,
        quantile=question.metric.quantile,
        posterior=_posterior(question, estimate) if effect else None,
    )
