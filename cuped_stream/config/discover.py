"""The [discover] section: experiments that are found in the data."""

from collections.abc import Container
from datetime import datetime, timedelta
from fnmatch import fnmatchcase
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from cuped_stream import limits
from cuped_stream.common.text import label_of, suggestion
from cuped_stream.config.experiment import Experiment
from cuped_stream.config.section import Section
from cuped_stream.config.values import Duration, Name, Names

OWN_KEYS = ("pattern", "controls", "idle")


class Discover(Section):
    """Which names in the data are experiments, and the settings that they get."""

    pattern: Name = "*"
    controls: Annotated[Names, Field(min_length=1)] = ("control",)
    idle: Duration = timedelta(days=14)
    defaults: dict[str, Any] = Field(default_factory=dict)
    """The table's other keys, which are those of an experiment."""

    def matches(self, name: str) -> bool:
        return len(name) <= limits.NAME_CHARACTERS and fnmatchcase(name, self.pattern)

    @property
    def control_labels(self) -> list[str]:
        return [str(label_of(control)) for control in self.controls]

    def experiment(self, arms: Container[str] = (), end: datetime | None = None) -> Experiment:
        """The settings of a discovered experiment with these arms, which ends by `end` at the latest.

        Until one of `controls` is among the arms, the first of them is its control.
        """
        control = next((name for name in self.controls if label_of(name) in arms), self.controls[0])
        settings = Experiment.model_validate(self.defaults | {"control": control})
        if end is not None and (settings.end is None or end < settings.end):
            return settings.model_copy(update={"end": end})
        return settings

    @model_validator(mode="wrap")
    @classmethod
    def _gather_defaults(cls, data: Any, handler: Any) -> Any:
        if not isinstance(data, dict):
            return handler(data)
        defaults = {key: value for key, value in data.items() if key not in OWN_KEYS}
        for key in defaults:
            if key == "control" or key not in Experiment.model_fields:
                known = {*OWN_KEYS, *Experiment.model_fields} - {"control"}
                advice = suggestion(str(key), known) or f" Known: {', '.join(OWN_KEYS)}, and an experiment's."
                raise ValueError(f"unknown key {key!r}.{advice}")
        return handler({key: data[key] for key in OWN_KEYS if key in data} | {"defaults": defaults})

    @model_validator(mode="after")
    def _defaults_make_sense(self) -> Self:
        for control in self.control_labels:
            self.experiment([control])
        return self
