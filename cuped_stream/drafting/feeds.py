"""The topics and files that a draft is made from, gathered into those that one source can read."""

import glob
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import words_of
from cuped_stream.config.source import Source
from cuped_stream.drafting import tables
from cuped_stream.drafting.sample import Sample, joined
from cuped_stream.drafting.shapes import Shape, recognize_events
from cuped_stream.reading.batch import Batch, Fields

Rows = Callable[[Fields], Iterable[Batch]]
"""Reads all of a file again, with these fields."""
_SAYS_NOTHING = r"export(ed)?|history|backfill|dump|snapshot|part|data|table|v?\d+|c\d+|[0-9a-f]*\d[0-9a-f]*"


class Part(NamedTuple):
    """A topic or a file."""

    place: str
    """The topic's name, or the file's path."""
    sample: Sample
    is_topic: bool = False
    rows: Rows | None = None

    @property
    def title(self) -> str:
        return f"topic {self.place}" if self.is_topic else Path(self.place).name

    @property
    def name(self) -> str:
        """What its rows are: orders for shop.public.orders, orders-2026-01.csv and orders/part-0.parquet."""
        path = Path(self.place)
        texts = (
            self.place.split(".")[::-1] if self.is_topic else [path.name.partition(".")[0], path.parent.name]
        )
        for text in texts:
            if words := [
                word for word in words_of(text).split("_") if word and not re.fullmatch(_SAYS_NOTHING, word)
            ]:
                return "_".join(words)[:100]
        return "rows"


@dataclass(frozen=True, eq=False)
class Feed:
    """Parts with the same shapes. There are several where one file has events and Debezium's records."""

    parts: tuple[Part, ...]
    shapes: tuple[Shape, ...]

    @property
    def topics(self) -> list[str]:
        return [part.place for part in self.parts if part.is_topic]

    @property
    def has_changes(self) -> bool:
        return any(shape.versions for shape in self.shapes)

    def patterns(self, everything: Sequence[Part]) -> list[str]:
        """For each of its files, the widest pattern that matches no other feed's."""
        ours = [part.place for part in self.parts if not part.is_topic]
        others = [part.place for part in everything if not part.is_topic and part.place not in ours]
        return list(dict.fromkeys(_pattern_of(path, others) for path in ours))


def pooled(parts: Iterable[Part]) -> Sample:
    return Sample([row for part in parts for row in part.sample.rows])


def feeds_of(parts: Sequence[Part]) -> list[Feed]:
    """A feed with no shapes is of rows that have no unit or no time."""
    parts_by_layout: dict[object, list[Part]] = {}
    feeds: dict[object, Feed] = {}
    for part in parts:
        feed = _feed_of([part])
        layout = tuple(map(_layout_of, feed.shapes)) or part.place
        parts_by_layout.setdefault(layout, []).append(part)
        feeds[layout] = feed
    # A field that one part's sample lacks, such as a second id, may show in another's.
    found = [_feed_of(alike) if len(alike) > 1 else feeds[key] for key, alike in parts_by_layout.items()]
    live = [shape for feed in found for shape in feed.shapes if shape.versions and shape.versions.time]
    found = [feed if feed.topics else _with_exports(feed, live) for feed in found]
    changing = {shape.name for feed in found for shape in feed.shapes if shape.versions}
    return [
        replace(feed, shapes=tuple(_apart_from(changing, shape) for shape in feed.shapes)) for feed in found
    ]


def _apart_from(changing: set[str], shape: Shape) -> Shape:
    """Sources of one name must all have `changes`, or none."""
    if shape.versions or shape.event or shape.name not in changing:
        return shape
    doubt = f"Other records are called {shape.name!r} too. If these are the same, set changes and that name."
    return replace(shape, name=f"other_{shape.name}", doubts=(*shape.doubts, doubt))


def _feed_of(parts: list[Part]) -> Feed:
    sample = parts[0].sample if len(parts) == 1 else pooled(parts)
    shapes = list(_shapes_of(sample, parts[0].name, any(part.is_topic for part in parts)))
    if len(shapes) == 1 and shapes[0].event is None:
        shapes = [replace(shapes[0], is_alone=True)]
    return Feed(tuple(parts), tuple(shapes))


def _shapes_of(sample: Sample, name: str, is_topic: bool) -> Iterator[Shape]:
    if operation := tables.operation_of(sample):
        if events := recognize_events(
            sample.keep(label is None for label in operation.labels), least_names=1
        ):
            yield events
        yield from tables.of_debezium(sample.keep(operation.labels), operation.path, name)
        return
    events = None if tables.is_unwrapped(sample) else recognize_events(sample, least_names=1)
    if shape := events or tables.of_table(sample, name, is_topic=is_topic):
        yield shape


def _layout_of(shape: Shape) -> object:
    event = shape.event.path if shape.event else shape.name
    return (shape.tracker or shape.unit.path, shape.time.path, event, shape.versions and shape.versions.time)


def _with_exports(feed: Feed, live: list[Shape]) -> Feed:
    if len(feed.shapes) != 1:
        return feed
    (shape,) = feed.shapes
    namesakes = [original for original in live if original.name == shape.name]
    tried = [tables.as_export(shape, original) for original in namesakes or live]
    # One that has become an export goes before one that only has a doubt.
    best = min(tried, key=lambda found: (found is shape, len(found.doubts)), default=shape)
    return replace(feed, shapes=(best,))


def _pattern_of(path: str, others: list[str]) -> str:
    steps = Path(path).absolute().parts
    exact = [glob.escape("/".join(steps[-length:])) for length in range(1, len(steps))]
    # The numbers in a name are a date or a part's, and the next file has others.
    name = re.sub(r"[0-9]+([-_.][0-9]+)*(?=.*\.)", "*", exact[0])
    wide = [pattern.removesuffix(exact[0]) + name for pattern in exact[:2]]
    for pattern in (*wide, *exact):
        if len(pattern) <= limits.NAME_CHARACTERS and not any(map(Source(files=(pattern,)).has_file, others)):
            return pattern
    return exact[0]


def one_list(wanted: Sequence[tuple[str, Sample]]) -> str | None:
    """A list of paths that finds in each sample the path that is wanted there, if some order of them does."""
    paths = list(dict.fromkeys(path for path, _ in wanted))
    order: TopologicalSorter[str] = TopologicalSorter(dict.fromkeys(paths, ()))
    for path, sample in wanted:
        for other in paths:
            if other != path and any(choice in sample.fields for choice in (other, *choices_of(other))):
                order.add(other, path)
    try:
        return joined(order.static_order())
    except CycleError:
        return None
