"""Where delimited text's rows begin and end, given that a quoted cell may hold line breaks."""

import csv
import re
from collections.abc import Iterator

import numpy as np

from cuped_stream import limits
from cuped_stream.common.arrays import Ints
from cuped_stream.reading.files.lines import Chunk
from cuped_stream.reading.files.raw_table import Record

_QUOTE, _LINE_FEED = ord('"'), ord("\n")


class Unclosed(list[str]):
    """The cells of a line with a quote that never closes."""


def whole_rows(chunks: Iterator[Chunk], delimiter: str) -> Iterator[tuple[Chunk, bool]]:
    """Chunks that end between rows, each with whether its quotes are all as RFC 4180 has them."""
    rest = None
    for chunk in chunks:
        if rest:
            chunk = rest.followed_by(chunk)
            rest = None
        if b'"' not in chunk.data:
            yield chunk, True
            continue
        edges = _regular_quotes(chunk.data, delimiter)
        end = _last_row_end(chunk.data, _quoted_spans(chunk.data, delimiter) if edges is None else edges)
        if len(chunk.data) - end > limits.LINE_BYTES:
            yield chunk, False
            continue
        if end < len(chunk.data):
            chunk, rest = chunk.split(end)
        if end:
            yield chunk, edges is not None
    if rest:
        yield rest, False


def _regular_quotes(data: bytes, delimiter: str) -> Ints | None:
    """Where the quotes are, if they take turns to open and close whole cells."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == _QUOTE)
    may_adjoin = np.zeros(256, dtype=bool)
    may_adjoin[[_QUOTE, _LINE_FEED, ord(delimiter)]] = True
    # Before the first byte comes, by wrapping around, the line feed that ends every chunk.
    is_regular = may_adjoin[codes[quotes[::2] - 1]].all() and may_adjoin[codes[quotes[1::2] + 1]].all()
    return quotes if is_regular else None


def _quoted_spans(data: bytes, delimiter: str) -> Ints:
    """Where quoted cells open and close, when a quote inside an unquoted cell is just a character."""
    cell = rb'(?<![^%s\n]) *+"(?:[^"]++|"")*+("?)' % re.escape(delimiter.encode())
    edges = (edge for match in re.finditer(cell, data) for edge in (match.start(), match.start(1)))
    return np.fromiter(edges, np.int64)


def _last_row_end(data: bytes, edges: Ints) -> int:
    """The place after the last line feed outside quotes, or 0. `edges` open and close quotes in turn."""
    end = len(data) - 1
    while end >= 0:
        passed = int(np.searchsorted(edges, end, side="right"))
        if passed % 2 == 0:
            break
        end = data.rfind(b"\n", 0, edges[passed - 1])
    return end + 1


def parse_records(chunk: Chunk, delimiter: str, width: int | None = None) -> Iterator[Record]:
    """Every row, forgivingly. A stray quote spoils its own line, and swallows none after it."""
    csv.field_size_limit(max(csv.field_size_limit(), 4 * limits.LINE_BYTES))
    *lines, _ = chunk.data.decode().split("\n")
    if delimiter == " ":
        lines = [line.strip(" ") for line in lines]
    lines = [f"{line}\n" for line in lines]
    if max(map(len, lines), default=0) > limits.COLUMNS:
        lines = [_without_countless_cells(line, delimiter) for line in lines]
    # The extra line shows whether the last row's quotes closed.
    reader = csv.reader([*lines, "\n"], delimiter=delimiter, skipinitialspace=True)
    start = 0
    for cells in reader:
        end = reader.line_num
        # A row of several lines is believed only if its quotes close, its width fits and it parses strictly.
        if end == start + 1 or (
            end <= len(lines) and width in (None, len(cells)) and _is_strict(lines[start:end], delimiter)
        ):
            if cells:
                yield chunk.first_line + start, cells
        else:
            for number, line in enumerate(lines[start:end], chunk.first_line + start):
                alone = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                if alone:
                    yield number, Unclosed(alone) if alone[-1].endswith("\n") else alone
        start = end


def _without_countless_cells(line: str, delimiter: str) -> str:
    """Such a row is refused anyway, and millions of cells would fill the memory."""
    if line.count(delimiter) <= limits.COLUMNS:
        return line
    sign = re.escape(delimiter)
    cell = rf'(?> *"(?:[^"]++|"")*+"?|)[^{sign}]*+{sign}'
    match = re.match(rf"(?:{cell}){{{limits.COLUMNS + 1}}}", line)
    return f"{match[0]}\n" if match else line


def _is_strict(lines: list[str], delimiter: str) -> bool:
    try:
        next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        return False
    return True
