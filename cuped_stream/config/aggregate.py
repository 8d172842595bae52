"""How a unit's events become a metric's value."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cuped_stream import limits
from cuped_stream.common.text import label_of
from cuped_stream.config.filters import Where
from cuped_stream.config.section import FIELD_TAG, FUNNEL_TAG, TABLE_TAG, Section, field_or_table
from cuped_stream.config.values import FieldName, Name, Names

# Each of these has a module of its name in ledger/aggregates/.
AggregateOfField = Literal["sum", "distinct", "max", "min", "each"]
AggregateOfEvents = Literal["count", "any", "days"]


def _one_or_list(value: object) -> str:
    return TABLE_TAG if isinstance(value, list | tuple) else FIELD_TAG


class Step(Section):
    """The events that have one of some names, and pass a filter."""

    event: Annotated[
        Annotated[Name, Tag(FIELD_TAG)] | Annotated[Names, Field(min_length=1), Tag(TABLE_TAG)],
        Discriminator(_one_or_list),
    ]
    where: Where = Field(default_factory=dict)

    @property
    def events(self) -> tuple[str, ...]:
        return (self.event,) if isinstance(self.event, str) else tuple(sorted(self.event))

    @property
    def labels(self) -> frozenset[str]:
        return frozenset(str(label_of(event)) for event in self.events)

    def selects_like(self, other: "Step") -> bool:
        return (self.labels, self.where) == (other.labels, other.where)


class Aggregate(Step):
    """How a unit's events of one kind become one number."""

    aggregate: Literal[AggregateOfField, AggregateOfEvents]
    field: FieldName | None = None

    @property
    def steps(self) -> tuple[Step, ...]:
        return (self,)

    @model_validator(mode="after")
    def _field_fits_aggregate(self) -> Self:
        if self.aggregate in get_args(AggregateOfField) and self.field is None:
            raise ValueError(f'aggregate = "{self.aggregate}" needs the field to read')
        if self.aggregate in get_args(AggregateOfEvents) and self.field is not None:
            raise ValueError(f'aggregate = "{self.aggregate}" reads no field; remove field, or use "sum"')
        return self


def _as_table(step: Any) -> Any:
    return step if isinstance(step, dict | Step) else {"event": step}


class Funnel(Section):
    """1 for a unit that has these events in this order, each at or after the last."""

    steps: Annotated[
        tuple[Annotated[Step, BeforeValidator(_as_table)], ...],
        Field(alias="funnel", max_length=limits.FUNNEL_STEPS),
    ]

    @property
    def aggregate(self) -> str:
        """What is taken of the last step's events, once the earlier steps have been passed."""
        return "any"

    @property
    def field(self) -> None:
        return None

    @model_validator(mode="after")
    def _steps_differ(self) -> Self:
        if len(self.steps) < 2:
            raise ValueError('a funnel needs two steps or more; for one, use aggregate = "any"')
        if any(step.selects_like(following) for step, following in pairwise(self.steps)):
            raise ValueError("one event would pass two like steps in a row; remove one, or add a where")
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
