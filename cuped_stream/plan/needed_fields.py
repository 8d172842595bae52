"""The fields that a config reads in the messages of one source, by what each is read as."""

from collections.abc import Collection, Iterable, Sequence
from datetime import datetime

from cuped_stream.common.text import label_of
from cuped_stream.config import Config
from cuped_stream.config.aggregate import Factors, Reduction, Step
from cuped_stream.config.attribute import Attribute
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.filters import Where
from cuped_stream.config.input import Input
from cuped_stream.config.metric import Metric
from cuped_stream.config.source import Source
from cuped_stream.reading.batch import Fields


def needed_fields(
    config: Config, source: Source | None, experiments: Sequence[Experiment], metrics: Sequence[Metric]
) -> Fields:
    """With their paths as the config spells them. A source of None is [input]."""
    needs = _Needs(config, source)
    needs.add_roles(experiments)
    if config.input.kind != "events" or may_carry(source, config.input.exposure_labels):
        needs.add_assignment(experiments, metrics)
    for step in steps_of(config, experiments, metrics):
        if may_carry(source, step.labels):
            needs.add_step(step)
    return Fields(
        labels=_those_set(needs.labels),
        numbers=_those_set(needs.numbers),
        times=_those_set(needs.times),
        required=_those_set(needs.required),
    )


def steps_of(config: Config, experiments: Iterable[Experiment], metrics: Collection[Metric]) -> list[Step]:
    """All the selections of events that the metrics, and the attributes that are in use, read."""
    return [
        *(step for metric in metrics for step in metric.steps),
        *attributes_of(config, experiments, metrics),
    ]


def attributes_of(
    config: Config, experiments: Iterable[Experiment], metrics: Iterable[Metric]
) -> list[Attribute]:
    names = [field for experiment in experiments for field in experiment.segments]
    names += [field for metric in metrics for field in metric.covariate_fields]
    return [config.attributes[name] for name in dict.fromkeys(names) if name in config.attributes]


def may_carry(source: Source | None, events: frozenset[str]) -> bool:
    """Whether any of a source's messages can have one of these names."""
    return source is None or source.name is None or bool(source.event) or label_of(source.name) in events


class _Needs:
    def __init__(self, config: Config, source: Source | None) -> None:
        self._config, self._source = config, source
        self._input: Input = source.over(config.input) if source else config.input
        self.labels: set[str | None] = set()
        self.numbers: set[str | None] = set()
        self.times: set[str | None] = set()
        self.required: set[str | None] = set()

    def add_roles(self, experiments: Sequence[Experiment]) -> None:
        fields, source = self._input, self._source
        self.labels |= {fields.unit, fields.alias, fields.event, fields.event_id}
        self.times.add(fields.time)
        if source is None or source.alias:
            self.required.add(fields.alias)
        if fields.kind == "events" or any(experiment.needs_time for experiment in experiments):
            self.required.add(fields.time)
        if fields.kind == "events":
            # A table may hold only the alias.
            self.required.add(None if source and source.alias else fields.unit)
            self.required.add(None if source and source.name else fields.event)
        self._add_filter(fields.where, is_required=True)
        self._add_filter(fields.link)
        if source and (changes := source.changes):
            self.labels.add(changes.key)
            self.numbers.add(changes.version)
            self.times.add(changes.time_field)
            self.required |= {changes.key, changes.version, changes.time_field}
            self._add_filter(changes.deleted, is_required=True)

    def add_assignment(self, experiments: Sequence[Experiment], metrics: Sequence[Metric]) -> None:
        """The fields of a final row, or of an exposure."""
        fields, source = self._input, self._source
        is_sure = fields.kind != "events" or not self._config.sources
        is_sure = is_sure or bool(source and (source.arm or (source.name and not source.event)))
        names: set[str | None] = set()
        numbers: set[str | None] = set()
        for experiment in experiments:
            names |= {*experiment.segments, experiment.strata}
            self._add_filter(experiment.where, is_required=is_sure)
        for metric in metrics:
            columns = {outcome for outcome in metric.outcomes if isinstance(outcome, str)}
            self.numbers |= columns
            self.required |= columns
            numbers |= {covariate for covariate in metric.covariates if isinstance(covariate, str)}
            names |= {covariate.field for covariate in metric.covariates if not isinstance(covariate, str)}
        self.labels |= {fields.arm, fields.experiment} | (names - self._config.attributes.keys())
        self.numbers |= numbers - self._config.attributes.keys()
        if is_sure:
            self.required |= {fields.arm, fields.experiment}

    def add_step(self, step: Step) -> None:
        self._add_filter(step.where)
        if not isinstance(step, Reduction):
            return
        (self.labels if step.aggregate == "distinct" else self.numbers).add(step.field)
        if isinstance(step, Attribute) and step.may_be_text:
            self.labels.add(step.field)
        paths = {step.field}
        if isinstance(step.times, str):
            self.numbers.add(step.times)
            paths.add(step.times)
        elif isinstance(step.times, Factors) and not self._config.input.names_events_by(step.times.field):
            self.labels.add(step.times.field)
            paths.add(step.times.field)
        # Among several sources, only a name says which of them has these events.
        source = self._source
        if not self._config.sources or (source and source.name and not source.event):
            self.required |= paths

    def _add_filter(self, where: Where, *, is_required: bool = False) -> None:
        for path, condition in where.items():
            if is_required and (isinstance(condition, tuple) or condition.exists is None):
                self.required.add(path)
            for operand in condition if isinstance(condition, tuple) else condition.operands:
                if isinstance(operand, datetime):
                    self.times.add(path)
                else:
                    (self.labels if isinstance(operand, str) else self.numbers).add(path)


def _those_set(paths: set[str | None]) -> frozenset[str]:
    return frozenset(path for path in paths if path)
