"""Telling a file's format from its content. Its name only breaks a tie."""

import re
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack
from itertools import chain

from cuped_stream.reading.files.delimited import read_delimited
from cuped_stream.reading.files.json_text import Messages, read_lines, read_values
from cuped_stream.reading.files.lines import text_blocks
from cuped_stream.reading.files.raw_table import RawTable
from cuped_stream.reading.files.request import Request
from cuped_stream.reading.files.source import open_source
from cuped_stream.reading.messages.snowplow import is_enriched

_BINARY_MARKS = {b"PAR1\x15": "parquet", b"PAR1\x19": "parquet", b"PK\x03\x04": "xlsx", b"Obj\x01": "avro"}
_FOREIGN_MARKS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel workbook",
    b"%PDF-": "a PDF document",
    b"ARROW1": "an Arrow file",
    b"SQLite format": "a SQLite database",
    b"<!DOCTYPE": "a web page",
    b"<!doctype": "a web page",
    b"<html": "a web page",
    b"<?xml": "an XML document",
}
_TEXT_READERS: dict[str, Callable[[Iterator[bytes], Request], Iterator[RawTable | Messages]]] = {
    "csv": read_delimited,
    "jsonl": read_lines,
    "json": read_values,
}
_SNIFFED_BYTES = 65_536


def read_parts(request: Request) -> Generator[RawTable | Messages, None, None]:
    try:
        with ExitStack() as stack:
            yield from _read(request, stack)
    except OSError as error:
        advice = "Name the files in it." if isinstance(error, IsADirectoryError) else "Check the path."
        raise request.error(f"cannot read it: {error.strerror or error}. {advice}") from None


def _read(request: Request, stack: ExitStack) -> Iterator[RawTable | Messages]:
    source = open_source(request, stack)
    kind = request.options.format or _marked(source.head, _BINARY_MARKS)
    # These libraries are slow to import.
    if kind == "parquet":
        from cuped_stream.reading.files.parquet import read_parquet

        return read_parquet(source.as_file(stack), request)
    if kind == "xlsx":
        from cuped_stream.reading.files.workbook import read_workbook

        return read_workbook(source.as_file(stack), request)
    if kind == "avro":
        from cuped_stream.reading.files.avro import read_avro

        return read_avro(source, request)
    if not kind and (foreign := _marked(source.head, _FOREIGN_MARKS)):
        raise request.error(f"this is {foreign}. Save the rows as CSV, JSON Lines, Parquet or xlsx.")
    blocks = text_blocks(source, request)
    first = next(blocks, b"")
    read_text = _TEXT_READERS[kind or _text_format(first[:_SNIFFED_BYTES], request)]
    return read_text(chain([first], blocks), request)


def _marked(head: bytes, marks: dict[bytes, str]) -> str | None:
    return next((meaning for mark, meaning in marks.items() if head.startswith(mark)), None)


def _text_format(head: bytes, request: Request) -> str:
    first_line = next((line for line in head.split(b"\n") if line.strip()), b"")
    if is_enriched(first_line):
        return "jsonl"  # one message on each line
    lines = [line.strip() for line in head.split(b"\n") if line.strip()]
    objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in lines)
    is_array = re.match(rb"\s*\[\s*(?:\{|\]|$)", head) and not (lines[0].endswith(b"]") and objects)
    is_indented = first_line.strip() == b"{" and 2 * objects < len(lines)
    if is_array or is_indented:
        return "json"
    is_named_json = re.search(r"\.(jsonl?|ndjson)(\.\w+)?$", request.path, re.IGNORECASE)
    if 2 * objects > len(lines) or re.match(rb'\s*\{\s*"', head) or (is_named_json and objects):
        return "jsonl"
    if len(re.findall(rb"[\0-\x08]", head)) > len(head) / 50 and b"\0" in head:
        raise request.error(
            "this is not text. Save the rows as CSV, JSON Lines, Parquet or xlsx, or name the --format."
        )
    return "csv"
