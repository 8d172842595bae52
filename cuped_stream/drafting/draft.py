"""The draft as a whole."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass

from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.toml_text import Lines
from cuped_stream.config import Config
from cuped_stream.config.kafka import Kafka
from cuped_stream.drafting import events, observations, roles
from cuped_stream.drafting.aliases import unit_and_alias, write_alias
from cuped_stream.drafting.experiments import write_experiments
from cuped_stream.drafting.phases import Rows, find_phases
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.several import by_experiment
from cuped_stream.errors import InputError
from cuped_stream.reading.tables import batches_of


@dataclass(frozen=True)
class Hints:
    """What the user said, and so needs no guess."""

    source: str
    arm: str | None = None
    control: str | None = None
    kafka: Kafka | None = None
    rows: Rows | None = None
    """Reads all of a file, since a sample dates a ramp only roughly."""


def draft_config(sample: Sample, hints: Hints) -> str:
    """The text of a valid config."""
    if not sample.fields:
        raise InputError(f"{hints.source} has no readable rows to draft a config from. Give it some.")
    text = _draft(sample, hints, {})
    config = Config.from_dict(tomllib.loads(text))
    # The two ends of a topic do not show when its shares changed.
    if hints.kafka or config.input.time is None:
        return text
    try:
        phases = find_phases(config, hints.rows or (lambda fields: batches_of(sample.rows, fields.paths)))
    except InputError:
        return text  # `check` will say what is in the way
    return _draft(sample, hints, phases) if phases else text


def _draft(sample: Sample, hints: Hints, phases: Mapping[str, list[str]]) -> str:
    lines = Lines()
    lines.comment(f"Drafted by `cuped-stream init` from {sample.size:,} rows of {hints.source}.")
    lines.comment("Check each line marked GUESS. docs/configuration.md describes every key.")
    lines.table("input")
    if found := events.recognize_events(sample):
        _write_events(lines, sample, found, hints, phases)
    else:
        _write_observations(lines, by_experiment(sample, hints.arm), hints, phases)
    _write_kafka(lines, hints.kafka, has_times=bool(found or roles.find_time(sample)))
    return str(lines)


def _write_observations(lines: Lines, sample: Sample, hints: Hints, phases: Mapping[str, list[str]]) -> None:
    lines.put("kind", "observations", "one final row for each unit")
    arm, experiment = _write_assignment(lines, sample, hints)
    unit, time = roles.find_unit(sample), roles.find_time(sample)
    if unit:
        lines.guess("unit", unit.path, "lets it warn when units repeat")
        if _repeats(unit, experiment):
            lines.comment("WARNING: units repeat in the sample. Sum each unit's rows into one, or the")
            lines.comment('intervals will be too narrow. For raw events, use kind = "events".')
    if time:
        lines.guess("time", time.path, "when the unit entered; lets it notice a ramp")
    observations.write_metrics(lines, sample, arm, [arm, experiment, unit, time])
    write_experiments(lines, sample, arm, experiment, hints.control, phases)


def _repeats(unit: Field, experiment: Field | None) -> bool:
    """Whether some unit has two rows in one experiment."""
    names = experiment.labels if experiment else [None] * len(unit.labels)
    pairs = [(unit_id, name) for unit_id, name in zip(unit.labels, names, strict=True) if unit_id]
    return len(set(pairs)) < len(pairs)


def _write_events(
    lines: Lines, sample: Sample, found: events.EventFields, hints: Hints, phases: Mapping[str, list[str]]
) -> None:
    exposure = events.find_exposure(sample, found.event, hints.arm)
    lines.put("kind", "events", f"raw events from {found.tracker}" if found.tracker else "GUESS: raw events")
    exposures = sample.where(found.event, [exposure])
    unit, alias = found.unit, None
    if found.other_id:
        unit, alias = unit_and_alias(exposures, found.unit, found.other_id)
    write = lines.put if found.tracker else lines.guess
    for key, field, meaning in (
        ("unit", unit, "the id by which units were assigned; an exposure without it cannot count"),
        ("time", found.time, "when the event happened"),
        ("event", found.event, "the event's name"),
        ("event_id", found.event_id, "events with one id count once"),
    ):
        if field:
            write(key, field.path, meaning)
    if alias:
        write_alias(lines, sample, unit, alias, found.event)
    lines.guess("exposure", exposure, "the event that puts a unit into an arm")
    exposures = by_experiment(exposures, hints.arm)
    arm, experiment = _write_assignment(lines, exposures, hints)
    # A log with the arm on every row holds nothing from before the experiment.
    always_has_arm = arm.path in sample.fields and None not in sample.fields[arm.path].labels
    has_history = bool(found.tracker) or not always_has_arm
    events.write_metrics(lines, sample, found, exposure, has_history=has_history)
    write_experiments(lines, exposures, arm, experiment, hints.control, phases)


def _write_assignment(lines: Lines, sample: Sample, hints: Hints) -> tuple[Field, Field | None]:
    if hints.arm:
        arm = roles.given_arm(sample, hints.arm)
        lines.put("arm", arm.path)
    else:
        arm = roles.find_arm(sample)
        lines.guess("arm", arm.path, "the field with the unit's arm")
    experiment = roles.find_experiment(sample, arm)
    if experiment and experiment.path != EXPERIMENT:
        lines.guess("experiment", experiment.path, "the field that tells experiments apart")
    return arm, experiment


def _write_kafka(lines: Lines, kafka: Kafka | None, *, has_times: bool) -> None:
    lines.table("kafka")
    if has_times:
        lines.guess(
            "keep", "30d", "an experiment is final this long after its end, and old events then expire"
        )
    if kafka is None:
        lines.offer("bootstrap_servers", Kafka().bootstrap_servers, "for `run` and `produce`")
        lines.offer("topics", list(Kafka().topics), "these are the defaults")
        return
    lines.put("bootstrap_servers", kafka.bootstrap_servers)
    lines.put("topics", list(kafka.topics))
    if kafka.security_protocol != "PLAINTEXT":
        lines.comment("Security settings are not copied here. Keep the CUPED_KAFKA__ variables set.")
