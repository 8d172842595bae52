"""Which of two ids is the unit, and whether the other is needed as its alias."""

from cuped_stream.common.toml_text import Lines
from cuped_stream.drafting.sample import Field, Sample

IDENTIFY = ("identify", "$identify")


def unit_and_alias(exposures: Sample, likelier: Field, other: Field) -> tuple[Field, Field]:
    """What was randomized is on every exposure, so the id that more of them have is the unit."""

    def exposures_with(id_field: Field) -> int:
        field = exposures.fields.get(id_field.path)
        return field.levels.total() if field else 0

    return (other, likelier) if exposures_with(other) > exposures_with(likelier) else (likelier, other)


def write_alias(lines: Lines, sample: Sample, unit: Field, alias: Field, event: Field) -> None:
    """Write `alias` and `link`: as guesses if some event has only the alias, and otherwise as comments."""
    if any(alias_id and not unit_id for alias_id, unit_id in zip(alias.labels, unit.labels, strict=True)):
        write, why = lines.guess, "events with only this id count for the units that it is seen with"
    else:
        write, why = lines.offer, "for events with only this id; swap the two if this one was randomized"
    write("alias", alias.path, why)
    for field in filter(None, [sample.fields.get("type"), event]):
        for name in IDENTIFY:
            if name in field.levels:
                write("link", {field.path: name}, "events that only link the two ids")
                return
