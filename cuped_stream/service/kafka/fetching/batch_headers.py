"""The headers of a response's record batches, as columns. With no linger, each record has one."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from crc32c import crc32c

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.columns.slices import at_every_byte

_LAYOUT = np.dtype(
    [
        ("base", ">i8"),
        ("length", ">i4"),
        ("epoch", ">i4"),
        ("magic", "i1"),
        ("checksum", ">u4"),
        ("flags", ">i2"),
        ("last_delta", ">i4"),
        ("first_time", ">i8"),
        ("last_time", ">i8"),
        ("producer", ">i8"),
        ("sequence", "V6"),
        ("count", ">i4"),
    ]
)
_LENGTH = struct.Struct(">8xI")
_MAGIC_AT, _CHECKSUM_ENDS = 16, 21


@dataclass(frozen=True)
class Headers:
    fields: Mapping[str, Ints]
    starts: Ints
    """Where each batch's records start, in the response."""
    ends: Ints

    def __len__(self) -> int:
        return len(self.starts)

    def __getitem__(self, name: str) -> Ints:
        return self.fields[name]

    def take(self, batches: "Ints | slice") -> "Headers":
        fields = {name: column[batches] for name, column in self.fields.items()}
        return Headers(fields, self.starts[batches], self.ends[batches])


def is_current_format(data: bytes) -> bool:
    return len(data) <= _MAGIC_AT or data[_MAGIC_AT] >= 2


def read_headers(data: bytes) -> tuple[Headers, str | None]:
    """The headers before the first batch that is cut short, in an old format or damaged, and any damage."""
    bounds = _bounds_of_batches(data)
    places = np.fromiter(bounds, np.intp, len(bounds))
    starts, ends = places[:-1], places[1:]
    table = at_every_byte(data, f"V{_LAYOUT.itemsize}")[starts].view(_LAYOUT)
    fields = {name: table[name].astype(np.int64) for name in _LAYOUT.names or () if name != "sequence"}
    headers = Headers(fields, starts + _LAYOUT.itemsize, ends)

    # A small slice is made sooner than a view of it.
    source = data if len(data) < 1000 * len(starts) else memoryview(data)
    checked = (source[start + _CHECKSUM_ENDS : end] for start, end in pairwise(bounds))
    checksums = np.fromiter(map(crc32c, checked), np.int64, len(starts))
    magic, count, base = headers["magic"], headers["count"], headers["base"]
    is_possible = (
        (magic == 2) & (count >= 0) & (count <= headers["last_delta"] + 1) & (base >= 0) & (base < 2**62)
    )
    is_cut_short = ends > len(data)
    is_left_for_later = (magic < 2) | (is_cut_short & (headers["length"] >= 0))
    is_corrupt = (checksums != headers["checksum"]) | (ends < headers.starts) | is_cut_short
    stops = np.flatnonzero(is_left_for_later | is_corrupt | ~is_possible)
    if not len(stops):
        return headers, None
    stop = stops[0]
    sound = headers.take(slice(stop))
    if is_left_for_later[stop]:
        return sound, None
    return sound, "has a wrong checksum" if is_corrupt[stop] else "has an impossible header"


def _bounds_of_batches(data: bytes) -> list[int]:
    """Where each batch with a whole header starts, and where the last one says that it ends."""
    bounds, position = [0], 0
    last_start = len(data) - _LAYOUT.itemsize
    length_at, uncounted_bytes = _LENGTH.unpack_from, _LENGTH.size  # looked up once, as the loop is hot
    while position <= last_start:
        position += uncounted_bytes + length_at(data, position)[0]
        bounds.append(position)
    return bounds
