"""The definitions that name stored state.

A fingerprint covers what decides a fold and nothing about how it is read. Stored state is found by
these fingerprints, so a definition may only gain keys that are absent when their setting is unused.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping, Sequence
from datetime import datetime, timedelta
from typing import Any

from cuped_stream.common.clock import length_of
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Factor, Factors, Funnel, OfEvents, Reduction, Step
from cuped_stream.config.attribute import Attribute
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.filters import Condition, Where
from cuped_stream.config.input import Input
from cuped_stream.config.metric import Metric
from cuped_stream.config.source import Source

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
    what = f"{outcome.aggregate} of"
    steps = " then ".join(map(_step_title, outcome.steps))
    if isinstance(outcome, Funnel):
        steps += f" (slack {outcome.slack.total_seconds():.15g}s)" if outcome.slack else ""
    elif outcome.field:
        times = "" if outcome.times is None else f" times {json.dumps(factor_definition(outcome.times))}"
        what += f" {outcome.field}{times}{default} in"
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
    tests = {
        test: operand.isoformat() if isinstance(operand, datetime) else operand
        for test, operand in condition
        if test != "none_of" and operand is not None
    }
    return tests | ({"not": _condition(condition.none_of)} if condition.none_of else {})


def _choice(choice: object) -> str:
    return f"'{label_of(choice)}'" if isinstance(choice, str) else str(label_of(choice))


def input_definition(source: Input) -> Definition:
    keys = ("kind", "arm", "experiment", "unit", "time", "event", "event_id", "exposure", "alias")
    values: Definition = {key: getattr(source, key) for key in keys} | {
        "where": where_definition(source.where) or None,
        "link": where_definition(source.link) or None,
    }
    values["exposure"] = one_or_list(source.exposures) or None
    values["placeholder_ids"] = placeholder_definition(source)
    return {f"input.{key}": value for key, value in present(**values).items()}


def source_definition(source: Source) -> Definition:
    """How a source's messages are read. Where they are is no part of it."""
    keys = ("name", "arm", "experiment", "unit", "alias", "time", "event", "event_id")
    definition = present(**{key: getattr(source, key) for key in keys})
    if source.where is not None:
        definition["where"] = where_definition(source.where)
    if changes := source.changes:
        definition["changes"] = present(
            key=changes.key,
            time=changes.time.isoformat() if isinstance(changes.time, datetime) else changes.time,
            version=changes.version,
            deleted=where_definition(changes.deleted) or None,
        )
    return definition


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


def metric_definition(metric: Metric, order: int, attributes: Mapping[str, Attribute]) -> Definition:
    """`attributes` are those among its covariates."""
    return present(
        value=_outcome(metric.value),
        denominator=None if metric.denominator is None else _outcome(metric.denominator),
        covariates=[
            covariate if isinstance(covariate, str) else [covariate.field, *map(label_of, covariate.levels)]
            for covariate in metric.covariates
        ],
        # Which percentile or quantile is wanted is a matter of reading.
        cap="percentile" if metric.has_percentile_cap else metric.cap,
        floor=metric.floor,
        attributes={name: attribute_definition(attribute) for name, attribute in attributes.items()} or None,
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
        slack = length_of(outcome.slack) if outcome.slack else None
        return present(funnel=list(map(_step, outcome.steps)), slack=slack)
    return _reduction(outcome)


def attribute_definition(attribute: Attribute) -> Definition:
    return _reduction(attribute) | present(within=length_of(attribute.within), log=attribute.log or None)


def _reduction(reduction: Reduction) -> Definition:
    times = None if reduction.times is None else factor_definition(reduction.times)
    return _step(reduction) | present(aggregate=reduction.aggregate, field=reduction.field, times=times)


def factor_definition(factor: Factor) -> float | str | Definition:
    if isinstance(factor, Factors):
        by_label = {str(label_of(value)): number for value, number in factor.by.items()}
        return {"field": factor.field, "by": dict(sorted(by_label.items()))}
    return factor


def _step(step: Step) -> Definition:
    return present(event=one_or_list(step.events), where=where_definition(step.where) or None)


def one_or_list(names: Sequence[str]) -> str | list[str]:
    return names[0] if len(names) == 1 else list(names)


def time_definition(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def present(**values: object) -> Definition:
    """A definition of those values that are not None."""
    return {key: value for key, value in values.items() if value is not None}
