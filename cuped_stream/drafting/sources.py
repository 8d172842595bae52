"""The draft's [input] and [sources] for raw events."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from functools import partial

from cuped_stream.common.paths import EXPERIMENT
from cuped_stream.common.toml_text import Lines, Value, spelled
from cuped_stream.config.kafka import Kafka
from cuped_stream.drafting.aliases import ids_of, likelier_role, roles_in, write_alias
from cuped_stream.drafting.amounts import void_filter
from cuped_stream.drafting.event_ids import write_event_id, write_placeholders
from cuped_stream.drafting.experiments import arm_path
from cuped_stream.drafting.exposures import Exposures
from cuped_stream.drafting.feeds import Feed, Part, one_list
from cuped_stream.drafting.roles import CHANGED_AT
from cuped_stream.drafting.sample import Field, joined
from cuped_stream.drafting.shapes import Shape, Versions
from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME

_SELLERS = r"(seller|vendor|merchant|host|driver|courier|provider|owner|creator|tutor)_id"
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class SourceWriter:
    """[input] describes the first of the exposures, and each feed that differs from it gets a source."""

    def __init__(self, lines: Lines, feeds: Sequence[Feed], exposures: Sequence[Exposures]) -> None:
        self._lines, self._feeds, self._exposures = lines, feeds, exposures
        self._main = exposures[0].shape
        self._ids = ids_of(exposures[0])
        self._roles = {shape: roles_in(shape, self._ids) for feed in feeds for shape in feed.shapes}
        self._roles[self._main] = {"unit": self._ids.unit}
        self._defaults: dict[str, str | None] = {}
        self._names: list[str] = []

    @property
    def event_field(self) -> str:
        return self._main.event.path if self._main.event else "event"

    def write_input(self, *, is_arm_given: bool) -> None:
        lines, shape, ids, exposures = self._lines, self._main, self._ids, self._exposures[0]
        lines.put(
            "kind",
            "events",
            f"raw events from {shape.tracker.name}" if shape.tracker else "GUESS: raw events",
        )
        write = lines.put if shape.tracker else lines.guess
        write(
            "unit", ids.unit.path, "the id by which units were assigned; an exposure without it cannot count"
        )
        write("time", shape.time.path, "when the event happened")
        write(
            "event",
            self.event_field,
            "the event's name" if shape.event else "unused, as the sources give names",
        )
        event_id = None if shape.versions else write_event_id(lines, shape)
        write_placeholders(lines, list(self._roles))
        has_alias = ids.needs_alias or any(self._path_of("alias", other) for other in self._roles)
        if ids.alias:
            write_alias(lines, shape, ids.alias, is_needed=has_alias)
        names = list(dict.fromkeys(name for found in self._exposures for name in found.names))
        lines.guess(
            "exposure", names[0] if len(names) == 1 else names, "the event that puts a unit into an arm"
        )
        self._defaults = {
            "unit": ids.unit.path,
            "alias": ids.alias.path if ids.alias and has_alias else None,
            "time": shape.time.path,
            "event": self.event_field,
            "event_id": event_id,
        } | _assignment_of(exposures)
        if is_arm_given:
            lines.put("arm", arm_path(exposures.arm))
        else:
            lines.guess("arm", arm_path(exposures.arm), "the field with the unit's arm")
        if experiment := self._defaults["experiment"]:
            lines.guess("experiment", experiment, "the field that tells experiments apart")
        for doubt in (*ids.doubts, *exposures.doubts):
            lines.doubt(doubt)

    def write_sources(self) -> None:
        for feed in self._feeds:
            if not feed.shapes:
                titles = ", ".join(part.title for part in feed.parts)
                self._lines.doubt(
                    f"No fields of {titles} look like a unit's id and a time, so no source reads it. "
                    "Add one, with its name, unit and time."
                )
            elif feed.shapes != (self._main,) or self._main.event is None or feed.has_changes:
                self._write_source(feed)

    def _write_source(self, feed: Feed) -> None:
        lines, (shape, *others) = self._lines, feed.shapes
        self._write_places(feed)
        if shape.event is None and not others:
            lines.guess("name", shape.name, "the name of its events")
        else:
            self._write_paths(feed, "event", _event_path)
        for role in ("unit", "alias"):
            self._write_paths(feed, role, partial(self._path_of, role))
        self._write_paths(feed, "time", lambda shape: shape.time.path)
        if shape.is_alone and shape is not self._main and not shape.is_of_units:
            self._write_filter(shape)
        if feed.has_changes:
            self._write_changes(feed)
        elif shape is not self._main:
            write_event_id(lines, shape, self._defaults["event_id"])
        for found in self._exposures[1:]:
            if found.shape in feed.shapes:
                for key, path in _assignment_of(found).items():
                    self._write_path(key, path)
                for doubt in found.doubts:
                    lines.doubt(doubt)
        self._write_doubts(feed)

    def _write_filter(self, shape: Shape) -> None:
        where, doubts = void_filter(shape.name, shape.sample, may_change=shape.versions is not None)
        if where:
            self._lines.guess("where", where, "the other rows are void")
        for doubt in doubts:
            self._lines.doubt(doubt)

    def _write_doubts(self, feed: Feed) -> None:
        lines = self._lines
        for shape in feed.shapes:
            if not self._roles[shape]:
                lines.doubt(
                    f"No id of {shape.unit.path!r} is among those of {self._ids.unit.path!r} in the samples. "
                    "Set this source's unit to the field with the ids that were randomized."
                )
            elif other := self._other_side(shape):
                lines.doubt(
                    f"The ids that were randomized are in {other.path!r} too. If that side of the market has "
                    f"the arms, and not {shape.unit.path!r}, set this source's unit to it."
                )
            for doubt in shape.doubts:
                lines.doubt(doubt)

    def _other_side(self, shape: Shape) -> Field | None:
        """A seller's id beside the buyer's, if it fits the exposed units nearly as well."""
        exposed = self._ids.unit.levels.keys()

        def exposed_share(field: Field) -> float:
            return len(field.levels.keys() & exposed) / max(len(field.levels), 1)

        sellers = (field for field in shape.sample.named(_SELLERS) if field.name != shape.unit.name)
        return next(
            (field for field in sellers if 2 * exposed_share(field) > exposed_share(shape.unit)), None
        )

    def _write_places(self, feed: Feed) -> None:
        name = feed.shapes[0].name if len(feed.shapes) == 1 and feed.shapes[0].name else feed.parts[0].name
        if not feed.topics and any(_is_export(shape) for shape in feed.shapes):
            name += "_export"
        parts = [part for other in self._feeds for part in other.parts]
        write_places(self._lines, feed, name, self._names, parts, is_main=self._main in feed.shapes)

    def _path_of(self, role: str, shape: Shape) -> str | None:
        roles = self._roles[shape] or {likelier_role(shape, self._ids): shape.unit}
        return roles[role].path if role in roles else None

    def _write_paths(self, feed: Feed, key: str, path_of: Callable[[Shape], str | None]) -> None:
        self._write_path(key, self._one_list(feed, key, path_of))

    def _write_path(self, key: str, path: str | None) -> None:
        if path is not None and path != self._defaults[key]:
            self._lines.put(key, path)

    def _one_list(self, feed: Feed, key: str, path_of: Callable[[Shape], str | None]) -> str | None:
        wanted = [(path, shape.sample) for shape in feed.shapes if (path := path_of(shape))]
        if not wanted:
            return None
        paths = one_list(wanted)
        if paths is None:
            self._lines.doubt(
                f"No order of the paths in {key} fits all the tables. Give each table its own topic."
            )
        return paths or joined(path for path, _ in wanted)

    def _write_changes(self, feed: Feed) -> None:
        versions = next(shape.versions for shape in feed.shapes if shape.versions)
        key = self._one_list(feed, "changes.key", lambda shape: shape.versions and shape.versions.key)
        time = versions.time or _last_time(feed)
        changes: dict[str, Value | None] = {"key": key, "time": time, "version": versions.version}
        changes["deleted"] = versions.deleted
        why = "messages with one key are versions of one record"
        if versions.time is None:
            why = "an export has only the last versions, so time is when it was taken"
        self._lines.guess("changes", {name: value for name, value in changes.items() if value}, why)
        if versions.time is None and not _times_of_change(feed):
            self._lines.doubt(
                f"{feed.parts[0].title} does not say when its rows last changed, which may be after "
                f"{spelled(time)}. Set changes.time to the time at which it was taken."
            )


def write_places(
    lines: Lines,
    feed: Feed,
    name: str,
    taken: list[str],
    everything: Sequence[Part],
    *,
    is_main: bool = False,
) -> None:
    """Start a source's table, under a name that is not `taken`, with its topics and files."""
    while name in taken:
        name += "_"
    taken.append(name)
    lines.table("sources", name)
    if feed.topics:
        lines.put("topics", feed.topics)
    else:
        # Without a topic of its own, `produce` would send the files to one that [input] reads.
        topic = Kafka().topics[0] if is_main else re.sub(r"[^A-Za-z0-9]", "-", name)[:200]
        in_use = [*Kafka().topics, *(part.place for part in everything if part.is_topic)]
        if not is_main and (topic in in_use or topic.replace("-", "_") != name):
            topic += f"-{len(taken)}"
        lines.guess("topics", [topic], "`produce` sends the files there")
    if patterns := feed.patterns(everything):
        lines.put("files", patterns)


