"""The definitions that a shard was folded under, and how two sets of them differ."""

import json
from collections.abc import Iterator

import msgspec

from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.plan.fingerprints import Definition, fingerprint, source_definition
from cuped_stream.state.redefinition import differing_keys


class MetricDefinition(msgspec.Struct):
    """What decides a metric's fold, as a snapshot records it."""

    definition: Definition
    segments: list[str]


class ExperimentDefinition(msgspec.Struct, omit_defaults=True):
    """What decides an experiment's fold, as a snapshot records it."""

    definition: Definition
    metrics: dict[str, MetricDefinition]
    sources: list[Definition] = []
    """How the config's sources are read. That is in no accumulator's id, so it is compared by itself."""


Definitions = dict[str, ExperimentDefinition]


def definitions_of(plan: Plan) -> Definitions:
    sources = sources_of(plan)
    return {experiment.name: _definition_of(experiment, sources) for experiment in plan.experiments}


def sources_of(plan: Plan) -> list[Definition]:
    """Each different way of reading a source, whatever the sources' names and order."""
    definitions = map(source_definition, plan.config.sources.values())
    by_fingerprint = {fingerprint(definition): definition for definition in definitions if definition}
    return [by_fingerprint[key] for key in sorted(by_fingerprint)]


def _definition_of(experiment: ExperimentPlan, sources: list[Definition]) -> ExperimentDefinition:
    metrics = {}
    for name, accumulator in experiment.metrics.items():
        by_segment = (experiment.accumulators[name, field] for field in experiment.settings.segments)
        segments = [str(segmented.segment_definition) for segmented in by_segment]
        metrics[name] = MetricDefinition(accumulator.measure.definition, segments)
    return ExperimentDefinition(experiment.definition, metrics, sources)


def accumulator_ids(experiment: ExperimentDefinition) -> set[str]:
    counts_id = fingerprint(experiment.definition)
    return {counts_id} | {
        fingerprint(counts_id, fingerprint(metric.definition), field)
        for metric in experiment.metrics.values()
        for field in (None, *metric.segments)
    }


def conflicts(ours: Definitions, theirs: Definitions, their_place: str) -> Iterator[str]:
    """A phrase for each setting of an experiment or a metric that both name, but define differently."""
    for name in sorted(ours.keys() & theirs.keys()):
        yield from _experiment_differences(name, ours[name], theirs[name], their_place)
        our_metrics, their_metrics = ours[name].metrics, theirs[name].metrics
        for metric in sorted(our_metrics.keys() & their_metrics.keys()):
            yield from _differences(
                f"metric {metric!r}",
                our_metrics[metric].definition,
                their_metrics[metric].definition,
                their_place,
            )


def shortfalls(folded: Definitions, wanted: Definitions) -> Iterator[str]:
    """A phrase for each reason why a shard cannot answer a config."""
    for name, experiment in wanted.items():
        if name not in folded:
            yield f"it has no experiment {name!r}"
            continue
        if differences := list(_experiment_differences(name, folded[name], experiment)):
            yield from differences
        else:
            yield from _metric_shortfalls(folded[name], experiment)


def _experiment_differences(
    name: str, ours: ExperimentDefinition, theirs: ExperimentDefinition, their_place: str = "the config"
) -> Iterator[str]:
    yield from _differences(f"experiment {name!r}", ours.definition, theirs.definition, their_place)
    for source in ours.sources:
        if source not in theirs.sources:
            yield f"a source is read as {json.dumps(source)} there, and none is in {their_place}"
    for source in theirs.sources:
        if source not in ours.sources:
            yield f"a source is read as {json.dumps(source)} in {their_place}, and none is there"


def _metric_shortfalls(folded: ExperimentDefinition, wanted: ExperimentDefinition) -> Iterator[str]:
    """Metrics are found by their ids, so one that was only renamed is still there."""
    folded_ids = accumulator_ids(folded)
    for name, metric in wanted.metrics.items():
        if accumulator_ids(ExperimentDefinition(wanted.definition, {name: metric})) <= folded_ids:
            continue
        if name in folded.metrics:
            yield from _differences(
                f"metric {name!r}", _settings_of(folded.metrics[name]), _settings_of(metric)
            )
        else:
            yield f"it has no metric {name!r}"


def _settings_of(metric: MetricDefinition) -> Definition:
    return metric.definition | {"segments": metric.segments}


def _differences(
    what: str, ours: Definition, theirs: Definition, their_place: str = "the config"
) -> Iterator[str]:
    for key in sorted(differing_keys(ours, theirs)):
        yield f"{key} of {what} is {_shown(ours, key)} there and {_shown(theirs, key)} in {their_place}"


def _shown(definition: Definition, key: str) -> str:
    return json.dumps(definition[key]) if key in definition else "unset"
