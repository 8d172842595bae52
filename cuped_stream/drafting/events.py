"""Recognizing raw events, and drafting metrics from the events that follow an exposure."""

import re
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.common.toml_text import Lines, spelled
from cuped_stream.drafting.aliases import IDENTIFY
from cuped_stream.drafting.flattening import is_usable_name
from cuped_stream.drafting.observations import is_measure, note_base64, propose_cap
from cuped_stream.drafting.roles import field_at, find_time, find_unit, given_arm, named_arm
from cuped_stream.drafting.sample import Field, Sample, words_of
from cuped_stream.drafting.several import by_experiment
from cuped_stream.errors import InputError
from cuped_stream.results.lint import sounds_lower_is_better

_EVENTS_SEARCHED = 500
_EVENTS_WRITTEN = 5
_EXPOSURE = re.compile(r"experiment|expos|feature_flag_called|assign|enrol")
_GOAL = re.compile(r"order|purchase|checkout|sign|subscri|pay|conver|transaction")
_IDS_OF_PEOPLE = ("(user|customer|member)_?id", "(anonymous|anon|visitor|device|cookie)_?id")
_AMOUNTS = ("revenue", "(tr_)?total", "amount", "(se_)?value", "price")


class Tracker(NamedTuple):
    """The fields that may play each part, the best first."""

    name: str
    units: tuple[str, ...]
    times: tuple[str, ...]
    events: tuple[str, ...]
    event_ids: tuple[str, ...]
    marks: tuple[str, ...] = ("",)
    """Some path starts with one of these, where the other names are too common to tell."""


_TRACKERS = (
    Tracker(
        "RudderStack",
        ("userId", "anonymousId"),
        ("timestamp", "originalTimestamp"),
        ("event",),
        ("messageId",),
        marks=("rudderId",),
    ),
    Tracker(
        "Segment", ("userId", "anonymousId"), ("timestamp",), ("event",), ("messageId",), marks=("messageId",)
    ),
    Tracker("GA4", ("user_pseudo_id", "user_id"), ("event_timestamp",), ("event_name",), ()),
    Tracker(
        "Amplitude",
        ("user_id", "device_id"),
        ("event_time", "time"),
        ("event_type",),
        ("$insert_id", "insert_id", "uuid"),
        marks=("amplitude_id", "event_properties."),
    ),
    Tracker(
        "Mixpanel", ("properties.distinct_id",), ("properties.time",), ("event",), ("properties.$insert_id",)
    ),
    Tracker("PostHog", ("distinct_id",), ("timestamp",), ("event",), ("uuid",)),
    Tracker(
        "Snowplow",
        ("user_id", "domain_userid"),
        ("derived_tstamp", "collector_tstamp"),
        ("event_name", "se_action", "event"),
        ("event_id",),
    ),
)


class EventFields(NamedTuple):
    tracker: str | None
    unit: Field
    time: Field
    event: Field
    event_id: Field | None
    other_id: Field | None = None
    """A second id of the people. Either may be the one that was randomized."""


def recognize_events(sample: Sample) -> EventFields | None:
    """The fields that make the sample raw events, or None if it seems to have one row for each unit."""
    for tracker in _TRACKERS:
        if found := _fields_of_tracker(sample, tracker):
            return found
    return _fields_by_name(sample)


def _fields_of_tracker(sample: Sample, tracker: Tracker) -> EventFields | None:
    unit = _first_of(sample, tracker.units)
    time = _first_of(sample, tracker.times)
    event = _first_of(sample, tracker.events)
    if not (unit and time and event and any(path.startswith(tracker.marks) for path in sample.fields)):
        return None
    # Snowplow names all structured events "event", and tells them apart by their action.
    if "se_action" in sample.fields and event.path != "se_action":
        event = sample.first_of("se_action", event.path)
    event_id = _first_of(sample, tracker.event_ids) or next(sample.named("event_id"), None)
    other_id = _first_of(sample, tuple(path for path in tracker.units if path != unit.path))
    return EventFields(tracker.name, unit, time, event, event_id, other_id)


