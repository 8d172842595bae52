"""The accumulators that a config calls for, and the fields that they read."""

from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.clock import instant_of, length_of
from cuped_stream.common.paths import EXPERIMENT, is_per_experiment
from cuped_stream.common.text import label_of
from cuped_stream.config import Config
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.metric import Metric
from cuped_stream.plan.fingerprints import (
    Definition,
    experiment_definition,
    fingerprint,
    input_definition,
    metric_definition,
    total_column,
)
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

    @cached_property
    def table(self) -> str:
        """Accumulators that differ only in their experiment are stored and folded together."""
        return fingerprint(self.measure.id, self.segment_field)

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
        self.is_events = config.input.kind == "events"
        self._measures: dict[tuple[str, int], Measure] = {}
        self._hold([self._plan_experiment(name) for name in config.experiments])

    def only(self, experiments: list[ExperimentPlan]) -> "Plan":
        """The same plan with these experiments in place of its own. It reads the same metrics' fields."""
        part = copy(self)
        # What was worked out from the old experiments must be worked out again.
        for name, member in vars(Plan).items():
            if isinstance(member, cached_property):
                vars(part).pop(name, None)
        part._hold(experiments)
        return part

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
        source = self.input
        labels = {source.arm, source.experiment, source.unit, source.alias, source.event, source.event_id}
        labels |= {field for experiment in self.experiments for field in experiment.settings.segments}
        labels |= {experiment.settings.strata for experiment in self.experiments}
        required = {source.arm, source.experiment, source.alias}
        for where in (source.where, *(experiment.settings.where for experiment in self.experiments)):
            required |= {
                path
                for path, condition in where.items()
                if isinstance(condition, tuple) or condition.exists is None
            }
        if self.is_events or any(experiment.settings.needs_time for experiment in self.experiments):
            required |= {source.time, source.event, source.unit if self.is_events else None}
        numbers: set[str | None] = set()
        filters = [source.where, source.link, *(experiment.settings.where for experiment in self.experiments)]
        for metric in (measure.metric for measure in self._measures.values()):
            for outcome in metric.outcomes:
                path = outcome if isinstance(outcome, str) else outcome.field
                required.add(path)
                is_name = not isinstance(outcome, str) and outcome.aggregate == "distinct"
                (labels if is_name else numbers).add(path)
            for covariate in metric.covariates:
                if isinstance(covariate, str):
                    numbers.add(covariate)
                else:
                    labels.add(covariate.field)
            filters += [step.where for step in metric.steps]
        for path, condition in (item for where in filters for item in where.items()):
            for value in condition if isinstance(condition, tuple) else condition.operands:
                (labels if isinstance(value, str) else numbers).add(path)
        return Fields(
            labels=_those_set(labels),
            numbers=_those_set(numbers),
            times=_those_set({source.time}),
            required=_those_set(required),
        )

    @cached_property
    def marks(self) -> dict[str, frozenset[str]] | None:
        """A row is of use only if one of these fields has one of its names. None if any row may be.

        The service skips, unread, the messages in which none of the names occurs.
        """
        if not self.is_events:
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
        """The names of the exposures and of the metrics' events, as the config spells them."""
        steps = (step for measure in self._measures.values() for step in measure.metric.steps)
        return sorted(
            {*filter(None, [self.input.exposure]), *(event for step in steps for event in step.events)}
        )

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
                accumulators[metric, field] = Accumulator(
                    fingerprint(counts_id, measure.id, field), measure, field
                )
        start, end = (
            instant_of(moment) if moment else None for moment in (settings.first_moment, settings.end)
        )
        return ExperimentPlan(
            name, settings, definition, counts_id, control, listed, start, end, accumulators
        )

    def _measure(self, name: str, order: int) -> Measure:
        if (name, order) not in self._measures:
            metric = self.config.metrics[name]
            outcomes = tuple(
                outcome if isinstance(outcome, str) else total_column(metric, outcome)
                for outcome in metric.outcomes
            )
            definition = metric_definition(metric, order)
            self._measures[name, order] = Measure(
                fingerprint(definition), definition, metric, outcomes, tuple(_covariates(metric)), order
            )
        return self._measures[name, order]


def _those_set(paths: set[str | None]) -> frozenset[str]:
    return frozenset(path for path in paths if path)


def _covariates(metric: Metric) -> Iterator[Covariate]:
    for outcome in metric.outcomes:
        if metric.pre_period and not isinstance(outcome, str):
            yield Covariate(total_column(metric, outcome, before=True))
    for covariate in metric.covariates:
        if isinstance(covariate, str):
            yield Covariate(covariate)
        else:
            yield from (Covariate(covariate.field, label_of(level)) for level in covariate.levels)
