"""Which fields of some raw events hold the unit, the time and the event's name."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from cuped_stream.common.toml_text import Value
from cuped_stream.drafting.flattening import is_usable_name
from cuped_stream.drafting.observations import is_measure
from cuped_stream.drafting.roles import find_time, find_unit
from cuped_stream.drafting.sample import Field, Sample
from cuped_stream.drafting.trackers import TRACKERS, Tracker

_IDS_OF_PEOPLE = ("(user|customer|member)_?id", "(anonymous|anon|visitor|device|cookie)_?id")
_EVENT_IDS = "(event|message|insert)_id|uuid"
_EVENTS_SEARCHED = 500


class Versions(NamedTuple):
    """The paths of a source's `changes`. An export has no time of its own for them."""

    key: str
    time: str | None
    version: str | None = None
    deleted: dict[str, Value] | None = None


@dataclass(frozen=True, eq=False)
class Shape:
    """Messages of one layout."""

    sample: Sample
    unit: Field
    time: Field
    event: Field | None = None
    name: str = ""
    """The name of all its events, if they have no field for it, or if it is one table's."""
    event_id: Field | None = None
    other_id: Field | None = None
    """A second id of the people. Either may be the one that was randomized."""
    tracker: Tracker | None = None
    versions: Versions | None = None
    is_of_units: bool = False
    """Whether it is a table that describes the units, and not what they did."""
    is_alone: bool = False
    """Whether it is a table with a source to itself, whose `where` then leaves out its void rows."""
    doubts: tuple[str, ...] = ()

    @property
    def ids(self) -> list[Field]:
        return [self.unit, self.other_id] if self.other_id else [self.unit]

    def person_in(self, rows: Sample) -> Field:
        """Whichever of the ids each of some of its rows has."""
        return rows.first_of(*(field.path for field in self.ids))

    def by_event(self) -> Iterator[tuple[str, Sample]]:
        """Each event's name and rows, the commonest first."""
        if self.event is None:
            yield self.name, self.sample
        else:
            yield from split(self.sample, self.event)


def split(sample: Sample, field: Field) -> Iterator[tuple[str, Sample]]:
    for level, _ in field.levels.most_common(_EVENTS_SEARCHED):
        if is_usable_name(level):
            yield level, sample.where(field, [level])


def recognize_events(sample: Sample, least_names: int = 2) -> Shape | None:
    """The shape of events that carry their names, or None if the sample seems to be a table."""
    for tracker in TRACKERS:
        if found := _of_tracker(sample, tracker):
            return found
    return _by_names(sample, least_names)


def _of_tracker(sample: Sample, tracker: Tracker) -> Shape | None:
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
    # LaunchDarkly's SDKs spell one key in several ways.
    if tracker.custom:
        unit, other_id = sample.among(tracker.units) or unit, None
    return Shape(sample, unit, time, event, event_id=event_id, other_id=other_id, tracker=tracker)


def _by_names(sample: Sample, least_names: int) -> Shape | None:
    """The shape of events that no known tracker wrote."""
    unit, time = find_unit(sample), find_time(sample)
    if unit is None or time is None:
        return None
    names = ["event(_name)?", "event_type"]
    # A table of units may have such a column too, but then no unit repeats and there are numbers.
    if max(unit.levels.values(), default=0) > 1 or not any(map(is_measure, sample.fields.values())):
        names.append("(user_)?(action|activity|behaviou?r|interaction)(_(name|type))?")
    evaluations = (field for field in sample.fields.values() if "feature_flag.evaluation" in field.levels)
    event = next(evaluations, None) or next(sample.named(*names), None)
    if event is None or (len(event.levels) < least_names and "feature_flag.evaluation" not in event.levels):
        return None
    event_id = next(sample.named(_EVENT_IDS), None)
    return Shape(sample, unit, time, event, event_id=event_id, other_id=other_id_of(sample, unit))


def other_id_of(sample: Sample, unit: Field) -> Field | None:
    ids = sample.named(*_IDS_OF_PEOPLE)
    return next((field for field in ids if field.path != unit.path), None)


def _first_of(sample: Sample, paths: tuple[str, ...]) -> Field | None:
    return next((sample.fields[path] for path in paths if path in sample.fields), None)
