"""The ways to read a file: as batches to fold, as messages to send, or as batches with their messages."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import TypeVar

import pyarrow as pa

from cuped_stream.common.arrays import Ints
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files.ahead import ahead
from cuped_stream.reading.files.as_json import as_json
from cuped_stream.reading.files.formats import read_parts
from cuped_stream.reading.files.json_text import Messages
from cuped_stream.reading.files.json_times import JsonTimes
from cuped_stream.reading.files.peeking import columns_of
from cuped_stream.reading.files.raw_table import Cells, RawTable
from cuped_stream.reading.files.request import FileOptions, Request
from cuped_stream.reading.messages.decoder import text_decoder
from cuped_stream.reading.tables import batches_of

T = TypeVar("T")
OnProgress = Callable[[int], None] | None
OnNote = Callable[[str], None] | None
MessagesOf = Callable[[Ints], list[bytes]]
"""Gives some rows of a batch as JSON objects."""


def read_batches(
    path: str, fields: Fields, options: FileOptions, on_progress: OnProgress = None, on_note: OnNote = None
) -> Iterator[Batch]:
    """The wanted fields of a file, or of standard input if the path is "-".

    `on_progress` gets the bytes consumed so far, and `on_note` what the user should be told.
    Both are called on the caller's thread.
    """
    request = Request(path, fields, options, every_column=False)
    return (batch for batch, _ in _read(request, _converter(request, fields), on_progress, on_note))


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
    return _read(request, _converter(request, fields), on_progress, on_note)


def read_messages(
    path: str, fields: Fields, options: FileOptions, on_progress: OnProgress = None, on_note: OnNote = None
) -> Iterator[list[bytes]]:
    """The same rows as JSON objects with all their columns. JSON passes through, but for its dates."""
    request = Request(path, fields, options, every_column=True)
    decoder, times = text_decoder(Fields(times=fields.times)), JsonTimes(request)

    def convert(part: RawTable | Messages) -> list[bytes]:
        if isinstance(part, RawTable):
            return as_json(part, _batch_of(part, fields), fields)
        if fields.times:
            times.respell(part, decoder.decode(pa.array(part.texts, pa.binary())))
        return part.texts

    return _read(request, convert, on_progress, on_note)


def _converter(request: Request, fields: Fields) -> Callable[[RawTable | Messages], tuple[Batch, MessagesOf]]:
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

    return convert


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


def _batch_of(raw: RawTable, fields: Fields) -> Batch:
    return Batch(raw.size, next(batches_of(raw.columns, fields.paths)).columns, raw.unreadable, raw.locate)


def _read(
    request: Request, convert: Callable[[RawTable | Messages], T], on_progress: OnProgress, on_note: OnNote
) -> Iterator[T]:
    def parts() -> Generator[tuple[RawTable | Messages, int], None, None]:
        with closing(read_parts(request)) as found:
            for part in found:
                yield part, request.consumed

    def report(consumed: int) -> None:
        while on_note and request.notes:
            on_note(request.notes.popleft())
        if on_progress:
            on_progress(consumed)

    with closing(ahead(parts())) as found:
        for part, consumed in found:
            report(consumed)
            try:
                converted = convert(part)
            except OverflowError:
                raise request.error("a nested date is beyond the year 9999. Export it as null.") from None
            yield converted
    report(request.consumed)
