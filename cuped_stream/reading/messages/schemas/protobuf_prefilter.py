"""Finding the Protobuf bodies that no metric can use, by parsing only the name of the event."""

from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np
import pyarrow as pa
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.columns.labels import name_of
from cuped_stream.reading.messages.schemas.protobuf_parser import Parser
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD
from cuped_stream.reading.messages.schemas.well_known import AS_VALUE


def name_prefilter(
    descriptor: Any, path: list[str], names: frozenset[str]
) -> Callable[["pa.Array"], Bools] | None:
    """A function that says which bodies have none of the names at the path.

    There is none unless the path leads to text or an enum.
    """
    if path == [TYPE_FIELD] and TYPE_FIELD not in descriptor.fields_by_name:
        return lambda bodies: np.full(len(bodies), name_of(descriptor.name) not in names)
    if not (fields := _fields_along(descriptor, path)):
        return None
    parse = Parser(_narrow_type(fields))
    read = attrgetter(".".join(["f"] * len(path)))
    spelled = enum_names(fields[-1])

    def is_other(value: Any) -> bool:
        if fields[-1].enum_type:  # in Protobuf 2, a number with no name counts as the default
            return value in spelled and name_of(spelled[value]) not in names
        # Text that is not UTF-8 comes back with backslashes, and may be a wanted name that was damaged.
        return name_of(value) not in names and "\\" not in (name_of(value) or "")

    def lacks(bodies: "pa.Array") -> Bools:
        parsed, is_read = parse(bodies)
        found = list(map(read, parsed))
        verdicts = {value: is_other(value) for value in set(found)}
        is_unused = np.zeros(len(bodies), bool)
        is_unused[is_read] = np.fromiter(map(verdicts.__getitem__, found), bool, len(found))
        return is_unused

    return lacks


def enum_names(field: Any) -> dict[Any, str]:
    """The name of each number of the field's enum. Of two names for one number, the first counts."""
    return {value.number: value.name for value in reversed(field.enum_type.values)} if field.enum_type else {}


def _fields_along(descriptor: Any, path: list[str]) -> list[Any]:
    """The field of each step, or nothing unless the path leads through single messages to a name."""
    fields = []
    for name in path:
        if descriptor is None or descriptor.full_name in AS_VALUE:
            return []
        field = descriptor.fields_by_name.get(name)
        if not field or field.is_repeated or field.has_default_value or field.type == field.TYPE_GROUP:
            return []
        fields.append(field)
        descriptor = field.message_type
    last = fields[-1]
    return fields if last.type == last.TYPE_STRING or (last.enum_type and last.default_value == 0) else []


def _narrow_type(fields: list[Any]) -> Any:
    """A type with one field, f, at each level. Its parser passes over all the others unread."""
    file, kinds = FileDescriptorProto(name="narrow"), FieldDescriptorProto
    for level, field in enumerate(fields):
        narrow_field = file.message_type.add(name=f"Level{level}").field.add(name="f", number=field.number)
        narrow_field.label = kinds.LABEL_OPTIONAL
        if field.message_type:
            narrow_field.type, narrow_field.type_name = kinds.TYPE_MESSAGE, f".Level{level + 1}"
        else:
            narrow_field.type = kinds.TYPE_INT32 if field.enum_type else kinds.TYPE_BYTES
    pool = DescriptorPool()
    pool.Add(file)
    return pool.FindMessageTypeByName("Level0")
