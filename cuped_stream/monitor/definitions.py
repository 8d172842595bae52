"""The definitions that a shard was folded under, and how two sets of them differ."""

import json
from collections.abc import Iterator

import msgspec

from cuped_stream.plan import Definition, Plan, fingerprint


class MetricDefinition(msgspec.Struct):
    definition: Definition
    segments: list[str]


class ExperimentDefinition(msgspec.Struct):
    definition: Definition
    metrics: dict[str, MetricDefinition]


Definitions = dict[str, ExperimentDefinition]


def definitions_of(plan: Plan) -> Definitions:
    return {
        experiment.name: ExperimentDefinition(
            experiment.definition,
            {
                name: MetricDefinition(piece.measure.definition, list(experiment.settings.segments))
                for name, piece in experiment.metrics.items()
            },
        )
        for experiment in plan.experiments
    }


def piece_ids(experiment: ExperimentDefinition) -> set[str]:
    census = fingerprint(experiment.definition)
    return {census} | {
        fingerprint(census, fingerprint(metric.definition), field)
        for metric in experiment.metrics.values()
        for field in (None, *metric.segments)
    }


def conflicts(ours: Definitions, theirs: Definitions, their_place: str) -> Iterator[str]:
    """What both name but define differently."""
    for name in sorted(ours.keys() & theirs.keys()):
        own, other = ours[name], theirs[name]
        yield from _differences(f"experiment {name!r}", own.definition, other.definition, their_place)
        for metric in sorted(own.metrics.keys() & other.metrics.keys()):
            pair = own.metrics[metric].definition, other.metrics[metric].definition
            yield from _differences(f"metric {metric!r}", *pair, their_place)


def shortfalls(folded: Definitions, wanted: Definitions) -> Iterator[str]:
    """Why a shard cannot answer a config. A metric that was only renamed is still there."""
    for name, experiment in wanted.items():
        if name not in folded:
            yield f"it has no experiment {name!r}"
            continue
        have = piece_ids(folded[name])
        if differences := list(
            _differences(f"experiment {name!r}", folded[name].definition, experiment.definition)
        ):
            yield from differences
            continue
        for metric, asked in experiment.metrics.items():
            if piece_ids(ExperimentDefinition(experiment.definition, {metric: asked})) <= have:
                continue
            if (own := folded[name].metrics.get(metric)) is None:
                yield f"it has no metric {metric!r}"
            else:
                there, here = (m.definition | {"segments": m.segments} for m in (own, asked))
                yield from _differences(f"metric {metric!r}", there, here)


def _differences(
    what: str, ours: Definition, theirs: Definition, their_place: str = "the config"
) -> Iterator[str]:
    for key in sorted(ours.keys() | theirs.keys()):
        if ours.get(key) != theirs.get(key):
            own, other = (json.dumps(side[key]) if key in side else "unset" for side in (ours, theirs))
            yield f"{key} of {what} is {own} there and {other} in {their_place}"
