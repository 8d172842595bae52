"""A `where` table: for each field, the values that it may have or the tests that it must pass."""

import re
import unicodedata
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Discriminator, Field, PlainValidator, StrictBool, Tag, model_validator

from cuped_stream import limits
from cuped_stream.common.text import encodable, label_of, suggestion
from cuped_stream.config.section import FIELD_TAG, TABLE_TAG, Section, field_or_table
from cuped_stream.config.values import FieldName, Number, listed

Scalar = bool | int | float | str
_KEYS = ("gt", "ge", "lt", "le", "not", "starts_with", "contains", "exists")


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


class Tests(Section):
    """What one field must pass. An absent field passes only `not` and `exists = false`."""

    gt: Number | None = None
    ge: Number | None = None
    lt: Number | None = None
    le: Number | None = None
    none_of: Choices | None = Field(None, alias="not")
    starts_with: _Text | None = None
    contains: _Text | None = None
    exists: StrictBool | None = None

    @property
    def bounds(self) -> dict[str, float]:
        return self.model_dump(include={"gt", "ge", "lt", "le"}, exclude_none=True)

    @property
    def operands(self) -> list[Scalar]:
        """What the field is compared with, which shows whether it is read as text, as a number or as both."""
        texts = [""] if self.starts_with or self.contains or self.exists is not None else []
        return [*self.bounds.values(), *(self.none_of or ()), *texts]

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
        for low, high in (("gt", "lt"), ("gt", "le"), ("ge", "lt"), ("ge", "le")):
            if low in bounds and high in bounds:
                gap = bounds[high] - bounds[low]
                if gap < 0 or (gap == 0 and (low, high) != ("ge", "le")):
                    raise ValueError(f"no number passes both {low} and {high}; correct one of them")
        return self


Condition = Annotated[
    Annotated[Choices, Tag(FIELD_TAG)] | Annotated[Tests, Tag(TABLE_TAG)], Discriminator(field_or_table)
]
Where = dict[FieldName, Condition]
