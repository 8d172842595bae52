"""A [sources.NAME] section: topics or files whose messages have a shape of their own."""

import re
from datetime import date, datetime
from fnmatch import fnmatchcase
from pathlib import Path, PurePath
from typing import Annotated, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from cuped_stream.config.filters import Where
from cuped_stream.config.input import Input
from cuped_stream.config.section import FIELD_TAG, TABLE_TAG, Section
from cuped_stream.config.values import FieldName, Moment, Name, Names, TopicName, listed

_INHERITED = ("arm", "experiment", "unit", "alias", "time", "event", "event_id", "where")


def _field_or_moment(value: object) -> str:
    is_moment = isinstance(value, date) or (isinstance(value, str) and re.match(r"\d{4}-\d\d-\d\d", value))
    return TABLE_TAG if is_moment else FIELD_TAG


class Changes(Section):
    """How to tell the versions of one record, and which of them is the last."""

    key: FieldName
    time: Annotated[
        Annotated[FieldName, Tag(FIELD_TAG)] | Annotated[Moment, Tag(TABLE_TAG)],
        Discriminator(_field_or_moment),
    ]
    """The field with the time of the change, or the one time at which an export was taken."""
    version: FieldName | None = None
    deleted: Where = Field(default_factory=dict)

    @property
    def time_field(self) -> str | None:
        return None if isinstance(self.time, datetime) else self.time


class Source(Section):
    """Where some of the input is, and those of its fields that differ from [input]'s."""

    topics: Annotated[tuple[TopicName, ...], BeforeValidator(listed)] = ()
    files: Names = ()
    name: Name | None = None
    arm: FieldName | None = None
    experiment: FieldName | None = None
    unit: FieldName | None = None
    alias: FieldName | None = None
    time: FieldName | None = None
    event: FieldName | None = None
    event_id: FieldName | None = None
    where: Where | None = None
    changes: Changes | None = None

    def over(self, defaults: Input) -> Input:
        """Which field holds what in this source's messages."""
        given = {key: value for key in _INHERITED if (value := getattr(self, key)) is not None}
        # A table may have a column like the tracker's event field, which means something else there.
        unread: dict[str, None] = {"event": None} if self.name else {}
        if self.name and self.changes:
            unread["event_id"] = None  # a record's key takes its place
        return defaults.model_copy(update=unread | given)

    def has_file(self, path: str) -> bool:
        """A pattern matches the file's name, or with slashes, the end of its path."""
        parts = Path(path).absolute().parts
        return any(
            fnmatchcase("/".join(parts[-len(PurePath(pattern).parts) :]), PurePath(pattern).as_posix())
            for pattern in self.files
        )

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if len(set(self.topics)) < len(self.topics):
            raise ValueError("topics names a topic twice; keep one")
        if self.changes and self.event in self.changes.deleted:
            raise ValueError(
                f"event is {self.event!r}, so one record's versions would be different events; "
                "remove event, and give the records a name"
            )
        return self

    def check_against(self, defaults: Input) -> None:
        """Raise a ValueError, which starts with the key at fault, unless it fits [input]."""
        of_events = [key for key in ("name", "event", "event_id", "alias", "changes") if getattr(self, key)]
        if defaults.kind != "events" and of_events:
            raise ValueError(f'{of_events[0]}: it is for raw events; set input.kind = "events" or remove it')
        for key in ("unit", "alias", "time"):
            if getattr(self, key) and not getattr(defaults, key):
                raise ValueError(f"{key}: it replaces input.{key}, which is not set; set that too")
        fields = self.over(defaults)
        if fields.alias and fields.alias == fields.unit:
            raise ValueError(
                f"unit: {fields.unit!r} is the alias's field too. If it holds the alias, remove unit; "
                "otherwise name another field in this source's alias"
            )
