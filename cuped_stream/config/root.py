"""The whole configuration, and the rules that span its sections."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Annotated, Any, Self, TypeVar

from pydantic import Field, ValidationError, model_validator

from cuped_stream import limits
from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.text import suggestion
from cuped_stream.config.attribute import Attribute
from cuped_stream.config.discover import Discover
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.http import Http
from cuped_stream.config.input import Input
from cuped_stream.config.kafka import Kafka
from cuped_stream.config.lines import line_of_start
from cuped_stream.config.loading import apply_environment, read_toml
from cuped_stream.config.metric import Metric
from cuped_stream.config.registry import Registry
from cuped_stream.config.section import TAGS, Section
from cuped_stream.config.source import Source
from cuped_stream.config.values import Name, distinct
from cuped_stream.errors import ConfigError

S = TypeVar("S", bound=Section)
_PROBLEMS_SHOWN = 5
_CAUSES = {
    "missing": "is required; add it",
    "model_type": "must be a table of keys",
    "dict_type": "must be a table, such as { name = value }",
}
"""Our words for some of pydantic's types of error."""


class Config(Section):
    """What to read, what to measure and where to publish it."""

    input: Input
    sources: Annotated[dict[Name, Source], Field(default_factory=dict, max_length=limits.SOURCES)]
    attributes: Annotated[dict[Name, Attribute], Field(default_factory=dict, max_length=limits.ATTRIBUTES)]
    metrics: Annotated[dict[Name, Metric], Field(min_length=1, max_length=limits.METRICS)]
    experiments: Annotated[dict[Name, Experiment], Field(default_factory=dict, max_length=limits.EXPERIMENTS)]
    discover: Discover | None = None
    kafka: Kafka = Field(default_factory=Kafka)
    registry: Registry = Field(default_factory=Registry)
    http: Http = Field(default_factory=Http)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a TOML file. Variables such as CUPED_KAFKA__BOOTSTRAP_SERVERS override it."""
        data = read_toml(path)
        applied = apply_environment(data, os.environ)
        try:
            return cls.model_validate(data)
        except ValidationError as error:
            problems = "; ".join(_describe(error, partial(line_of_start, path)))
            overrides = f" (with {', '.join(applied)})" if applied else ""
            raise ConfigError(f"{os.fspath(path)}{overrides}: {problems}") from None

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Self:
        """Build a config from what its TOML would hold. The environment plays no part."""
        try:
            return cls.model_validate(dict(data))
        except ValidationError as error:
            raise ConfigError("; ".join(_describe(error))) from None

    def _require_experiments(self) -> None:
        if not self.experiments:
            raise ConfigError(
                "The config names no experiment, and only run, analyze, calibrate and check use [discover]. "
                "Add an [experiments.NAME] table."
            )

    @property
    def _source_by_topic(self) -> dict[str, str | None]:
        """Every input topic, with the name of its source, or None where [input] reads it."""
        of_sources = {topic: name for name, source in self.sources.items() for topic in source.topics}
        return dict.fromkeys(self.kafka.topics) | of_sources

    def _source_of_file(self, path: str) -> str | None:
        names = [name for name, source in self.sources.items() if source.has_file(path)]
        if len(names) > 1:
            raise ConfigError(
                f"{path} matches the files of both source {names[0]!r} and source {names[1]!r}. "
                "Narrow one of the patterns."
            )
        return names[0] if names else None

    def _metrics_of(self, experiment: str) -> dict[str, Metric]:
        return {name: self.metrics[name] for name in self.experiments[experiment].metrics or self.metrics}

    @model_validator(mode="after")
    def _sections_agree(self) -> Self:
        distinct(tuple(self.experiments))
        if len(self.experiments) > 1 and self.input.experiment is None and EXPERIMENT not in self.input.arm:
            raise ValueError(
                "input.experiment: with several experiments, name the field that tells them apart"
            )
        if not (self.experiments or self.discover):
            raise ValueError("experiments: is required; add one, or a [discover] table")
        self._check_sources()
        if self.attributes and self.input.kind != "events":
            raise ValueError('attributes: they are taken from raw events, and need input.kind = "events"')
        for name, metric in self.metrics.items():
            self._check_metric(f"metrics.{name}", metric)
        if self.discover:
            self._check_discover(self.discover)
        for name, experiment in self.experiments.items():
            self._check_experiment(name, experiment)
            for metric_name, metric in self._metrics_of(name).items():
                _check_pairing(f"experiments.{name}", experiment, metric_name, metric)
        return self

    def _check_sources(self) -> None:
        source_by_topic: dict[str, str] = {}
        changing = {source.name: name for name, source in self.sources.items() if source.changes}
        for name, source in self.sources.items():
            try:
                source.check_against(self.input)
            except ValueError as error:
                raise ValueError(f"sources.{name}.{error}") from None
            if source.name and not source.changes and (other := changing.get(source.name)):
                raise ValueError(
                    f"sources.{name}: it has the name of source {other!r} but no changes, so a record in "
                    "both would count twice; add changes, whose time may be the fixed time of an export"
                )
            for topic in source.topics:
                place = f"sources.{name}.topics: {topic!r}"
                if topic in self.kafka._own_topics:
                    raise ValueError(f"{place} is written by the service; change it, or kafka.name")
                if (other := source_by_topic.setdefault(topic, name)) != name:
                    raise ValueError(f"{place} is in source {other!r} too; a topic has one source")

    def _check_discover(self, discover: Discover) -> None:
        if self.input.experiment is None:
            raise ValueError("discover: it needs input.experiment, the field that tells experiments apart")
        trial = self.model_copy(update={"experiments": {"*": discover.experiment()}, "discover": None})
        try:
            trial._sections_agree()  # type: ignore[operator]
        except ValueError as error:
            raise ValueError(str(error).replace("experiments.*", "discover", 1)) from None

    def _check_metric(self, place: str, metric: Metric) -> None:
        is_aggregate = [not isinstance(outcome, str) for outcome in metric.outcomes]
        if self.input.kind == "events" and not all(is_aggregate):
            raise ValueError(
                f"{place}: with raw events, value and denominator are tables, such as "
                '{ event = "Order Completed", aggregate = "sum", field = "revenue" }'
            )
        if self.input.kind == "observations" and (any(is_aggregate) or metric.window or metric.pre_period):
            raise ValueError(f'{place}: aggregates, window and pre_period need input.kind = "events"')
        if self.input.kind == "observations" and metric.delay:
            raise ValueError(
                f'{place}.delay: a final row has no window to move; it needs input.kind = "events"'
            )
        if self.input.arm in metric.covariate_fields:
            raise ValueError(f"{place}.covariates: {self.input.arm!r} is the arm itself; remove it")

    def _check_experiment(self, name: str, experiment: Experiment) -> None:
        for metric in experiment.metrics or ():
            if metric not in self.metrics:
                advice = suggestion(metric, self.metrics) or " Define it, or remove it here."
                raise ValueError(f"experiments.{name}.metrics: there is no metric {metric!r}.{advice}")
        metrics = self._metrics_of(name)
        for goal in experiment.goals or ():
            if goal not in metrics:
                advice = suggestion(goal, metrics) or f" It has: {', '.join(metrics)}."
                raise ValueError(f"experiments.{name}.goals: the experiment has no metric {goal!r}.{advice}")
        if experiment.needs_time and self.input.time is None:
            keys = "start and end" if experiment.start or experiment.end else "phases and skip"
            raise ValueError(f"experiments.{name}: {keys} need input.time, the field with a row's time")
        if not experiment.sticky and self.input.kind != "events":
            raise ValueError(
                f'experiments.{name}.sticky: a final row cannot be cut short; it needs kind = "events"'
            )
        if experiment.strata in self.attributes:
            raise ValueError(
                f"experiments.{name}.strata: {experiment.strata!r} is an attribute, and strata are a field "
                "of the exposure; name the field that the weights went by"
            )
        if experiment.strata == self.input.arm:
            raise ValueError(
                f"experiments.{name}.strata: {self.input.arm!r} is the arm itself; name another field"
            )


def kafka_section(topics: Sequence[str], servers: str | None) -> Kafka:
    """The [kafka] section for some topics, where there is no config yet. The environment gives the rest."""
    return _lone_section(Kafka, topics=list(topics), bootstrap_servers=servers)


def registry_section(url: str | None, schema_file: str | None) -> Registry:
    return _lone_section(Registry, url=url, schema_file=schema_file)


def _lone_section(kind: type[S], **given: object) -> S:
    name = kind.__name__.lower()
    data: dict[str, Any] = {name: {}}
    apply_environment(data, os.environ)
    try:
        return kind.model_validate(data[name] | {key: value for key, value in given.items() if value})
    except ValidationError as error:
        raise ConfigError("; ".join(_describe(error))) from None


def _check_pairing(place: str, experiment: Experiment, name: str, metric: Metric) -> None:
    if experiment.needs_fourth_moments and metric.covariate_count > limits.SANDWICH_COVARIATES:
        raise ValueError(
            f'{place}.variance: "{experiment.variance}" keeps fourth moments, which limits a metric to '
            f"{limits.SANDWICH_COVARIATES} covariates, and {name!r} has {metric.covariate_count}; "
            'use "hybrid"'
        )
    if experiment.means == "uncentered" and (metric.denominator or metric.guardrail):
        raise ValueError(
            f'{place}.means: "uncentered" shifts the means, so the ratio or the relative guardrail of '
            f'{name!r} would mean nothing; use "centered"'
        )


def _describe(
    error: ValidationError, line_of: Callable[[Sequence[str | int]], int | None] | None = None
) -> Iterator[str]:
    """The place and the cause of each problem. Never the offending value, which may be a password."""
    problems = error.errors(include_input=False)
    for problem in problems[:_PROBLEMS_SHOWN]:
        place = ".".join(str(part) for part in problem["loc"] if part not in (*TAGS, "[key]"))
        message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
        cause = _CAUSES.get(problem["type"], message)
        # A problem with a list as a whole may name the index at fault. Otherwise, it gets the last.
        match (*problem["loc"], problem.get("ctx", {}).get("index", -1)):
            case (section, name, "phases" | "skip" as key, index, *_) if line_of:
                if line := line_of((section, name, key, index)):
                    place += f", line {line}"
        yield f"{place}: {cause}" if place else cause
    if len(problems) > _PROBLEMS_SHOWN:
        yield f"and {len(problems) - _PROBLEMS_SHOWN} more"
