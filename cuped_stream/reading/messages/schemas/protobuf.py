"""Protobuf bodies. The library parses them, and the wanted fields are then read for all of them at once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from itertools import chain, compress, groupby, islice
from operator import attrgetter, methodcaller
from typing import Any

import numpy as np
import pyarrow as pa
from google.protobuf.descriptor_pb2 import FileDescriptorProto

from cuped_stream.common.arrays import Bools, Ints
from cuped_stream.common.text import label_of
from cuped_stream.reading.batch import Batch, Fields
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.interleaved import Part, interleave, scattered
from cuped_stream.reading.messages.arrays import by_prefix, some, without_prefix
from cuped_stream.reading.messages.json_decoder import JsonDecoder, Unreadable
from cuped_stream.reading.messages.schemas.descriptors import Compiled, compile_schema
from cuped_stream.reading.messages.schemas.protobuf_parser import Parser
from cuped_stream.reading.messages.schemas.protobuf_prefilter import enum_names, name_prefilter
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD, Schema, SchemaError, Wanted, plain_marks
from cuped_stream.reading.messages.schemas.well_known import AS_VALUE
from cuped_stream.reading.messages.wire_format import Codec, Dispatcher, Refusal, Share, WireSettings

_REASON = "invalid_protobuf"
Indexes = tuple[int, ...]


def open_protobuf(settings: WireSettings, fields: Fields, schema: Schema, *, is_framed: bool) -> Codec:
    if is_framed:
        return _Indexed(settings, fields, schema)
    _, descriptor = named_type(compile_schema(schema), settings.registry.message_type)
    return _Protobuf(settings, fields, descriptor)


def message_types(
    holder: Any, is_counted: Callable[[str], bool], path: Indexes = ()
) -> Iterator[tuple[Indexes, Any]]:
    """All the types in a file, each with its indexes: the second type inside the file's first has (0, 1).

    A map's entries are a type too, and `is_counted` says by its full name whether it takes an index.
    """
    if path:
        inner = [
            nested
            for nested in holder.nested_types
            if not nested.GetOptions().map_entry or is_counted(nested.full_name)
        ]
    else:
        order = FileDescriptorProto.FromString(holder.serialized_pb).message_type
        inner = [holder.message_types_by_name[declared.name] for declared in order]
    for index, descriptor in enumerate(inner):
        if not descriptor.GetOptions().map_entry:
            yield (*path, index), descriptor
            yield from message_types(descriptor, is_counted, (*path, index))


def spelled_types(compiled: Compiled) -> list[tuple[Indexes, Any]]:
    """As Java counts them, which goes by what the schema shows."""
    return list(message_types(compiled.file, lambda name: name in compiled.spelled_entries))


def named_type(compiled: Compiled, name: str | None) -> tuple[Indexes, Any]:
    """The type of that name and its indexes. With no name, it is the file's first."""
    types = spelled_types(compiled)
    for indexes, descriptor in types:
        if name in (None, descriptor.full_name, descriptor.name):
            return indexes, descriptor
    if name is None:
        raise SchemaError("it defines no message")
    known = ", ".join(descriptor.name for _, descriptor in types[:10])
    raise SchemaError(f"it has no message {name!r}, which registry.message_type names; it has {known}")


def encode_indexes(indexes: Indexes) -> bytes:
    """A count and the indexes, as zigzag varints."""
    encoded = bytearray()
    for number in (len(indexes), *indexes):
        zigzag = 2 * number
        while zigzag > 127:
            encoded.append(zigzag & 127 | 128)
            zigzag >>= 7
        encoded.append(zigzag)
    return bytes(encoded)


class _Indexed(Dispatcher):
    """After the frame, a few bytes say which of the file's types the body has."""

    def __init__(self, settings: WireSettings, fields: Fields, schema: Schema) -> None:
        super().__init__(settings, fields)
        compiled = compile_schema(schema)
        # Python's serializer counts all maps, and Java's none if it normalizes. The schema's own form wins.
        types = chain(
            message_types(compiled.file, lambda _: False),
            message_types(compiled.file, lambda _: True),
            spelled_types(compiled),
        )
        self._types = {encode_indexes(indexes): descriptor for indexes, descriptor in types}
        if first := self._types.get(encode_indexes((0,))):
            self._types[b"\0"] = first
        self._beginnings = {prefix[:size] for prefix in self._types for size in range(len(prefix))}
        self._codecs: dict[bytes, Codec] = {}

    def shares(self, messages: "pa.Array") -> Iterator[Share]:
        return self._shares(messages, np.arange(len(messages)), 1)

    def _shares(self, messages: "pa.Array", rows: Ints, size: int) -> Iterator[Share]:
        """Group by the first `size` bytes, and by one more wherever those only begin a type's indexes."""
        for prefix, places in by_prefix(messages, size):
            bodies = some(messages, places)
            if prefix in self._types:
                if prefix not in self._codecs:
                    self._codecs[prefix] = _Protobuf(self.settings, self.fields, self._types[prefix])
                yield self._codecs[prefix], rows[places], without_prefix(bodies, size)
            elif prefix in self._beginnings and len(prefix) == size:
                yield from self._shares(bodies, rows[places], size + 1)
            else:
                yield Refusal(_REASON), rows[places], bodies


