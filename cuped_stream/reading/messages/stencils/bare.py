"""Values that stand without quotes: numbers, true, false and null."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools, Floats, Hashes, Ints
from cuped_stream.reading.columns.slices import sliced
from cuped_stream.reading.messages.stencils.buffer import Hole, MessageBuffer
from cuped_stream.reading.messages.stencils.short_decimals import short_decimals

_LONGEST = 32
_STRICT_NUMBER = r"^-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][+-]?[0-9]{1,2})?$"
_WORDS = {b"null": np.nan, b"true": 1.0, b"false": 0.0}
_MINUS, _ZERO = b"-0"


class Bare(NamedTuple):
    numbers: Floats
    """NaN for null."""
    is_valid: Bools


def read_bare(buffer: MessageBuffer, hole: Hole, *, as_name: bool) -> Bare:
    """The values in one hole.

    `as_name` takes only whole numbers and words, since a name spells 1.50 and 1e3 otherwise.
    """
    lengths, words = hole.ends - hole.starts, np.ascontiguousarray(hole.words)
    is_number = _begins_as_number(words) & _is_digit(buffer.bytes.take(hole.ends - 1)) & (lengths <= _LONGEST)
    rows = slice(None) if is_number.all() else np.flatnonzero(is_number)
    decimals = None if as_name else short_decimals(words[rows], lengths[rows])
    if decimals is None:
        read = _read_numbers(sliced(buffer.data, hole.starts[rows], hole.ends[rows], pa.string()), as_name)
    else:
        read = Bare(decimals, is_number[rows])
    if isinstance(rows, slice):  # every value is a number
        return read
    numbers, is_valid = np.zeros(len(lengths)), is_number
    numbers[rows], is_valid[rows] = read.numbers, read.is_valid
    for word, meaning in _WORDS.items():
        mask = np.uint64(256 ** len(word) - 1)
        is_word = (lengths == len(word)) & (words & mask == np.uint64(int.from_bytes(word, "little")))
        numbers[is_word], is_valid[is_word] = meaning, True
    return Bare(numbers, is_valid)


def _begins_as_number(words: Hashes) -> Bools:
    """Arrow's parser would also take +1, .5, 01, 1. and nan, which JSON does not."""
    first = words.astype(np.uint8)
    if (is_negative := first == _MINUS).any():
        words = np.where(is_negative, words >> np.uint64(8), words)
        first = words.astype(np.uint8)
    second = (words.astype(np.uint16) >> 8).astype(np.uint8)
    begins: Bools = _is_digit(first) & ~((first == _ZERO) & _is_digit(second))
    return begins


def _is_digit(signs: Ints) -> Bools:
    return signs - np.uint8(_ZERO) < 10  # a byte below "0" wraps around to a large one


def _read_numbers(text: "pa.Array", as_name: bool) -> Bare:
    signs = text.buffers()[2].to_pybytes()
    if not as_name and b"e" not in signs and b"E" not in signs:
        with suppress(pa.ArrowInvalid):
            return Bare(text.cast(pa.float64()).to_numpy(), np.ones(len(text), bool))
    is_valid = pc.ascii_is_decimal(text) if as_name else pc.match_substring_regex(text, _STRICT_NUMBER)
    numbers = (pc.if_else(is_valid, text, "0") if is_valid.false_count else text).cast(pa.float64())
    return Bare(numbers.to_numpy(), is_valid.to_numpy(zero_copy_only=False))
