"""A table's rows as JSON objects that mean to the service what the cells mean to `analyze`."""

import math
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa

from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.labels import name_of
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.files.raw_table import Cells, RawTable

_encode = msgspec.json.Encoder(enc_hook=str).encode
_NAN = msgspec.Raw(b"NaN")


def as_json(raw: RawTable, batch: Batch, fields: Fields) -> list[bytes]:
    """A wanted field inside a nested column is repeated under its dotted path, which takes precedence."""
    columns = {
        name: _wanted(name, batch[name], fields) if name in batch.columns else _values(raw.columns[name])
        for name in raw.columns | dict(batch.columns)
    }
    rows = zip(*columns.values(), strict=True) if columns else [()] * raw.size
    texts = [_encode_row(dict(zip(columns, row, strict=True))) for row in rows]
    # As a JSON string, such a row is sure to be rejected, and can be read on the rejected topic.
    for row, original in raw.originals.items():
        texts[row] = _encode(original)
    return texts


def _encode_row(row: dict[str, Any]) -> bytes:
    try:
        return _encode(row)
    except TypeError:  # a map whose keys JSON cannot hold
        return _encode({name: str(cell) if isinstance(cell, dict) else cell for name, cell in row.items()})


def _wanted(name: str, column: Column, fields: Fields) -> list[Any]:
    is_label, is_number, is_time = name in fields.labels, name in fields.numbers, name in fields.times
    if is_number and not (is_label or is_time):
        return _numbers(column)
    if is_time and not (is_label or is_number):
        return _times(column)
    values = column.values if isinstance(column.values, list) else column.values.to_pylist()
    return [_label(value, is_number) for value in values]


def _numbers(column: Column) -> list[Any]:
    numbers, absent = column.numbers
    is_whole = bool(np.all((numbers == np.trunc(numbers)) & (abs(numbers) < 2**53) | np.isnan(numbers)))
    values: list[Any] = (np.nan_to_num(numbers).astype(np.int64) if is_whole else numbers).tolist()
    for row in np.flatnonzero(~np.isfinite(numbers)).tolist():
        values[row] = None if absent is not None and absent[row] else _spelled(numbers[row])
    return values


def _spelled(number: float) -> str:
    """As text, since JSON has no such numbers, and null would let a metric's default cover them."""
    if math.isnan(number):
        return "NaN"
    return "Infinity" if number > 0 else "-Infinity"


def _times(column: Column) -> list[Any]:
    unread = column.times == NO_TIME
    texts: list[Any] = np.datetime_as_string(column.times.astype("datetime64[us]"), timezone="UTC").tolist()
    rows = np.flatnonzero(unread)
    for row, value in zip(rows.tolist(), _values(column.take(rows).values), strict=True):
        texts[row] = value if isinstance(value, str) else None
    return texts


def _label(value: object, is_number: bool) -> object:
    if isinstance(value, float) and not math.isfinite(value):
        return _NAN if is_number else None  # only the bare word is both no label and no absent number
    return value if isinstance(value, int | float | list | dict) else name_of(value)


def _values(cells: Cells) -> list[Any]:
    if isinstance(cells, list):
        return cells
    if pa.types.is_temporal(cells.type) and not pa.types.is_interval(cells.type):
        cells = cells.cast(pa.string())  # Python's own times hold no nanoseconds, and fewer years
    values = cells.to_pylist(maps_as_pydicts="lossy") if pa.types.is_nested(cells.type) else cells.to_pylist()
    return [None if value == "" else value for value in values]
