"""An arm is surely worse than a guardrail allows."""

from collections.abc import Iterator

from cuped_stream.results.alerts.signal import Evidence, Signal, is_clear
from cuped_stream.results.estimates import ArmEstimate
from cuped_stream.results.questions import Question


def signals(evidence: Evidence) -> Iterator[Signal]:
    answered = evidence.answered
    guarded = [
        (q, answers)
        for q, answers in answered
        if q.segment_value is None and not q.is_closed and q.settings.guardrail is not None
    ]
    for question, answers in guarded:
        level = question.experiment.settings.alpha / (len(guarded) * len(answers))
        for arm, answer in zip(list(question.arm_counts.names.values())[1:], answers, strict=True):
            p_value = answer.harm_p_value if answer.reason is None else 1.0
            message = _harm_message(question, arm, answer) if p_value < level else None
            yield Signal(message, is_clear(p_value, level), question.metric, arm, [question.accumulator.id])


def _harm_message(question: Question, arm: str, answer: ArmEstimate) -> str:
    seen = (
        f"lift was {answer.lift.estimate:+.1%}"
        if answer.lift
        else f"effect was {answer.effect.estimate:+.4g}"
    )
    margin = f" by more than {question.settings.guardrail * 100:g}%" if question.settings.guardrail else ""
    return (
        f"Arm {arm!r} is surely worse than the control on {question.metric!r}{margin}. "
        f"When this was raised, after {answer.units:,} units, the {seen}. "
        "Check the arm for a fault, and consider turning it off."
    )
