"""Values as 64-bit ids of units and events.

Stored state depends on this hash, so it can never change. It is written out here because no library
offers one that is both stable across versions and applied to a whole column in one call.
"""

import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.common.text import WHITESPACE, WHOLE_NUMBER_PATTERN
from cuped_stream.reading.columns.labels import as_text
from cuped_stream.reading.columns.slices import at_every_byte

HASH_NAME = "splitmix64-words-1"
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)
_LOW_BYTES = np.array([(1 << 8 * count) - 1 for count in range(9)], dtype=np.uint64)
_WORDS_IN_STEP = 8
_LAST_BYTES_OF_WHITESPACE = [character.encode()[-1:] for character in WHITESPACE]


class Ids(NamedTuple):
    """Each row's id as a hash, and whether it has one."""

    hashes: Hashes
    present: Bools


def read_ids(values: "pa.Array | list[Any]") -> Ids:
    text = spelled(values)
    if text.null_count:
        text = text.fill_null("")
    offsets = np.frombuffer(text.buffers()[1], np.int32, len(text) + 1, text.offset * 4).astype(np.int64)
    lengths = np.diff(offsets)
    data = b"".join((memoryview(text.buffers()[2] or b"")[offsets[0] : offsets[-1]], bytes(8)))
    return Ids(_hash(data, offsets[:-1] - offsets[0], lengths), lengths > 0)


def scramble(words: Hashes) -> Hashes:
    """The finalizer of SplitMix64 (Steele, Lea and Flood, 2014), in place."""
    words ^= words >> np.uint64(30)
    words *= np.uint64(0xBF58476D1CE4E5B9)
    words ^= words >> np.uint64(27)
    words *= np.uint64(0x94D049BB133111EB)
    words ^= words >> np.uint64(31)
    return words


def spelled(values: "pa.Array | list[Any]") -> "pa.Array":
    """Each value's one spelling as text."""
    if not isinstance(values, list) and pa.types.is_integer(values.type):
        return values.cast(pa.string())
    if not isinstance(values, list) and not pa.types.is_string(values.type):
        values = values.to_pylist()
    text = as_text(values) if isinstance(values, list) else values
    data = (text.buffers()[2] or pa.py_buffer(b"")).to_pybytes()
    # Each step is slow, so it is taken only if the bytes show that it may be needed.
    if any(last_byte in data for last_byte in _LAST_BYTES_OF_WHITESPACE):
        text = pc.utf8_trim(text, WHITESPACE)
    if not data.isascii():
        normalized = [
            None if spelling is None else unicodedata.normalize("NFC", spelling)
            for spelling in text.to_pylist()
        ]
        text = pa.array(normalized, pa.string())
    if b"." in data:
        text = pc.replace_substring_regex(text, WHOLE_NUMBER_PATTERN, r"\1")
    return text


def _hash(data: bytes, starts: Ints, lengths: Ints) -> Hashes:
    """scramble(length + the sum over i ≥ 1 of scramble(little-endian word i + i × golden ratio))."""
    word_at = at_every_byte(data, "<u8")
    totals = lengths.astype(np.uint64)
    longest = int(lengths.max(initial=0))
    steps = np.arange(1, longest // 8 + 2, dtype=np.uint64) * _GOLDEN_RATIO
    # The first words are hashed for all rows in step, and the rest of each long id by itself.
    for index, at in enumerate(range(0, min(longest, 8 * _WORDS_IN_STEP), 8)):
        rows = slice(None) if lengths.min() > at else np.flatnonzero(lengths > at)
        words = word_at[starts[rows] + at] & _LOW_BYTES.take(lengths[rows] - at, mode="clip")
        totals[rows] += scramble(words + steps[index])
    for row in np.flatnonzero(lengths > 8 * _WORDS_IN_STEP):
        places = np.arange(8 * _WORDS_IN_STEP, lengths[row], 8)
        words = word_at[starts[row] + places] & _LOW_BYTES.take(lengths[row] - places, mode="clip")
        # A slice wraps around silently, where a scalar would warn of overflow.
        totals[row : row + 1] += scramble(words + steps[places // 8]).sum()
    return scramble(totals)
