"""Sharing a batch out among stencils, and what they leave to the general decoder."""

from collections import defaultdict

import numpy as np
import pyarrow as pa

from cuped_stream.common.arrays import Bools, Floats, Ints
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import Part, interleave
from cuped_stream.reading.columns.slices import from_numpy, sliced, with_nulls
from cuped_stream.reading.messages.json_decoder import JsonDecoder
from cuped_stream.reading.messages.stencils.bare import read_bare
from cuped_stream.reading.messages.stencils.buffer import Fit, MessageBuffer
from cuped_stream.reading.messages.stencils.stencil import Stencil, cut_stencil

_STENCILS_FOR_A_COUNT = 6
_COUNTS_KEPT = 64
_MISSES_IN_A_BATCH = 3
# Cutting a stencil costs as much as decoding this many times the rows that make trying one worthwhile.
_CUTTING_COST = 4
# A stencil pays for every value, and the general decoder mostly for those that are wanted.
_BYTES_FOR_A_FIELD = 64


class StencilDecoder:
    """Decodes JSON messages that share a layout all at once, and the others one at a time."""

    def __init__(self, fields: Fields, fewest_rows: int = 256) -> None:
        """For fewer rows of one kind than `fewest_rows`, a stencil costs more than it saves."""
        self._fields, self._fewest_rows = fields, fewest_rows
        self._general = JsonDecoder(fields.paths)
        self._stencils: defaultdict[int, list[Stencil]] = defaultdict(list)
        """Those that were cut so far, by their number of quotes."""
        self._misses = 0
        self._widest = _BYTES_FOR_A_FIELD * max(len(fields.paths), 4)

    def decode(self, messages: "pa.Array") -> Batch:
        """One row for each element of an Arrow binary array, readable or not."""
        if len(messages) < self._fewest_rows or messages.total_values_length > len(messages) * self._widest:
            return self._general.decode(messages)
        if len(self._stencils) > _COUNTS_KEPT:
            self._stencils.clear()
        buffer = MessageBuffer(messages)
        self._misses = 0
        is_left = np.ones(len(messages), bool)
        parts: list[Part] = []
        for quotes in np.flatnonzero(np.bincount(buffer.quote_counts) >= self._fewest_rows).tolist():
            if quotes:
                parts += self._decode_alike(buffer, quotes, is_left)
        if not parts:
            return self._general.decode(messages)
        unreadable = {}
        if len(left := np.flatnonzero(is_left)):
            rest = self._general.decode(messages.take(from_numpy(left)))
            parts.append(Part(left, rest.columns))
            unreadable = {int(left[row]): reason for row, reason in rest.unreadable.items()}
        return Batch(len(messages), interleave(parts, self._fields.paths, len(messages)), unreadable)

    def _decode_alike(self, buffer: MessageBuffer, quotes: int, is_left: Bools) -> list[Part]:
        """Try stencils on the messages with that many quotes, and clear `is_left` for those that fit one."""
        known, parts = self._stencils[quotes], []
        untried = known.copy()
        rows: Ints = np.flatnonzero(buffer.quote_counts == quotes)
        while len(rows) >= self._fewest_rows:
            if not untried:
                is_worthwhile = len(rows) >= _CUTTING_COST * self._fewest_rows or not known
                if self._misses >= _MISSES_IN_A_BATCH or not is_worthwhile:
                    break
                # After each miss, the sample is taken from further on.
                sample = buffer.message(rows[len(rows) * self._misses // _MISSES_IN_A_BATCH])
                cut = cut_stencil(sample, self._fields.paths)
                if cut is None or cut in known:
                    self._misses += 1
                    continue
                known.append(cut)
                untried.append(cut)
                del known[:-_STENCILS_FOR_A_COUNT]  # only the newest are kept
            stencil = untried.pop(0)
            part = self._read(buffer, stencil, buffer.fit(stencil, rows))
            if len(part.rows) < self._fewest_rows and not untried:
                self._misses += 1
            if len(part.rows):
                parts.append(part)
                is_left[part.rows] = False
                rows = rows[is_left[rows]]
        return parts

    def _read(self, buffer: MessageBuffer, stencil: Stencil, fit: Fit) -> Part:
        """The wanted columns of the messages that fit, but for those with an invalid bare value."""
        if not len(fit.rows):
            return Part(fit.rows, {})
        name_holes = {hole for path, hole in stencil.holes.items() if path in self._fields.labels}
        is_valid = np.ones(len(fit.rows), bool)
        numbers: dict[int, Floats] = {}
        for hole in np.flatnonzero(stencil.is_bare).tolist():
            bare = read_bare(buffer, fit.holes[hole], as_name=hole in name_holes)
            numbers[hole] = bare.numbers
            is_valid &= bare.is_valid
        if not is_valid.all():
            fit = fit.where(is_valid)
            numbers = {hole: values[is_valid] for hole, values in numbers.items()}
        columns = {}
        for path, hole in stencil.holes.items():
            if hole in numbers and hole not in name_holes:
                array = from_numpy(numbers[hole])
            else:
                array = sliced(buffer.data, fit.holes[hole].starts, fit.holes[hole].ends, pa.string())
            columns[path] = Column(with_nulls(array, np.isnan(numbers[hole])) if hole in numbers else array)
        return Part(fit.rows, columns)
