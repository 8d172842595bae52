"""Avro bodies, read by fastavro with the schema that wrote them."""

import json
from collections.abc import Callable, Collection
from io import BytesIO
from typing import IO, Any
from uuid import UUID

import fastavro
import numpy as np
import pyarrow as pa
from fastavro import _read_py

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.interleaved import Part, interleave
from cuped_stream.reading.messages.arrays import some
from cuped_stream.reading.messages.json_decoder import Unreadable
from cuped_stream.reading.messages.schemas.avro_columns import walk
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD, Schema, SchemaError, Wanted, plain_marks
from cuped_stream.reading.messages.wire_format import Codec, WireSettings

_INVALID, _TOO_DEEP = Unreadable("invalid_avro"), Unreadable("too_deep")
_NAMED = ("record", "error", "enum", "fixed")
_NO_ITEM = {"type": "enum", "name": "cuped_stream.NoItem", "symbols": []}
# A null takes no bytes, so a field of this type reads as a constant, and moves nothing.
_CONSTANT, _UUID = "cuped-stream-constant", "cuped-stream-uuid"
fastavro.read.LOGICAL_READERS.update(
    {
        f"null-{_CONSTANT}": lambda _, schema, __: (schema or {})["constant"],
        f"fixed-{_UUID}": lambda data, *_: str(UUID(bytes=data)),
    }
)


class Avro(Codec):
    fewest_walked = 64
    """For fewer bodies, the steps of a walk cost more than they save."""

    def __init__(self, settings: WireSettings, fields: Fields, schema: Schema) -> None:
        super().__init__(settings, fields)
        self._read = avro_reader(schema, Wanted(fields))
        self._types = AvroTypes(schema)
        self._is_plain = settings.fast_path
        """Whether the latest walk could read all the wanted fields."""

    def decode(self, messages: "pa.Array") -> Batch:
        if (part := self._walk(messages, self.fields.paths)) is None:
            return super().decode(messages)
        if len(part.rows) == len(messages):
            return Batch(len(messages), part.columns)
        rest = np.setdiff1d(np.arange(len(messages)), part.rows, assume_unique=True)
        batch = super().decode(some(messages, rest))
        unreadable = {int(rest[row]): reason for row, reason in batch.unreadable.items()}
        return Batch(
            len(messages),
            interleave([part, Part(rest, batch.columns)], self.fields.paths, len(messages)),
            unreadable,
        )

    def unused(self, messages: "pa.Array") -> Bools | None:
        """Walks to the events' names alone. That pays only where fastavro must read the wanted fields."""
        marks = self.settings.marks or {}
        if self._is_plain or not plain_marks(marks):
            return None
        if (part := self._walk(messages, marks)) is None:
            return None
        batch = Batch(len(part.rows), part.columns)
        is_used = np.logical_or.reduce([batch.matches({path: tuple(names)}) for path, names in marks.items()])
        is_unused = np.zeros(len(messages), bool)
        is_unused[part.rows[~is_used]] = True
        return is_unused

    def _walk(self, messages: "pa.Array", paths: Collection[str]) -> Part | None:
        if not self.settings.fast_path or len(messages) < self.fewest_walked:
            return None
        part = walk(messages, self._types.root, self._types.named, paths)
        if paths == self.fields.paths:
            self._is_plain = part is not None
        return part

    def rows(self, messages: "pa.Array") -> list[Any]:
        return list(map(self._row, messages.to_numpy(zero_copy_only=False).tolist()))

    def _row(self, body: bytes) -> Any:
        stream = BytesIO(body)
        try:
            row = self._read(stream)
        except RecursionError:
            return _TOO_DEEP
        except Exception:  # fastavro raises whatever the bytes lead it into
            return _INVALID
        # Avro has no tags, so bytes that are left over are the only sign of another schema.
        return row if stream.tell() == len(body) else _INVALID


def avro_reader(schema: Schema, wanted: Wanted) -> Callable[[IO[bytes]], Any]:
    """A function that reads one row from a stream."""
    types = AvroTypes(schema)
    try:
        adapted = _Adapter(types, wanted)
        parsed = fastavro.parse_schema(adapted.adapt(types.root, is_outer=True))
    except RecursionError:
        raise SchemaError("it nests too deeply") from None
    # The compiled reader does not watch its stack, so a deep message would end the process.
    read: Any = _read_py.schemaless_reader if adapted.is_recursive else fastavro.schemaless_reader
    return lambda stream: read(stream, parsed)


