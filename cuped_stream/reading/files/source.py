"""A file's bytes: opened, counted and decompressed."""

import bz2
import gzip
import lzma
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from cuped_stream import limits
from cuped_stream.reading.files.request import Request

BLOCK_BYTES = 4 * limits.MIB
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException)
_HEAD_BYTES = 65_536


class Source:
    """A stream whose start can be looked at before it is read."""

    closed = False  # Arrow asks

    def __init__(self, read: Callable[[int], bytes], seekable: IO[bytes] | None = None) -> None:
        self._read, self._seekable = read, seekable
        self._pending = b""
        self.head = self._pending = self.read(_HEAD_BYTES)

    def read(self, size: int) -> bytes:
        """As many bytes as were asked for, unless the stream ends. A pipe gives fewer at a time."""
        parts = [self._pending[:size]] if self._pending else []
        self._pending = self._pending[size:]
        size -= sum(map(len, parts))
        while size and (part := self._read(size)):
            parts.append(part)
            size -= len(part)
        return b"".join(parts)

    def close(self) -> None:
        """Arrow calls this. Whoever opened the file closes it."""

    def blocks(self) -> Iterator[bytes]:
        return iter(lambda: self.read(BLOCK_BYTES), b"")

    def as_file(self, stack: ExitStack) -> IO[bytes]:
        """Parquet and zip keep their index at the end, so a pipe is first copied to a temporary file."""
        file = self._seekable
        if file is None:
            file = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115 (the stack closes it)
            file.writelines(self.blocks())
        file.seek(0)
        return file


def open_source(request: Request, stack: ExitStack) -> Source:
    # Unbuffered, since a thread that waits inside a buffered stream makes Python abort at exit.
    if request.path != "-":
        file: Any = stack.enter_context(Path(request.path).open("rb", buffering=0))  # noqa: SIM115
    elif sys.stdin is None:
        raise request.error("it is closed. Pipe the rows in, or name a file.")
    else:
        file = getattr(sys.stdin.buffer, "raw", sys.stdin.buffer)

    def counted(size: int) -> bytes:
        data: bytes = file.read(size)
        request.consumed += len(data)
        return data

    stored = Source(counted, file if request.path != "-" and file.seekable() else None)
    packed = _unpacker(stored)
    return stored if packed is None else Source(_guarded(stack.enter_context(packed), request))


def check_growth(stored: int, grown: int, request: Request) -> None:
    if grown > max(limits.FREELY_DECOMPRESSED_BYTES, limits.COMPRESSION_RATIO * stored):
        raise request.error(
            f"it grows to over {limits.COMPRESSION_RATIO} times its size when decompressed, which is the "
            "limit. If you trust it, decompress it first, or save it without compression."
        )


def _unpacker(stored: Source) -> Any:
    stream: Any = stored
    if stored.head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream, mode="rb")
    if stored.head.startswith(b"\x28\xb5\x2f\xfd"):
        return pa.CompressedInputStream(pa.PythonFile(stream, "r"), "zstd")
    if stored.head.startswith(b"BZh") and stored.head[4:10] == b"1AY&SY":
        return bz2.BZ2File(stream)
    if stored.head.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(stream)
    return None


def _guarded(packed: IO[bytes], request: Request) -> Callable[[int], bytes]:
    grown = 0

    def read(size: int) -> bytes:
        nonlocal grown
        try:
            data = packed.read(size)
        except _DAMAGE as error:
            raise request.error(f"it is damaged or cut short ({error}). Copy or export it again.") from None
        grown += len(data)
        check_growth(request.consumed, grown, request)
        return data

    return read
