"""A draft for data with one row for each unit."""

from collections.abc import Mapping, Sequence
from contextlib import suppress

from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting import observations, roles, tables
from cuped_stream.drafting.experiments import Assignments, arm_path, write_experiments
from cuped_stream.drafting.feeds import Feed, Part, pooled
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.several import by_experiment
from cuped_stream.drafting.shapes import recognize_events
from cuped_stream.drafting.sources import write_places
from cuped_stream.drafting.summaries import refuse_summaries
from cuped_stream.errors import ConfigError


def are_units(parts: Sequence[Part], arm: str | None) -> bool:
    """Whether no part has events or changes, and all could be pieces of one table."""
    for sample in (part.sample for part in parts):
        if tables.operation_of(sample) or tables.is_unwrapped(sample) or recognize_events(sample):
            return False
    if len(parts) == 1:
        return True
    if recognize_events(pooled(parts)):
        return False
    if all(part.sample.fields.keys() == parts[0].sample.fields.keys() for part in parts):
        return True
    measures = [set(filter(observations.is_measure, part.sample.fields.values())) for part in parts]
    shared = set.intersection(*({field.path for field in fields} for fields in measures))
    return bool(shared) and all(_roles_of(part.sample, arm) for part in parts)


class UnitsDraft:
    """Parts whose fields for the arm, the unit and so on differ from the first's get sources."""

    def __init__(self, parts: Sequence[Part], arm: str | None, control: str | None) -> None:
        self._parts, self._arm, self._control = parts, arm, control
        self.main_parts = list(parts[:1])
        self._sources: dict[tuple[tuple[str, str], ...], list[Part]] = {}
        rows, defaults = list(parts[0].sample.rows), _roles_of(parts[0].sample, arm) if parts[1:] else {}
        for part in parts[1:]:
            # A field that is blank all through one part's sample is no reason for a source.
            differing = {
                key: path
                for key, path in _roles_of(part.sample, arm).items()
                if key in defaults and defaults[key] not in part.sample.fields and defaults[key] != path
            }
            names = {path: defaults[key] for key, path in differing.items()}
            rows += [
                {names.get(path, path): value for path, value in row.items()} for row in part.sample.rows
            ]
            (self._sources.setdefault(tuple(differing.items()), []) if differing else self.main_parts).append(
                part
            )
        self._sample = by_experiment(Sample(rows), arm)
        refuse_summaries(self._sample)

    def write(self, lines: Lines, phases: Mapping[str, list[str]]) -> None:
        sample = self._sample
        lines.put("kind", "observations", "one final row for each unit")
        arm = self._write_arm(lines)
        experiment, unit, time = (
            roles.find_experiment(sample, arm),
            roles.find_unit(sample),
            roles.find_time(sample),
        )
        if experiment and experiment.path != EXPERIMENT:
            lines.guess("experiment", experiment.path, "the field that tells experiments apart")
        if unit:
            lines.guess("unit", unit.path, "lets it warn when units repeat")
            if _repeats(unit, experiment):
                lines.doubt(
                    "Units repeat in the sample. Sum each unit's rows into one, or the intervals will be too "
                    'narrow. For raw events set kind = "events", and for several experiments set experiment.'
                )
        if time:
            lines.guess("time", time.path, "when the unit entered; lets it notice a ramp")
        names: list[str] = []
        for paths, parts in self._sources.items():
            write_places(lines, Feed(tuple(parts), ()), parts[0].name, names, self._parts)
            for key, path in paths:
                lines.put(key, path)
        observations.write_metrics(lines, sample, arm, [arm, experiment, unit, time])
        write_experiments(lines, [Assignments(sample, arm, experiment)], self._control, phases)

    def _write_arm(self, lines: Lines) -> Field:
        if self._arm:
            arm = roles.given_arm(self._sample, self._arm)
            lines.put("arm", arm_path(arm))
            return arm
        arm = roles.find_arm(self._sample)
        lines.guess("arm", arm_path(arm), "the field with the unit's arm")
        if not roles.is_surely_arm(arm, self._sample):
            lines.doubt(
                f"Nothing shows that units were randomized into {arm.path!r}. Name the arm with --arm."
            )
        return arm


def _roles_of(sample: Sample, given_arm: str | None) -> dict[str, str]:
    """The paths of a table's roles, or nothing if it has no arm."""
    sample = by_experiment(sample, given_arm)
    arm = roles.field_at(sample, given_arm) if given_arm else None
    with suppress(ConfigError):
        guessed = arm or roles.find_arm(sample)
        arm = guessed if arm or roles.is_surely_arm(guessed, sample) else None
    if arm is None:
        return {}
    fields = {"arm": arm, "experiment": roles.find_experiment(sample, arm)}
    fields |= {"unit": roles.find_unit(sample), "time": roles.find_time(sample)}
    return {key: field.path for key, field in fields.items() if field}


def _repeats(unit: Field, experiment: Field | None) -> bool:
    """Whether some unit has two rows in one experiment."""
    names = experiment.labels if experiment else [None] * len(unit.labels)
    pairs = [(unit_id, name) for unit_id, name in zip(unit.labels, names, strict=True) if unit_id]
    return len(set(pairs)) < len(pairs)
