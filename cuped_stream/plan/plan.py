"""The accumulators that a config calls for, and the fields that they read."""

import json
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.clock import instant_of, length_of
from cuped_stream.common.paths import EXPERIMENT, is_per_experiment
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.config import Config
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.config.source import Source
from cuped_stream.errors import ConfigError
from cuped_stream.plan.fingerprints import (
    Definition,
    attribute_definition,
    experiment_definition,
    fingerprint,
    input_definition,
    metric_definition,
    total_column,
)
from cuped_stream.plan.needed_fields import needed_fields, steps_of
from cuped_stream.plan.placeholders import Placeholders, placeholders_of
from cuped_stream.reading.batch import Fields


class Covariate(NamedTuple):
    """A number that adjusts a metric: a column, or whether a column has one level."""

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
        return [
            (covariate.title, is_indicator) for is_indicator in (False, True) for covariate in self.covariates
        ]

    @cached_property
    def closes_after(self) -> int | None:
        """How long after a unit's first exposure its value is final. None if it has no window."""
        return length_of(self.metric.delay + self.metric.window) if self.metric.window else None


@dataclass(frozen=True)
class Accumulator:
    """One experiment's moments for one measure, overall or by the values of one field."""

    id: str
    measure: Measure
    segment_field: str | None
    segment_definition: str | None
    """The field, and for an attribute also all that decides its values."""

    @cached_property
    def table(self) -> str:
        """Accumulators that differ only in their experiment are stored and folded together."""
        return fingerprint(self.measure.id, self.segment_definition)

    @cached_property
    def closed_table(self) -> str:
        """The same moments over the units whose window has ended."""
        return f"{self.table}-closed"


@dataclass(frozen=True)
class ExperimentPlan:
    """One experiment's settings, with the ids of the accumulators that it needs."""

    name: str
    settings: Experiment
    definition: Definition
    counts_id: str
    """The id of the accumulator that counts its units and rejected rows."""
    control: str
    listed_arms: dict[str, str] | None
    """From each arm's name in the data to its spelling in the config, the control first."""
    start: int | None
    end: int | None
    accumulators: dict[tuple[str, str | None], Accumulator]
    """By metric and segment field."""

    @cached_property
    def metrics(self) -> dict[str, Accumulator]:
        return {
            metric: accumulator for (metric, field), accumulator in self.accumulators.items() if field is None
        }

    @cached_property
    def accumulator_ids(self) -> frozenset[str]:
        return frozenset([self.counts_id, *(accumulator.id for accumulator in self.accumulators.values())])

    @cached_property
    def phase_changes(self) -> Ints:
        """When each phase but the first starts."""
        return np.array([instant_of(phase.start) for phase in self.settings.phases[1:]], np.int64)

    @cached_property
    def outages(self) -> tuple[tuple[int, int], ...]:
        return tuple((instant_of(outage.start), instant_of(outage.end)) for outage in self.settings.skip)

    @cached_property
    def planned_shares(self) -> Floats | None:
        """A row for each phase, and a column for each of `listed_arms`."""
        if self.listed_arms is None:
            return None
        rows = []
        for weight_by_arm in self.settings.weights_by_phase:
            weight_by_label = {label_of(arm): weight for arm, weight in weight_by_arm.items()}
            rows.append([weight_by_label.get(arm, 0) for arm in self.listed_arms])
        weights = np.array(rows, float)
        shares: Floats = weights / weights.sum(axis=1, keepdims=True)
        return shares

    def phase_of(self, times: Ints) -> Ints:
        return self.phase_changes.searchsorted(times, "right")


