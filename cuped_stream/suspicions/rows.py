"""A sample of one file or topic, read as the config would read it."""

import heapq
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import chain
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Floats, Ints
from cuped_stream.common.paths import first_step
from cuped_stream.common.text import label_of
from cuped_stream.config.aggregate import Step
from cuped_stream.folding.event_fields import event_names, named
from cuped_stream.folding.exploding import explode
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.messages.decoder import text_decoder
from cuped_stream.state.coverage import Suspicion
from cuped_stream.suspicions.naming import can_be_configured, is_named, leaves_of

_SURVEYED_OF_AN_EVENT = 48
_SURVEYED_OF_AN_UNUSED_EVENT = 5
_EVENTS_SURVEYED = 40
_FIELDS_OF_A_KIND = 8
_LONGEST_SHOWN = 60


class Excerpt(NamedTuple):
    """Some messages of one topic, or of files that are read alike."""

    messages: Sequence[bytes]
    """JSON objects with all their fields, from `read_messages` or `MessageDecoder.as_json`."""
    source: str | None = None
    """The config's source that reads them. None is [input]."""
    file: str | None = None
    topic: str | None = None
    places: Sequence[str] = ()
    """Where each message is, if that is known: "orders.csv, line 12"."""
    files: Sequence[str | None] = ()
    """Each message's file, where several were sampled together."""
    is_even: bool = True
    """Whether every part of the input had the same chance. Both ends of a partition are no such sample."""


class Assignment(NamedTuple):
    """An exposure or a final row."""

    row: int
    arm: str


