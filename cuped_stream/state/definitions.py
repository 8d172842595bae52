"""The definitions that a shard was folded under, and how two sets of them differ."""

import json
from collections.abc import Iterator

import msgspec

from cuped_stream.plan import ExperimentPlan, Plan
from cuped_stream.plan.fingerprints import Definition, fingerprint
from cuped_stream.state.redefinition import differing_keys


class MetricDefinition(msgspec.Struct):
    """What decides a metric's fold, as a snapshot records it."""

    definition: Definition
    segments: list[str]


class ExperimentDefinition(msgspec.Struct):
    """What decides an experiment's fold, as a snapshot records it."""

    definition: Definition
    metrics: dict[str, MetricDefinition]


Definitions = dict[str, ExperimentDefinition]


def definitions_of(plan: Plan) -> Definitions:
    return {experiment.name: _definition_of(experiment) for experiment in plan.experiments}


def _definition_of(experiment: ExperimentPlan) -> ExperimentDefinition:
    metrics = {
        name: MetricDefinition(accumulator.measure.definition, list(experiment.settings.segments))
        for name, accumulator in experiment.metrics.items()
    }
    return ExperimentDefinition(experiment.definition, metrics)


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
        yield from _differences(
            f"experiment {name!r}", ours[name].definition, theirs[name].definition, their_place
        )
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
        differences = list(
            _differences(f"experiment {name!r}", folded[name].definition, experiment.definition)
        )
        if differences:
            yield from differences
        else:
            yield from _metric_shortfalls(folded[name], experiment)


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
