"""A [metrics.NAME] section."""

import re
from datetime import timedelta
from fractions import Fraction
from typing import Annotated, Literal, Self

from pydantic import (
    BeforeValidator,
    Discriminator,
    Field,
    PlainValidator,
    Tag,
    model_validator,
)

from cuped_stream import limits
from cuped_stream.config.aggregate import OfEvents, Step, Value
from cuped_stream.config.section import FIELD_TAG, TABLE_TAG, Section, field_or_table
from cuped_stream.config.values import Duration, FieldName, Names, Number, Offset, listed


class TextCovariate(Section):
    """A field of text that gives one covariate for each listed level."""

    field: FieldName
    levels: Annotated[Names, Field(min_length=1)]


Covariate = Annotated[
    Annotated[FieldName, Tag(FIELD_TAG)] | Annotated[TextCovariate, Tag(TABLE_TAG)],
    Discriminator(field_or_table),
]


def _percentile(text: str) -> str:
    if not (re.fullmatch(r"\d{1,2}(\.\d{1,9})?%", text) and float(text[:-1]) > 0):
        raise ValueError('write a number, or a percentile above 0 and under 100, such as "99%"')
    if float(text[:-1]) < 1:
        raise ValueError(f'{text} would cap nearly every unit; for the top hundredth, write "99%"')
    return text


def _kind_of_cap(cap: object) -> str:
    return TABLE_TAG if isinstance(cap, str) and "%" in cap else FIELD_TAG


Cap = Annotated[
    Annotated[Number, Tag(FIELD_TAG)] | Annotated[str, PlainValidator(_percentile), Tag(TABLE_TAG)],
    Discriminator(_kind_of_cap),
]


class Metric(Section):
    """What is measured for each unit, and how it is judged."""

    value: Value
    denominator: Value | None = None
    covariates: Annotated[tuple[Covariate, ...], BeforeValidator(listed)] = ()
    cap: Cap | None = None
    floor: Number | None = None
    quantile: Annotated[float, Field(gt=0, lt=1)] | None = None
    default: Number | None = None
    better: Literal["higher", "lower"] = "higher"
    guardrail: Annotated[Number, Field(ge=0)] | None = None
    window: Duration | None = None
    delay: Offset = timedelta()
    pre_period: Duration | None = None

    @property
    def outcomes(self) -> tuple[str | OfEvents, ...]:
        return (self.value,) if self.denominator is None else (self.value, self.denominator)

    @property
    def steps(self) -> list[Step]:
        """All the selections of events that it reads."""
        return [step for outcome in self.outcomes if not isinstance(outcome, str) for step in outcome.steps]

    @property
    def fixed_cap(self) -> float | None:
        return None if isinstance(self.cap, str) else self.cap

    @property
    def is_clipped(self) -> bool:
        """Whether values are held to a fixed cap or a floor before they are folded."""
        return self.fixed_cap is not None or self.floor is not None

    @property
    def has_percentile_cap(self) -> bool:
        return isinstance(self.cap, str)

    @property
    def percentile_cap(self) -> Fraction | None:
        """As an exact share, since 0.07 × 100 is above 7 in floats."""
        return Fraction(self.cap[:-1]) / 100 if isinstance(self.cap, str) else None

    @property
    def can_be_a_ratio(self) -> bool:
        return self.quantile is None

    @property
    def direction(self) -> int:
        """The sign of a change for the better."""
        return 1 if self.better == "higher" else -1

    @property
    def reach(self) -> timedelta:
        """How long before a unit's first exposure its events can matter."""
        return (self.pre_period or timedelta()) - min(self.delay, timedelta())

    @property
    def covariate_fields(self) -> list[str]:
        return [covariate if isinstance(covariate, str) else covariate.field for covariate in self.covariates]

    @property
    def covariate_count(self) -> int:
        listed_columns = sum(
            1 if isinstance(covariate, str) else len(covariate.levels) for covariate in self.covariates
        )
        return listed_columns + (len(self.outcomes) if self.pre_period else 0)

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.covariate_count > limits.COVARIATES:
            raise ValueError(
                f"{self.covariate_count} covariates (each level counts) are over the limit of "
                f"{limits.COVARIATES}; keep those that predict the metric best"
            )
        if leaked := [outcome for outcome in self.outcomes if outcome in self.covariates]:
            raise ValueError(
                f"{leaked[0]!r} is an outcome and also in covariates, which would adjust the effect away; "
                "use a value from before the experiment"
            )
        if self.floor is not None and self.fixed_cap is not None and self.floor >= self.fixed_cap:
            raise ValueError("floor is at or above cap, so all units would have one value; lower the floor")
        if self.better == "higher" and (self.guardrail or 0) >= 1:
            raise ValueError("guardrail is a fraction, and 1 is a loss of everything; write 0.02 for 2%")
        return self

    @model_validator(mode="after")
    def _window_makes_sense(self) -> Self:
        if self.window and self.delay + self.window <= timedelta():
            raise ValueError(
                "this delay ends the window before the exposure, where no arm can act; lengthen the window"
            )
        return self

    @model_validator(mode="after")
    def _quantile_makes_sense(self) -> Self:
        kinds = [None if isinstance(outcome, str) else outcome.aggregate for outcome in self.outcomes]
        if self.quantile is None:
            if "each" in kinds:
                raise ValueError(
                    'aggregate = "each" gives many values a unit, so it needs a quantile; for their mean, '
                    'divide a "sum" by a "count"'
                )
            return self
        if kinds[0] not in (None, "each"):
            raise ValueError('a quantile is taken over single values; use aggregate = "each"')
        for key, reason in (
            ("denominator", "a quantile is no ratio"),
            ("cap", "large values do not move a quantile, so it needs no cap"),
            ("floor", "low values do not move a quantile, so it needs no floor"),
            ("covariates", "there is no CUPED for quantiles"),
            ("pre_period", "there is no CUPED for quantiles"),
        ):
            if getattr(self, key) not in (None, ()):
                raise ValueError(f"{reason}; remove {key}")
        return self
