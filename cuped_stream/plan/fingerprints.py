"""The definitions that name stored state.

A fingerprint covers what decides a fold and nothing about how it is read. Stored state is found by
these fingerprints, so a definition may only gain keys that are absent when their setting is unused.
"""

import hashlib
import json
from collections.abc import Iterable
from datetime import datetime, timedelta
from typing import Any

from cuped_stream.common.clock import length_of
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Funnel, OfEvents, Step
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.filters import Condition, Where
from cuped_stream.config.input import Input
from cuped_stream.config.metric import Metric

Definition = dict[str, Any]


def fingerprint(*definition: object) -> str:
    return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]


def total_column(metric: Metric, outcome: OfEvents, *, before: bool = False) -> str:
    """The name of a unit's total. It is fit to show, and differs whenever the totals do."""
    span = metric.pre_period if before else metric.window
    delay = min(metric.delay, timedelta()) if before else metric.delay
    # A default of 0 changes no total, but it does add a value to a quantile.
    has_default = metric.default or (metric.default is not None and outcome.aggregate == "each")
    default = f" (default {metric.default})" if has_default else ""
    what = (
        f"{outcome.aggregate} of {outcome.field}{default} in" if outcome.field else f"{outcome.aggregate} of"
    )
    steps = " then ".join(map(_step_title, outcome.steps))
    period = f" in the {_in_days(span)}" if span else ""
    moved = f" {'+' if delay > timedelta() else '-'} {_in_days(abs(delay))}" if delay else ""
    return f"{what} {steps}{period} {'before' if before else 'from'} exposure{moved}"


def _step_title(step: Step) -> str:
    where = f" where {json.dumps(where_definition(step.where))}" if step.where else ""
    return " or ".join(map(repr, step.events)) + where


def _in_days(span: timedelta) -> str:
    return f"{span / timedelta(days=1):.15g}d"


def where_definition(where: Where) -> Definition:
    return {path: _condition(condition) for path, condition in sorted(where.items())}


def _condition(condition: Condition) -> list[str] | Definition:
    if isinstance(condition, tuple):
        return sorted(map(_choice, condition))
    tests = condition.model_dump(exclude={"none_of"}, exclude_none=True)
    return tests | ({"not": _condition(condition.none_of)} if condition.none_of else {})


def _choice(choice: object) -> str:
    return f"'{label_of(choice)}'" if isinstance(choice, str) else str(label_of(choice))


def input_definition(source: Input) -> Definition:
    keys = ("kind", "arm", "experiment", "unit", "time", "event", "event_id", "exposure", "alias")
    values: Definition = {key: getattr(source, key) for key in keys} | {
        "where": where_definition(source.where) or None,
        "link": where_definition(source.link) or None,
    }
    values["placeholder_ids"] = placeholder_definition(source)
    return {f"input.{key}": value for key, value in present(**values).items()}


def placeholder_definition(source: Input) -> list[str] | None:
    return None if source.placeholder_ids is None else sorted(source.placeholder_ids)


def experiment_definition(name: str, settings: Experiment, arms: Iterable[str] | None) -> Definition:
    """The settings that decide an experiment's fold. Weights do not, so phases give only their starts.

    A setting at its default is left out, so that adding one changes no stored fingerprint.
    """
    return present(
        name=name,
        arms=None if arms is None else sorted(arms),
        start=time_definition(settings.first_moment),
        end=time_definition(settings.end),
        phases=[time_definition(phase.start) for phase in settings.phases[1:]]
        or None,  # the first is `start`
        where=where_definition(settings.where) or None,
        strata=settings.strata,
        sticky=None if settings.sticky else False,
        skip=sorted([outage.start.isoformat(), outage.end.isoformat()] for outage in settings.skip) or None,
    )


def metric_definition(metric: Metric, order: int) -> Definition:
    return present(
        value=_outcome(metric.value),
        denominator=None if metric.denominator is None else _outcome(metric.denominator),
        covariates=[
            covariate if isinstance(covariate, str) else [covariate.field, *map(label_of, covariate.levels)]
            for covariate in metric.covariates
        ],
        # Which percentile or quantile is wanted is a matter of reading.
        cap="percentile" if metric.has_percentile_cap else metric.cap,
        quantile=True if metric.quantile else None,
        delay=length_of(metric.delay) or None,
        default=metric.default,
        window=length_of(metric.window) if metric.window else None,
        pre_period=length_of(metric.pre_period) if metric.pre_period else None,
        moments=order,
    )


def _outcome(outcome: str | OfEvents) -> str | Definition:
    if isinstance(outcome, str):
        return outcome
    if isinstance(outcome, Funnel):
        return {"funnel": list(map(_step, outcome.steps))}
    return _step(outcome) | present(aggregate=outcome.aggregate, field=outcome.field)


def _step(step: Step) -> Definition:
    event = list(step.events) if len(step.events) > 1 else step.events[0]
    return present(event=event, where=where_definition(step.where) or None)


def time_definition(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def present(**values: object) -> Definition:
    """A definition of those values that are not None."""
    return {key: value for key, value in values.items() if value is not None}
