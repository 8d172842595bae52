"""The records inside Kafka's batches (message format 2), split with no object for each.

A record is: length, attributes, timestamp delta, offset delta, key, value and headers. Its numbers are
zigzag varints.
"""

from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bytes, Ints
from cuped_stream.reading.columns.slices import at_every_byte
from cuped_stream.reading.columns.varints import read_varints

# From a record's first two bytes to the next record. A longer length leads out of any batch.
_LOW, _HIGH = np.arange(1 << 16) & 0xFF, np.arange(1 << 16) >> 8
_STEPS = np.select(
    [_LOW < 128, _HIGH < 128], [1 + (_LOW >> 1), 2 + ((_LOW & 127 | _HIGH << 7) >> 1)], 1 << 30
)
_BATCHES_FOR_LOCKSTEP = 24
_SHORTEST_RECORD = 7
_MALFORMED = "holds records that do not fit their batch"


class Spans(NamedTuple):
    starts: Ints
    lengths: Ints
    """-1 for null."""

    @property
    def ends(self) -> Ints:
        return self.starts + np.maximum(self.lengths, 0)


class RecordColumns(NamedTuple):
    timestamp_deltas: Ints
    offset_deltas: Ints
    keys: Spans
    values: Spans
    ends: Ints


def split_records(data: bytes, firsts: Ints, lasts: Ints, counts: Ints) -> RecordColumns:
    """Batch i has counts[i] records, in data[firsts[i]:lasts[i]]. Raises ValueError if it does not."""
    if (counts > (lasts - firsts) // _SHORTEST_RECORD).any():
        raise ValueError(_MALFORMED)
    starts = _starts_in_lockstep(data, firsts, lasts, counts)
    if starts is None:
        starts = _starts_one_by_one(data, firsts, lasts, counts)
    ends = np.empty_like(starts)
    ends[:-1] = starts[1:]
    ends[np.cumsum(counts) - 1] = lasts
    signs = np.frombuffer(data, np.uint8)
    _, positions = read_varints(signs, starts)
    if signs.take(positions, mode="clip").max() > 127:
        raise ValueError("holds a record with unknown attributes")
    timestamp_deltas, positions = read_varints(signs, positions + 1)
    offset_deltas, positions = read_varints(signs, positions)
    keys = _spans(signs, positions, ends)
    return RecordColumns(timestamp_deltas, offset_deltas, keys, _spans(signs, keys.ends, ends), ends)


def last_header(data: bytes, records: RecordColumns, name: bytes) -> Spans | None:
    """Each record's last header of that name, or None if no record has one."""
    after_values = records.values.ends
    # A header takes at least two lengths and its name, and their count comes first.
    rows = np.flatnonzero(records.ends - after_values > 2 + len(name))
    if not len(rows):
        return None
    found = Spans(after_values, np.full(len(after_values), -1))
    signs = np.frombuffer(data, np.uint8)
    left, positions = read_varints(signs, after_values[rows])
    texts = at_every_byte(data, f"S{len(name)}")
    while (goes_on := left > 0).any():
        rows, left, positions = rows[goes_on], left[goes_on] - 1, positions[goes_on]
        keys = _spans(signs, positions, records.ends[rows])
        values = _spans(signs, keys.ends, records.ends[rows] + 1)
        is_named = (keys.lengths == len(name)) & (texts[np.minimum(keys.starts, len(texts) - 1)] == name)
        found.starts[rows[is_named]] = values.starts[is_named]
        found.lengths[rows[is_named]] = values.lengths[is_named]
        positions = values.ends
    return found if found.lengths.max() >= 0 else None


def _starts_in_lockstep(data: bytes, firsts: Ints, lasts: Ints, counts: Ints) -> Ints | None:
    """Where each record starts. One leads to the next, but many batches can take that step together.

    None if the batches are too few or too uneven for that to pay, or if one does not end where it should.
    """
    longest = int(counts.max())
    if counts.sum() < longest * max(_BATCHES_FOR_LOCKSTEP, len(counts) // 8):
        return None
    words = at_every_byte(data, "<u2")
    positions = np.empty((longest + 1, len(counts)), np.intp)
    positions[0] = firsts
    for step in range(longest):
        here = positions[step]
        np.add(here, _STEPS.take(words[np.minimum(here, len(words) - 1)]), out=positions[step + 1])
    if (positions[counts, np.arange(len(counts))] != lasts).any():
        return None
    starts: Ints = positions.T[np.arange(longest + 1) < counts[:, None]]
    return starts


def _starts_one_by_one(data: bytes, firsts: Ints, lasts: Ints, counts: Ints) -> Ints:
    starts = []
    for position, end, total in zip(firsts.tolist(), lasts.tolist(), np.cumsum(counts).tolist(), strict=True):
        last_start = end - _SHORTEST_RECORD
        while position <= last_start:
            starts.append(position)
            zigzag = data[position]
            if zigzag < 128:
                position += 1 + (zigzag >> 1)
            elif (high := data[position + 1]) < 128:
                position += 2 + ((zigzag & 127 | high << 7) >> 1)
            else:
                length, size = _varint(data, position)
                position += size + max(length, 0)
        if position != end or len(starts) != total:
            raise ValueError(_MALFORMED)
    return np.array(starts, np.intp)


def _spans(signs: Bytes, positions: Ints, record_ends: Ints) -> Spans:
    """The bytes that follow the length at each position. They must end before their record does."""
    lengths, starts = read_varints(signs, positions)
    if ((lengths < -1) | (np.maximum(lengths, 0) >= record_ends - starts)).any():
        raise ValueError(_MALFORMED)
    return Spans(starts, lengths)


def _varint(data: bytes, position: int) -> tuple[int, int]:
    """The number at that position, and how many bytes it takes."""
    zigzag = 0
    for size in range(5):
        zigzag |= (data[position + size] & 127) << 7 * size
        if data[position + size] < 128:
            return (zigzag >> 1) ^ -(zigzag & 1), size + 1
    raise ValueError(_MALFORMED)
