"""Messages as one buffer, with the places of their quotes, and the stencils' fit to them."""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.reading.columns.slices import words_from
from cuped_stream.reading.messages.stencils.stencil import LONGEST_MESSAGE, Stencil

_QUOTE, _BACKSLASH, _SPACE = b'"\\ '
# Fixed text is looked for before it is known to fit, and so may be read outside the messages.
_MARGIN = b"~" * (LONGEST_MESSAGE + 16)


class Hole(NamedTuple):
    starts: Ints
    ends: Ints
    words: Hashes
    """The first 8 bytes from each start."""


class Fit(NamedTuple):
    """The messages that a stencil fits, and where its holes are in each."""

    rows: Ints
    holes: list[Hole]

    def where(self, kept: Bools) -> "Fit":
        if kept.all():
            return self
        return Fit(self.rows[kept], [Hole._make(array[kept] for array in hole) for hole in self.holes])


class MessageBuffer:
    def __init__(self, messages: "pa.Array") -> None:
        _, offsets, data = messages.buffers()
        bounds = np.frombuffer(offsets, np.int32, len(messages) + 1, messages.offset * 4).astype(np.intp)
        self.data = b"".join((_MARGIN, memoryview(data or b"")[bounds[0] : bounds[-1]], _MARGIN))
        self.bounds = bounds + (len(_MARGIN) - bounds[0])
        self.bytes = np.frombuffer(self.data, np.uint8)
        self._quotes = np.flatnonzero(is_quote := self.bytes == _QUOTE)
        self._first_quotes = self._find_first_quotes(is_quote)
        self.quote_counts = np.diff(self._first_quotes)
        """Zero for a message that no stencil may take."""
        self.quote_counts[np.diff(self.bounds) > limits.MESSAGE_BYTES] = 0
        if messages.null_count:
            self.quote_counts[messages.is_null().to_numpy(zero_copy_only=False)] = 0
        if self.data.find(_BACKSLASH) >= 0:
            self.quote_counts[self._count(self.bytes == _BACKSLASH) > 0] = 0
        if self.bytes.max(initial=0) > 127 and not _is_utf8(messages):
            self.quote_counts[self._count(self.bytes > 127) > 0] = 0
        self._controls = self._count(self.bytes < _SPACE) if self.bytes.min(initial=255) < _SPACE else None

    def message(self, row: int) -> bytes:
        return self.data[self.bounds[row] : self.bounds[row + 1]]

    def fit(self, stencil: Stencil, rows: Ints) -> Fit:
        """Those of the rows, which have the stencil's number of quotes, that also have its fixed text."""
        _, *inner, last = stencil.literals
        first_quotes = self._first_quotes.take(rows)
        places = [
            self.bounds.take(rows),
            *(
                self._quotes[literal.quote :].take(first_quotes) - literal.text.index(_QUOTE)
                for literal in inner
            ),
            self.bounds[1:].take(rows) - len(last.text),
        ]
        fits = (
            np.full(len(rows), True) if self._controls is None else self._controls[rows] == stencil.controls
        )
        differences, holes = np.zeros(len(rows), np.uint64), []
        for literal, starts, ends in zip_longest(stencil.literals, places, places[1:]):
            expected, after = literal.words, starts + len(literal.text)
            found = words_from(self.data, after - 8 * len(expected), len(expected) + 1)
            for index, (mask, value) in enumerate(expected):
                difference = found[:, index] ^ value
                differences |= difference if index else difference & mask
            if ends is not None:
                fits &= after <= ends
                holes.append(Hole(after, ends, found[:, -1]))
        return Fit(rows, holes).where(fits & (differences == 0))

    def _find_first_quotes(self, is_quote: Bools) -> Ints:
        each, left_over = divmod(len(self._quotes), len(self.bounds) - 1)
        if each and not left_over:
            firsts, lasts = self._quotes[::each], self._quotes[each - 1 :: each]
            if (firsts >= self.bounds[:-1]).all() and (lasts < self.bounds[1:]).all():
                return np.arange(0, len(self._quotes) + 1, each)
        # Counting in bytes is quick, and the total shows whether one of them overflowed.
        counts = np.add.reduceat(is_quote.view(np.uint8), self.bounds[:-1], dtype=np.uint8)
        firsts = np.concatenate([[0], np.where(np.diff(self.bounds) > 0, counts, 0).cumsum(dtype=np.intp)])
        if firsts[-1] == len(self._quotes):
            return firsts
        return np.asarray(self._quotes.searchsorted(self.bounds))

    def _count(self, marked: Bools) -> Ints:
        counts: Ints = np.diff(np.flatnonzero(marked).searchsorted(self.bounds))
        return counts


def _is_utf8(messages: "pa.Array") -> bool:
    try:
        messages.cast(pa.string())
    except pa.ArrowInvalid:
        return False
    return True
