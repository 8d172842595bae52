"""The Protobuf messages that stand for one value, such as a time or a decimal."""

from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from operator import attrgetter
from typing import Any

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_WRAPPED = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_LONGEST_DECIMAL_BYTES = 256


def _timestamp(message: Any) -> datetime | None:
    try:
        return _EPOCH + timedelta(0, message.seconds, message.nanos // 1000)
    except OverflowError:
        return None


def _struct(message: Any) -> dict[str, Any]:
    return {key: _value(member) for key, member in message.fields.items()}


def _list(message: Any) -> list[Any]:
    return list(map(_value, message.values))


def _value(message: Any) -> Any:
    if (kind := message.WhichOneof("kind")) in (None, "null_value"):
        return None
    value = getattr(message, kind)
    if kind == "struct_value":
        return _struct(value)
    return _list(value) if kind == "list_value" else value


def _money(message: Any) -> dict[str, Any]:
    amount = message.units + Decimal(message.nanos).scaleb(-9)
    return {
        "currency_code": message.currency_code,
        "units": message.units,
        "nanos": message.nanos,
        "amount": amount,
    }


def _confluent_decimal(message: Any) -> Decimal:
    if len(message.value) > _LONGEST_DECIMAL_BYTES:
        return Decimal("NaN")
    return Decimal(f"{int.from_bytes(message.value, signed=True)}e{-message.scale}")


AS_VALUE: dict[str, Callable[[Any], Any]] = {
    **{f"google.protobuf.{kind}Value": attrgetter("value") for kind in _WRAPPED},
    "google.protobuf.Timestamp": _timestamp,
    "google.protobuf.Duration": lambda message: message.seconds + message.nanos / 1e9,
    "google.protobuf.Struct": _struct,
    "google.protobuf.ListValue": _list,
    "google.protobuf.Value": _value,
    "google.type.Date": lambda message: f"{message.year:04}-{message.month:02}-{message.day:02}",
    "google.type.Decimal": lambda message: message.value or "0",
    "google.type.Money": _money,
    "confluent.type.Decimal": _confluent_decimal,
}
