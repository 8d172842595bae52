"""Many slices of one buffer, with no object for each."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from cuped_stream.common.arrays import Bytes, Ints

_LONGEST_INLINE = 12


def sliced(data: bytes, starts: Ints, ends: Ints, kind: "pa.DataType") -> "pa.Array":
    """The slices, which are in order and do not overlap, as a compact Arrow array. Text is not validated."""
    if not len(starts):
        return pa.array([], kind)
    if (lengths := ends - starts).min() > _LONGEST_INLINE:
        # Arrow copies views into a buffer of the right size, while `take` grows one again and again.
        views = np.zeros((len(starts), 4), np.int32)  # length, prefix, buffer and offset
        views[:, 0], views[:, 3] = lengths, starts
        buffers = [None, pa.py_buffer(views), pa.py_buffer(data)]
        return pa.Array.from_buffers(pa.binary_view(), len(starts), buffers).cast(pa.binary()).view(kind)
    # An array of the slices and the gaps between them, of which every other element is taken.
    bounds = np.empty(2 * len(starts), np.int32)
    bounds[::2], bounds[1::2] = starts, ends
    with_gaps = pa.Array.from_buffers(kind, len(bounds) - 1, [None, pa.py_buffer(bounds), pa.py_buffer(data)])
    return with_gaps.take(from_numpy(np.arange(0, len(bounds), 2, dtype=np.int32)))


def from_numpy(values: NDArray[Any]) -> "pa.Array":
    """Quicker than `pa.array`, which first looks for pandas."""
    kind = pa.from_numpy_dtype(values.dtype)
    return pa.Array.from_buffers(kind, len(values), [None, pa.py_buffer(np.ascontiguousarray(values))])


def with_nulls(array: "pa.Array", is_null: NDArray[np.bool_]) -> "pa.Array":
    """The array with those rows null. It must start at its buffers' start, and have no nulls yet."""
    if not is_null.any():
        return array
    validity = pa.py_buffer(np.packbits(~is_null, bitorder="little"))
    return pa.Array.from_buffers(array.type, len(array), [validity, *array.buffers()[1:]])


def at_every_byte(data: "bytes | Bytes | pa.Buffer", dtype: str) -> NDArray[Any]:
    """A view whose element i is the value of that type that starts at byte i, for as long as one fits."""
    count = max(len(data) - np.dtype(dtype).itemsize + 1, 0)
    return np.ndarray((count,), dtype, data, strides=(1,))


def words_from(data: bytes, starts: Ints, count: int) -> NDArray[np.uint64]:
    """That many little-endian words from each start. Fetching several costs no more than fetching one."""
    return at_every_byte(data, f"V{8 * count}")[starts].view("<u8").reshape(-1, count)
