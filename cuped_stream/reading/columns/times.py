"""Values as instants: ISO 8601 text, epoch numbers, or Arrow's and Python's own times."""

import re
from datetime import UTC, datetime
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.common.clock import instant_of
from cuped_stream.common.text import WHITESPACE
from cuped_stream.reading.columns.labels import name_of
from cuped_stream.reading.columns.numbers import read_numbers
from cuped_stream.reading.columns.objects import typed_array

NO_TIME = np.iinfo(np.int64).min
EARLIEST = instant_of(datetime(1, 1, 2, tzinfo=UTC))
LATEST = instant_of(datetime(9999, 12, 31, 23, 59, 59, 999_999, tzinfo=UTC))
# Smaller numbers are more likely a year, 20260105 or a spreadsheet's day than a time before March 1973.
_SMALLEST_EPOCH = 1e8
_ZONED, _NAIVE = pa.timestamp("us", "UTC"), pa.timestamp("us")
# Python's own parser skips whatever stands before a zone, PM included, and reads 09.5 as half a second.
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)"
    r"(?:([T ]\d\d(?::?\d\d(?::?\d\d(?:[.,]\d+)?)?)?) ?(Z|[+-]\d\d(?::?[0-5]\d)?)?)?(?: UTC)?",
    re.ASCII,
)


def read_times(values: "pa.Array | list[Any]") -> Ints:
    """Microseconds since 1970, or NO_TIME. No zone means UTC."""
    instants = _from_objects(values) if isinstance(values, list) else _from_arrow(values)
    return np.where((instants >= EARLIEST) & (instants <= LATEST), instants, NO_TIME)


def _from_objects(values: list[Any]) -> Ints:
    for kind in (pa.string(), pa.float64()):
        if (array := typed_array(values, kind)) is not None:
            return _from_arrow(array)
    return _from_text(pa.array([name_of(value) for value in values], pa.string()))


def _from_arrow(array: "pa.Array") -> Ints:
    if pa.types.is_string(array.type):
        return _from_text(array)
    if pa.types.is_timestamp(array.type) or pa.types.is_date(array.type):
        return _from_temporal(array)
    return _from_epoch(read_numbers(array).values)


def _from_temporal(array: "pa.Array") -> Ints:
    # A date that is too far off would overflow, and could wrap around to an ordinary one.
    unit: Any
    if pa.types.is_timestamp(array.type):
        unit = array.type.unit
    else:
        unit = "D" if array.type == pa.date32() else "ms"
    ticks = array.view(pa.int32() if unit == "D" else pa.int64()).fill_null(0).to_numpy()
    fits = abs(ticks * (np.timedelta64(1, unit) / np.timedelta64(1, "us"))) < 2**62
    return np.where(fits, _instants(array.cast(_NAIVE, safe=False)), NO_TIME)


def _instants(timestamps: "pa.Array") -> Ints:
    instants: Ints = timestamps.cast(pa.int64()).fill_null(NO_TIME).to_numpy()
    return instants


def _from_epoch(numbers: Floats) -> Ints:
    """Seconds, milliseconds, microseconds or nanoseconds, told apart by size."""
    readable = (numbers >= _SMALLEST_EPOCH) & (numbers < 1e20)
    numbers = np.where(readable, numbers, 0)
    scale = np.select([numbers < 1e11, numbers < 1e14, numbers < 1e17], [1e6, 1e3, 1.0], 1e-3)
    return np.where(readable, np.rint(numbers * scale).astype(np.int64), NO_TIME)


def _from_text(text: "pa.Array") -> Ints:
    for kind in (_ZONED, _NAIVE):
        try:
            # Arrow is slow to fail on every row, so a few rows go first.
            text[:64].cast(kind)
            return _instants(text.cast(kind))
        except pa.ArrowInvalid:
            continue
    instants = _from_epoch(read_numbers(text).values)
    text = pc.utf8_trim(text, WHITESPACE)
    dated = pc.match_substring_regex(text, r"^[0-9]{4}-[0-9]{2}-[0-9]{2}").fill_null(False)
    instants[dated.to_numpy(zero_copy_only=False)] = list(map(_from_iso, text.filter(dated).to_pylist()))
    return instants


def _from_iso(text: str) -> int:
    match = _ISO.fullmatch(text.upper())
    try:
        return instant_of(datetime.fromisoformat("".join(match.groups("")))) if match else NO_TIME
    except ValueError:
        return NO_TIME
