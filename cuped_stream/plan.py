"""A config worked out into what to fold: its pieces of state, each named by a fingerprint.

A fingerprint covers what decides a fold and nothing about how it is read. Stored state is found by
these fingerprints, so a definition may only gain keys that are absent when their setting is unused.
"""

import hashlib
import json
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any, NamedTuple

from cuped_stream.clock import instant_of, length_of
from cuped_stream.config import Config
from cuped_stream.config.sections import Aggregate, Experiment, Input, Metric
from cuped_stream.config.values import Where
from cuped_stream.reading.batch import Fields
from cuped_stream.text import label_of

Definition = dict[str, Any]


def fingerprint(*definition: object) -> str:
    return hashlib.sha256(json.dumps(definition, sort_keys=True).encode()).hexdigest()[:16]


class Covariate(NamedTuple):
    column: str
    level: str | None = None

    @property
    def title(self) -> str:
        return self.column if self.level is None else f"{self.column} = {self.level}"


@dataclass(frozen=True)
class Measure:
    """A metric's columns in a table of units. With raw events, the ledger makes up those columns."""

    id: str
    definition: Definition
    metric: Metric
    outcomes: tuple[str, ...]
    covariates: tuple[Covariate, ...]
    order: int

    @cached_property
    def adjusters(self) -> list[tuple[str, bool]]:
        """The columns after the outcomes: each one's covariate, and whether it is the missing indicator."""
        return [(own.title, is_indicator) for is_indicator in (False, True) for own in self.covariates]


@dataclass(frozen=True)
class Piece:
    """One experiment's moments for one measure, overall or by the values of one field."""

    id: str
    measure: Measure
    segment_field: str | None

    @cached_property
    def table(self) -> str:
        """Pieces that differ only in their experiment are stored and folded together."""
        return fingerprint(self.measure.id, self.segment_field)


@dataclass(frozen=True)
class ExperimentPlan:
    name: str
    settings: Experiment
    definition: Definition
    census: str
    """The id of the piece that counts its units and rejected rows."""
    control: str
    listed_arms: dict[str, str] | None
    """From each arm's name in the data to its spelling in the config, the control first."""
    start: int | None
    end: int | None
    pieces: dict[tuple[str, str | None], Piece]
    """By metric and segment field."""

    @cached_property
    def metrics(self) -> dict[str, Piece]:
        return {metric: piece for (metric, field), piece in self.pieces.items() if field is None}

    @cached_property
    def piece_ids(self) -> frozenset[str]:
        return frozenset([self.census, *(piece.id for piece in self.pieces.values())])


class Plan:
    def __init__(self, config: Config, *, fourth_moments: bool = False) -> None:
        """`fourth_moments` keeps them for all experiments, so that any variance can be read afterwards."""
        self.config = config
        self._fourth_moments = fourth_moments
        self.input = config.input
        self.is_events = config.input.kind == "events"
        self._measures: dict[tuple[str, int], Measure] = {}
        self.experiments = [self._plan_experiment(name) for name in config.experiments]
        self.experiment_of_piece = {id: e.name for e in self.experiments for id in e.piece_ids}
        self.id = fingerprint(sorted(self.experiment_of_piece))

    @cached_property
    def tables(self) -> list[dict[int, Piece]]:
        """For each table, the piece of each experiment that has one, by the experiment's index."""
        tables: dict[str, dict[int, Piece]] = {}
        for index, experiment in enumerate(self.experiments):
            for piece in experiment.pieces.values():
                tables.setdefault(piece.table, {})[index] = piece
        return list(tables.values())

    @cached_property
    def fields(self) -> Fields:
        source = self.input
        labels = {source.arm, source.experiment, source.unit, source.event, source.event_id}
        labels |= {field for experiment in self.experiments for field in experiment.settings.segments}
        required = {source.arm, source.experiment, *source.where}
        if self.is_events or any(e.start is not None or e.end is not None for e in self.experiments):
            required |= {source.time, source.event, source.unit if self.is_events else None}
        numbers: set[str | None] = set()
        filters = [source.where]
        for metric in (measure.metric for measure in self._measures.values()):
            values = {o if isinstance(o, str) else o.field for o in metric.outcomes}
            required |= values
            numbers |= values | {c for c in metric.covariates if isinstance(c, str)}
            labels |= {c.field for c in metric.covariates if not isinstance(c, str)}
            filters += [o.where for o in metric.outcomes if isinstance(o, Aggregate)]
        for path, choices in (item for where in filters for item in where.items()):
            for choice in choices:
                (labels if isinstance(choice, str) else numbers).add(path)
        return Fields(
            *(frozenset(filter(None, paths)) for paths in (labels, numbers, {source.time}, required))
        )

    def _plan_experiment(self, name: str) -> ExperimentPlan:
        settings = self.config.experiments[name]
        control = str(label_of(settings.control))
        listed = settings.arms and {control: ""} | {str(label_of(arm)): arm for arm in settings.arms}
        definition = _input_definition(self.input) | _present(
            name=name, arms=listed and sorted(listed), start=_time(settings.start), end=_time(settings.end)
        )
        census = fingerprint(definition)
        pieces = {}
        for metric in self.config._metrics_of(name):
            measure = self._measure(metric, 4 if self._fourth_moments or settings.needs_fourth_moments else 2)
            for field in (None, *settings.segments):
                pieces[metric, field] = Piece(fingerprint(census, measure.id, field), measure, field)
        start, end = (instant_of(moment) if moment else None for moment in (settings.start, settings.end))
        return ExperimentPlan(name, settings, definition, census, control, listed or None, start, end, pieces)

    def _measure(self, name: str, order: int) -> Measure:
        if (name, order) not in self._measures:
            metric = self.config.metrics[name]
            outcomes = tuple(o if isinstance(o, str) else total_column(metric, o) for o in metric.outcomes)
            definition = _metric_definition(metric, order)
            self._measures[name, order] = Measure(
                fingerprint(definition), definition, metric, outcomes, tuple(_covariates(metric)), order
            )
        return self._measures[name, order]


