"""The accumulators in which two tallies differ."""

from collections.abc import Callable, Iterator, Mapping
from operator import eq
from typing import Any, TypeVar

import numpy as np

from cuped_stream.common.arrays import Ints
from cuped_stream.state.table import Table
from cuped_stream.state.tally import Tally
from cuped_stream.state.timeline import Timeline

K = TypeVar("K")
COMPARED = frozenset(["tables", "counts", "spans", "sketches", "timelines", "examples"])
"""All of a tally's parts. A test holds this to the class, since a part that is left out would go stale."""


def changed_accumulators(old: Tally, new: Tally) -> set[str]:
    # Counter's own comparison is slow, and takes a count of 0 for none.
    changed = {accumulator for accumulator, _ in changed_keys(old.counts, new.counts, dict.__eq__)}
    changed |= {accumulator for accumulator, _ in changed_keys(old.spans, new.spans)}
    changed |= changed_keys(old.sketches, new.sketches, np.array_equal)
    changed |= changed_keys(old.timelines, new.timelines, _is_same_timeline)
    changed |= changed_keys(old.examples, new.examples)
    for name in old.tables.keys() | new.tables.keys():
        changed.update(_changed_in_table(old.tables.get(name), new.tables.get(name)))
    return changed


def changed_keys(
    old: Mapping[K, Any], new: Mapping[K, Any], is_same: Callable[[Any, Any], bool] = eq
) -> set[K]:
    """The keys that were removed, added or given another value."""
    removed = old.keys() - new.keys()
    return removed | {key for key, value in new.items() if key not in old or not is_same(old[key], value)}


def _is_same_timeline(old: Timeline, new: Timeline) -> bool:
    return (
        (old.width, old.groups) == (new.width, new.groups)
        and np.array_equal(old.starts, new.starts)
        and np.array_equal(old.counts, new.counts)
    )


def _changed_in_table(old: Table | None, new: Table | None) -> Iterator[str]:
    """The accumulator of each cell that was removed, added or changed."""
    if not (old and new and old.shape == new.shape and (old.largest is None) == (new.largest is None)):
        yield from (key.accumulator for table in (old, new) if table for key in table.keys)
        return
    rows: Ints = np.arange(len(new.keys))
    if old.keys != new.keys:
        rows = old.rows_of(new.keys)
        yield from (key.accumulator for key in set(old.keys).difference(new.keys))
    differs = rows < 0
    for before, after in zip((*old.cells.arrays, old.largest), (*new.cells.arrays, new.largest), strict=True):
        if before is not None and len(before) and len(rows):
            differs |= (before[rows] != after).reshape(len(rows), -1).any(axis=1)
    yield from (new.keys[row].accumulator for row in np.flatnonzero(differs).tolist())
