"""Avro container files, a block at a time. fastavro's own reader would unpack a block of any size."""

import bz2
import lzma
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from io import BytesIO
from typing import Any

import fastavro
import snappy
import zstandard

from cuped_stream import limits
from cuped_stream.errors import CupedError
from cuped_stream.reading.files.conventions import Conventions
from cuped_stream.reading.files.header import choose_columns
from cuped_stream.reading.files.raw_table import Cells, RawTable
from cuped_stream.reading.files.request import Request, quoted
from cuped_stream.reading.files.source import Source, check_growth
from cuped_stream.reading.messages.schemas.avro import AvroTypes, avro_reader
from cuped_stream.reading.messages.schemas.schema import AVRO, TYPE_FIELD, Schema, SchemaError, Wanted

_MARK, _SYNC_BYTES = b"Obj\x01", 16
_ROWS_AT_ONCE, _BYTES_AT_ONCE = 16_384, 4 * limits.MIB
_LIMIT = limits.DECOMPRESSED_BATCH_BYTES


def _unsnappy(data: bytes) -> bytes:
    unpacked: bytes = snappy.decompress(data[:-4])  # snappy cannot shrink data by more than 22 times
    if zlib.crc32(unpacked) != int.from_bytes(data[-4:]):
        raise ValueError("a checksum is wrong")
    return unpacked


_UNPACKERS: dict[bytes, Callable[[bytes], bytes]] = {
    b"null": bytes,
    b"deflate": lambda data: zlib.decompressobj(-15).decompress(data, _LIMIT + 1),
    b"bzip2": lambda data: bz2.BZ2Decompressor().decompress(data, _LIMIT + 1),
    b"xz": lambda data: lzma.LZMADecompressor().decompress(data, _LIMIT + 1),
    b"snappy": _unsnappy,
    b"zstandard": lambda data: zstandard.ZstdDecompressor().stream_reader(data).read(_LIMIT + 1),
}


def read_avro(source: Source, request: Request) -> Iterator[RawTable]:
    container, conventions, first = _Container(source, request), Conventions(request), 1
    names = container.names
    chosen = {name: names[index] for name, index in choose_columns(names, request, request.name).items()}
    for rows in container.chunks():
        columns: dict[str, Cells] = {
            name: [row.get(stored) for row in rows] for name, stored in chosen.items()
        }
        yield conventions.apply(RawTable(len(rows), columns, partial(_locate, request, first)))
        first += len(rows)


def _locate(request: Request, first: int, row: int) -> str:
    return f"{request.name}, row {first + row}"


class _Container:
    def __init__(self, source: Source, request: Request) -> None:
        self._source, self._request = source, request
        self._unpacked = self._rows = 0
        if source.read(len(_MARK)) != _MARK:
            raise request.error("this is no Avro container file. Check --format.")
        with self._explaining():
            header: Any = self._next({"type": "map", "values": "bytes"})
            self._sync = source.read(_SYNC_BYTES)
            self._codec = header.get("avro.codec", b"null")
            schema = Schema(AVRO, header["avro.schema"].decode())
            wanted = Wanted(request.fields, everything=True)
            self._read = avro_reader(schema, wanted)
            types = AvroTypes(schema)
        records = list(map(types.resolve, types.root if isinstance(types.root, list) else [types.root]))
        if not all(isinstance(record, dict) and "fields" in record for record in records):
            raise request.error("its rows are not records. Write one record for each row.")
        if self._codec not in _UNPACKERS:
            codec = quoted(self._codec.decode(errors="replace"))
            raise request.error(f"its compression, {codec}, is unknown. Write it with deflate.")
        names = [field["name"] for record in records for field in record["fields"]]
        if wanted.names_types or (wanted.names_outer_type and len(records) > 1):
            names.append(TYPE_FIELD)
        self.names = list(dict.fromkeys(names))

    def read(self, size: int) -> bytes:
        """fastavro reads the file through this, so that it cannot ask for more than the limit."""
        if not 0 <= size <= _LIMIT:
            raise ValueError(f"a block is over {_LIMIT // limits.MIB} MiB")
        return self._source.read(size)

    def chunks(self) -> Iterator[list[dict[str, Any]]]:
        rows: list[dict[str, Any]] = []
        full_at = _BYTES_AT_ONCE
        with self._explaining():
            for row in self._all_rows():
                rows.append(row)
                if len(rows) == _ROWS_AT_ONCE or self._unpacked >= full_at:
                    yield rows
                    rows, full_at = [], self._unpacked + _BYTES_AT_ONCE
        if rows:
            yield rows

    def _all_rows(self) -> Iterator[dict[str, Any]]:
        # The file may end only before a block's count.
        while first := self._source.read(1):
            count, data = self._count(first), self._next("bytes")
            if self._source.read(_SYNC_BYTES) != self._sync:
                raise ValueError("a block does not end as it should")
            data = _UNPACKERS[self._codec](data)
            self._unpacked += len(data)
            check_growth(self._request.consumed, self._unpacked, self._request)
            if not 0 <= count <= len(data) <= _LIMIT:
                raise ValueError(f"a block is over {_LIMIT // limits.MIB} MiB, or its count of rows is wrong")
            block = BytesIO(data)
            for _ in range(count):
                yield self._read(block)
                self._rows += 1
            if block.tell() != len(data):
                raise ValueError("a block holds more than its rows")

    def _count(self, start: bytes) -> int:
        """A block's count of rows, a varint whose first byte has been read."""
        while start[-1] > 127 and len(start) < 10:
            start += self._source.read(1) or b"\xff"
        count: Any = fastavro.schemaless_reader(BytesIO(start), "long")
        return int(count)

    def _next(self, schema: Any) -> Any:
        stream: Any = self
        return fastavro.schemaless_reader(stream, schema)

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except CupedError:
            raise
        except SchemaError as error:
            raise self._request.error(f"its schema cannot be used: {error}. Export it again.") from None
        except Exception as error:  # fastavro and each compression have errors of their own
            cause = (
                "it is cut short" if isinstance(error, EOFError) else str(error)[:200] or type(error).__name__
            )
            raise self._request.error(
                f"this is no whole Avro file ({cause}). Copy or export it again.",
                _locate(self._request, 1, self._rows),
            ) from None
