"""The draft's [experiments] tables."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.common.toml_text import Lines, Value, spelled
from cuped_stream.drafting.exposures import is_joined
from cuped_stream.drafting.flattening import is_usable_name
from cuped_stream.drafting.outsiders import leave_out_outsiders
from cuped_stream.drafting.roles import SEGMENTS, find_control
from cuped_stream.drafting.sample import Field, Sample, joined
from cuped_stream.errors import ConfigError

_EXPERIMENTS_WRITTEN = 20
_ON_OR_OFF = {"true", "false"}
# GA4's text is TOOL-EXPERIMENT-ARM. An id may be followed by a name in brackets, and either may hold hyphens.
_JOINED = (r"(.+)-[^-()]+(\(.*\))?", r"([^-]+-[^-]+)-.+")


class Assignments(NamedTuple):
    """Rows that put units into arms."""

    sample: Sample
    arm: Field
    experiment: Field | None


class _Experiment(NamedTuple):
    name: str
    arms: Counter[str]
    where: dict[str, Value]
    prefix: str = ""
    """What all its arms' names start with."""


def arm_path(arm: Field) -> str:
    """With `{experiment}` in it, each exposure goes to every experiment, whose `where` then picks its own."""
    return joined([arm.path, EXPERIMENT]) if is_joined(arm) else arm.path


def write_experiments(
    lines: Lines,
    assignments: Sequence[Assignments],
    control: str | None,
    phases: Mapping[str, list[str]],
    attributes: Sequence[str] = (),
) -> None:
    """Write a table for each of the largest experiments."""
    sample, arm, _ = assignments[0]
    experiments = _by_name(assignments)
    if not experiments:
        raise ConfigError(
            f"No row has both an experiment and a name in {arm.path!r}. Name the arm with --arm."
        )
    arms = [name for found in experiments.values() for name in found.arms]
    if control is not None and label_of(control) not in arms:
        raise ConfigError(f"--control: the sample has no arm {control!r}.{suggestion(control, arms)}")
    # A flag that is only on or off is seldom an experiment, and one with a single value never is.
    ranked = sorted(
        experiments.values(), key=lambda found: (found.arms.keys() <= _ON_OR_OFF, -found.arms.total())
    )
    written = ([found for found in ranked if len(found.arms) > 1] or ranked)[:_EXPERIMENTS_WRITTEN]
    segments = [
        field.path
        for field in sample.named(SEGMENTS)
        if field.path != arm.path and 2 <= len(field.levels) <= limits.SEGMENT_VALUES
    ]
    is_unsure_of_all = bool(lines.doubts)
    for found in written:
        lines.table("experiments", found.name)
        if found.where:
            lines.guess(
                "where", found.where, "the other exposures are of units that were not randomized into it"
            )
        is_sure = _write_arms(lines, found, label_of(control), phases.get(found.name))
        if is_unsure_of_all or not is_sure:
            lines.put("goals", [], "no arm is shipped; remove this once all that is UNSURE is settled")
        if attributes:
            lines.guess("segments", list(attributes[: limits.SEGMENT_FIELDS]), "results for each value too")
        elif segments:
            lines.offer(
                "segments", segments[:3], "results for each value too; only fields that no arm can change"
            )
    if others := [found.name for found in ranked if found not in written]:
        lines.comment(f"Experiments that are smaller, or have one arm in the sample: {spelled(others[:30])}")


def _by_name(assignments: Sequence[Assignments]) -> dict[str, _Experiment]:
    experiments: dict[str, _Experiment] = {}
    for found in (found for rows in assignments for found in _experiments_in(rows)):
        if found.name in experiments:
            experiments[found.name].arms.update(found.arms)
        else:
            experiments[found.name] = found
    return experiments


def _experiments_in(assignments: Assignments) -> list[_Experiment]:
    sample, arm, experiment = assignments
    if is_joined(arm):
        return _from_joined(arm)
    rows_of: dict[str, list[int]] = {}
    for index, name in enumerate(experiment.labels if experiment else ["experiment"] * sample.size):
        if name and is_usable_name(name):
            rows_of.setdefault(name, []).append(index)
    found = []
    for name, indices in rows_of.items():
        where, inside = leave_out_outsiders(Sample([sample.rows[index] for index in indices]), arm.path)
        levels = inside.first_of(arm.path).levels
        if arms := Counter({level: count for level, count in levels.items() if is_usable_name(level)}):
            found.append(_Experiment(name, arms, where))
    return found


def _from_joined(arm: Field) -> list[_Experiment]:
    """The experiments by whichever way to cut the texts leaves the fewest with one arm."""

    def cut_by(pattern: str) -> list[_Experiment]:
        found: dict[str, _Experiment] = {}
        for level, count in arm.levels.items():
            if is_usable_name(level):
                match = re.fullmatch(pattern, level)
                name, prefix = (match[1], f"{match[1]}-") if match else ("experiment", "")
                where: dict[str, Value] = {arm.path: {"starts_with": prefix}} if prefix else {}
                found.setdefault(name, _Experiment(name, Counter(), where, prefix)).arms[level] = count
        return list(found.values())

    return min(map(cut_by, _JOINED), key=lambda found: sum(len(experiment.arms) < 2 for experiment in found))


def _write_arms(lines: Lines, experiment: _Experiment, given: str | None, phases: list[str] | None) -> bool:
    """Return whether the control is known."""
    name, counts, _, prefix = experiment
    seen = ", ".join(f"{arm} ({count:,})" for arm, count in counts.most_common(10))
    arms = sorted(counts)
    # Where the arms have names, a tracker reports false for a user who is outside the experiment.
    if not counts.keys() <= _ON_OR_OFF:
        arms = [arm for arm in arms if arm != "false"]
    lines.comment(f"Rows in the sample: {seen}")
    arm_by_name = {
        re.sub(r".*\((.+)\)$", r"\1", arm.removeprefix(prefix)) if prefix else arm: arm for arm in arms
    }
    control = find_control(arm_by_name)
    if given in counts:
        lines.put("control", str(given))
    elif control:
        lines.guess("control", arm_by_name[control], "from its name")
    else:
        lines.put("control", arms[0])
        lines.doubt(
            f"No arm of {name!r} is named like a control, and the wrong one flips every sign. "
            "Set control, or give --control."
        )
    if phases:
        lines.comment(
            "GUESS: the arms' shares changed over time. Check these against the flag's own history:"
        )
        lines.put_lines("phases", phases)
    else:
        # Weights taken from the counts would hide the very mismatch that they are there to catch.
        weights = dict.fromkeys(arms[: limits.ARMS], 1)
        lines.offer("arms", weights, "write the planned weights, to have the split checked")
    return given in counts or control is not None
