"""A `where` table: for each field, the values that it may have or the tests that it must pass."""

import re
import unicodedata
from datetime import date, datetime
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Discriminator, Field, PlainValidator, StrictBool, Tag, model_validator

from cuped_stream import limits
from cuped_stream.common.text import encodable, label_of, suggestion
from cuped_stream.config.section import FIELD_TAG, NUMBER_TAG, TABLE_TAG, Section, field_or_table
from cuped_stream.config.values import FieldName, Number, listed, parse_moment

Scalar = bool | int | float | str
_BOUNDS = ("gt", "ge", "lt", "le")
_KEYS = (*_BOUNDS, "not", "starts_with", "contains", "exists")


def _choices(value: object) -> tuple[Scalar, ...]:
    choices = tuple(listed(value))
    if not choices or not all(isinstance(choice, Scalar) and label_of(choice) for choice in choices):
        raise ValueError("must be a text, a number, true or false, or a list of those")
    return choices


Choices = Annotated[tuple[Scalar, ...], PlainValidator(_choices)]
_Text = Annotated[
    str,
    Field(min_length=1, max_length=limits.NAME_CHARACTERS),
    AfterValidator(lambda text: unicodedata.normalize("NFC", encodable(text))),
]


def _kind_of_bound(bound: object) -> str:
    """Text that spells a number is one, even if ISO 8601 would take it for a date, as it would "20260105"."""
    if isinstance(bound, str):
        try:
            float(bound)
        except ValueError:
            return FIELD_TAG
    return FIELD_TAG if isinstance(bound, date) else NUMBER_TAG


def _time(bound: object) -> datetime:
    try:
        return parse_moment(bound)
    except ValueError:
        raise ValueError("write a number, or a time such as 2026-01-05T00:00:00Z") from None


_Bound = Annotated[
    Annotated[Number, Tag(NUMBER_TAG)] | Annotated[datetime, PlainValidator(_time), Tag(FIELD_TAG)],
    Discriminator(_kind_of_bound),
]


class Tests(Section):
    """What one field must pass. An absent field passes only `not` and `exists = false`."""

    gt: _Bound | None = None
    ge: _Bound | None = None
    lt: _Bound | None = None
    le: _Bound | None = None
    none_of: "Condition | None" = Field(None, alias="not")
    """Values that it must not have, or tests of which it must fail at least one."""
    starts_with: _Text | None = None
    contains: _Text | None = None
    exists: StrictBool | None = None

    @property
    def bounds(self) -> dict[str, float | datetime]:
        """All of them are numbers, or all are times."""
        return {test: bound for test in _BOUNDS if (bound := getattr(self, test)) is not None}

    @property
    def operands(self) -> list[Scalar | datetime]:
        """What the field is compared with, which shows whether it is read as text, a number or a time."""
        texts = [""] if self.starts_with or self.contains or self.exists is not None else []
        barred = self.none_of.operands if isinstance(self.none_of, Tests) else self.none_of or ()
        return [*self.bounds.values(), *barred, *texts]

    @property
    def whole_prefix(self) -> str | None:
        """The whole number that `starts_with` spells with a point, such as "2" for "2." or "2.0".

        Version 2.0 is read as the name "2", which must still pass `starts_with = "2."`.
        """
        match = re.fullmatch(r"(-?(?:0|[1-9][0-9]*))\.0*", self.starts_with or "")
        return match[1] if match else None

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for key in data:
            if key not in _KEYS:
                raise ValueError(
                    f"unknown test {key!r}.{suggestion(str(key), _KEYS)} The tests are {', '.join(_KEYS)}. "
                    'A path with dots needs quotes, as in { "context.country" = "DE" }'
                )
        # An absent field can pass these two, and would then fail the `not` around them.
        if isinstance(negated := data.get("not"), dict) and negated.keys() & {"not", "exists"}:
            raise ValueError(
                "not takes tests of a value; write exists beside it, and no second not within it"
            )
        return data

    @model_validator(mode="after")
    def _can_hold(self) -> Self:
        bounds = self.bounds
        needs_value = bool(bounds or self.starts_with or self.contains)
        if not needs_value and self.none_of is None and self.exists is None:
            raise ValueError(f"holds no test; use one of {', '.join(_KEYS)}")
        if needs_value and self.exists is False:
            raise ValueError(
                "an absent field passes no test of its value; remove exists = false, or the test"
            )
        kinds = {"time" if isinstance(bound, datetime) else "number" for bound in bounds.values()}
        if len(kinds) > 1:
            raise ValueError("one bound is a time and another a number; write both in the same way")
        for low, high in (("gt", "lt"), ("gt", "le"), ("ge", "lt"), ("ge", "le")):
            if low in bounds and high in bounds:
                lowest, highest = getattr(self, low), getattr(self, high)
                if lowest > highest or (lowest == highest and (low, high) != ("ge", "le")):
                    raise ValueError(f"no {kinds.pop()} passes both {low} and {high}; correct one of them")
        return self


Condition = Annotated[
    Annotated[Choices, Tag(FIELD_TAG)] | Annotated[Tests, Tag(TABLE_TAG)], Discriminator(field_or_table)
]
Tests.model_rebuild()
Where = dict[FieldName, Condition]
