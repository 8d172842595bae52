"""The envelope of everything stored: a kind, a version, a checksum, then JSON and arrays.

docs/formats.md describes it byte by byte.
"""

import hashlib
import io
import math
import struct
from collections.abc import Sequence
from typing import IO, Any, Generic, NamedTuple, TypeVar

import msgspec
import numpy as np
import zstandard
from numpy.typing import NDArray

from cuped_stream import limits
from cuped_stream.errors import FormatError

Header = TypeVar("Header")
Arrays = list[NDArray[Any]]

_MAGIC = b"CUPED"
_PREFIX = struct.Struct("<5s4sH")
PREFIX_BYTES = _PREFIX.size
_DIGEST_BYTES = 32
_LENGTH = struct.Struct("<I")
_DTYPES = frozenset(["|u1", "<i2", "<i4", "<i8", "<u8", "<f8"])
_READ_BYTES = 4 * limits.MIB


class NewerFormatError(FormatError):
    """Written by a later release. It is not damaged, so it must not be thrown away."""


class Format(NamedTuple):
    """The tag and the version of one kind of stored thing."""

    tag: bytes
    title: str
    version: int
    compression_level: int = 1


class _Body(msgspec.Struct, Generic[Header]):
    header: Header
    arrays: list[tuple[str, list[int]]]


def write(stream: IO[bytes], form: Format, header: object, arrays: Sequence[NDArray[Any]]) -> None:
    assert all(array.dtype.str in _DTYPES for array in arrays), "it could not be read back"
    digest = hashlib.sha256()

    def put(data: bytes) -> None:
        digest.update(data)
        stream.write(data)

    text = msgspec.json.encode(_Body(header, [(array.dtype.str, list(array.shape)) for array in arrays]))
    compressor = zstandard.ZstdCompressor(level=form.compression_level).compressobj()
    put(_PREFIX.pack(_MAGIC, form.tag, form.version))
    put(compressor.compress(_LENGTH.pack(len(text)) + text))
    for array in arrays:
        as_bytes = np.ascontiguousarray(array).reshape(-1).view(np.uint8)
        put(compressor.compress(as_bytes.data))
    put(compressor.flush())
    stream.write(digest.digest())


def pack(form: Format, header: object, arrays: Sequence[NDArray[Any]] = ()) -> bytes:
    stream = io.BytesIO()
    write(stream, form, header, arrays)
    return stream.getvalue()


def unpack(data: bytes, form: Format, kind: type[Header]) -> tuple[Header, Arrays]:
    return read(io.BytesIO(data), form, kind)


def read(
    stream: IO[bytes], form: Format, kind: type[Header], limit: float = limits.DECOMPRESSED_STATE_BYTES
) -> tuple[Header, Arrays]:
    """The header and arrays from a seekable stream, or a FormatError that completes "NAME ..."."""
    _verify(stream, form)
    try:
        with zstandard.ZstdDecompressor().stream_reader(stream, closefd=False) as reader:
            (length,) = _LENGTH.unpack(_take(reader, _LENGTH.size, limit))
            body = msgspec.json.decode(_take(reader, length, limit), type=_Body[kind])  # type: ignore[valid-type]
            arrays: Arrays = []
            for dtype, shape in body.arrays:
                if dtype not in _DTYPES or min(shape, default=0) < 0:
                    raise ValueError("an array of an unknown kind")
                data = _take(reader, math.prod(shape) * np.dtype(dtype).itemsize, limit)
                arrays.append(np.frombuffer(data, dtype).reshape(shape))
                limit -= len(data)
    except (zstandard.ZstdError, msgspec.MsgspecError, ValueError, RecursionError) as error:
        raise FormatError(f"is not a well-formed {form.title} ({error})") from None
    return body.header, arrays


def check_kind(prefix: bytes, form: Format) -> None:
    """Refuse data whose first bytes, however few, are not those of this format."""
    expected = _MAGIC + form.tag
    if not expected.startswith(prefix[: len(expected)]):
        raise FormatError(f"is not a cuped-stream {form.title}")


def _verify(stream: IO[bytes], form: Format) -> None:
    """Check the kind, the version and the checksum, and leave the stream after the prefix."""
    prefix = stream.read(_PREFIX.size)
    check_kind(prefix, form)
    remaining = stream.seek(0, io.SEEK_END) - _DIGEST_BYTES
    if remaining < _PREFIX.size:
        raise FormatError("is cut short")
    _magic, _tag, version = _PREFIX.unpack(prefix)
    if version > form.version:
        raise NewerFormatError(
            f"is in {form.title} format {version}, newer than this release's {form.version}; "
            "upgrade cuped-stream"
        )
    stream.seek(0)
    digest = hashlib.sha256()
    while remaining and (block := stream.read(min(remaining, _READ_BYTES))):
        digest.update(block)
        remaining -= len(block)
    if stream.read() != digest.digest():
        raise FormatError("is cut short or corrupt: its checksum does not match")
    stream.seek(_PREFIX.size)


def _take(reader: Any, size: int, limit: float) -> bytearray:
    if size > limit:
        raise ValueError(f"it unpacks to over {limits.DECOMPRESSED_STATE_BYTES // limits.MIB} MiB")
    # Grown as the bytes arrive, so that a false size reserves nothing.
    data = bytearray()
    while len(data) < size:
        if not (block := reader.read(min(size - len(data), _READ_BYTES))):
            raise ValueError("it ends early")
        data += block
    return data
