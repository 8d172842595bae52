"""The draft's [experiments] tables."""

from collections import Counter
from collections.abc import Mapping

from cuped_stream import limits
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting.flattening import is_usable_name
from cuped_stream.drafting.roles import SEGMENTS, find_control
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.errors import ConfigError

_EXPERIMENTS_WRITTEN = 20
_ON_OR_OFF = {"true", "false"}


def write_experiments(
    lines: Lines,
    sample: Sample,
    arm: Field,
    experiment: Field | None,
    control: str | None,
    phases: Mapping[str, list[str]],
) -> None:
    """Write a table for each of the largest experiments, from a sample of rows that assign units to arms."""
    arms_of: dict[str, Counter[str]] = {}
    names = experiment.labels if experiment else ["experiment"] * sample.size
    for name, level in zip(names, arm.labels, strict=True):
        if name and level and is_usable_name(name) and is_usable_name(level):
            arms_of.setdefault(name, Counter())[level] += 1
    if not arms_of:
        raise ConfigError(
            f"No row has both an experiment and a name in {arm.path!r}. Name the arm with --arm."
        )
    if control is not None and label_of(control) not in arm.levels:
        raise ConfigError(f"--control: the sample has no arm {control!r}.{suggestion(control, arm.levels)}")
    # A flag that is only on or off is seldom an experiment.
    ranked = sorted(arms_of, key=lambda name: (arms_of[name].keys() <= _ON_OR_OFF, -arms_of[name].total()))
    segments = [
        field.path
        for field in sample.named(SEGMENTS)
        if field is not arm and 2 <= len(field.levels) <= limits.SEGMENT_VALUES
    ]
    for name in ranked[:_EXPERIMENTS_WRITTEN]:
        lines.table("experiments", name)
        _write_arms(lines, arms_of[name], label_of(control), phases.get(name))
        if segments:
            lines.offer(
                "segments", segments[:3], "results for each value too; only fields that no arm can change"
            )
    if len(ranked) > _EXPERIMENTS_WRITTEN:
        lines.comment(f"The sample has {len(ranked) - _EXPERIMENTS_WRITTEN:,} smaller experiments as well.")


def _write_arms(lines: Lines, counts: Counter[str], given: str | None, phases: list[str] | None) -> None:
    seen = ", ".join(f"{name} ({count:,})" for name, count in counts.most_common(10))
    arms = sorted(counts)
    # Where the arms have names, a tracker reports false for a user who is outside the experiment.
    if not counts.keys() <= _ON_OR_OFF:
        arms = [name for name in arms if name != "false"]
    lines.comment(f"Rows in the sample: {seen}")
    if given is not None and given in counts:
        lines.put("control", given)
    elif control := find_control(arms):
        lines.guess("control", control, "from its name")
    else:
        lines.guess("control", arms[0], "only the first in the alphabet; the wrong one flips every sign")
    if phases:
        lines.comment(
            "GUESS: the arms' shares changed over time. Check these against the flag's own history:"
        )
        lines.put_lines("phases", phases)
        return
    # Weights taken from the counts would hide the very mismatch that they are there to catch.
    lines.offer(
        "arms", dict.fromkeys(arms[: limits.ARMS], 1), "write the planned weights, to have the split checked"
    )
