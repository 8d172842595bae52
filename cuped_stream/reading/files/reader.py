"""The two ways to read a file: as batches to fold, or as messages to send."""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import replace
from typing import TypeVar

import pyarrow as pa

from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.files.ahead import ahead
from cuped_stream.reading.files.as_json import as_json
from cuped_stream.reading.files.formats import read_parts
from cuped_stream.reading.files.json_text import Messages
from cuped_stream.reading.files.json_times import JsonTimes
from cuped_stream.reading.files.raw_table import RawTable
from cuped_stream.reading.files.request import FileOptions, Request
from cuped_stream.reading.messages.decoder import text_decoder
from cuped_stream.reading.tables import batches_of

T = TypeVar("T")
OnProgress = Callable[[int], None] | None
OnNote = Callable[[str], None] | None


def read_batches(
    path: str, fields: Fields, options: FileOptions, on_progress: OnProgress = None, on_note: OnNote = None
) -> Iterator[Batch]:
    """The wanted fields of a file, or of standard input if the path is "-".

    `on_progress` gets the bytes consumed so far, and `on_note` what the user should be told.
    Both are called on the caller's thread.
    """
    request = Request(path, fields, options, every_column=False)
    decoder, times = text_decoder(fields), JsonTimes(request)

    def convert(part: RawTable | Messages) -> Batch:
        if isinstance(part, RawTable):
            return _batch_of(part, fields)
        lines = part.lines
        batch = decoder.decode(pa.array(part.texts, pa.binary()))
        if times.respell(part, batch):
            batch = decoder.decode(pa.array(part.texts, pa.binary()))
        return replace(batch, locate=lambda row: request.line(lines[row]))

    return _read(request, convert, on_progress, on_note)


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
