"""JSON Lines, a JSON array or indented objects, cut into one message for each row."""

import codecs
import json
import re
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.reading.files.lines import first_non_utf8, line_chunks
from cuped_stream.reading.files.request import Request

_VALUES_AT_ONCE = 16_384
_SPACE = re.compile(r"[ \t\n]*")
# Only where a value ends matters here, and Python refuses to build a very long integer.
_SCANNER = json.JSONDecoder(parse_int=len, parse_float=len, strict=False)


class Messages(NamedTuple):
    texts: list[bytes]
    lines: Sequence[int]


def read_lines(blocks: Iterator[bytes], request: Request) -> Iterator[Messages]:
    for chunk in line_chunks(blocks, request):
        if fault := first_non_utf8(chunk):
            _, faulty_line = fault
            _note_encoding(faulty_line, request)
        texts = chunk.data.split(b"\n")[:-1]
        lines: Sequence[int] = range(chunk.first_line, chunk.first_line + len(texts))
        if not all(map(bytes.strip, texts)):
            lines = [line for line, text in zip(lines, texts, strict=True) if text.strip()]
            texts = list(filter(bytes.strip, texts))
        if texts:
            yield Messages(texts, lines)


def _note_encoding(line: int, request: Request) -> None:
    advice = "this is not UTF-8, so its row cannot be read. Name the file's code page with --encoding."
    request.note("encoding", advice, request.line(line))


def read_values(blocks: Iterator[bytes], request: Request) -> Iterator[Messages]:
    values = _Values(blocks, request).read()
    while True:
        texts, lines, size = [], [], 0
        for line, text in islice(values, _VALUES_AT_ONCE):
            texts.append(text)
            lines.append(line)
            size += len(text)
            if size > limits.MESSAGE_BYTES:
                break
        if not texts:
            return
        yield Messages(texts, lines)


class _Values:
    """A window on the text. Past a syntax error no one can tell where the next row starts, so it is fatal."""

    def __init__(self, blocks: Iterator[bytes], request: Request) -> None:
        self._blocks = codecs.iterdecode(blocks, "utf-8", "surrogateescape")
        self._request = request
        self._text, self._at, self._line = "", 0, 1

    def read(self) -> Iterator[tuple[int, bytes]]:
        while sign := self._peek():
            if sign != "[":
                yield self._line, self._value()
                continue
            self._at += 1
            while self._peek() != "]":
                yield self._line, self._value()
                if (sign := self._peek()) == ",":
                    self._at += 1
                elif sign != "]":
                    raise self._invalid("a comma is missing" if sign else "the array never closes", self._at)
            self._at += 1

    def _peek(self) -> str:
        """Skip spaces, and return the next character without taking it. It is empty at the file's end."""
        while True:
            self._advance(_SPACE.match(self._text, self._at).end())  # type: ignore[union-attr]
            if self._at < len(self._text) or not self._extend():
                return self._text[self._at : self._at + 1]

    def _value(self) -> bytes:
        while True:
            try:
                _, end = _SCANNER.raw_decode(self._text, self._at)
                # A number that the window cuts in two would parse.
                if self._text[end - 1] in '}]"' or end + 32 < len(self._text) or not self._extend():
                    break
            except RecursionError:
                raise self._invalid("it is nested too deeply", self._at) from None
            except json.JSONDecodeError as error:
                is_cut = error.pos + 32 > len(self._text) or error.msg.startswith("Unterminated")
                if not (is_cut and self._extend()):
                    raise self._invalid(error.msg.lower().removesuffix(" at"), error.pos) from None
        text, line = self._text[self._at : end], self._line
        self._advance(end)
        try:
            return text.encode()
        except UnicodeEncodeError:
            _note_encoding(line, self._request)
            return text.encode(errors="surrogateescape")

    def _advance(self, end: int) -> None:
        self._line += self._text.count("\n", self._at, end)
        self._at = end

    def _extend(self) -> bool:
        """Add the next block to the window. False if there is none."""
        if len(self._text) - self._at > limits.LINE_BYTES:
            raise self._request.error(
                f"this value is longer than the limit of {limits.LINE_BYTES // limits.MIB} MiB. "
                "The file must be an array of rows, or have one row on each line.",
                self._request.line(self._line),
            )
        if block := next(self._blocks, ""):
            self._text, self._at = self._text[self._at :] + block, 0
        return bool(block)

    def _invalid(self, cause: str, offset: int) -> Exception:
        line = self._line + self._text.count("\n", self._at, offset)
        return self._request.error(
            f"this is not valid JSON: {cause}. Mend it, or export the file again.", self._request.line(line)
        )
