"""Finding the JSON messages that no metric can use, without parsing them.

A message is passed over only if no wanted name can be spelled in it, and if it looks whole: it is in braces,
and closes as many as it opens. Whatever is in doubt is parsed.
"""

import re
from collections.abc import Iterable
from itertools import chain
from typing import Self

import numpy as np
import pyarrow as pa
from ahocorasick_rs import BytesAhoCorasick, MatchKind
from numpy.typing import NDArray

from cuped_stream.common.arrays import Bools, Bytes, Ints
from cuped_stream.reading.messages.arrays import bounds_of, byte_at

# Characters that JSON spells only as themselves or as \u00XX, and that no other normalizes to, as the
# Kelvin sign does to K. One that comes before an accent is left out too.
_PLAIN_RUN = re.compile(r"""(?:(?!["/\\K;`])[ -~](?![\u0300-\u036f]))+""")
# Names that something other than text may have: a number, true or false, or a date.
_NOT_ONLY_TEXT = re.compile(r"[-+.:eT0-9]*|true|false")
_SHORTEST_NEEDLE = 3
_OPEN, _CLOSE, _NEWLINE = b"{}\n"
_CHUNK_BYTES = 1 << 18
# JSON inside a JSON string may spell an escape with escapes.
_CHARACTERS_OF_ESCAPES = "\\u0123456789abcdefABCDEF"


class Prefilter:
    """Searches messages for needles: the longest plain run of each wanted name."""

    def __init__(self, needles: set[str]) -> None:
        escapes = _escapes_of("".join(needles) + _CHARACTERS_OF_ESCAPES)
        patterns = [pattern.encode() for pattern in sorted(needles | escapes)]
        self._find = BytesAhoCorasick(patterns, MatchKind.LeftmostFirst).find_matches_as_indexes

    @classmethod
    def of(cls, names: Iterable[str]) -> Self | None:
        """None if one of the names could be spelled with nothing to search for."""
        needles = set()
        for name in names:
            needle = max(_PLAIN_RUN.findall(name), key=len, default="")
            if len(needle) < _SHORTEST_NEEDLE or _NOT_ONLY_TEXT.fullmatch(name):
                return None
            needles.add(needle)
        return cls(needles)

    def unused(self, messages: "pa.Array") -> Bools:
        """Which messages look whole, and hold neither a needle nor an escape that could hide one."""
        bounds = bounds_of(messages)
        data = memoryview(messages.buffers()[2] or b"").cast("B")[bounds[0] : bounds[-1]]
        bounds = bounds - bounds[0]
        last = byte_at(messages, -1)
        if (last == _NEWLINE).any():
            last = np.where(last == _NEWLINE, byte_at(messages, -2), last)
        is_unused: Bools = (byte_at(messages, 0) == _OPEN) & (last == _CLOSE)
        if found := self._find(data):
            _, starts, ends = (
                np.fromiter(chain.from_iterable(found), np.intp, 3 * len(found)).reshape(-1, 3).T
            )
            # A match that runs from one message into the next may hide another there.
            for places in (starts, ends - 1):
                is_unused[bounds.searchsorted(places, "right") - 1] = False
        if is_unused.any():
            is_unused &= _unclosed_braces(np.frombuffer(data, np.uint8), bounds) == 0
        return is_unused


def _escapes_of(characters: str) -> set[str]:
    r"""Patterns that find each of these ASCII characters where it is written as \u00XX."""
    patterns = set()
    for code in map(ord, characters):
        if code < ord("@"):
            # These are matched exactly, since harmless ones are common: Go escapes each & of a URL.
            patterns |= {f"\\u{code:04x}", f"\\u{code:04X}"}
        else:
            # Letters are seldom escaped, so one pattern without the last digit serves sixteen of them.
            patterns.add(f"\\u{code // 16:03x}")
    return patterns


def _unclosed_braces(signs: Bytes, bounds: Ints) -> Ints:
    """For each message, how many more braces it opens than it closes, modulo 256."""
    # One row for each kind of brace, with a bit for each byte, so that they are counted a word at a time.
    bitmaps = np.zeros((2, len(signs) // 64 + 1), "<u8")
    is_brace = np.empty(_CHUNK_BYTES, bool)
    for start in range(0, len(signs), _CHUNK_BYTES):  # in pieces that stay in the cache
        chunk = signs[start : start + _CHUNK_BYTES]
        for bitmap, brace in zip(bitmaps.view(np.uint8), (_OPEN, _CLOSE), strict=True):
            packed = np.packbits(np.equal(chunk, brace, out=is_brace[: len(chunk)]), bitorder="little")
            bitmap[start // 8 : start // 8 + len(packed)] = packed
    # The depth at a bound is that at the end of its word, less what the word adds from the bound on.
    word_of_bound, bit_of_bound = bounds >> 6, (bounds & 63).astype(np.uint64)
    depth_after_word = _net_opened(bitmaps).cumsum(dtype=np.int8).take(word_of_bound)
    added_from_bound = _net_opened(bitmaps.take(word_of_bound, axis=1) >> bit_of_bound)
    unclosed: Ints = np.diff(depth_after_word - added_from_bound)
    return unclosed


def _net_opened(bitmaps: NDArray[np.uint64]) -> Ints:
    opened, closed = np.bitwise_count(bitmaps).view(np.int8)
    net: Ints = opened - closed
    return net
