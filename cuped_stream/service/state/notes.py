"""The small entries of the shards topic."""

import msgspec

from cuped_stream import container
from cuped_stream.service.state.journal import Name

FORMAT = container.Format(b"NOTE", "note", version=1)
PUBLISHED: Name = ("published",)


class Reset(msgspec.Struct, tag="reset"):
    generation: int


class ShuffleLayout(msgspec.Struct, tag="shuffle"):
    """Fixed when the shuffle topic is created. If either changed, a unit would land in two ledgers."""

    hash: str
    partitions: int


class Published(msgspec.Struct, tag="published"):
    """How far the results topic covers the input."""

    definition: str
    offsets: list[tuple[str, int, int]]
    """Topic, partition and offset."""


Note = Reset | ShuffleLayout | Published


def layout_name(topic_id: str) -> Name:
    return ("shuffle", topic_id)


def pack_note(note: Note) -> bytes:
    return container.pack(FORMAT, note)


def unpack_note(data: bytes) -> Note:
    note: Note = container.unpack(data, FORMAT, Note)[0]  # type: ignore[arg-type]
    return note
