"""How a delimited file is laid out: its delimiter, its header and the width of its rows."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.reading.files.header import Likeness, best_header
from cuped_stream.reading.files.lines import Chunk
from cuped_stream.reading.files.quoting import parse_records
from cuped_stream.reading.files.raw_table import Record, is_blank, note_title
from cuped_stream.reading.files.request import Request

SAMPLE_ROWS = 3 * limits.TITLE_ROWS
_DELIMITERS = ",;\t|"
_SAMPLE_BYTES = 262_144


class Layout(NamedTuple):
    delimiter: str
    header: Sequence[str]
    header_line: int
    width: int
    """The cells in a row of data. A delimiter at the end of each row makes it differ from the header's."""


def find_layout(chunk: Chunk, request: Request) -> tuple[Layout, Chunk]:
    """The layout, and what the chunk holds below the header. The chunk must not be blank."""
    delimiter = request.options.delimiter
    if hint := re.match(rb'"?sep=([\t -!#-~])"?[,;\t]*\n', chunk.data, re.IGNORECASE):  # Excel's own
        delimiter = delimiter or hint[1].decode()
        _, chunk = chunk.split(hint.end())
    sample = _sample(chunk)
    delimiter = delimiter or _likeliest_delimiter(sample, request)
    records = _first_records(sample, delimiter)
    if not records:
        raise request.error("it has no header and no rows. Export it again.")
    _, index = best_header([cells for _, cells in records], request.fields.paths)
    line, header = records[index]
    note_title(index, request.line(line), request)
    width = _width(header, [cells for _, cells in records[index + 1 :]])
    last_header_line = line + sum(cell.count("\n") for cell in header)
    return Layout(delimiter, header, line, width), _below(chunk, last_header_line)


def _below(chunk: Chunk, line: int) -> Chunk:
    lines_above = min(line - chunk.first_line + 1, chunk.line_count)
    *_, rest = chunk.data.split(b"\n", lines_above)
    _, below = chunk.split(len(chunk.data) - len(rest))
    return below


def _sample(chunk: Chunk) -> Chunk:
    leading_blanks = len(chunk.data) - len(chunk.data.lstrip())
    end = chunk.data.find(b"\n", leading_blanks + _SAMPLE_BYTES)
    if end < 0:
        return chunk
    sample, _ = chunk.split(end + 1)
    return sample


def _first_records(sample: Chunk, delimiter: str) -> list[Record]:
    filled = ((line, cells) for line, cells in parse_records(sample, delimiter) if not is_blank(cells))
    return list(islice(filled, SAMPLE_ROWS))


def _likeliest_delimiter(sample: Chunk, request: Request) -> str:
    def score(delimiter: str) -> Likeness:
        if delimiter.encode() not in sample.data and delimiter != ",":
            return Likeness()
        rows = [cells for _, cells in _first_records(sample, delimiter)]
        likeness, _ = best_header(rows, request.fields.paths)
        return likeness

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    # Text is full of spaces, so they separate columns only where nothing else does.
    if not any(likeness.is_table for likeness in scores.values()):
        scores[" "] = score(" ")
    return max(scores, key=scores.__getitem__)


def _width(header: Sequence[str], rows: list[Sequence[str]]) -> int:
    """The header's width, unless nearly all rows share another and the cells that differ are blank."""
    if not rows:
        return len(header)
    usual, count = Counter(map(len, rows)).most_common(1)[0]
    surplus = [header[usual:], *(row[len(header) :] for row in rows if len(row) == usual)]
    return usual if count > 0.9 * len(rows) and all(map(is_blank, surplus)) else len(header)
