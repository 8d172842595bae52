"""All that has been folded, by accumulator. Tallies of different rows add up."""

from collections import Counter, defaultdict
from collections.abc import Container, Iterable, Mapping
from enum import StrEnum
from typing import Any

import numpy as np

from cuped_stream.common.arrays import Bytes
from cuped_stream.state.keys import CellKey, Group
from cuped_stream.state.table import Table
from cuped_stream.state.timeline import Timelines

_NOTHING: Counter[Any] = Counter()


class Count(StrEnum):
    """What an accumulator counts. The values are stored."""

    UNITS = "units"  # by group
    REJECTED = "rejected"  # by reason
    IDENTIFIED = "identified"  # rows that name their unit
    DISTINCT = "distinct"  # units among those rows that a warehouse counted, in place of the sketch
    MULTIPLE_EXPOSURES = "multiple_exposures"
    BLANK = "blank"  # events without the field that is summed, by field
    EXCLUDED = "excluded"  # by group
    SEGMENT = "segment"  # by value
    OVERFLOW = "overflow"  # units whose segment value was over the limit
    UNUSABLE = "unusable"  # by group: those of the excluded units whose value was not merely absent
    UNLISTED = "unlisted"  # rows that were rejected for their arm, by its name
    CROSSED = "crossed"  # units in several arms that kept to one within their first phase
    CLOCKED = "clocked"  # units of shards that knew the clock, and so have their closed moments
    EVENTS = "events"  # a metric's events
    MATCHED = "matched"  # those of them that belong to an exposed unit, at whatever time
    LINKED = "linked"  # by group: units that have an alias
    UNLINKED = "unlinked"  # events with only an alias, which no unit has
    CROWDED = "crowded"  # aliases with too many units
    LATE = "late"  # rows that came after their experiment was final, by experiment


COUNTED_BY_GROUP = frozenset([Count.UNITS, Count.EXCLUDED, Count.UNUSABLE, Count.LINKED])


class Span(StrEnum):
    """Which times an accumulator keeps the first and last of. The values are stored."""

    EVENTS = "events"
    ENROLMENT = "enrolment"


class Tally:
    """The mergeable state of any number of accumulators: their moments, counts, time spans and sketches."""

    def __init__(self) -> None:
        self.tables: dict[str, Table] = {}
        self.counts: defaultdict[tuple[str, Count], Counter[Any]] = defaultdict(Counter)
        """By `Group` for the kinds in `COUNTED_BY_GROUP`, and else by text, which is "" for a total."""
        self.spans: dict[tuple[str, Span], tuple[int, int]] = {}
        self.sketches: dict[str, Bytes] = {}
        self.timelines = Timelines()
        self.examples: dict[str, str] = {}
        """For each accumulator that met unusable values, the first of them in alphabetical order."""

    @classmethod
    def sum(cls, tallies: Iterable["Tally"]) -> "Tally":
        total = cls()
        for tally in tallies:
            total.add(tally)
        return total

    def counted(self, accumulator: str, kind: Count) -> Counter[str]:
        """Counts that are kept by text, such as a reason. The caller must not change them."""
        return self.counts.get((accumulator, kind), _NOTHING)

    def by_group(self, accumulator: str, kind: Count) -> Counter[Group]:
        """Counts that are kept by group. The caller must not change them."""
        return self.counts.get((accumulator, kind), _NOTHING)

    def total(self, accumulator: str, kind: Count) -> int:
        counter = self.counts.get((accumulator, kind))
        return counter.total() if counter else 0

    def by_arm(self, accumulator: str, kind: Count) -> Counter[str]:
        """Counts that are kept by group, summed over the strata."""
        counts = Counter[str]()
        for group, count in self.by_group(accumulator, kind).items():
            counts[group.arm] += count
        return counts

    def add_table(self, name: str, table: Table) -> None:
        if name in self.tables:
            self.tables[name].add(table)
        elif table.keys:
            self.tables[name] = table.copy()

    def add_example(self, accumulator: str, example: str) -> None:
        self.examples[accumulator] = min(example, self.examples.get(accumulator, example))

    def widen(self, accumulator: str, kind: Span, first: int, last: int) -> None:
        """Extend a span so that it takes in these two times."""
        old_first, old_last = self.spans.get((accumulator, kind), (first, last))
        self.spans[accumulator, kind] = (min(first, old_first), max(last, old_last))

    def add(self, other: "Tally", accumulators: Container[str] | None = None) -> None:
        """Add the other's rows, or only those of some accumulators. Nothing is shared afterwards."""
        other = other if accumulators is None else other._view_of(accumulators)
        for name, table in other.tables.items():
            self.add_table(name, table)
        for key, counter in other.counts.items():
            self.counts[key].update(counter)
        for (accumulator, kind), span in other.spans.items():
            self.widen(accumulator, kind, *span)
        for accumulator, sketch in other.sketches.items():
            self.sketches[accumulator] = np.maximum(sketch, self.sketches.get(accumulator, sketch))
        for accumulator, timeline in other.timelines.items():
            self.timelines.add(accumulator, timeline)
        for accumulator, example in other.examples.items():
            self.add_example(accumulator, example)

    def renamed(self, ids: Mapping[str, str]) -> "Tally":
        """A copy of some accumulators under other ids."""
        old, new = self.only(ids), Tally()
        for name, table in old.tables.items():
            keys = [CellKey(ids[key.accumulator], key.segment, key.group, key.bucket) for key in table.keys]
            new.tables[name] = Table(keys, table.cells, table.largest)
        new.counts.update({(ids[old_id], kind): counter for (old_id, kind), counter in old.counts.items()})
        new.spans = {(ids[old_id], kind): span for (old_id, kind), span in old.spans.items()}
        new.sketches = {ids[old_id]: sketch for old_id, sketch in old.sketches.items()}
        new.timelines = Timelines({ids[old_id]: timeline for old_id, timeline in old.timelines.items()})
        new.examples = {ids[old_id]: example for old_id, example in old.examples.items()}
        return new

    def only(self, accumulators: Container[str]) -> "Tally":
        """A copy of some accumulators."""
        return Tally.sum([self._view_of(accumulators)])

    def _view_of(self, wanted: Container[str]) -> "Tally":
        """Some accumulators, sharing their state with this tally."""
        view = Tally()
        for name, table in self.tables.items():
            rows = [row for row, key in enumerate(table.keys) if key.accumulator in wanted]
            if rows:
                view.tables[name] = table if len(rows) == len(table.keys) else table.take(rows)
        view.counts.update({(id, kind): counts for (id, kind), counts in self.counts.items() if id in wanted})
        view.spans = {(id, kind): span for (id, kind), span in self.spans.items() if id in wanted}
        view.sketches = {id: sketch for id, sketch in self.sketches.items() if id in wanted}
        view.timelines = Timelines({id: self.timelines[id] for id in self.timelines if id in wanted})
        view.examples = {id: example for id, example in self.examples.items() if id in wanted}
        return view
