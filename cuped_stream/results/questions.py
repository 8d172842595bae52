"""Every comparison that a tally can answer."""

from collections.abc import Mapping
from dataclasses import replace

from cuped_stream import limits
from cuped_stream.config.metric import Metric
from cuped_stream.kinds.questions import Question
from cuped_stream.plan import Accumulator, ExperimentPlan
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.tally import Count, Tally


def questions_of(
    experiment: ExperimentPlan, metrics: Mapping[str, Metric], tally: Tally, arm_counts: ArmCounts
) -> list[Question]:
    """In the order in which their records are listed: overall, then in segments, then on closed windows."""
    if not arm_counts.treated_arms:
        return []
    questions = [
        Question(experiment, arm_counts, name, metrics[name], accumulator, segment_value=None)
        for name, accumulator in experiment.metrics.items()
    ]
    questions += [
        Question(experiment, arm_counts, name, metrics[name], accumulator, value)
        for (name, field), accumulator in experiment.accumulators.items()
        if field is not None
        for value in _segment_values(tally, accumulator)
    ]
    # State from a release without a watermark cannot say which of its windows have ended.
    if tally.total(experiment.counts_id, Count.CLOCKED) < tally.total(experiment.counts_id, Count.UNITS):
        return questions
    return questions + [replace(question, is_closed=True) for question in questions if question.metric.window]


def _segment_values(tally: Tally, accumulator: Accumulator) -> list[str]:
    """The commonest values, in alphabetical order. Merged shards may hold more than the limit."""
    units = tally.counted(accumulator.id, Count.SEGMENT)
    commonest = sorted(units, key=lambda value: (-units[value], value))[: limits.SEGMENT_VALUES]
    return sorted(commonest)