class AvroTypes:
    """A schema's root, and every named type by its full name, those of its references too."""

    def __init__(self, schema: Schema) -> None:
        self.named: dict[str, Any] = {}
        self._parsed: set[Schema] = set()
        try:
            self.root = self._parse(schema)
        except Exception as error:  # fastavro checks little before it indexes
            raise SchemaError(f"it is not valid Avro ({type(error).__name__}: {str(error)[:200]})") from None

    def resolve(self, schema: Any) -> Any:
        return self.named.get(schema, schema) if isinstance(schema, str) else schema

    def whole(self) -> Any:
        """The root, with all that it refers to written into it."""
        return _Adapter(self, Wanted(Fields())).adapt(self.root)

    def _parse(self, schema: Schema) -> Any:
        for reference in schema.references.values():
            if reference not in self._parsed:
                self._parse(reference)
        self._parsed.add(schema)
        return fastavro.parse_schema(
            json.loads(schema.text, object_hook=_without_default), self.named, _write_hint=False
        )


def _without_default(table: dict[str, Any]) -> dict[str, Any]:
    """Reading needs no defaults, and fastavro refuses wrong ones that registries let pass."""
    return {key: value for key, value in table.items() if key != "default"}


class _Adapter:
    """Rewrites a schema into one for the same bytes that is whole in itself, and safe to read with."""

    def __init__(self, types: AvroTypes, wanted: Wanted) -> None:
        self._types, self._wanted = types, wanted
        self._defined: set[str] = set()
        self._open: set[str] = set()
        self.is_recursive = False

    def adapt(self, schema: Any, *, is_wanted: bool = True, is_outer: bool = False) -> Any:
        schema = self._types.resolve(schema)
        if isinstance(schema, list):
            return [self.adapt(branch, is_wanted=is_wanted, is_outer=is_outer) for branch in schema]
        kind = schema if isinstance(schema, str) else schema["type"]
        if kind == "string":  # a UUID stays text, and text that nobody reads need not be UTF-8
            return kind if is_wanted else "bytes"
        if kind in _NAMED:
            return self._named(schema, is_outer)
        if kind == "array":
            # A few bytes could announce more items of no bytes than there is time to read.
            items = _NO_ITEM if self._is_empty(schema["items"]) else schema["items"]
            return {"type": kind, "items": self.adapt(items, is_wanted=is_wanted)}
        if kind == "map":
            return {"type": kind, "values": self.adapt(schema["values"], is_wanted=is_wanted)}
        # A time past the year 9999 in a field that nobody reads costs no row.
        return schema if is_wanted else kind

    def _named(self, schema: Any, is_outer: bool) -> Any:
        name = schema["name"]
        self.is_recursive |= name in self._open
        if name in self._defined:
            return name
        self._defined.add(name)
        if schema["type"] == "fixed" and schema.get("logicalType") == "uuid":
            return schema | {"logicalType": _UUID}
        if "fields" not in schema:
            return schema
        self._open.add(name)
        fields = [
            {
                "name": field["name"],
                "type": self.adapt(field["type"], is_wanted=field["name"] in self._wanted),
            }
            for field in schema["fields"]
        ]
        self._open.remove(name)
        is_asked = self._wanted.names_outer_type if is_outer else self._wanted.names_types
        if is_asked and all(field["name"] != TYPE_FIELD for field in fields):
            constant = {"type": "null", "logicalType": _CONSTANT, "constant": name.rpartition(".")[2]}
            fields.append({"name": TYPE_FIELD, "type": constant})
        return {"type": "record", "name": name, "namespace": "", "fields": fields}

    def _is_empty(self, schema: Any) -> bool:
        """Whether a value of this type takes no bytes."""
        schema = self._types.resolve(schema)
        if not isinstance(schema, dict):
            return bool(schema == "null")
        if "fields" in schema:
            return all(self._is_empty(field["type"]) for field in schema["fields"])
        return bool(schema["type"] == "null" or (schema["type"] == "fixed" and not schema["size"]))
