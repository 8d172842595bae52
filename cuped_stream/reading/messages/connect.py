"""Kafka Connect's JSON, `{"schema": ..., "payload": ...}`, where the schema says what some values mean.

An envelope with no such value is left to the JSON reader.
"""

import base64
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, timedelta
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cuped_stream.common.arrays import Bools
from cuped_stream.reading.batch import Fields
from cuped_stream.reading.messages.arrays import byte_at, some
from cuped_stream.reading.messages.json_decoder import parse_leniently
from cuped_stream.reading.messages.wire_format import WireFormat, WireSettings

Convert = Callable[[Any], Any]
_DECIMAL, _SCALED_DECIMAL = "org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal"
_DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
_ENVELOPE = rf'''(?s)^\{{\s*"(?:schema|payload)".*"(?:{"|".join((_DECIMAL, _SCALED_DECIMAL, *_DATES))})"'''
# What an envelope's third byte can be. Looking at it spares most other messages the search.
_THIRD_BYTES = np.isin(np.arange(256), list(b'sp" \t\r\n'))
_LONGEST_DECIMAL = 128
_LARGEST_SCALE = 300
_DEPTH = 32
_LONGEST_KEPT_SCHEMA = 100_000
_parts_of = msgspec.json.Decoder(dict[str, msgspec.Raw]).decode


class Connect(WireFormat):
    """One envelope in each message. Its decimals become numbers, and its days dates."""

    def __init__(self, settings: WireSettings, fields: Fields) -> None:
        super().__init__(settings, fields)
        self._converter_of = lru_cache(maxsize=64)(self._compile)
        self._keeps_schema = any(path.startswith("schema") for path in fields.paths)

    def recognizes(self, messages: "pa.Array") -> Bools:
        found: Bools = _THIRD_BYTES.take(byte_at(messages, 2))
        if len(rows := np.flatnonzero(found)):
            found[rows] = pc.match_substring_regex(some(messages, rows), _ENVELOPE).to_numpy(
                zero_copy_only=False
            )
        return found

    def rows(self, messages: "pa.Array") -> list[Any]:
        return list(map(self._row, messages.to_pylist()))

    def _row(self, message: bytes) -> Any:
        try:
            # The schema is most of a message, and the same in all of them, so it is parsed once.
            parts = _parts_of(message.decode())
            schema = bytes(parts.get("schema", b"null"))
            if not self._keeps_schema:
                parts.pop("schema", None)
            row: Any = {key: msgspec.json.decode(part) for key, part in parts.items()}
            is_kept = len(schema) < _LONGEST_KEPT_SCHEMA
            convert = self._converter_of(schema) if is_kept else self._compile(schema)
        except (msgspec.MsgspecError, ValueError, RecursionError):
            row = parse_leniently(message)
            if not isinstance(row, dict):
                return row
            convert = self._converter(row.get("schema"), "payload", _DEPTH)
        return row | {"payload": convert(row.get("payload"))} if convert else row

    def _compile(self, schema: bytes) -> Convert | None:
        return self._converter(parse_leniently(schema), "payload", _DEPTH)

    def _converter(self, schema: Any, path: str, depth: int) -> Convert | None:
        """A function that converts a value of this schema, or None if nothing in it needs converting."""
        if not (isinstance(schema, dict) and depth):
            return None
        name, parameters = schema.get("name"), schema.get("parameters")
        if name == _DECIMAL:
            return partial(_decimal, scale=parameters.get("scale") if isinstance(parameters, dict) else None)
        if name == _SCALED_DECIMAL:
            return _scaled_decimal
        if name in _DATES:  # read as anything but a time, it stays a number of days
            return _date if path in self.fields.times or not self.fields.paths else None
        if convert := self._converter(schema.get("items") or schema.get("values"), f"{path}.0", depth - 1):
            return partial(_each, convert)
        members = {}
        for key, field in _named_fields(schema):
            if convert := self._converter(field, f"{path}.{key}", depth - 1):
                members[key] = convert
        return partial(_members, members) if members else None


def _named_fields(schema: dict[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and schema of each field of a struct. Whatever is malformed is left out."""
    fields = schema.get("fields")
    if isinstance(fields, list):
        for field in fields:
            if isinstance(field, dict) and isinstance(field.get("field"), str):
                yield field["field"], field


def _members(members: dict[str, Convert], struct: Any) -> Any:
    if not isinstance(struct, dict):
        return struct
    return struct | {key: convert(struct[key]) for key, convert in members.items() if key in struct}


def _each(convert: Convert, values: Any) -> Any:
    if isinstance(values, dict):
        return {key: convert(value) for key, value in values.items()}
    return list(map(convert, values)) if isinstance(values, list) else values


def _decimal(value: Any, scale: Any) -> Any:
    """Base64 of a whole number in two's complement, which is the value times ten to the scale."""
    if not isinstance(value, str):
        return value  # as decimal.format=NUMERIC writes it
    with suppress(ValueError):
        places = int(str(scale))
        if abs(places) <= _LARGEST_SCALE and 0 < len(value) <= _LONGEST_DECIMAL:
            whole = int.from_bytes(base64.b64decode(value, validate=True), signed=True)
            return format(Decimal(f"{whole}e{-places}"), "f")
    # Base64 can look like a number, which this must never be taken for.
    return f"base64 {value}" + (" with no scale" if scale is None else "")


def _scaled_decimal(struct: Any) -> Any:
    return _decimal(struct.get("value"), struct.get("scale")) if isinstance(struct, dict) else struct


def _date(days: Any) -> Any:
    with suppress(OverflowError):
        return (date(1970, 1, 1) + timedelta(days)).isoformat() if type(days) is int else days
    return None


def base64_advice(value: str | None) -> str:
    """A sentence for an unusable value that looks like one of Connect's decimals, or else nothing."""
    padded = r"(?:[\w+/]{4}){0,8}(?:[\w+/]{2}==|[\w+/]{3}=)"
    unpadded = r"(?![A-Z]?[a-z]+\Z|[A-Z]+\Z)[A-Za-f/][\w+/]{3}"
    if not re.fullmatch(f"base64 .*|{padded}|{unpadded}", value or "", re.ASCII):
        return ""
    return (
        " That looks like a decimal from Kafka Connect, in base64, which cannot be read without its scale. "
        "Give the connector's JsonConverter decimal.format=NUMERIC, or schemas.enable=true."
    )
