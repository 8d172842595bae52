"""Comparison records: answers, with Holm's correction and the verdict."""

from collections.abc import Container, Iterator
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.records import Closed, Comparison, Effect, OneLook, Posterior, Verdict
from cuped_stream.results.estimates import ArmEstimate
from cuped_stream.results.questions import Question
from cuped_stream.stats.posterior import shrink
from cuped_stream.stats.sequences import holm

Answered = list[tuple[Question, list[ArmEstimate]]]


class _Judged(NamedTuple):
    question: Question
    arm: str
    answer: ArmEstimate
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
    for in_segments in (False, True):
        family = [item for item in answered if (item[0].segment_value is not None) == in_segments]
        closed: dict[tuple[str, str, str | None, str], Closed] = {}
        if any(question.is_closed for question, _ in family):
            twin = [item for item in family if item[0].is_closed or not item[0].settings.window]
            for question, arm, answer, effect, one_look, verdict in _judged(twin, unreliable, has_ended):
                if question.is_closed:
                    lift = answer.lift if effect else None
                    closed[_key(question, arm)] = Closed(
                        answer.units, answer.control_units, effect, lift, verdict, one_look
                    )
        for own in _judged([item for item in family if not item[0].is_closed], unreliable, has_ended):
            complete = own.question.accumulator.id not in incomplete
            yield _comparison(own, complete, closed.get(_key(own.question, own.arm)) if closed else None)


def estimator_of(experiment: Experiment, metric: Metric) -> str:
    return "unadjusted" if metric.quantile else experiment.estimator


def _key(question: Question, arm: str) -> tuple[str, str, str | None, str]:
    return question.metric, question.accumulator.id, question.segment_value, arm


def _judged(family: Answered, unreliable: Container[str], has_ended: bool) -> Iterator[_Judged]:
    estimated = [answer for _, answers in family for answer in answers if answer.reason is None]
    anytime = _corrected([answer.anytime_p_value for answer in estimated])
    fixed = _corrected([answer.one_look.p_value for answer in estimated if answer.one_look])
    for question, answers in family:
        _, *arms = question.arm_counts.names.values()
        for arm, answer in zip(arms, answers, strict=True):
            effect = _effect(answer, next(anytime)) if answer.reason is None else None
            one_look = None
            if effect and answer.one_look and has_ended:
                one_look = replace(answer.one_look, adjusted_p_value=next(fixed))
            verdict = "unreliable" if question.metric in unreliable else _verdict(question, effect, one_look)
            yield _Judged(question, arm, answer, effect, one_look, verdict)


def _corrected(p_values: list[float]) -> Iterator[float]:
    return iter(holm(np.array(p_values)).tolist() if p_values else ())


def _effect(answer: ArmEstimate, adjusted_p_value: float) -> Effect:
    found = answer.effect
    assert found.anytime_ci is not None
    return Effect(
        found.estimate,
        found.std_error,
        found.ci,
        answer.p_value,
        found.anytime_ci,
        answer.anytime_p_value,
        adjusted_p_value,
    )


def _verdict(question: Question, effect: Effect | None, one_look: OneLook | None) -> Verdict:
    settings = question.experiment.settings
    if effect is None or (settings.takes_one_look and one_look is None):
        return "undecided"
    if (one_look.adjusted_p_value if one_look else effect.adjusted_anytime_p_value) >= settings.alpha:
        return "undecided"
    return "better" if (effect.estimate > 0) == (question.settings.better == "higher") else "worse"


def _posterior(question: Question, answer: ArmEstimate) -> Posterior | None:
    settings, lift = question.experiment.settings, answer.lift
    if not (settings.prior and lift and lift.std_error):
        return None
    mean, bounds, above = shrink(lift.estimate, lift.std_error, settings.prior, settings.alpha)
    return Posterior(mean, bounds, above if question.settings.better == "higher" else 1 - above)


def _comparison(judged: _Judged, complete: bool, closed: Closed | None) -> Comparison:
    question, arm, answer, effect, one_look, verdict = judged
    experiment, value = question.experiment, question.segment_value
    units = answer.units + answer.control_units
    return Comparison(
        experiment=experiment.name,
        metric=question.metric,
        segment=None if value is None else {str(question.accumulator.segment_field): value},
        arm=arm,
        control=next(iter(question.arm_counts.names.values())),
        estimator=estimator_of(experiment.settings, question.settings),
        alpha=experiment.settings.alpha,
        better=question.settings.better,
        status="ok" if effect else "insufficient_data",
        reason=answer.reason,
        verdict=verdict,
        complete=complete,
        units=answer.units,
        control_units=answer.control_units,
        raw_mean=answer.raw_mean,
        raw_control_mean=answer.raw_control_mean,
        mean=answer.mean if effect else None,
        control_mean=answer.control_mean if effect else None,
        mean_std_error=answer.mean_std_error if effect else None,
        control_mean_std_error=answer.control_mean_std_error if effect else None,
        effect=effect,
        lift=answer.lift if effect else None,
        variance=answer.variance if effect else None,
        variance_reduction=answer.variance_reduction if effect else None,
        unadjusted=answer.unadjusted if effect else None,
        forecast=answer.forecast if effect else None,
        open_share=1 - (closed.units + closed.control_units) / units if closed and units else None,
        closed=closed,
        one_look=one_look,
        cap=answer.cap,
        capped_share=answer.capped_share,
        quantile=question.settings.quantile,
        posterior=_posterior(question, answer) if effect else None,
    )
