"""A tally as it is stored, in snapshots and in checkpoints."""

from collections import Counter
from collections.abc import Container
from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cuped_stream.errors import FormatError
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.state.envelope import Arrays
from cuped_stream.state.key_format import StoredKey, pack_group, pack_key, unpack_group, unpack_keys
from cuped_stream.state.keys import CellKey, Group
from cuped_stream.state.table import Table
from cuped_stream.state.tally import COUNTED_BY_GROUP, Count, Span, Tally
from cuped_stream.state.timeline import WIDTHS, Timeline
from cuped_stream.stats import extremes
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.sketch import REGISTERS

_MOST_UNITS = 2**53
_KINDS = {kind.value: kind for kind in Count}
_Instant = Annotated[int, msgspec.Meta(ge=EARLIEST, le=LATEST)]
_KINDS_OF_FIRST_RELEASE = frozenset(
    [
        "units",
        "rejected",
        "identified",
        "distinct",
        "multiple_exposures",
        "blank",
        "excluded",
        "segment",
        "overflow",
    ]
)
_Units = Annotated[int, msgspec.Meta(ge=0, le=_MOST_UNITS)]


class StoredTable(msgspec.Struct):
    """A table of moments as it is stored."""

    outcomes: Annotated[int, msgspec.Meta(ge=1, le=2)]
    keys: list[StoredKey]
    arrays: list[int]
    """The positions of its counts, means and co-moments among the envelope's arrays."""
    largest: int | None = None
    """Their magnitudes, which is what earlier releases take them for."""
    negative: list[_Units] | msgspec.UnsetType = msgspec.UNSET
    """Which of them are negative, as indices into the flattened array. It is left out if none is."""


class StoredTimeline(msgspec.Struct, array_like=True):
    """A timeline as it is stored, with the positions of its arrays."""

    width: int
    starts: int
    groups: tuple[str, ...]
    counts: int


class StoredTally(msgspec.Struct):
    """A tally as it is stored, with its arrays kept beside it."""

    tables: dict[str, StoredTable]
    counts: list[tuple[str, Count, dict[str, _Units]]]
    spans: list[tuple[str, Span, _Instant, _Instant]]
    sketches: dict[str, int]
    more_counts: list[tuple[str, str, dict[str, _Units]]] = []
    """Kinds that the first release does not know. In `counts` they would make it refuse the whole tally."""
    timelines: dict[str, StoredTimeline] = {}
    examples: dict[str, str] = {}


def store_tally(tally: Tally, arrays: Arrays) -> StoredTally:
    """Describe the tally, and append its arrays to `arrays`."""

    def place(array: NDArray[Any]) -> int:
        arrays.append(array)
        return len(arrays) - 1

    counts = [
        (accumulator, kind, _store_counter(kind, counter))
        for (accumulator, kind), counter in tally.counts.items()
        if counter
    ]
    return StoredTally(
        tables={
            name: StoredTable(
                outcomes=table.cells.outcomes,
                keys=list(map(pack_key, table.keys)),
                arrays=list(map(place, table.cells.arrays)),
                largest=None if table.largest is None else place(np.abs(table.largest)),
                negative=_negative_places(table) or msgspec.UNSET,
            )
            for name, table in tally.tables.items()
        },
        counts=[(id, kind, counter) for id, kind, counter in counts if kind in _KINDS_OF_FIRST_RELEASE],
        more_counts=[
            (id, kind, counter) for id, kind, counter in counts if kind not in _KINDS_OF_FIRST_RELEASE
        ],
        timelines={
            accumulator: StoredTimeline(
                width=timeline.width,
                starts=place(timeline.starts),
                groups=tuple(map(pack_group, timeline.groups)),
                counts=place(timeline.counts),
            )
            for accumulator, timeline in tally.timelines.items()
        },
        examples=tally.examples,
        spans=[(accumulator, kind, *span) for (accumulator, kind), span in tally.spans.items()],
        sketches={accumulator: place(sketch) for accumulator, sketch in tally.sketches.items()},
    )


def _negative_places(table: Table) -> list[int]:
    places: list[int] = [] if table.largest is None else np.flatnonzero(table.largest < 0).tolist()
    return places


