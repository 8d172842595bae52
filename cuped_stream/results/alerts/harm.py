"""An arm is surely worse than a guardrail allows."""

from collections.abc import Iterator

from cuped_stream.kinds.questions import ArmEstimate, Question
from cuped_stream.results.alerts.signal import Evidence, Signal, is_clear


def signals(evidence: Evidence) -> Iterator[Signal]:
    guardrails = [
        (question, estimates)
        for question, estimates in evidence.answered
        if question.is_overall and question.metric.guardrail is not None
    ]
    for question, estimates in guardrails:
        level = question.experiment.settings.alpha / (len(guardrails) * len(estimates))  # Bonferroni
        for arm, estimate in zip(question.arm_counts.treated_arms, estimates, strict=True):
            p_value = estimate.harm_p_value if estimate.reason is None else 1.0
            message = _harm_message(question, arm, estimate) if p_value < level else None
            yield Signal(
                message, is_clear(p_value, level), question.metric_name, arm, [question.accumulator.id]
            )


def _harm_message(question: Question, arm: str, estimate: ArmEstimate) -> str:
    seen = (
        f"lift was {estimate.lift.estimate:+.1%}"
        if estimate.lift
        else f"effect was {estimate.effect.estimate:+.4g}"
    )
    margin = f" by more than {question.metric.guardrail * 100:g}%" if question.metric.guardrail else ""
    return (
        f"Arm {arm!r} is surely worse than the control on {question.metric_name!r}{margin}. "
        f"When this was raised, after {estimate.units:,} units, the {seen}. "
        "Check the arm for a fault, and consider turning it off."
    )
