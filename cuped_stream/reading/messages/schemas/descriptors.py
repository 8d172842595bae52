"""From Protobuf schemas, as text or serialized, to descriptors."""

import base64
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import import_module
from typing import NamedTuple

from google.protobuf.descriptor import FileDescriptor
from google.protobuf.descriptor_pb2 import DescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message import DecodeError

from cuped_stream.reading.messages.schemas.protobuf_text import plain_text
from cuped_stream.reading.messages.schemas.protoc import ROOT, compile_text
from cuped_stream.reading.messages.schemas.schema import PROTOBUF, Schema, SchemaError, imports_of

_ENTRY_FIELDS = {("key", 1), ("value", 2)}
# Registries take these imports as known, and list no reference for them. Names and numbers are Confluent's.
_META_OPTIONS = {
    "File": "file",
    "Message": "message",
    "Field": "field",
    "Enum": "enum",
    "EnumValue": "enum_value",
}
_CONFLUENT = {
    "confluent/type/decimal.proto": """package confluent.type;
        message Decimal { bytes value = 1; uint32 precision = 2; int32 scale = 3; }""",
    "confluent/types/decimal.proto": 'import public "confluent/type/decimal.proto";',
    "confluent/type/variant.proto": """package confluent.type;
        message Variant { bytes metadata = 1; bytes value = 2; }""",
    "confluent/meta.proto": """package confluent;
        import "google/protobuf/descriptor.proto";
        message Rule { string name = 1; string doc = 2; string expr = 3; string sql = 4; }
        message Meta { string doc = 1; map<string, string> params = 2; repeated string tags = 3;
                       repeated Rule rules = 4; }"""
    + "".join(
        f"extend google.protobuf.{kind}Options {{ Meta {name}_meta = 1088; }}"
        for kind, name in _META_OPTIONS.items()
    ),
}


class Compiled(NamedTuple):
    file: FileDescriptor
    """In a pool of its own, since versions of one schema have the same names."""
    spelled_entries: frozenset[str]
    """The full names of the maps' entries that the schema shows as messages. `map<K, V>` shows none."""


def compile_schema(schema: Schema) -> Compiled:
    files: dict[str, FileDescriptorProto] = {}
    entries: dict[str, DescriptorProto] = {}
    pool = DescriptorPool()
    try:
        _add(files, entries, ROOT, schema)
        for entry in entries.values():  # only now, as protoc has rules for them that registries lack
            entry.options.map_entry = True
        for file in files.values():
            pool.Add(file)
    except (TypeError, ValueError, DecodeError, RecursionError) as error:
        raise SchemaError(f"it is not valid Protobuf ({str(error)[:200]})") from None
    found = pool.FindFileByName(ROOT)
    # To Confluent, a file that only passes another on has that one's types.
    if not found.message_types_by_name and len(found.public_dependencies) == 1:
        found = found.public_dependencies[0]
    return Compiled(found, frozenset(entries))


def descriptor_of(schema: Schema) -> FileDescriptor:
    return compile_schema(schema).file


def _is_serialized(schema: Schema) -> bool:
    """Python's serializer registers a descriptor in base64, which some registries hand back as it is."""
    return bool(re.fullmatch(r"[A-Za-z0-9+/]+=*", schema.text.strip()))


def _add(
    files: dict[str, FileDescriptorProto], entries: dict[str, DescriptorProto], name: str, schema: Schema
) -> None:
    """Add the schema to `files` under that name, after all it imports, and its spelled maps to `entries`."""
    file = FileDescriptorProto.FromString(base64.b64decode(schema.text)) if _is_serialized(schema) else None
    imports = imports_of(schema.text) if file is None else file.dependency
    for imported in imports:
        if imported not in files:
            _add(files, entries, imported, _built_in(imported) or _referenced(schema, imported, name))
    if file is None:
        text, spelled = plain_text(schema.text)
        file = compile_text(text, name, files.values())
    else:
        spelled = {path for path, message in _messages(file.message_type) if message.options.map_entry}
    file.name = name
    files[name] = file
    for path, message in _messages(file.message_type):
        if path in spelled and {(field.name, field.number) for field in message.field} == _ENTRY_FIELDS:
            entries[f"{file.package}.{path}".lstrip(".")] = message


def _messages(declared: Iterable[DescriptorProto], scope: str = "") -> Iterator[tuple[str, DescriptorProto]]:
    for message in declared:
        yield scope + message.name, message
        yield from _messages(message.nested_type, f"{scope}{message.name}.")


def _referenced(schema: Schema, imported: str, name: str) -> Schema:
    if imported not in schema.references:
        raise SchemaError(f"{'it' if name == ROOT else name} imports {imported!r}, which is not to be found")
    return schema.references[imported]


def _built_in(name: str) -> Schema | None:
    if name in _CONFLUENT:
        return Schema(PROTOBUF, f'syntax = "proto3"; {_CONFLUENT[name]}')
    if match := re.fullmatch(r"google/(protobuf|type|api|rpc)/([a-z_]+)\.proto", name):
        with suppress(ImportError):
            serialized = import_module(f"google.{match[1]}.{match[2]}_pb2").DESCRIPTOR.serialized_pb
            return Schema(PROTOBUF, base64.b64encode(serialized).decode())
    return None
