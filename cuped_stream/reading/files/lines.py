"""Bytes in any encoding into chunks of whole UTF-8 lines, each ended by a line feed."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from cuped_stream import limits
from cuped_stream.common.charsets import decode_as, likely_code_page, marked_encoding
from cuped_stream.reading.files.request import Request
from cuped_stream.reading.files.source import Source

_MOST_LINES = 200_000


class Chunk(NamedTuple):
    data: bytes
    first_line: int
    line_count: int

    def split(self, offset: int) -> tuple["Chunk", "Chunk"]:
        after = self.data.count(b"\n", offset)
        before = self.line_count - after
        return (
            Chunk(self.data[:offset], self.first_line, before),
            Chunk(self.data[offset:], self.first_line + before, after),
        )

    def followed_by(self, other: "Chunk") -> "Chunk":
        return Chunk(self.data + other.data, self.first_line, self.line_count + other.line_count)


def text_blocks(source: Source, request: Request) -> Iterator[bytes]:
    """The file in UTF-8 where its encoding is marked or given, else as it is, with one kind of line end."""
    encoding = marked_encoding(source.head) or request.options.encoding
    is_utf8 = encoding is None or codecs.lookup(encoding).name == "utf-8"
    blocks = source.blocks() if is_utf8 else _transcoded(source, encoding or "", request)
    skipped = codecs.BOM_UTF8
    for block in blocks:
        is_amid_line_end = block.endswith(b"\r")
        block = block.removeprefix(skipped)
        skipped = b"\n" if is_amid_line_end else b""
        yield block.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in block else block


def _transcoded(source: Source, encoding: str, request: Request) -> Iterator[bytes]:
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    try:
        for block in source.blocks():
            text = decoder.decode(block)
            line += text.count("\n")
            yield text.encode()
        yield decoder.decode(b"", final=True).encode()
    except UnicodeError as error:
        if isinstance(error, UnicodeDecodeError):
            line += error.object[: error.start].count(b"\n")
        raise request.error(
            f"this is not {encoding} text. Name the right one with --encoding, or save the file as UTF-8.",
            request.line(line),
        ) from None


def line_chunks(blocks: Iterator[bytes], request: Request) -> Iterator[Chunk]:
    line, rest = 1, b""
    for block, following in pairwise(chain(filter(None, blocks), [b""])):
        if not following:
            block = block.removesuffix(b"\x1a").removesuffix(b"\n") + b"\n"  # DOS ends a file with Ctrl-Z
        end = block.rfind(b"\n") + 1
        if len(rest) + (block.find(b"\n") if end else len(block)) > limits.LINE_BYTES:
            raise request.error(
                f"the line is longer than the limit of {limits.LINE_BYTES // limits.MIB} MiB. "
                "Put each row on a line of its own.",
                request.line(line),
            )
        if end:
            for chunk in _bounded(b"".join((rest, memoryview(block)[:end])), line):
                line += chunk.line_count
                yield chunk
        rest = block[end:] if end else rest + block


def _bounded(data: bytes, line: int) -> Iterator[Chunk]:
    """The lines in chunks of even size. Short lines would otherwise make a batch of millions of rows."""
    is_end = np.frombuffer(data, np.uint8) == ord("\n")
    count = int(np.count_nonzero(is_end))
    chunk_count = ceil(count / _MOST_LINES)
    step = ceil(count / chunk_count)
    # After every `step` lines, but not after the last.
    cuts = (np.flatnonzero(is_end)[step - 1 : -1 : step] + 1).tolist() if step < count else []
    for index, (start, end) in enumerate(zip([0, *cuts], [*cuts, len(data)], strict=True)):
        yield Chunk(data[start:end], line + index * step, min(step, count - index * step))


def first_non_utf8(chunk: Chunk) -> tuple[int, int] | None:
    """The offset and the line of the first byte that is not UTF-8."""
    try:
        if not chunk.data.isascii():
            chunk.data.decode()
    except UnicodeDecodeError as error:
        return error.start, chunk.first_line + chunk.data.count(b"\n", 0, error.start)
    return None


def as_utf8(chunks: Iterator[Chunk], request: Request) -> Iterator[Chunk]:
    """Read what is not UTF-8 under a guessed code page, and say so."""
    code_page = None
    for chunk in chunks:
        if fault := first_non_utf8(chunk):
            offset, line = fault
            if request.options.encoding:
                raise request.error("this is not UTF-8 text. Correct or drop --encoding.", request.line(line))
            start = max(chunk.data.rfind(b"\n", 0, offset), offset - 100, 0)
            code_page = code_page or likely_code_page(chunk.data[start:])
            words = re.findall(r"\w*[^\0-\x7f]\w*", decode_as(chunk.data[start : offset + 40], code_page))
            request.note(
                "encoding",
                f"this is not UTF-8, so it is read as {code_page}, which gives {' '.join(words[:3])!r}. "
                "If that is wrong, name the code page with --encoding.",
                request.line(line),
            )
            chunk = chunk._replace(data=decode_as(chunk.data, code_page).encode())
        yield chunk
