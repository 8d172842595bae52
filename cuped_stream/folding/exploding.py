"""Rows that belong to several experiments, repeated so that each copy belongs to one."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.common.paths import EACH, EXPERIMENT, choices_of, first_of, is_per_experiment
from cuped_stream.common.text import label_of
from cuped_stream.folding.event_fields import named
from cuped_stream.plan import Plan
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import scattered
from cuped_stream.reading.columns.labels import Labels, name_of
from cuped_stream.reading.paths import FirstPresent, find, items_of

IN_NONE = ""
"""As the experiment of a row that says it is in none. No real name is empty."""


class _Copy(NamedTuple):
    row: int
    experiment: str | None
    item: int = -1
    """Its place in the array that `[*]` runs through."""


def explode(plan: Plan, batch: Batch) -> Batch:
    """Every row gets at least one copy. The batch itself, where the config gives no row several."""
    plan = plan.for_source(batch.source)
    if not plan.explodes_rows or isinstance(batch, Exploded):
        return batch
    source = plan.input
    rows = (
        np.flatnonzero(named(plan, batch, source.exposure_labels))
        if plan.is_events
        else np.arange(batch.size)
    )
    copies = list(_named(plan, batch, rows) if source.experiment else _with_an_arm(plan, batch, rows))
    has_copy = np.zeros(batch.size, bool)
    has_copy[[copy.row for copy in copies]] = True
    copies += [_Copy(row, IN_NONE) for row in np.flatnonzero(~has_copy).tolist()]
    copies.sort(key=lambda copy: copy.row)
    origins = np.array([copy.row for copy in copies], np.intp)
    return Exploded(
        size=len(origins),
        columns={},
        unreadable={int(origins.searchsorted(row)): reason for row, reason in batch.unreadable.items()},
        locate=lambda row: batch.locate(int(origins[row])),
        arrivals=None if batch.arrivals is None else batch.arrivals[origins],
        origins=origins,
        source=batch.source,
        plan=plan,
        original=batch,
        copies=copies,
    )


def _with_an_arm(plan: Plan, batch: Batch, rows: Ints) -> Iterator[_Copy]:
    """A copy of each row for each experiment whose name, put into the arm's path, finds an arm."""
    for experiment in plan.experiments:
        arms = batch[_filled(plan.input.arm, experiment.name)].take(rows).labels
        # A tracker reports false for a unit that is outside the experiment.
        has_false = "false" in (experiment.control, *(experiment.listed_arms or ()))
        is_in = arms.per_row([name != "false" or has_false for name in arms.names], False)
        is_in |= batch[plan.input.arm].take(rows).labels.codes >= 0
        name = label_of(experiment.name)
        yield from (_Copy(row, name) for row in rows[is_in].tolist())


def _named(plan: Plan, batch: Batch, rows: Ints) -> Iterator[_Copy]:
    """A copy of each row for each experiment that it names, in a plain field or else in an array."""
    field = str(plan.input.experiment)
    flat = batch[field].take(rows).labels
    names = [*flat.names, None]
    paths = [_split(path) for path in choices_of(field) if EACH in path]
    arrays = [batch[array].take(rows).objects for array, _ in paths]
    for place, (row, code) in enumerate(zip(rows.tolist(), flat.codes.tolist(), strict=True)):
        if code >= 0 or not arrays:
            yield _Copy(row, names[code])
            continue
        item_of_name: dict[str | None, int] = {}  # an experiment that is listed twice counts once
        for array_by_row, (_, rest) in zip(arrays, paths, strict=True):
            item_of_name = {}
            for item, value in enumerate(items_of(array_by_row[place])):
                item_of_name.setdefault(name_of(find(value, rest)), item)
            if any(item_of_name):
                break  # the first of the paths that names an experiment decides
        yield from (_Copy(row, name, item) for name, item in item_of_name.items())


def _split(path: str) -> tuple[str, str]:
    """The path of the array before `[*]`, and the path within each of its items."""
    array, _, rest = path.partition(EACH)
    return array, rest.removeprefix(".")


def _filled(name: str, experiment: str) -> str:
    return first_of([path.replace(EXPERIMENT, experiment) for path in choices_of(name)])


class _Names(Column):
    """Names that are spelled already, of which IN_NONE would else be taken for no name."""

    def take(self, rows: Ints) -> Column:
        return _Names([self.values[row] for row in rows.tolist()])

    @cached_property
    def labels(self) -> Labels:
        code_of: dict[str, int] = {}
        codes = [-1 if name is None else code_of.setdefault(name, len(code_of)) for name in self.values]
        return Labels(np.array(codes, np.intp), list(code_of))


@dataclass(frozen=True, kw_only=True)
class Exploded(Batch):
    """The copies of a batch's rows. A path with `[*]` or `{experiment}` means something else in each."""

    plan: Plan
    original: Batch
    copies: list[_Copy]

    def __getitem__(self, name: str) -> Column:
        if name not in self._worked_out:
            self._worked_out[name] = self._work_out(name)
        return self._worked_out[name]

    def _work_out(self, name: str) -> Column:
        if name == self.plan.experiment_field:
            return _Names([copy.experiment for copy in self.copies])
        if not is_per_experiment(name):
            return self._repeated(self.original[name])
        if len(choices := choices_of(name)) > 1:
            return FirstPresent([self._work_out(path) for path in choices])
        nested = self._of_each_item(name) if EACH in name else self._of_each_experiment(name)
        return FirstPresent([self._repeated(self.original[name]), nested])

    @cached_property
    def _ranks(self) -> list[Ints]:
        """The first copies, the second copies and so on. No row is twice in one of them."""
        rows = self.origin_of(np.arange(self.size))
        ranks = np.arange(self.size) - rows.searchsorted(rows)
        return [np.flatnonzero(ranks == rank) for rank in range(ranks.max(initial=0) + 1)]

    def _repeated(self, column: Column) -> Column:
        return scattered(self.size, [(copies, column.take(self.origin_of(copies))) for copies in self._ranks])

    def _of_each_item(self, path: str) -> Column:
        array_path, rest = _split(path)
        places = np.flatnonzero([copy.item >= 0 for copy in self.copies])
        arrays: list[Any] = self[array_path].take(places).objects
        values = []
        for place, array in zip(places.tolist(), arrays, strict=True):
            items, index = items_of(array), self.copies[place].item
            values.append(find(items[index], rest) if index < len(items) else None)
        return scattered(self.size, [(places, Column(values))])

    def _of_each_experiment(self, path: str) -> Column:
        names = self[str(self.plan.experiment_field)].labels
        parts: list[tuple[Ints, Column]] = []
        spellings = {label_of(experiment.name): experiment.name for experiment in self.plan.experiments}
        for code, name in enumerate(names.names):
            if name in spellings:
                places = np.flatnonzero(names.codes == code)
                parts.append(
                    (places, self.original[_filled(path, spellings[name])].take(self.origin_of(places)))
                )
        return scattered(self.size, parts)


def first_copies(batch: Batch, rows: Ints) -> Bools:
    """Marks one of these rows for each original, so that an outcome counts once."""
    is_first = np.zeros(batch.size, bool)
    is_first[rows[np.diff(batch.origin_of(rows), prepend=-1) > 0]] = True
    return is_first
