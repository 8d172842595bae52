"""A tally as it is stored, in snapshots and in checkpoints."""

from typing import Annotated, Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from cuped_stream.errors import FormatError
from cuped_stream.reading.columns.times import EARLIEST, LATEST
from cuped_stream.state.envelope import Arrays
from cuped_stream.state.tally import CellKey, Count, Span, Table, Tally
from cuped_stream.state.timeline import WIDTHS, Timeline, Timelines
from cuped_stream.stats import extremes
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.sketch import REGISTERS

_MOST_UNITS = 2**53
_KINDS = {kind.value: kind for kind in Count}
_Instant = Annotated[int, msgspec.Meta(ge=EARLIEST, le=LATEST)]
_FIRST_COUNTS = frozenset(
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
    keys: list[CellKey]
    arrays: list[int]
    """The positions of its counts, means and co-moments among the envelope's arrays."""
    largest: int | None = None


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

    counts = [(*key, dict(counter)) for key, counter in tally.counts.items() if counter]
    return StoredTally(
        tables={
            name: StoredTable(
                table.cells.outcomes,
                table.keys,
                list(map(place, table.cells.arrays)),
                None if table.largest is None else place(table.largest),
            )
            for name, table in tally.tables.items()
        },
        counts=[own for own in counts if own[1] in _FIRST_COUNTS],
        more_counts=[own for own in counts if own[1] not in _FIRST_COUNTS],
        timelines={
            accumulator: StoredTimeline(own.width, place(own.starts), own.groups, place(own.counts))
            for accumulator, own in tally.timelines.items()
        },
        examples=tally.examples,
        spans=[(accumulator, kind, *span) for (accumulator, kind), span in tally.spans.items()],
        sketches={accumulator: place(sketch) for accumulator, sketch in tally.sketches.items()},
    )


def restore_tally(stored: StoredTally, arrays: Arrays) -> Tally:
    tally = Tally()
    try:
        for name, table in stored.tables.items():
            count, mean, *comoments = (arrays[position] for position in table.arrays)
            cells = Cells(table.outcomes, count, mean, tuple(comoments))
            check_cells(cells, table.keys)
            largest = None if table.largest is None else arrays[table.largest]
            if largest is not None and not (
                largest.shape == (len(table.keys), extremes.KEPT) and largest.dtype == float
            ):
                raise ValueError("its largest values have the wrong shape")
            tally.tables[name] = Table(table.keys, cells, largest)
        tally.timelines = Timelines({own: _timeline(kept, arrays) for own, kept in stored.timelines.items()})
        tally.sketches = {accumulator: arrays[position] for accumulator, position in stored.sketches.items()}
        if any(s.shape != (REGISTERS,) or s.dtype != np.uint8 for s in tally.sketches.values()):
            raise ValueError("a sketch has the wrong size")
    except (IndexError, ValueError) as error:
        raise FormatError(f"holds state that does not fit together ({error})") from None
    for accumulator, kind, counter in (*stored.counts, *stored.more_counts):
        if kind in _KINDS:  # a later release may count more
            tally.counts[accumulator, _KINDS[kind]].update(counter)
    tally.examples = stored.examples
    tally.spans = {(accumulator, kind): (first, last) for accumulator, kind, first, last in stored.spans}
    return tally


def _timeline(stored: StoredTimeline, arrays: Arrays) -> Timeline:
    starts, counts = arrays[stored.starts], arrays[stored.counts]
    has_shapes = starts.ndim == 1 and counts.shape == (len(starts), len(set(stored.groups))) and counts.size
    if not (has_shapes and starts.dtype == counts.dtype == np.int64 and stored.width in WIDTHS):
        raise ValueError("a timeline has the wrong shape")
    if (
        (np.diff(starts) <= 0).any()
        or np.abs(starts.astype(float)).max() > LATEST
        or not 0 <= counts.min() <= counts.max() <= _MOST_UNITS
    ):
        raise ValueError("a timeline is impossible")
    return Timeline(stored.width, starts, tuple(dict.fromkeys(stored.groups)), counts)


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
