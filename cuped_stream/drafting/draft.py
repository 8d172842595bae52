"""The draft as a whole."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from cuped_stream.common.toml_text import Lines
from cuped_stream.config import Config
from cuped_stream.config.kafka import Kafka
from cuped_stream.drafting import roles
from cuped_stream.drafting.events import EventsDraft
from cuped_stream.drafting.feeds import Part
from cuped_stream.drafting.phases import find_phases
from cuped_stream.drafting.trackers import refuse_unreadable
from cuped_stream.drafting.units import UnitsDraft, are_units
from cuped_stream.errors import InputError

_PARTS_NAMED = 10


@dataclass(frozen=True)
class Hints:
    """What the user said, and so needs no guess."""

    arm: str | None = None
    control: str | None = None
    kafka: Kafka | None = None


class Draft(NamedTuple):
    text: str
    config: Config
    doubts: list[str]
    """What the samples could not settle. The text has them too."""


def draft_config(parts: Sequence[Part], hints: Hints) -> Draft:
    filled = [part for part in parts if part.sample.fields]
    if not filled:
        raise InputError(f"{_titles(parts)} has no readable rows to draft a config from. Give it some.")
    for part in filled:
        refuse_unreadable(part.sample, part.title)
    kind = UnitsDraft if are_units(filled, hints.arm) else EventsDraft
    found = kind(filled, hints.arm, hints.control)
    draft = _written(found, parts, hints, {})
    # The two ends of a topic do not show when its shares changed.
    if hints.kafka or draft.config.input.time is None:
        return draft
    try:
        phases = find_phases(draft.config, filled)
    except InputError:
        return draft  # `check` will say what is in the way
    return _written(found, parts, hints, phases) if phases else draft


def _written(
    found: UnitsDraft | EventsDraft, parts: Sequence[Part], hints: Hints, phases: Mapping[str, list[str]]
) -> Draft:
    lines = Lines()
    size = sum(part.sample.size for part in parts)
    lines.comment(f"Drafted by `cuped-stream init` from {size:,} rows of {_titles(parts)}.")
    lines.comment("Check each line marked GUESS. docs/configuration.md describes every key.")
    empty = [part for part in parts if not part.sample.fields]
    if empty:
        lines.doubt(
            f"There are no readable rows in {_titles(empty)}. If its shape will differ, add a source for it."
        )
    lines.table("input")
    found.write(lines, phases)
    has_times = isinstance(found, EventsDraft) or any(roles.find_time(part.sample) for part in parts)
    topics = [part.place for part in (*found.main_parts, *empty) if part.is_topic]
    _write_kafka(lines, hints.kafka, topics, has_times=has_times)
    return Draft(str(lines), Config.from_dict(tomllib.loads(str(lines))), lines.doubts)


def _titles(parts: Sequence[Part]) -> str:
    more = f" and {len(parts) - _PARTS_NAMED:,} more" if len(parts) > _PARTS_NAMED else ""
    return ", ".join(part.title for part in parts[:_PARTS_NAMED]) + more


def _write_kafka(lines: Lines, kafka: Kafka | None, topics: list[str], *, has_times: bool) -> None:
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
    if topics:
        lines.put("topics", topics)
    else:
        lines.guess("topics", list(Kafka().topics), "`produce` sends the files of [input] there")
    if kafka.security_protocol != "PLAINTEXT":
        lines.comment("Security settings are not copied here. Keep the CUPED_KAFKA__ variables set.")
