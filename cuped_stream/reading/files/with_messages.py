"""Reading a file as batches, any of whose rows can then be had as whole messages."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import pyarrow as pa

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files.as_json import as_json
from cuped_stream.reading.files.json_text import Messages
from cuped_stream.reading.files.json_times import JsonTimes
from cuped_stream.reading.files.peeking import columns_of
from cuped_stream.reading.files.raw_table import Cells, RawTable
from cuped_stream.reading.files.reader import OnNote, OnProgress, _batch_of, _read
from cuped_stream.reading.files.request import FileOptions, Request
from cuped_stream.reading.messages.decoder import text_decoder

MessagesOf = Callable[[Ints], list[bytes]]
"""Gives some rows of a batch as JSON objects."""


def read_with_messages(
    path: str,
    fields: Fields,
    options: FileOptions,
    on_progress: OnProgress = None,
    on_note: OnNote = None,
    *,
    choose: Callable[[list[str]], list[str]] | None = None,
) -> Iterator[tuple[Batch, MessagesOf]]:
    """As `read_batches`. A table's further columns take time, so `choose` may pick among their names."""
    request = Request(path, fields, options, every_column=True)
    if choose and (columns := columns_of(path, fields, options)) is not None:
        names = [name for name in columns if name not in fields.paths]
        # A nested column's name says nothing of its fields.
        chosen = {*choose(names), *(name for name in names if columns[name])}
        request = Request(path, replace(fields, labels=fields.labels | chosen), options, every_column=False)
    decoder, times = text_decoder(fields), JsonTimes(request)

    def convert(part: RawTable | Messages) -> tuple[Batch, MessagesOf]:
        if isinstance(part, RawTable):
            return _batch_of(part, fields), partial(_messages_of_table, part, fields)
        texts, lines = part
        batch = decoder.decode(pa.array(texts, pa.binary()))
        if times.respell(part, batch):
            batch = decoder.decode(pa.array(texts, pa.binary()))
        batch = replace(batch, locate=lambda row: request.line(lines[row]))
        return batch, lambda rows: [texts[row] for row in rows.tolist()]

    return _read(request, convert, on_progress, on_note)


def _messages_of_table(raw: RawTable, fields: Fields, rows: Ints) -> list[bytes]:
    columns: dict[str, Cells] = {
        name: [cells[row] for row in rows.tolist()] if isinstance(cells, list) else cells.take(rows)
        for name, cells in raw.columns.items()
    }
    some = RawTable(len(rows), columns, raw.locate)
    try:
        return as_json(some, _batch_of(some, fields), fields)
    except (OverflowError, ValueError, pa.ArrowException):  # in a column that the config does not read
        return [b"{}"] * len(rows)