class Rows:
    """An excerpt's fields as columns. Those that the config does not name are decoded on demand."""

    def __init__(self, plan: Plan, excerpt: Excerpt, *, shows_ids: bool = True) -> None:
        self.plan = plan.for_source(excerpt.source)
        self.input = self.plan.input
        self.changes = self.plan.source.changes if self.plan.source else None
        self.excerpt, self.size = excerpt, len(excerpt.messages)
        self._shows_ids = shows_ids
        self._messages = pa.array(excerpt.messages, pa.binary())
        self.batch: Batch = text_decoder(self.plan.fields).decode(self._messages)
        self._labels: dict[str, list[str | None]] = {}
        self._columns: dict[str, Column] = {}

    def column(self, field: str) -> Column:
        step = first_step(field)
        if field in self.plan.named_fields.paths or (step and step.array in self.batch.columns):
            return self.batch[field]
        if field not in self._columns:
            wanted = frozenset([field])
            fields = Fields(labels=wanted, numbers=wanted).as_stored(())
            self._columns[field] = text_decoder(fields).decode(self._messages)[field]
        return self._columns[field]

    def labels(self, field: str | None) -> list[str | None]:
        """Each row's value as a name."""
        if field is None:
            return [None] * self.size
        if field not in self._labels:
            self._labels[field] = [text or None for text in self.column(field).texts.to_pylist()]
        return self._labels[field]

    def ids(self, field: str | None) -> list[str | None]:
        """As `labels`, without the placeholders."""
        if field is None:
            return self.labels(None)
        are_placeholders = self.plan.placeholders.among(self.column(field).ids.hashes).tolist()
        return [None if bad else id for id, bad in zip(self.labels(field), are_placeholders, strict=True)]

    def numbers(self, field: str) -> Floats:
        return self.column(field).usable_numbers

    @cached_property
    def units(self) -> list[str | None]:
        return self.ids(self.input.unit)

    @cached_property
    def times(self) -> list[int]:
        times: Ints = self.column(self.input.time).times if self.input.time else np.zeros(self.size, np.int64)
        return list(times.tolist())

    @cached_property
    def events(self) -> list[str | None]:
        labels = event_names(self.plan, self.batch)
        return list(labels.per_row(labels.names, None).tolist())

    @cached_property
    def is_read(self) -> Bools:
        is_read = self.batch.matches(self.input.where)
        is_read[list(self.batch.unreadable)] = False
        # A fault that was mended before the experiments began is none of theirs.
        starts = [experiment.start for experiment in self.plan.experiments]
        if self.input.time and starts and None not in starts:
            is_since = self.column(self.input.time).times >= min(filter(None, starts), default=0)
            is_read &= is_since | (not is_since.any())
        return is_read

    def with_names(self, events: frozenset[str]) -> Bools:
        return named(self.plan, self.batch, events)

    def selected(self, step: Step | str) -> list[int]:
        """The rows that a metric reads: a step's events, or for a column's name, all final rows."""
        if isinstance(step, str):
            return list(np.flatnonzero(self.is_read).tolist())
        is_chosen = self.batch.matches(step.where, self.is_read & self.with_names(step.labels))
        return list(np.flatnonzero(is_chosen).tolist())

    @cached_property
    def assignments(self) -> dict[str, list[Assignment]]:
        """By the name of the experiment."""
        is_assigning = self.is_read
        if self.plan.is_events:
            is_assigning = is_assigning & self.with_names(self.input.exposure_labels)
        if not is_assigning.any():
            return {}
        batch = explode(self.plan, self.batch)
        origins = batch.origin_of(np.arange(batch.size))
        arms = batch[self.input.arm].labels
        field = self.plan.experiment_field
        experiments = batch[field].labels if field else None
        found = {}
        for experiment in self.plan.experiments:
            is_in = is_assigning[origins] & (arms.codes >= 0)
            if experiments:
                wanted = label_of(experiment.name)
                is_in &= experiments.per_row([name == wanted for name in experiments.names], False)
            places = np.flatnonzero(batch.matches(experiment.settings.where, is_in))
            pairs = zip(origins[places].tolist(), arms.codes[places].tolist(), strict=True)
            found[experiment.name] = [Assignment(row, arms.names[code]) for row, code in pairs]
        return found

    def leaves(self, rows: Iterable[int]) -> list[dict[str, object]]:
        """All the fields of these rows. It is slow."""
        messages = self._messages.take(pa.array(list(rows), pa.int64()))
        return [leaves_of(row if isinstance(row, dict) else {}) for row in _ALL_FIELDS.rows(messages)]

    @cached_property
    def paths(self) -> list[str]:
        """The fields that a few rows of each event have, the commonest first."""
        counts = sum(self._paths_by_event.values(), Counter())
        return [path for path, _ in counts.most_common() if can_be_configured(path)]

    @cached_property
    def paths_of_assignments(self) -> list[str]:
        events = self.input.exposure_labels or {None}
        found = {path for event in events for path in self._paths_by_event.get(event, ())}
        return [path for path in self.paths if path in found]

    @cached_property
    def _paths_by_event(self) -> dict[str | None, Counter[str]]:
        rows_by_event = defaultdict(list)
        for row, event in enumerate(self.events):
            rows_by_event[event].append(row)
        used = {label_of(event) for event in self.plan.events}
        events = sorted(rows_by_event, key=lambda event: event not in used)[: len(used) + _EVENTS_SURVEYED]
        counts, sizes = {}, list(map(len, self.excerpt.messages))
        for event in events:
            most = _SURVEYED_OF_AN_EVENT if event in used or event is None else _SURVEYED_OF_AN_UNUSED_EVENT
            # A field that few messages have, such as a buyer's currency, makes those the longest.
            longest = heapq.nlargest(most // 4, rows_by_event[event], key=sizes.__getitem__)
            surveyed = [*spread(rows_by_event[event], most), *longest]
            counts[event] = Counter(chain.from_iterable(self.leaves(surveyed)))
        return counts

    def named(self, pattern: str) -> list[str]:
        """The commonest fields in whose names some whole words match."""
        return [path for path in self.paths if is_named(path, pattern)][:_FIELDS_OF_A_KIND]

    def suspicion(
        self, check: str, metrics: Iterable[str], field: str, message: str, fix: object
    ) -> Suspicion:
        """One whose example is among these rows."""
        return Suspicion(check, tuple(metrics), field, message, str(fix), topic=self.excerpt.topic)

    def place(self, row: int) -> str:
        excerpt = self.excerpt
        if excerpt.places:
            return excerpt.places[row]
        return f"topic {excerpt.topic!r}" if excerpt.topic else excerpt.file or "the sample"

    def cite(self, row: int, field: str | None) -> str:
        """An id and its place. What is published outlasts `forget`, so there it is the place alone."""
        value = self.labels(field)[row]
        if not (self._shows_ids and value):
            return f"the one at {self.place(row)}"
        return f"{shown(value)} ({self.place(row)})"


_ALL_FIELDS = text_decoder(Fields())


def spread(rows: Sequence[int], most: int) -> Sequence[int]:
    """At most that many, from all over."""
    if len(rows) <= most:
        return rows
    return [rows[place] for place in sorted(np.random.default_rng(0).choice(len(rows), most, replace=False))]


def shown(value: str) -> str:
    return repr(value if len(value) <= _LONGEST_SHOWN else f"{value[:_LONGEST_SHOWN]}…")
