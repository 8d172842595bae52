"""Fields that are worked out from others: the first of several, and items of arrays that a key picks."""

import json
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.common.paths import Step, first_step
from cuped_stream.common.text import label_of
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import scattered
from cuped_stream.reading.columns.labels import name_of


class Mapped(Column):
    """A function of another column's values. It is applied late, since most rows are never asked for."""

    def __init__(self, source: Column, function: Callable[[Any], Any]) -> None:
        self.size, self._source, self._function = source.size, source, function

    @cached_property
    def values(self) -> list[Any]:  # type: ignore[override]
        return [None if value is None else self._function(value) for value in self._source.objects]

    def take(self, rows: Ints) -> Column:
        is_applied = "values" in vars(self)
        if is_applied or len(rows) == self.size:
            return super().take(rows)
        return Mapped(self._source.take(rows), self._function)


class FirstPresent(Column):
    """In each row, the first of some columns that is neither null nor blank there."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.size, self._columns = columns[0].size, columns

    def take(self, rows: Ints) -> Column:
        return (
            self if len(rows) == self.size else FirstPresent([column.take(rows) for column in self._columns])
        )

    @cached_property
    def _chosen(self) -> Column:
        parts: list[tuple[Ints, Column]] = []
        left = np.arange(self.size)
        for column in self._columns[:-1]:
            candidate = column.take(left)
            absent = candidate.numbers.absent
            if absent is None:
                return scattered(self.size, [*parts, (left, candidate)])
            if not absent.all():
                parts.append((left[~absent], candidate.take(np.flatnonzero(~absent))))
            left = left[absent]
        return scattered(self.size, [*parts, (left, self._columns[-1].take(left))])

    numbers = property(lambda self: self._chosen.numbers)
    labels = property(lambda self: self._chosen.labels)
    times = property(lambda self: self._chosen.times)
    ids = property(lambda self: self._chosen.ids)
    texts = property(lambda self: self._chosen.texts)
    objects = property(lambda self: self._chosen.objects)


def picked(array: Any, step: Step) -> Any:
    """What the rest of the path leads to, in the first item whose key has that value."""
    if step.key is None:
        return None  # only a row's experiment can pick among all items
    wanted = label_of(step.value)
    for item in items_of(array):
        found = item.get(step.key) if type(item) is dict else None
        if found is None:
            found = find(item, step.key)
        # Most keys are plain words, which need no respelling to tell that they differ.
        is_word = type(found) is str and found.isascii() and found.isidentifier() and found.islower()
        if found is not None and (found if is_word else name_of(found)) == wanted:
            return find(item, step.rest)
    return None


def items_of(value: Any) -> Sequence[Any]:
    value = parsed(value)
    if isinstance(value, np.ndarray):  # as pandas holds a list
        return list(value.ravel())
    return value if isinstance(value, list | tuple) else ()


def find(value: Any, path: str) -> Any:
    """What a path leads to in one value, by the rules that the decoders apply to whole columns."""
    if not path:
        return value
    value = parsed(value)
    if isinstance(value, dict) and (flat := value.get(path)) is not None:
        return flat
    if step := first_step(path):
        return picked(find(value, step.array), step)
    head, dot, tail = path.partition(".")
    if isinstance(value, dict):
        value = value.get(head)
    else:
        value = {str(index): item for index, item in enumerate(items_of(value))}.get(head)
    if value is None or not dot:
        return value
    return find(value, tail) if tail else None


def parsed(value: Any) -> Any:
    """A path goes on into a string that holds JSON."""
    if not isinstance(value, str):
        return value
    try:
        return msgspec.json.decode(value)
    except (msgspec.MsgspecError, ValueError, RecursionError):
        try:
            return json.loads(value)  # it also takes NaN
        except (ValueError, RecursionError):
            return None
