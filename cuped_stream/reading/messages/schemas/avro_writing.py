"""Writing Avro from values as JSON and tables have them: numbers as text, times as text, enums by name."""

from collections.abc import Callable
from decimal import Decimal
from io import BytesIO
from typing import Any
from uuid import UUID

import fastavro

from cuped_stream.common import clock
from cuped_stream.common.text import label_of
from cuped_stream.reading.columns.column import Column
from cuped_stream.reading.columns.times import NO_TIME
from cuped_stream.reading.messages.json_decoder import parse_leniently
from cuped_stream.reading.messages.schemas.avro import AvroTypes
from cuped_stream.reading.messages.schemas.schema import TYPE_FIELD, Schema

_NANOSECONDS = {"date": 1000 * clock.DAY, "millis": 10**6, "micros": 1000, "nanos": 1}
_BITS = {"int": 32, "long": 64}
_TEXT = ("string", "enum")


def avro_writer(schema: Schema) -> Callable[[dict[str, Any]], bytes]:
    """A function that writes one row, and raises ValueError if the row does not fit."""
    types = AvroTypes(schema)
    whole = fastavro.parse_schema(types.whole())

    def write(row: dict[str, Any]) -> bytes:
        stream, fitted = BytesIO(), _fitted(row, types.root, types, "")
        try:
            fastavro.schemaless_writer(stream, whole, fitted)
        except (TypeError, ArithmeticError) as error:
            raise ValueError(str(error)) from None
        return stream.getvalue()

    return write


def _fitted(value: Any, schema: Any, types: AvroTypes, path: str) -> Any:
    """The value as fastavro takes it for this type. `path` ends with a dot, and is only for errors."""
    schema = types.resolve(schema)
    if isinstance(schema, list):
        return _in_union(value, list(map(types.resolve, schema)), types, path)
    kind = _kind(schema)
    if kind in ("record", "map", "array") and isinstance(value, str):
        value = parse_leniently(value)
    if kind == "record" and isinstance(value, dict):
        return _record(value, schema, types, path)
    if kind == "map" and isinstance(value, dict):
        return {
            key: _fitted(member, schema["values"], types, f"{path}{key}.") for key, member in value.items()
        }
    if kind == "array" and isinstance(value, list):
        return [
            _fitted(element, schema["items"], types, f"{path}{index}.") for index, element in enumerate(value)
        ]
    if kind == "null" and value is None:
        return None
    details = schema if isinstance(schema, dict) else {}
    fitted = _scalar(value, kind, details)
    if fitted is None:
        fault = "is absent" if value is None else f"does not fit its {details.get('logicalType', kind)}"
        raise ValueError(f"field {path.removesuffix('.')!r} {fault}")
    return fitted


def _in_union(value: Any, branches: list[Any], types: AvroTypes, path: str) -> Any:
    """The value in the first branch that it fits. Text stays text, and a number a number, where it can."""

    def reluctance(branch: Any) -> tuple[bool, bool]:
        changes_kind = (_kind(branch) in _TEXT) != isinstance(value, str)
        return branch == "null", changes_kind

    errors = []
    for branch in sorted(branches, key=reluctance):
        try:
            fitted = _fitted(value, branch, types, path)
        except ValueError as error:
            errors.append(error)
        else:
            return (branch["name"], fitted) if _kind(branch) in ("record", "enum") else fitted
    raise errors[0] if errors else ValueError("a union has no branch")


def _record(row: dict[str, Any], schema: Any, types: AvroTypes, path: str) -> dict[str, Any]:
    fields = {field["name"]: field for field in schema["fields"]}
    for key, value in row.items():
        is_own_type = key == TYPE_FIELD and value == schema["name"].rpartition(".")[2]
        if key not in fields and value is not None and not is_own_type:
            raise ValueError(f"{schema['name']} has no field {key!r}")
    return {
        name: _fitted(row.get(name), field["type"], types, f"{path}{name}.") for name, field in fields.items()
    }


def _scalar(value: Any, kind: str, schema: dict[str, Any]) -> Any:
    """The value as that kind, or None if it does not fit."""
    text = value if isinstance(value, str) else label_of(value)
    logical = str(schema.get("logicalType"))
    if text is None:
        return value if kind in ("float", "double") and isinstance(value, float) else None
    if kind in _TEXT:
        return text if text in schema.get("symbols", [text]) else None
    if kind in _BITS and (logical == "date" or "timestamp" in logical):
        instant = int(Column([value]).times[0])
        return None if instant == NO_TIME else instant * 1000 // _NANOSECONDS[logical.rpartition("-")[2]]
    if kind in ("bytes", "fixed") and logical != "decimal":
        return UUID(text).bytes if logical == "uuid" else text.encode()
    return _number(text, kind)


def _number(text: str, kind: str) -> Any:
    try:
        number = Decimal({"true": "1", "false": "0"}.get(text.lower(), text))
    except ArithmeticError:
        return None
    if kind in ("float", "double"):
        return float(number)
    if not number.is_finite() or abs(number.adjusted()) > 400:
        return None
    if kind == "boolean":
        return bool(number) if number in (0, 1) else None
    if kind in _BITS:
        return int(number) if number == int(number) and abs(number) < 2 ** (_BITS[kind] - 1) else None
    return number if kind in ("bytes", "fixed") else None


def _kind(schema: Any) -> str:
    return str(schema if isinstance(schema, str) else schema["type"])