class Plan:
    """All that a config asks to have folded."""

    def __init__(self, config: Config, *, fourth_moments: bool = False) -> None:
        """`fourth_moments` keeps them for all experiments, so that any variance can be read afterwards."""
        self.config = config
        self._fourth_moments = fourth_moments
        self.input = config.input
        """Which field holds what. After `for_source`, that is so in one source's messages."""
        self.source_name: str | None = None
        self.is_events = config.input.kind == "events"
        self._measures: dict[tuple[str, int], Measure] = {}
        self._hold([self._plan_experiment(name) for name in config.experiments])

    def only(self, experiments: list[ExperimentPlan]) -> "Plan":
        """The same plan with these experiments in place of its own. It reads the same metrics' fields."""
        part = self._copy()
        part._hold(experiments)
        return part

    def for_source(self, name: str | None) -> "Plan":
        """The same plan, as it reads the messages of one source. None is [input].

        Its ids stay the same, since a source says where events come from, and not what is made of them.
        """
        if name == self.source_name:
            return self
        sources = self.config.sources
        if name is not None and name not in sources:
            known = f" It has: {', '.join(sources)}." if sources else " Add a [sources.NAME] table."
            raise ConfigError(f"The config has no source {name!r}.{suggestion(name, sources) or known}")
        if name not in self._by_source:
            view = self._by_source[name] = self._copy()
            view.source_name = name
            view.input = self.config.input if name is None else sources[name].over(self.config.input)
        return self._by_source[name]

    @cached_property
    def _by_source(self) -> dict[str | None, "Plan"]:
        return {}

    @property
    def source(self) -> Source | None:
        return None if self.source_name is None else self.config.sources[self.source_name]

    def _copy(self) -> "Plan":
        """A copy that has yet to work out its fields."""
        duplicate = copy(self)
        for name, member in vars(Plan).items():
            if isinstance(member, cached_property):
                vars(duplicate).pop(name, None)
        return duplicate

    @property
    def _settings(self) -> list[Experiment]:
        return [experiment.settings for experiment in self.experiments]

    @property
    def _metrics(self) -> list[Metric]:
        return [measure.metric for measure in self._measures.values()]

    def _hold(self, experiments: list[ExperimentPlan]) -> None:
        self.experiments = experiments
        self.experiment_of_accumulator = {
            id: experiment.name for experiment in experiments for id in experiment.accumulator_ids
        }
        self.id = fingerprint(sorted(self.experiment_of_accumulator))

    @cached_property
    def tables(self) -> list[dict[int, Accumulator]]:
        """For each table, the accumulator of each experiment that has one, by the experiment's index."""
        tables: dict[str, dict[int, Accumulator]] = {}
        for index, experiment in enumerate(self.experiments):
            for accumulator in experiment.accumulators.values():
                tables.setdefault(accumulator.table, {})[index] = accumulator
        return list(tables.values())

    @property
    def placeholders(self) -> Placeholders:
        return placeholders_of(self.input.placeholder_ids)

    @cached_property
    def has_copies(self) -> bool:
        """Whether any source can tell that two messages are one event."""
        sources = self.config.sources.values()
        return bool(self.config.input.event_id) or any(
            source.event_id or source.changes for source in sources
        )

    @property
    def experiment_field(self) -> str | None:
        """The field that tells experiments apart. Where the arm's path does that, it is a made-up one."""
        return self.input.experiment or (EXPERIMENT if EXPERIMENT in self.input.arm else None)

    @cached_property
    def explodes_rows(self) -> bool:
        """Whether a field may mean something else in each of a row's experiments."""
        return bool(self.experiment_field) and any(map(is_per_experiment, self.named_fields.paths))

    @cached_property
    def fields(self) -> Fields:
        """What readers must find."""
        return self.named_fields.as_stored(self.config.experiments)

    @cached_property
    def named_fields(self) -> Fields:
        """The fields that are read, by what they are read as, with their paths as the config spells them."""
        return needed_fields(self.config, self.source, self._settings, self._metrics)

    @cached_property
    def marks(self) -> dict[str, frozenset[str]] | None:
        """A row is of use only if one of these fields has one of its names. None if any row may be.

        The service skips, unread, the messages in which none of the names occurs.
        """
        if not self.is_events or (self.source and self.source.name):
            return None
        marks = {str(self.input.event): frozenset(str(label_of(event)) for event in self.events)}
        for path, choices in self.input.link.items():
            if isinstance(choices, tuple) and all(isinstance(choice, str) for choice in choices):
                return marks | {
                    path: marks.get(path, frozenset()).union(str(label_of(choice)) for choice in choices)
                }
        return None if self.input.link else marks

    @cached_property
    def events(self) -> list[str]:
        """The names of all events that are used, as the config spells them."""
        steps = steps_of(self.config, self._settings, self._metrics)
        return sorted({*self.input.exposures, *(event for step in steps for event in step.events)})

    def _plan_experiment(self, name: str) -> ExperimentPlan:
        settings = self.config.experiments[name]
        control = str(label_of(settings.control))
        spellings = {str(label_of(arm)): arm for weights in settings.weights_by_phase for arm in weights}
        # The control goes first. Its spelling is filled in by the union.
        listed = {control: ""} | spellings if spellings else None
        definition = input_definition(self.input) | experiment_definition(name, settings, listed)
        counts_id = fingerprint(definition)
        accumulators = {}
        for metric in self.config._metrics_of(name):
            measure = self._measure(metric, 4 if self._fourth_moments or settings.needs_fourth_moments else 2)
            for field in (None, *settings.segments):
                segment = self._segment_definition(field)
                accumulators[metric, field] = Accumulator(
                    fingerprint(counts_id, measure.id, segment), measure, field, segment
                )
        start, end = (
            instant_of(moment) if moment else None for moment in (settings.first_moment, settings.end)
        )
        return ExperimentPlan(
            name, settings, definition, counts_id, control, listed, start, end, accumulators
        )

    def _segment_definition(self, field: str | None) -> str | None:
        if field not in self.config.attributes:
            return field
        return f"{field} = {json.dumps(attribute_definition(self.config.attributes[field]), sort_keys=True)}"

    def _measure(self, name: str, order: int) -> Measure:
        if (name, order) not in self._measures:
            metric = self.config.metrics[name]
            outcomes = tuple(
                outcome if isinstance(outcome, str) else total_column(metric, outcome)
                for outcome in metric.outcomes
            )
            attributes = self.config.attributes
            used = {field: attributes[field] for field in metric.covariate_fields if field in attributes}
            definition = metric_definition(metric, order, used)
            self._measures[name, order] = Measure(
                fingerprint(definition), definition, metric, outcomes, tuple(_covariates(metric)), order
            )
        return self._measures[name, order]


def _covariates(metric: Metric) -> Iterator[Covariate]:
    for outcome in metric.outcomes:
        if metric.pre_period and not isinstance(outcome, str):
            yield Covariate(total_column(metric, outcome, before=True))
    for covariate in metric.covariates:
        if isinstance(covariate, str):
            yield Covariate(covariate)
        else:
            yield from (Covariate(covariate.field, label_of(level)) for level in covariate.levels)
