"""An [attributes.NAME] section: what was known of a unit before its first exposure."""

from typing import Literal, Self

from pydantic import StrictBool, model_validator

from cuped_stream.config.aggregate import AggregateOfEvents, AggregateOfField, Reduction
from cuped_stream.config.values import Duration


class Attribute(Reduction):
    """An aggregate over the time `within` before a unit's first exposure."""

    aggregate: Literal[AggregateOfField, AggregateOfEvents, "last"]
    within: Duration
    log: StrictBool = False

    @property
    def may_be_text(self) -> bool:
        """Whether it passes a field's value on as it is."""
        return self.aggregate == "last" and self.times is None and not self.log

    @model_validator(mode="after")
    def _is_one_value(self) -> Self:
        if self.aggregate == "each":
            raise ValueError(
                'aggregate = "each" gives many values a unit, and an attribute has one; use "last"'
            )
        return self
