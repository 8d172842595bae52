"""Settings that are allowed, but that were probably meant otherwise and would then mislead a decision."""

import re
from collections.abc import Iterator

from cuped_stream.plan import ExperimentPlan, Plan

_LOWER_IS_BETTER = re.compile(r"latency|error|churn|refund|bounce|cancel|crash|unsubscri|fail|complaint")
_TURNED_ROUND = re.compile(r"free|without|(\b|_)(no|non|not)(\b|_)")


def sounds_lower_is_better(name: str) -> bool:
    return bool(_LOWER_IS_BETTER.search(name.lower()) and not _TURNED_ROUND.search(name.lower()))


def lint(plan: Plan, experiment: ExperimentPlan) -> Iterator[str]:
    if (target := experiment.settings.target_lift or 0) >= 1:
        yield f"The target_lift is {target:.0%}. For {target:g}%, write {target / 100:g}."
    goals = experiment.settings.goals_among(plan.config._metrics_of(experiment.name))
    for name in experiment.metrics:
        metric = plan.config.metrics[name]
        if (margin := metric.guardrail or 0) >= 1:
            yield (
                f"The guardrail of metric {name!r} lets it grow by {margin:.0%}. "
                f"For {margin:g}%, write {margin / 100:g}."
            )
        if 0.9 <= (cap := metric.fixed_cap or 0) < 1:
            yield (
                f"Each value of metric {name!r} is capped at {cap:g}. "
                f'For a percentile, write "{100 * cap:g}%".'
            )
        for key, limit in (("cap", metric.cap), ("floor", metric.floor)):
            if limit is not None and metric.denominator is not None:
                yield (
                    f"The {key} of metric {name!r} applies to each unit's numerator alone, so an arm that "
                    f"changes the denominator can seem to change the ratio. Remove the {key}, or leave out "
                    "extreme events with a where on both parts."
                )
        decides = metric.guardrail is not None or name in goals
        if decides and "better" not in metric.model_fields_set and sounds_lower_is_better(name):
            yield (
                f"Metric {name!r} counts a rise as a gain, though its name suggests otherwise. "
                'Set its better to "lower", or to "higher" if that is right.'
            )
