"""The [input] section: which field holds what."""

from typing import Annotated, Literal, Self

from pydantic import (
    Field,
    model_validator,
)

from cuped_stream.common.paths import choices_of
from cuped_stream.common.text import label_of
from cuped_stream.config.filters import Where
from cuped_stream.config.section import Section
from cuped_stream.config.values import FieldName, NameOrNames, Names, names_in


class Input(Section):
    """Which field of a row holds what."""

    kind: Literal["observations", "events"] = "observations"
    arm: FieldName
    experiment: FieldName | None = None
    unit: FieldName | None = None
    alias: FieldName | None = None
    link: Where = Field(default_factory=dict)
    time: FieldName | None = None
    where: Where = Field(default_factory=dict)
    event: FieldName | None = None
    event_id: FieldName | None = None
    exposure: NameOrNames | None = None
    placeholder_ids: Annotated[Names, Field(max_length=100)] | None = None

    @property
    def exposures(self) -> tuple[str, ...]:
        """The names of the exposures' events, as the config spells them."""
        return names_in(self.exposure or ())

    @property
    def exposure_labels(self) -> frozenset[str]:
        return frozenset(str(label_of(name)) for name in self.exposures)

    def names_events_by(self, field: str) -> bool:
        """Whether this is the field of the event's name, or one of its paths."""
        return self.event is not None and field in (self.event, *choices_of(self.event))

    @model_validator(mode="after")
    def _keys_fit_kind(self) -> Self:
        if self.kind == "events":
            if absent := [key for key in ("unit", "time", "event", "exposure") if not getattr(self, key)]:
                raise ValueError(f'kind = "events" needs {", ".join(absent)}')
        elif stray := [key for key in ("event", "event_id", "exposure", "alias") if getattr(self, key)]:
            raise ValueError(f'{stray[0]} is for raw events; add kind = "events" or remove it')
        if self.link and not self.alias:
            raise ValueError("link ties an alias to the unit; name the alias's field, or remove link")
        if self.alias and self.alias == self.unit:
            raise ValueError("alias is the unit's own field; name the field of the other id, or remove alias")
        return self