class _Protobuf(Codec):
    """Bodies of one message type."""

    def __init__(self, settings: WireSettings, fields: Fields, descriptor: Any) -> None:
        super().__init__(settings, fields)
        self._descriptor, self._wanted = descriptor, Wanted(fields)
        self._parse = Parser(descriptor)
        self._decoder_of = cache(JsonDecoder)
        self._prefilters = [
            name_prefilter(descriptor, path, names) for path, names in plain_marks(settings.marks)
        ]

    def unused(self, messages: "pa.Array") -> Bools | None:
        if not (self._prefilters and all(self._prefilters)):
            return None
        found: Bools = np.logical_and.reduce([lacks(messages) for lacks in filter(None, self._prefilters)])
        return found

    def rows(self, messages: "pa.Array") -> list[Any]:
        parsed, is_read = self._parse(messages)
        rows = self._values(self._descriptor, parsed, self._wanted.names_outer_type)
        return _with_gaps(rows, is_read.tolist(), Unreadable(_REASON))

    def decode(self, messages: "pa.Array") -> Batch:
        if not self.settings.fast_path:
            return super().decode(messages)
        parsed, is_read = self._parse(messages)
        part = Part(np.flatnonzero(is_read), self._columns(self._descriptor, parsed, self.fields.paths))
        unreadable = dict.fromkeys(np.flatnonzero(~is_read).tolist(), _REASON)
        return Batch(len(messages), interleave([part], self.fields.paths, len(messages)), unreadable)

    def _columns(self, descriptor: Any, messages: list[Any], paths: Sequence[str]) -> dict[str, Column]:
        """A path through nested messages to a plain value needs no dict for each of them."""
        columns, others = {}, []
        for head, group in groupby(sorted(paths, key=_head), _head):
            head_paths = list(group)
            field = descriptor.fields_by_name.get(head)
            is_single = field is not None and not field.is_repeated and descriptor.full_name not in AS_VALUE
            if is_single and head_paths == [head]:
                columns[head] = Column(self._column(field, messages))
            elif is_single and field.message_type and head not in head_paths:
                is_set = list(map(methodcaller("HasField", head), messages))
                inner = list(map(attrgetter(head), compress(messages, is_set)))
                rows = np.flatnonzero(is_set)
                tails = [path.removeprefix(f"{head}.") for path in head_paths]
                for tail, column in self._columns(field.message_type, inner, tails).items():
                    columns[f"{head}.{tail}"] = scattered(len(messages), [(rows, column)])
            else:
                others += head_paths
        if others:
            # A well-known type's value may be no dict, so each value is put under the key "_" of one.
            values = self._values(descriptor, messages, self._wanted.names_types)
            decoder = self._decoder_of(tuple(f"_.{path}" for path in others))
            batch = decoder.adopt([{"_": value} for value in values])
            columns |= {path: batch.columns[f"_.{path}"] for path in others}
        return columns

    def _values(self, descriptor: Any, messages: list[Any], with_type: bool) -> list[Any]:
        """Each message as a dict of its wanted fields, or as the one value that its type stands for."""
        if not messages:
            return []
        if as_value := AS_VALUE.get(descriptor.full_name):
            return list(map(as_value, messages))
        columns = {TYPE_FIELD: [descriptor.name] * len(messages)} if with_type else {}
        for oneof in descriptor.oneofs:
            # protoc makes up a oneof for each optional field.
            if oneof.name in self._wanted and not oneof.name.startswith("_"):
                columns[oneof.name] = list(map(methodcaller("WhichOneof", oneof.name), messages))
        for field in descriptor.fields:
            if field.name in self._wanted:
                columns[field.name] = self._column(field, messages)
        if not columns:
            return [{}] * len(messages)
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _column(self, field: Any, messages: list[Any]) -> list[Any]:
        """The field's value in each message. Only a field that can tell absence from zero is ever None."""
        get = attrgetter(field.name)
        if field.is_repeated:
            return self._collections(field, list(map(get, messages)))
        if not field.has_presence or field.has_default_value:
            return self._converted(field, list(map(get, messages)))
        is_set = list(map(methodcaller("HasField", field.name), messages))
        return _with_gaps(self._converted(field, list(map(get, compress(messages, is_set)))), is_set, None)

    def _collections(self, field: Any, collections: list[Any]) -> list[Any]:
        """Each as a list or a dict. The items of all are converted in one call, and then dealt out again."""
        if not (field.message_type and field.message_type.GetOptions().map_entry):
            items = iter(self._converted(field, list(chain.from_iterable(collections))))
            return [list(islice(items, len(collection))) for collection in collections]
        key_lists = list(map(list, collections))
        values = [mapping[key] for mapping, keys in zip(collections, key_lists, strict=True) for key in keys]
        items = iter(self._converted(field.message_type.fields_by_name["value"], values))
        return [
            {key if type(key) is str else label_of(key): next(items) for key in keys} for keys in key_lists
        ]

    def _converted(self, field: Any, values: list[Any]) -> list[Any]:
        if field.message_type:
            return self._values(field.message_type, values, self._wanted.names_types)
        if field.enum_type:
            return list(map(enum_names(field).get, values, values))  # a number with no name stays
        return values


def _head(path: str) -> str:
    return path.partition(".")[0]


def _with_gaps(values: list[Any], is_there: list[bool], otherwise: object) -> list[Any]:
    """The values in order where `is_there` is true, and `otherwise` in the other places."""
    if len(values) == len(is_there):
        return values
    remaining = iter(values)
    return [next(remaining) if is_present else otherwise for is_present in is_there]
