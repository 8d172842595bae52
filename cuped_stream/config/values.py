"""Kinds of value that several config keys share."""

import re
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Discriminator, Field, PlainValidator, Tag

from cuped_stream import limits
from cuped_stream.common.paths import choices_of, first_of
from cuped_stream.common.text import label_of
from cuped_stream.config.section import FIELD_TAG, TABLE_TAG

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400, "w": 604_800}
_LONGEST_SECONDS = 100 * 366 * 86_400


def _seconds(value: object) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if match := re.fullmatch(r"\s*(-?\d+(?:\.\d+)?)\s*(ms|s|min|m|h|d|w)\s*", str(value)):
        return float(match[1]) * _SECONDS[match[2]]
    raise ValueError('write a number and a unit in quotes, such as "500ms", "1s", "12h" or "14d"')


def _duration(value: object) -> timedelta:
    seconds = _seconds(value)
    if not 0.001 <= seconds <= _LONGEST_SECONDS:
        raise ValueError("must be between a millisecond and 100 years")
    return timedelta(seconds=seconds)


def _offset(value: object) -> timedelta:
    seconds = _seconds(value)
    if abs(seconds) > _LONGEST_SECONDS:
        raise ValueError("must be within 100 years")
    return timedelta(seconds=seconds)


def parse_moment(value: object) -> datetime:
    try:
        moment = datetime.fromisoformat(value) if isinstance(value, str) else value
        if isinstance(moment, datetime):
            return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)
        if isinstance(moment, date):
            return datetime.combine(moment, time(), UTC)
    except (ValueError, OverflowError):
        pass
    raise ValueError("write a time such as 2026-01-05T00:00:00Z")


def _name(value: object) -> str:
    name = value if isinstance(value, str) else label_of(value)
    if name is None or label_of(name) is None:
        raise ValueError("must be a name, not empty")
    if len(name) > limits.NAME_CHARACTERS:
        raise ValueError(f"is longer than the limit of {limits.NAME_CHARACTERS} characters")
    try:
        name.encode()
    except UnicodeEncodeError:
        raise ValueError("holds a lone surrogate, which is not text; remove it") from None
    return name


def _field_name(value: object) -> str:
    choices = choices_of(value) if isinstance(value, str) else listed(value)
    paths = distinct(tuple(map(_name, choices)))
    if not 1 <= len(paths) <= limits.PATHS_IN_A_LIST:
        raise ValueError(f"must be a field's path, or a list of up to {limits.PATHS_IN_A_LIST} paths")
    return first_of(paths)


def listed(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def distinct(names: tuple[str, ...]) -> tuple[str, ...]:
    """The names as they are, or an error if two of them would be read as the same."""
    seen: dict[str | None, str] = {}
    for name in names:
        if label_of(name) in seen:
            raise ValueError(f"{seen[label_of(name)]!r} and {name!r} are one name; keep one of them")
        seen[label_of(name)] = name
    return names


def _one_or_list(value: object) -> str:
    return TABLE_TAG if isinstance(value, list | tuple) else FIELD_TAG


def names_in(names: str | tuple[str, ...]) -> tuple[str, ...]:
    return (names,) if isinstance(names, str) else tuple(sorted(names))


def _topic(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,240}", name) or name in (".", ".."):
        raise ValueError("Kafka takes only letters, digits, '.', '_' and '-' here, 240 at most")
    return name


def split_address(address: str) -> tuple[str, int]:
    host, _, port = address.strip().rpartition(":")
    if not host or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65_535:
        raise ValueError("write HOST:PORT, such as 127.0.0.1:9464")
    return host.strip("[]"), int(port)


def _address(address: str) -> str:
    split_address(address)
    return address


Duration = Annotated[timedelta, PlainValidator(_duration)]
Offset = Annotated[timedelta, PlainValidator(_offset)]
"""A duration that may also be zero or negative."""
Moment = Annotated[datetime, PlainValidator(parse_moment)]
Name = Annotated[str, PlainValidator(_name)]
FieldName = Annotated[str, PlainValidator(_field_name)]
"""A path, or a list of paths of which the first that is present counts."""
FieldNames = Annotated[tuple[FieldName, ...], BeforeValidator(listed), AfterValidator(distinct)]
Names = Annotated[tuple[Name, ...], BeforeValidator(listed), AfterValidator(distinct)]
NameOrNames = Annotated[
    Annotated[Name, Tag(FIELD_TAG)] | Annotated[Names, Field(min_length=1), Tag(TABLE_TAG)],
    Discriminator(_one_or_list),
]
Number = Annotated[float, Field(allow_inf_nan=False, ge=-limits.MAGNITUDE, le=limits.MAGNITUDE)]
TopicName = Annotated[str, AfterValidator(_topic)]
Address = Annotated[str, AfterValidator(_address)]
