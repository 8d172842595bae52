"""How a unit's events become a metric's value."""

from collections import Counter
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cuped_stream import limits
from cuped_stream.common.text import label_of
from cuped_stream.config.filters import Where
from cuped_stream.config.section import FIELD_TAG, FUNNEL_TAG, NUMBER_TAG, TABLE_TAG, Section, field_or_table
from cuped_stream.config.values import Duration, FieldName, Name, NameOrNames, Number, distinct, names_in

# Each of these has a module of its name in ledger/aggregates/.
AggregateOfField = Literal["sum", "distinct", "max", "min", "each"]
AggregateOfEvents = Literal["count", "any", "days"]


class Step(Section):
    """The events that have one of some names, and pass a filter."""

    event: NameOrNames
    where: Where = Field(default_factory=dict)

    @property
    def events(self) -> tuple[str, ...]:
        return names_in(self.event)

    @property
    def labels(self) -> frozenset[str]:
        return frozenset(str(label_of(event)) for event in self.events)


class Factors(Section):
    """A factor for each value of a field, such as a rate for each currency."""

    field: FieldName
    by: Annotated[dict[Name, Number], Field(min_length=1)]

    @model_validator(mode="after")
    def _values_differ(self) -> Self:
        distinct(tuple(self.by))
        return self


def _kind_of_factor(factor: object) -> str:
    is_number = isinstance(factor, int | float) and not isinstance(factor, bool)
    return NUMBER_TAG if is_number else field_or_table(factor)


Factor = Annotated[
    Annotated[Number, Tag(NUMBER_TAG)]
    | Annotated[FieldName, Tag(FIELD_TAG)]
    | Annotated[Factors, Tag(TABLE_TAG)],
    Discriminator(_kind_of_factor),
]


class Reduction(Step):
    """How a unit's events of one kind become one value."""

    aggregate: str
    field: FieldName | None = None
    times: Factor | None = None

    @property
    def steps(self) -> tuple[Step, ...]:
        return (self,)

    @model_validator(mode="after")
    def _field_fits_aggregate(self) -> Self:
        if self.aggregate not in get_args(AggregateOfEvents) and self.field is None:
            raise ValueError(f'aggregate = "{self.aggregate}" needs the field to read')
        if self.aggregate in get_args(AggregateOfEvents) and self.field is not None:
            raise ValueError(f'aggregate = "{self.aggregate}" reads no field; remove field, or use "sum"')
        if self.times is not None and (self.field is None or self.aggregate == "distinct"):
            raise ValueError(f'aggregate = "{self.aggregate}" has no amounts to multiply; remove times')
        if self.times == 0:
            raise ValueError("times = 0 would make every value 0; correct it, or remove it")
        return self


class Aggregate(Reduction):
    """A metric's number for each unit."""

    aggregate: Literal[AggregateOfField, AggregateOfEvents]


def _as_table(step: Any) -> Any:
    return step if isinstance(step, dict | Step) else {"event": step}


class Funnel(Section):
    """1 for a unit that has an event of its own for each step, each at most `slack` before the last."""

    steps: Annotated[
        tuple[Annotated[Step, BeforeValidator(_as_table)], ...],
        Field(alias="funnel", max_length=limits.FUNNEL_STEPS),
    ]
    slack: Duration | None = None

    @property
    def aggregate(self) -> str:
        """What is taken of the last step's events, once the earlier steps have been passed."""
        return "any"

    @property
    def field(self) -> None:
        return None

    @model_validator(mode="after")
    def _has_steps(self) -> Self:
        if len(self.steps) < 2:
            raise ValueError('a funnel needs two steps or more; for one, use aggregate = "any"')
        ((event, steps),) = Counter(event for step in self.steps for event in step.labels).most_common(1)
        if self.slack and steps > limits.FUNNEL_STEPS_OF_ONE_EVENT:
            raise ValueError(
                f"with slack, at most {limits.FUNNEL_STEPS_OF_ONE_EVENT} steps may name {event!r}; "
                "remove slack, or some steps"
            )
        return self


def _kind_of_value(value: object) -> str:
    is_funnel = isinstance(value, Funnel) or (isinstance(value, dict) and "funnel" in value)
    return FUNNEL_TAG if is_funnel else field_or_table(value)


OfEvents = Aggregate | Funnel
Value = Annotated[
    Annotated[FieldName, Tag(FIELD_TAG)]
    | Annotated[Aggregate, Tag(TABLE_TAG)]
    | Annotated[Funnel, Tag(FUNNEL_TAG)],
    Discriminator(_kind_of_value),
]