def _fields_by_name(sample: Sample) -> EventFields | None:
    """The fields of events that no known tracker wrote."""
    unit = find_unit(sample)
    if unit is None:
        return None
    time = find_time(sample)
    if time is None:
        return None
    names = ["event(_name)?", "event_type"]
    # A table of units may have such a column too, but then no unit repeats and there are numbers.
    if max(unit.levels.values(), default=0) > 1 or not any(map(is_measure, sample.fields.values())):
        names.append("(user_)?(action|activity|behaviou?r|interaction)(_(name|type))?")
    event = next(sample.named(*names), None)
    if event is None or len(event.levels) < 2:
        return None
    event_id = next(sample.named("(event|message|insert)_id|uuid"), None)
    other_id = next((field for field in sample.named(*_IDS_OF_PEOPLE) if field is not unit), None)
    return EventFields(None, unit, time, event, event_id, other_id)


def _first_of(sample: Sample, paths: tuple[str, ...]) -> Field | None:
    return next((sample.fields[path] for path in paths if path in sample.fields), None)


def find_exposure(sample: Sample, event: Field, arm: str | None) -> str:
    """Among the events that carry an arm, one that sounds like an exposure, or else the commonest."""
    names = [name for name, _ in event.levels.most_common(_EVENTS_SEARCHED) if is_usable_name(name)]
    for name in sorted(names, key=lambda name: not _EXPOSURE.search(words_of(name))):
        rows = by_experiment(sample.where(event, [name]), arm)
        arm_field = field_at(rows, arm) if arm else named_arm(rows)
        if arm_field:
            return name
    if arm:
        given_arm(sample, arm)  # if no field has that path, its error suggests another
    raise InputError(
        "These are raw events, but none in the sample is an exposure to an experiment. "
        "Sample more of them with --rows, or name the field with the arm with --arm."
    )


def write_metrics(
    lines: Lines, sample: Sample, found: EventFields, exposure: str, *, has_history: bool
) -> None:
    event = found.event
    names = [
        name
        for name, _ in event.levels.most_common()
        if name not in (exposure, *IDENTIFY) and is_usable_name(name)
    ]
    names.sort(key=lambda name: not _GOAL.search(words_of(name)))
    metrics: dict[str, dict[str, str]] = {}
    for name in names[:_EVENTS_WRITTEN]:
        title = words_of(name)[:100] or "event"
        amounts = list(sample.where(event, [name]).named(*_AMOUNTS))
        if amount := next(filter(is_measure, amounts), None):
            metrics[f"{title}_{amount.name}"] = {"event": name, "aggregate": "sum", "field": amount.path}
        else:
            note_base64(lines, amounts)
        metrics[title] = {
            "event": name,
            "aggregate": "any" if _GOAL.search(title) or "click" in title else "count",
        }
    remark = "docs/defining-metrics.md has other kinds"
    if not metrics:
        metrics["conversion"] = {"event": "Order Completed", "aggregate": "any"}
        remark = "the sample has only exposures"
    for title, value in metrics.items():
        lines.table("metrics", title)
        lines.guess("value", value, remark)
        if "field" in value:
            propose_cap(lines, _totals(sample.where(event, [value["event"]]), value["field"], found))
        write = lines.guess if has_history else lines.offer
        write("pre_period", "28d", "the same aggregate before a unit's first exposure is its covariate")
        lines.offer("window", "14d", "count only this long after the first exposure")
        if sounds_lower_is_better(title):
            lines.guess("better", "lower", "from its name")
    if others := names[_EVENTS_WRITTEN:]:
        lines.comment(f"Other events: {spelled(others[:30])}")


def _totals(events: Sample, path: str, found: EventFields) -> Floats:
    """Each unit's sum of a field."""
    id_paths = [field.path for field in (found.unit, found.other_id) if field]
    ids = events.first_of(*id_paths).labels
    amounts = events.fields[path].numbers
    assert amounts is not None
    has_id = np.array([unit_id is not None for unit_id in ids])
    _, units = np.unique([unit_id for unit_id in ids if unit_id], return_inverse=True)
    return np.bincount(units, np.nan_to_num(amounts[has_id])).astype(float)