def total_column(metric: Metric, aggregate: Aggregate, *, before: bool = False) -> str:
    """The name of a unit's total. It is fit to show, and differs whenever the totals do."""
    span = metric.pre_period if before else metric.window
    default = f" (default {metric.default})" if metric.default else ""
    what = f"sum of {aggregate.field}{default} in" if aggregate.field else f"{aggregate.aggregate} of"
    where = f" where {json.dumps(where_definition(aggregate.where))}" if aggregate.where else ""
    period = f" in the {span / timedelta(days=1):.15g}d" if span else ""
    return f"{what} {aggregate.event!r}{where}{period} {'before' if before else 'from'} exposure"


def where_definition(where: Where) -> Definition:
    return {path: sorted(map(_choice, choices)) for path, choices in sorted(where.items())}


def _choice(choice: object) -> str:
    return f"'{label_of(choice)}'" if isinstance(choice, str) else str(label_of(choice))


def _covariates(metric: Metric) -> Iterator[Covariate]:
    for outcome in metric.outcomes:
        if metric.pre_period and isinstance(outcome, Aggregate):
            yield Covariate(total_column(metric, outcome, before=True))
    for covariate in metric.covariates:
        if isinstance(covariate, str):
            yield Covariate(covariate)
        else:
            yield from (Covariate(covariate.field, label_of(level)) for level in covariate.levels)


def _input_definition(source: Input) -> Definition:
    keys = ("kind", "arm", "experiment", "unit", "time", "event", "event_id", "exposure")
    values = {key: getattr(source, key) for key in keys} | {"where": where_definition(source.where) or None}
    return {f"input.{key}": value for key, value in _present(**values).items()}


def _metric_definition(metric: Metric, order: int) -> Definition:
    return _present(
        value=_outcome(metric.value),
        denominator=metric.denominator and _outcome(metric.denominator),
        covariates=[
            c if isinstance(c, str) else [c.field, *map(label_of, c.levels)] for c in metric.covariates
        ],
        cap=metric.cap,
        default=metric.default,
        window=metric.window and length_of(metric.window),
        pre_period=metric.pre_period and length_of(metric.pre_period),
        moments=order,
    )


def _outcome(outcome: str | Aggregate) -> str | Definition:
    if isinstance(outcome, str):
        return outcome
    where = where_definition(outcome.where) or None
    return _present(event=outcome.event, aggregate=outcome.aggregate, field=outcome.field, where=where)


def _time(moment: datetime | None) -> str | None:
    return moment.isoformat() if moment else None


def _present(**values: object) -> Definition:
    return {key: value for key, value in values.items() if value is not None}
