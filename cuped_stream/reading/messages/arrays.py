"""Looking at many messages at once, in their Arrow binary array."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.columns.slices import at_every_byte, from_numpy, sliced


def some(messages: "pa.Array", rows: Ints) -> "pa.Array":
    """The given rows, which are ascending and distinct."""
    return messages if len(rows) == len(messages) else messages.take(from_numpy(rows))


def bounds_of(messages: "pa.Array") -> Ints:
    """Where each message starts in the array's data, and where the last one ends."""
    return np.frombuffer(messages.buffers()[1], np.int32, len(messages) + 1, messages.offset * 4)


def byte_at(messages: "pa.Array", index: int) -> Ints:
    """Each message's byte at that index, or -1 where it is too short. Negative counts from the end."""
    bounds = bounds_of(messages)
    data = np.frombuffer(messages.buffers()[2] or b"\0", np.uint8)
    if index >= 0:
        places, least_length = bounds[:-1] + index, index + 1
    else:
        places, least_length = bounds[1:] + index, -index
    return np.where(np.diff(bounds) >= least_length, data.take(places, mode="clip"), np.int16(-1))


def by_prefix(messages: "pa.Array", size: int) -> Iterator[tuple[bytes, Ints]]:
    """The rows that begin alike, for each beginning of that many bytes."""
    if len(messages) and _begin_alike(messages, size):
        return iter([(messages[0].as_py()[:size], np.arange(len(messages)))])
    encoded = pc.binary_slice(messages, 0, size).dictionary_encode()
    codes = encoded.indices.to_numpy()
    rows = np.argsort(codes, kind="stable")
    return zip(encoded.dictionary.to_pylist(), np.split(rows, np.cumsum(np.bincount(codes))), strict=False)


def _begin_alike(messages: "pa.Array", size: int) -> bool:
    bounds, data = bounds_of(messages), messages.buffers()[2]
    if np.diff(bounds).min() < size:
        return False
    prefixes = at_every_byte(data, f"S{size}")[bounds[:-1]]
    return bool((prefixes == prefixes[0]).all())


def without_prefix(messages: "pa.Array", size: int) -> "pa.Array":
    """The messages without their first `size` bytes, which each of them must have."""
    bounds = bounds_of(messages)
    return sliced(messages.buffers()[2], bounds[:-1] + size, bounds[1:], pa.binary())