def _assignment_of(exposures: Exposures) -> dict[str, str | None]:
    experiment = exposures.experiment
    has_field = experiment is not None and experiment.path != EXPERIMENT
    return {
        "arm": arm_path(exposures.arm),
        "experiment": experiment.path if experiment and has_field else None,
    }


def _event_path(shape: Shape) -> str:
    if shape.event:
        return shape.event.path
    return "payload.source.table" if "payload.source.table" in shape.sample.fields else "source.table"


def _is_export(shape: Shape) -> bool:
    return isinstance(shape.versions, Versions) and shape.versions.time is None


def _times_of_change(feed: Feed) -> list[str]:
    return [field.path for field in feed.shapes[0].sample.named(CHANGED_AT) if field.is_time]


def _last_time(feed: Feed) -> datetime:
    """The second after the latest time at which a row of an export was made or changed."""
    paths = [feed.shapes[0].time.path, *_times_of_change(feed)]
    latest = max(_latest_in(part, paths) for part in feed.parts)
    return _EPOCH + timedelta(seconds=max(latest, 0) // 10**6 + 1)


def _latest_in(part: Part, paths: list[str]) -> int:
    columns = [Column(part.sample.first_of(path).labels) for path in paths]
    latest = max(int(column.times.max(initial=NO_TIME)) for column in columns)
    with suppress(InputError):  # `check` will say what is in the way
        for batch in part.rows(Fields(times=frozenset(paths))) if part.rows else ():
            latest = max(latest, *(int(batch[path].times.max(initial=NO_TIME)) for path in paths))
    return latest
