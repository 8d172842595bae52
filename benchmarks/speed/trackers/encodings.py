"""One event in each encoding, written by that encoding's own library."""

import json
from collections.abc import Callable
from decimal import Decimal
from functools import cache
from io import BytesIO
from pathlib import Path
from typing import NamedTuple

import fastavro
from google.protobuf.json_format import ParseDict
from google.protobuf.message_factory import GetMessageClass

from cuped_stream.reading.messages.schemas.descriptors import descriptor_of
from cuped_stream.reading.messages.schemas.schema import read_schema_file

PROTO_FILE = Path(__file__).with_name("track.proto")
FRAME = b"\0\0\0\0\x01"


class Encoding(NamedTuple):
    name: str
    """As TrackerStreams.java knows it."""
    write: Callable[[dict], bytes]
    schema: Callable[[], str] | None = None


def _json(event: dict) -> bytes:
    return json.dumps(event, ensure_ascii=False, separators=(",", ":")).encode()


def _nested_json(event: dict) -> bytes:
    return _json(event | {"properties": _json(event["properties"]).decode()})


@cache
def _track():
    return descriptor_of(read_schema_file(PROTO_FILE)).message_types_by_name["Track"]


def _protobuf(event: dict) -> bytes:
    return FRAME + b"\0" + ParseDict(event, GetMessageClass(_track())()).SerializeToString()


def _as_avro(message) -> dict:
    """The same fields as the Protobuf type has."""
    fields = []
    for field in message.fields:
        scalars = {field.TYPE_STRING: "string", field.TYPE_DOUBLE: "double", field.TYPE_INT32: "int"}
        kind = _as_avro(field.message_type) if field.message_type else scalars[field.type]
        if field.is_repeated:
            fields.append({"name": field.name, "type": {"type": "array", "items": kind}, "default": []})
        elif field.has_presence:
            fields.append({"name": field.name, "type": ["null", kind], "default": None})
        else:
            fields.append({"name": field.name, "type": kind})
    return {"type": "record", "name": message.name, "fields": fields}


@cache
def _avro_schema():
    return fastavro.parse_schema(_as_avro(_track()))


def _avro(event: dict) -> bytes:
    return _framed_avro(_avro_schema(), event)


def _with_decimal_revenue() -> dict:
    """The same type, with the revenue as a decimal, which only fastavro can read."""
    schema = _as_avro(_track())
    _, properties = _field(schema, "properties")["type"]
    decimal = {"type": "bytes", "logicalType": "decimal", "precision": 9, "scale": 2}
    _field(properties, "revenue")["type"] = ["null", decimal]
    return schema


def _field(record: dict, name: str) -> dict:
    return next(field for field in record["fields"] if field["name"] == name)


@cache
def _decimal_avro_schema():
    return fastavro.parse_schema(_with_decimal_revenue())


def _decimal_avro(event: dict) -> bytes:
    properties = event["properties"].copy()
    if "revenue" in properties:
        properties["revenue"] = Decimal(f"{properties['revenue']:.2f}")
    return _framed_avro(_decimal_avro_schema(), event | {"properties": properties})


def _framed_avro(schema: dict, event: dict) -> bytes:
    stream = BytesIO()
    fastavro.schemaless_writer(stream, schema, event)
    return FRAME + stream.getvalue()


JSON = Encoding("json", _json)
NESTED_JSON = Encoding("nested", _nested_json)
AVRO = Encoding("avro", _avro, lambda: json.dumps(_as_avro(_track())))
DECIMAL_AVRO = Encoding("avro", _decimal_avro, lambda: json.dumps(_with_decimal_revenue()))
PROTOBUF = Encoding("protobuf", _protobuf, PROTO_FILE.read_text)
