"""CSV and its kin. Arrow parses regular chunks, and Python's csv module those with anything odd."""

import re
from collections.abc import Iterator, Sequence
from functools import cache
from itertools import chain, pairwise

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from cuped_stream import limits
from cuped_stream.reading.files.conventions import ABSENT_SPELLINGS, Conventions
from cuped_stream.reading.files.header import choose_columns
from cuped_stream.reading.files.layout import SAMPLE_ROWS, Layout, find_layout
from cuped_stream.reading.files.lines import Chunk, as_utf8, line_chunks
from cuped_stream.reading.files.quoting import Unclosed, parse_records, whole_rows
from cuped_stream.reading.files.raw_table import TOTAL_WORDS, Cells, RawTable, data_records, drop_totals
from cuped_stream.reading.files.request import Request

_ENCODED = pa.dictionary(pa.int32(), pa.string())


def read_delimited(blocks: Iterator[bytes], request: Request) -> Iterator[RawTable]:
    chunks = as_utf8(line_chunks(blocks, request), request)
    first = next((chunk for chunk in chunks if not chunk.data.isspace()), None)
    if first is None:
        return
    if first.line_count < SAMPLE_ROWS and (second := next(chunks, None)):
        first = first.followed_by(second)
    layout, first = find_layout(first, request)
    parser = _Parser(layout, request)
    filled = (
        (chunk, is_regular)
        for chunk, is_regular in whole_rows(chain([first], chunks), layout.delimiter)
        if chunk.data and not chunk.data.isspace()
    )
    for current, following in pairwise(chain(filled, [None])):
        assert current is not None
        chunk, is_regular = current
        raw = parser.parse(chunk, is_regular, is_last=following is None)
        if raw.size:
            yield raw


class _Parser:
    def __init__(self, layout: Layout, request: Request) -> None:
        self._layout, self._request = layout, request
        chosen = choose_columns(layout.header, request, request.line(layout.header_line))
        self._chosen = {name: index for name, index in chosen.items() if index < layout.width}
        self._conventions = Conventions(request, layout.delimiter)
        self._repetitive: set[str] | None = None

    def parse(self, chunk: Chunk, is_regular: bool, is_last: bool) -> RawTable:
        raw = None
        if is_regular and self._layout.delimiter != " " and not (is_last and _may_end_in_totals(chunk.data)):
            raw = self._parse_regular(chunk)
        raw = raw or self._parse_forgivingly(chunk, is_last)
        if self._repetitive is None:
            self._repetitive = self._conventions.repetitive_labels(raw)
        return self._conventions.apply(raw)

    def _parse_regular(self, chunk: Chunk) -> RawTable | None:
        types = dict.fromkeys(self._chosen, pa.string()) | dict.fromkeys(self._repetitive or (), _ENCODED)
        numbers = dict.fromkeys(self._conventions.plain_numbers(), pa.float64())
        table = self._read(chunk, types | numbers) if numbers else None
        # A repeated header would have failed as a number.
        if table is None and not self._may_repeat_header(chunk):
            table = self._read(chunk, types)
        if table is None:
            return None
        columns = {name: table[str(index)].combine_chunks() for name, index in self._chosen.items()}
        if _may_hold_empty_row(columns):
            return None
        return RawTable(table.num_rows, columns, _Locator(chunk, table.num_rows, self._layout, self._request))

    def _read(self, chunk: Chunk, types: dict[str, "pa.DataType"]) -> "pa.Table | None":
        by_index: dict[str, pa.DataType] = {}
        for name, index in self._chosen.items():
            by_index[str(index)] = pa.string() if str(index) in by_index else types[name]
        try:
            return pyarrow.csv.read_csv(
                pa.BufferReader(chunk.data),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(self._layout.width))), block_size=limits.MIB
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._layout.delimiter, newlines_in_values=b'"' in chunk.data
                ),
                pyarrow.csv.ConvertOptions(
                    column_types=by_index,
                    include_columns=list(by_index),
                    null_values=ABSENT_SPELLINGS,
                    check_utf8=False,
                ),
            )
        except pa.ArrowInvalid:
            return None

    def _may_repeat_header(self, chunk: Chunk) -> bool:
        last_name = self._layout.header[-1].encode()
        longest_name = max(self._layout.header, key=len).encode()
        return last_name in chunk.data and longest_name in chunk.data

    def _parse_forgivingly(self, chunk: Chunk, is_last: bool) -> RawTable:
        delimiter, header, width = self._layout.delimiter, self._layout.header, self._layout.width
        records = data_records(
            parse_records(chunk, delimiter, width), header, self._request.line, self._request
        )
        if is_last:
            drop_totals(records, self._request.line, self._request)
        lines = [line for line, _ in records]
        raw = RawTable(len(records), {}, lambda row: self._request.line(lines[row]))
        for row, (_, cells) in enumerate(records):
            if reason := _fault_of(cells, width):
                raw.unreadable[row] = reason
                raw.originals[row] = delimiter.join(cells)
        rows = [None if row in raw.unreadable else cells for row, (_, cells) in enumerate(records)]
        for name, index in self._chosen.items():
            column = [None if cells is None else cells[index] for cells in rows]
            raw.columns[name] = pa.array(column, pa.string())
        return raw


class _Locator:
    """The place of a regular chunk's row. Only blank lines or quoted line breaks take a second parse."""

    def __init__(self, chunk: Chunk, size: int, layout: Layout, request: Request) -> None:
        self._request, self._first = request, chunk.first_line
        self._lines = None
        if size != chunk.line_count:
            self._lines = cache(lambda: [line for line, _ in parse_records(chunk, layout.delimiter)])

    def __call__(self, row: int) -> str:
        return self._request.line(self._lines()[row] if self._lines else self._first + row)


def _fault_of(cells: Sequence[str], width: int) -> str | None:
    if isinstance(cells, Unclosed):
        return "unclosed_quote"
    return "wrong_cell_count" if len(cells) != width else None


def _may_end_in_totals(data: bytes) -> bool:
    last_line = data.rstrip(b' \t\n,;|"').rpartition(b"\n")[2].decode()
    return re.match(rf"\W*(?:{TOTAL_WORDS})", last_line, re.IGNORECASE) is not None


def _may_hold_empty_row(columns: dict[str, Cells]) -> bool:
    """Whether some row is empty in all these columns. Numbers go first, as they are the quickest to check."""
    empty = True
    for cells in sorted(columns.values(), key=lambda cells: not isinstance(cells, pa.DoubleArray)):
        empty = pc.and_(empty, _is_empty(cells))
        if not pc.any(empty).as_py():
            return False
    return True


def _is_empty(cells: "pa.Array") -> "pa.Array":
    if isinstance(cells, pa.DictionaryArray):
        return _is_empty(cells.dictionary).take(cells.indices)
    return (
        cells.is_null() if isinstance(cells, pa.DoubleArray) else pc.equal(pc.utf8_trim_whitespace(cells), "")
    )
