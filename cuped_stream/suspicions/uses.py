"""Which metrics read what."""

from collections.abc import Container, Iterable, Iterator
from typing import NamedTuple

from cuped_stream.config.aggregate import OfEvents, Step
from cuped_stream.config.attribute import Attribute
from cuped_stream.plan import Plan


class Use(NamedTuple):
    """The value or the denominator of one metric."""

    metric: str
    key: str
    outcome: str | OfEvents

    @property
    def steps(self) -> tuple[Step, ...]:
        return () if isinstance(self.outcome, str) else self.outcome.steps


def metrics_of(plan: Plan) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for experiment in plan.experiments for name in experiment.metrics))


def uses_of(plan: Plan) -> Iterator[Use]:
    for name in metrics_of(plan):
        for key, outcome in zip(("value", "denominator"), plan.config.metrics[name].outcomes, strict=False):
            yield Use(name, key, outcome)


def attributes_of(plan: Plan) -> Iterator[tuple[str, Attribute]]:
    """Each metric with each attribute that adjusts it, or splits it into segments."""
    for experiment in plan.experiments:
        for name in experiment.metrics:
            for field in (*experiment.settings.segments, *plan.config.metrics[name].covariate_fields):
                if field in plan.config.attributes:
                    yield name, plan.config.attributes[field]


def readers_of(plan: Plan, events: Container[str | None]) -> tuple[str, ...]:
    """The metrics that rest on any of these events."""
    pairs = [*((use.metric, step) for use in uses_of(plan) for step in use.steps), *attributes_of(plan)]
    return tuple(dict.fromkeys(name for name, step in pairs if any(label in events for label in step.labels)))


def titled(metrics: Iterable[str]) -> str:
    """As the object of a sentence: "metric 'revenue'"."""
    first, *others = map(repr, dict.fromkeys(metrics))
    if len(others) > 3:
        return f"metrics {first}, {others[0]} and {len(others) - 1} more"
    return f"metrics {', '.join([first, *others[:-1]])} and {others[-1]}" if others else f"metric {first}"
