"""Writing Protobuf from values as JSON and tables have them."""

from collections.abc import Callable
from typing import Any

from google.protobuf.json_format import ParseDict, ParseError
from google.protobuf.message import EncodeError
from google.protobuf.message_factory import GetMessageClass

from cuped_stream.common.text import label_of
from cuped_stream.reading.messages.schemas.descriptors import compile_schema
from cuped_stream.reading.messages.schemas.protobuf import encode_indexes, named_type, spelled_types
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD, Schema
from cuped_stream.reading.messages.schemas.well_known import AS_VALUE

_FLAGS = {"true": True, "1": True, "false": False, "0": False}


def protobuf_writer(
    schema: Schema, name: str | None, *, is_framed: bool
) -> Callable[[dict[str, Any]], bytes]:
    """A function that writes one row, and raises ValueError if the row does not fit."""
    compiled = compile_schema(schema)
    types = {
        descriptor.name: (indexes, descriptor) for indexes, descriptor in reversed(spelled_types(compiled))
    }
    usual = named_type(compiled, name)

    def write(row: dict[str, Any]) -> bytes:
        indexes, descriptor = usual
        if (type_name := str(row.get(TYPE_FIELD))) in types:
            indexes, descriptor = types[type_name]
            del row[TYPE_FIELD]
        try:
            body = ParseDict(
                _as_proto_json(row, descriptor), GetMessageClass(descriptor)()
            ).SerializeToString()
        except (ParseError, EncodeError, TypeError) as error:
            raise ValueError(str(error).partition("\n")[0]) from None
        if not is_framed:
            return body
        # The file's first type has a short form.
        return (b"\0" if indexes == (0,) else encode_indexes(indexes)) + body

    return write


def _as_proto_json(row: dict[str, Any], descriptor: Any) -> dict[str, Any]:
    """A table gives an id as a number and a flag as text, neither of which Protobuf's JSON takes."""
    fields = descriptor.fields_by_name
    fitted = {key: _fitted(value, fields[key]) if key in fields else value for key, value in row.items()}
    return {key: value for key, value in fitted.items() if value is not None}


def _fitted(value: Any, field: Any) -> Any:
    if field.is_repeated:
        return value
    if field.message_type:
        is_record = isinstance(value, dict) and field.message_type.full_name not in AS_VALUE
        return _as_proto_json(value, field.message_type) if is_record else value
    if field.type == field.TYPE_STRING:
        return label_of(value) if isinstance(value, int | float) else value
    if value is None and not field.has_presence:
        raise ValueError(f"field {field.name!r} is empty, and would be read as 0 or as the first name")
    return _FLAGS.get(str(label_of(value)), value) if field.type == field.TYPE_BOOL else value
