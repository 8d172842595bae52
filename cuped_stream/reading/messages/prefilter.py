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

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.reading.messages.arrays import bounds_of, byte_at

# Characters that JSON spells only as themselves or as \u00XX, and that no other normalizes to, as the
# Kelvin sign does to K. One that comes before an accent is left out too.
_PLAIN_RUN = re.compile(r"""(?:(?!["/\\K;`])[ -~](?![\u0300-\u036f]))+""")
# Names that something other than text may have: a number, true or false, or a date.
_NOT_ONLY_TEXT = re.compile(r"[-+.:eT0-9]*|true|false")
_SHORTEST_NEEDLE = 3
_OPEN, _CLOSE, _NEWLINE = b"{}\n"
_CHUNK_BYTES = 1 << 18


class Prefilter:
    def __init__(self, needles: set[str]) -> None:
        # Only the escapes that could hide a needle, or another escape: Go writes one for each & of a URL.
        escaped = {f"\\u00{ord(sign):02{case}}" for sign in "0123456789" + "".join(needles) for case in "xX"}
        escapes = {
            escape[:-1] if escape[4] > "3" else escape
            for escape in (*escaped, r"\u005c", r"\u0075", r"\u0061", r"\u0041")
        }
        patterns = [pattern.encode() for pattern in sorted(needles | escapes)]
        self._find = BytesAhoCorasick(patterns, MatchKind.LeftmostFirst).find_matches_as_indexes

    @classmethod
    def of(cls, names: Iterable[str]) -> Self | None:
        """None if one of the names could be spelled with nothing to search for."""
        needles = set()
        for name in names:
            needles.add(needle := max(_PLAIN_RUN.findall(name), key=len, default=""))
            if len(needle) < _SHORTEST_NEEDLE or _NOT_ONLY_TEXT.fullmatch(name):
                return None
        return cls(needles)

    def unused(self, messages: "pa.Array") -> Bools:
        bounds = bounds_of(messages)
        data, bounds = (
            memoryview(messages.buffers()[2] or b"").cast("B")[bounds[0] : bounds[-1]],
            bounds - bounds[0],
        )
        last = byte_at(messages, -1)
        if (last == _NEWLINE).any():
            last = np.where(last == _NEWLINE, byte_at(messages, -2), last)
        is_unused: Bools = (byte_at(messages, 0) == _OPEN) & (last == _CLOSE)
        if found := self._find(data):
            spans = np.fromiter(chain.from_iterable(found), np.intp, 3 * len(found))
            # A match that runs from one message into the next may hide another there.
            for places in (spans[1::3], spans[2::3] - 1):
                is_unused[bounds.searchsorted(places, "right") - 1] = False
        if is_unused.any():
            is_unused &= _unclosed_braces(np.frombuffer(data, np.uint8), bounds) == 0
        return is_unused


def _unclosed_braces(signs: NDArray[np.uint8], bounds: Ints) -> Ints:
    """For each message, modulo 256. The braces become a bit for each byte, counted a word at a time."""
    bits, equal = np.zeros((2, len(signs) // 64 + 1), "<u8"), np.empty(_CHUNK_BYTES, bool)
    for start in range(0, len(signs), _CHUNK_BYTES):  # in pieces that stay in the cache
        chunk = signs[start : start + _CHUNK_BYTES]
        for bitmap, brace in zip(bits.view(np.uint8), (_OPEN, _CLOSE), strict=True):
            packed = np.packbits(np.equal(chunk, brace, out=equal[: len(chunk)]), bitorder="little")
            bitmap[start // 8 : start // 8 + len(packed)] = packed
    words, later = bounds >> 6, (bounds & 63).astype(np.uint64)
    through = np.subtract(*np.bitwise_count(bits).view(np.int8)).cumsum(dtype=np.int8).take(words)
    beyond = np.subtract(*np.bitwise_count(bits.take(words, axis=1) >> later).view(np.int8))
    unclosed: Ints = np.diff(through - beyond)
    return unclosed
