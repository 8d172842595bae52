"""What all of the config's sections share."""

from typing import Any

from pydantic import (
    BaseModel,
    ConfigDict,
    model_validator,
)

from cuped_stream.common.text import suggestion

# Pydantic puts a union's tag into an error's location; these are removed from it again.
TAGS = FIELD_TAG, TABLE_TAG, FUNNEL_TAG, NUMBER_TAG = "<field>", "<table>", "<funnel>", "<number>"


class Section(BaseModel):
    """A table of the config. It is immutable, and refuses keys that it does not know."""

    model_config = ConfigDict(frozen=True, extra="forbid", hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        known = [field.alias or name for name, field in cls.model_fields.items()]
        for key in data:
            if key not in known:
                advice = suggestion(str(key), known) or f" Known: {', '.join(known)}."
                raise ValueError(f"unknown key {key!r}.{advice}")
        return data


def field_or_table(value: object) -> str:
    return TABLE_TAG if isinstance(value, dict | Section) else FIELD_TAG