def _store_counter(kind: Count, counter: Counter[Any]) -> dict[str, int]:
    if kind in COUNTED_BY_GROUP:
        return {pack_group(group): count for group, count in counter.items()}
    return dict(counter)


def restore_tally(stored: StoredTally, arrays: Arrays) -> Tally:
    tally = Tally()
    counted_groups: set[Group] = set()
    for accumulator, stored_kind, stored_counter in (*stored.counts, *stored.more_counts):
        if (kind := _KINDS.get(stored_kind)) is None:
            continue  # a later release may count more
        counter = tally.counts[accumulator, kind]
        if kind in COUNTED_BY_GROUP:
            counter.update({unpack_group(text): count for text, count in stored_counter.items()})
            counted_groups.update(counter)
        else:
            counter.update(stored_counter)
    try:
        for name, table in stored.tables.items():
            tally.tables[name] = _restore_table(table, arrays, counted_groups)
        for accumulator, timeline in stored.timelines.items():
            tally.timelines.add(accumulator, _restore_timeline(timeline, arrays))
        for accumulator, position in stored.sketches.items():
            sketch = tally.sketches[accumulator] = arrays[position]
            if sketch.shape != (REGISTERS,) or sketch.dtype != np.uint8:
                raise ValueError("a sketch has the wrong size")
    except (IndexError, ValueError) as error:
        raise FormatError(f"holds state that does not fit together ({error})") from None
    tally.examples = stored.examples
    tally.spans = {(accumulator, kind): (first, last) for accumulator, kind, first, last in stored.spans}
    return tally


def _restore_table(stored: StoredTable, arrays: Arrays, counted_groups: Container[Group]) -> Table:
    keys = unpack_keys(stored.keys, counted_groups)
    count, mean, *comoments = (arrays[position] for position in stored.arrays)
    cells = Cells(stored.outcomes, count, mean, tuple(comoments))
    check_cells(cells, keys)
    if stored.largest is None:
        return Table(keys, cells)
    largest = arrays[stored.largest]
    if largest.shape != (len(keys), extremes.KEPT) or largest.dtype != float:
        raise ValueError("its largest values have the wrong shape")
    if stored.negative:
        largest = largest.copy()
        largest.flat[stored.negative] *= -1
    return Table(keys, cells, largest)


def _restore_timeline(stored: StoredTimeline, arrays: Arrays) -> Timeline:
    starts, counts = arrays[stored.starts], arrays[stored.counts]
    groups = tuple(dict.fromkeys(map(unpack_group, stored.groups)))
    has_shapes = starts.ndim == 1 and counts.shape == (len(starts), len(groups)) and counts.size > 0
    if not (has_shapes and starts.dtype == counts.dtype == np.int64 and stored.width in WIDTHS):
        raise ValueError("a timeline has the wrong shape")
    if (
        (np.diff(starts) <= 0).any()
        or np.abs(starts.astype(float)).max() > LATEST
        or not 0 <= counts.min() <= counts.max() <= _MOST_UNITS
    ):
        raise ValueError("a timeline is impossible")
    return Timeline(stored.width, starts, groups, counts)


def check_cells(cells: Cells, keys: list[CellKey]) -> None:
    """Raise ValueError unless these could have come from a fold."""
    width = cells.outcomes + 2 * max(cells.covariate_count, 0)
    shapes = [(len(keys), *[width] * rank) for rank in range(cells.order + 1)]
    if cells.order not in (2, 4) or [array.shape for array in cells.arrays] != shapes:
        raise ValueError("its arrays have the wrong shapes")
    if cells.count.dtype != np.int64 or any(array.dtype != np.float64 for array in cells.arrays[1:]):
        raise ValueError("its arrays have the wrong types")
    if len(set(keys)) < len(keys):
        raise ValueError("a cell stands twice")
    if not all(np.isfinite(array).all() for array in cells.arrays):
        raise ValueError("a number is not finite")
    if ((cells.count < 0) | (cells.count > _MOST_UNITS)).any():
        raise ValueError("a count is impossible")
