"""Tables in memory into batches: Arrow, pandas, Polars, a dict of arrays or a list of dicts."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.errors import InputError
from cuped_stream.reading.batch import Batch
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.messages.json_decoder import JsonDecoder

BATCH_ROWS = 65_536


def batches_of(rows: Any, paths: Sequence[str]) -> Iterator[Batch]:
    if isinstance(rows, Batch):
        yield rows
    elif isinstance(rows, Mapping):
        yield _from_arrays(rows, paths)
    elif type(rows).__module__.startswith("pandas") and hasattr(rows, "columns"):
        wanted = [name for name in rows.columns if _is_wanted(str(name), paths)]
        yield _from_arrays({str(name): _from_series(rows[name]) for name in wanted}, paths, len(rows))
    elif hasattr(rows, "__arrow_c_stream__"):
        for whole in pa.RecordBatchReader.from_stream(rows):
            for start in range(0, whole.num_rows, BATCH_ROWS):
                yield from_arrow(whole.slice(start, BATCH_ROWS), paths)
    elif isinstance(rows, Iterable) and not isinstance(rows, str | bytes):
        decoder, remaining = JsonDecoder(paths), iter(rows)
        while objects := list(islice(remaining, BATCH_ROWS)):
            yield decoder.adopt(objects)
    else:
        raise InputError(
            f"Cannot read rows from a {type(rows).__name__}. "
            "Pass a pandas, Polars or Arrow table, a dict of arrays or a list of dicts."
        )


def from_arrow(table: "pa.Table | pa.RecordBatch", paths: Sequence[str]) -> Batch:
    """The wanted columns, found by name or inside structs, lists and JSON strings."""
    return _resolve(dict(zip(table.schema.names, table.columns, strict=True)), paths, table.num_rows)


def _is_wanted(name: str, paths: Sequence[str]) -> bool:
    return any(path == name or path.startswith(f"{name}.") for path in paths)


def _from_series(series: Any) -> "pa.Array | list[Any]":
    """pandas writes an absent value as NaN, so here alone NaN is null."""
    if series.ndim != 1:
        raise InputError(f"The table has two columns named {series.columns[0]!r}. Drop or rename one.")
    if series.dtype == object:
        return [None if absent else value for value, absent in zip(series, series.isna(), strict=True)]
    return pa.array(series, from_pandas=True)


def _from_arrays(arrays: Mapping[Any, Any], paths: Sequence[str], size: int = 0) -> Batch:
    if any(
        isinstance(values, str | bytes | dict) or not hasattr(values, "__len__") for values in arrays.values()
    ):
        raise InputError("A dict must hold one array for each field. To pass one row, put it in a list.")
    sizes = {str(name): len(values) for name, values in arrays.items()}
    if len(set(sizes.values())) > 1:
        raise InputError(f"The arrays differ in length ({sizes}). Give each field one value for each row.")
    wanted = {str(name): _as_array(values) for name, values in arrays.items() if _is_wanted(str(name), paths)}
    return _resolve(wanted, paths, max(sizes.values(), default=size))


def _as_array(values: Any) -> "pa.Array | list[Any]":
    if isinstance(values, pa.Array | pa.ChunkedArray | list):
        return values
    if hasattr(values, "isna"):
        return _from_series(values)
    if isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "biufU":
        return pa.array(values)
    if isinstance(values, np.ndarray) and values.dtype.kind == "M":
        return pa.array(values.astype("datetime64[us]"), from_pandas=True)
    return pa.chunked_array(values) if hasattr(values, "__arrow_c_stream__") else list(values)


def _resolve(arrays: Mapping[str, Any], paths: Sequence[str], size: int) -> Batch:
    """A column for each path that names one of the arrays, or leads into one."""
    columns = {path: Column(arrays[path]) for path in paths if path in arrays}
    for name, array in arrays.items():
        inside = [path for path in paths if path.startswith(f"{name}.") and path not in columns]
        if inside:
            tails = [path.removeprefix(f"{name}.") for path in inside]
            columns |= {f"{name}.{tail}": column for tail, column in _descend(array, tails).items()}
    return Batch(size, columns)


def _descend(array: Any, tails: list[str]) -> Mapping[str, Column]:
    if not isinstance(array, list) and pa.types.is_struct(array.type):
        children = {child.name: pc.struct_field(array, [index]) for index, child in enumerate(array.type)}
        return _resolve(children, tails, len(array)).columns
    values = array if isinstance(array, list) else array.to_pylist(maps_as_pydicts="lossy")
    # The decoder takes only dicts as rows, but follows a path into any value of one.
    found = JsonDecoder([f"_.{tail}" for tail in tails]).adopt([{"_": value} for value in values])
    return {tail: found[f"_.{tail}"] for tail in tails}
