"""Rows of JSON as messages in a topic's own schema, so that its other consumers can read them too."""

from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from cuped_stream.common.text import printable
from cuped_stream.config.registry import Registry
from cuped_stream.errors import ConfigError, InputError
from cuped_stream.reading.messages.json_decoder import parse_leniently
from cuped_stream.reading.messages.schemas.registry import RegistryClient
from cuped_stream.reading.messages.schemas.schema import (
    AVRO,
    PROTOBUF,
    Schema,
    SchemaError,
    explaining_file,
    read_schema_file,
)

_TITLES = {AVRO: "Avro", PROTOBUF: "Protobuf"}


class SchemaWriter:
    """Writes rows in one schema. A row that would lose a value there is an error."""

    def __init__(self, schema: Schema, id: int | None, message_type: str | None) -> None:
        self.title = _TITLES.get(schema.kind, "JSON") + ("" if id is None else f" in schema {id}")
        self._frame = b"" if id is None else b"\0" + id.to_bytes(4)
        self._write: Callable[[dict[str, Any]], bytes] | None = None
        if schema.kind == AVRO:
            from cuped_stream.reading.messages.schemas.avro_writing import avro_writer

            self._write = avro_writer(schema)
        elif schema.kind == PROTOBUF:
            from cuped_stream.reading.messages.schemas.protobuf_writing import protobuf_writer

            self._write = protobuf_writer(schema, message_type, is_framed=id is not None)

    def encode(self, chunks: Iterable[list[bytes]]) -> Iterator[list[bytes]]:
        done = 0
        for texts in chunks:
            yield [self._frame + self._body(text, number) for number, text in enumerate(texts, done + 1)]
            done += len(texts)

    def _body(self, text: bytes, number: int) -> bytes:
        if self._write is None:
            return text
        try:
            if not isinstance(row := parse_leniently(text), dict):
                raise ValueError("it cannot be read")
            return self._write(_nested(row))
        except (ValueError, RecursionError) as error:
            cause = printable(str(error)[:200].rstrip(". "))
            raise InputError(f"Row {number:,} cannot be sent as {self.title}: {cause}. Correct it.") from None


def writer_for(registry: Registry, topic: str) -> SchemaWriter | None:
    """A writer in the topic's latest schema, or else in the last schema file. None if there is neither."""
    subject, files = f"{topic}-value", registry.schema_file
    try:
        if registry.url and (latest := RegistryClient(registry).latest(subject)):
            latest_id, schema = latest
            return SchemaWriter(schema, latest_id, registry.message_type)
    except SchemaError as error:
        raise ConfigError(printable(f"The latest schema of {subject!r} cannot be used: {error}.")) from None
    if not files:
        return None
    id, path = (None, files) if isinstance(files, str) else max(files.items())
    with explaining_file(path):
        return SchemaWriter(read_schema_file(Path(path)), id, registry.message_type)


def _nested(row: dict[str, Any]) -> dict[str, Any]:
    """A table's column a.b is field b of record a. Where a is there too, a.b only repeats a part of it."""
    nested = {key: value for key, value in row.items() if "." not in key}
    inner: dict[str, dict[str, Any]] = {}
    for key, value in row.items():
        head, dot, tail = key.partition(".")
        if dot and value is not None and row.get(head) is None:
            inner.setdefault(head, {})[tail] = value
    return nested | {head: _nested(members) for head, members in inner.items()}
