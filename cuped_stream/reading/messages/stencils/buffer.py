"""Messages as one buffer, with the places of their quotes, and the stencils' fit to them."""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from cuped_stream import limits
from cuped_stream.common.arrays import Bools, Hashes, Ints
from cuped_stream.reading.columns.slices import words_from
from cuped_stream.reading.messages.arrays import bounds_of
from cuped_stream.reading.messages.stencils.stencil import LONGEST_MESSAGE, Stencil

_QUOTE, _BACKSLASH, _SPACE = b'"\\ '
# Fixed text is looked for before it is known to fit, and so may be read outside the messages.
_MARGIN = b"~" * (LONGEST_MESSAGE + 16)


class Hole(NamedTuple):
    """Where one of a stencil's values stands in each message."""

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
    """A batch's bytes between two margins, indexed by their quotes."""

    def __init__(self, messages: "pa.Array") -> None:
        data, bounds = messages.buffers()[2], bounds_of(messages).astype(np.intp)
        self.data = b"".join((_MARGIN, memoryview(data or b"")[bounds[0] : bounds[-1]], _MARGIN))
        self.bounds = bounds + (len(_MARGIN) - bounds[0])
        self.bytes = np.frombuffer(self.data, np.uint8)
        is_quote = self.bytes == _QUOTE
        self._quotes = np.flatnonzero(is_quote)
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
        places = self._literal_starts(stencil, rows)
        fits = (
            np.full(len(rows), True) if self._controls is None else self._controls[rows] == stencil.controls
        )
        differences = np.zeros(len(rows), np.uint64)
        holes = []
        for literal, starts, next_starts in zip_longest(stencil.literals, places, places[1:]):
            expected, ends = literal.words, starts + len(literal.text)
            # The words that end with the literal, and one more, with which the hole after it begins.
            found = words_from(self.data, ends - 8 * len(expected), len(expected) + 1)
            for index, (mask, value) in enumerate(expected):
                difference = found[:, index] ^ value
                differences |= difference & mask if index == 0 else difference  # only the first is padded
            if next_starts is not None:
                fits &= ends <= next_starts
                holes.append(Hole(ends, next_starts, found[:, -1]))
        return Fit(rows, holes).where(fits & (differences == 0))

    def _literal_starts(self, stencil: Stencil, rows: Ints) -> list[Ints]:
        """Where each literal would start: the outer two by a message's bounds, the others by its quotes."""
        _, *inner, last = stencil.literals
        first_quotes = self._first_quotes.take(rows)
        starts = [self.bounds.take(rows)]
        for literal in inner:
            # This is `_quotes[first_quotes + quotes_before]`, without an array for the sum.
            quote_offsets = self._quotes[literal.quotes_before :].take(first_quotes)
            starts.append(quote_offsets - literal.text.index(_QUOTE))  # `cut_stencil` saw that it has one
        return [*starts, self.bounds[1:].take(rows) - len(last.text)]

    def _find_first_quotes(self, is_quote: Bools) -> Ints:
        """For each bound, how many quotes come before it. Mostly all messages have the same number."""
        per_message, left_over = divmod(len(self._quotes), len(self.bounds) - 1)
        if per_message and not left_over:
            firsts, lasts = self._quotes[::per_message], self._quotes[per_message - 1 :: per_message]
            if (firsts >= self.bounds[:-1]).all() and (lasts < self.bounds[1:]).all():
                return np.arange(0, len(self._quotes) + 1, per_message)
        # Counting in bytes is quick, and the total shows whether one of them overflowed.
        counts = np.add.reduceat(is_quote.view(np.uint8), self.bounds[:-1], dtype=np.uint8)
        firsts = np.concatenate([[0], np.where(np.diff(self.bounds) > 0, counts, 0).cumsum(dtype=np.intp)])
        if firsts[-1] == len(self._quotes):
            return firsts
        return np.asarray(self._quotes.searchsorted(self.bounds))

    def _count(self, marked: Bools) -> Ints:
        """How many of the marked bytes each message has."""
        counts: Ints = np.diff(np.flatnonzero(marked).searchsorted(self.bounds))
        return counts


def _is_utf8(messages: "pa.Array") -> bool:
    try:
        messages.cast(pa.string())
    except pa.ArrowInvalid:
        return False
    return True
