"""The small entries of the shards topic, which steer the workers."""

import msgspec

from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.lifecycle_records import Discovered, Forgotten, Retention, Trimmed
from cuped_stream.state import envelope
from cuped_stream.state.coverage import Suspicion

FORMAT = envelope.Format(b"NOTE", "note", version=1)
PUBLISHED: Name = ("published",)
CLOCK: Name = ("clock",)


class Reset(msgspec.Struct, tag="reset"):
    """An experiment was reset. State from an earlier generation no longer counts."""

    generation: int


class ShuffleLayout(msgspec.Struct, tag="shuffle"):
    """How units are dealt out to the partitions of the shuffle topic.

    Fixed when the shuffle topic is created. If either changed, a unit would land in two ledgers.
    """

    hash: str
    partitions: int


class Published(msgspec.Struct, tag="published"):
    """How far the results topic covers the input."""

    definition: str
    offsets: list[tuple[str, int, int]]
    """Topic, partition and offset."""


class Clock(msgspec.Struct, tag="clock", frozen=True):
    """The event time up to which all input has reached the ledgers' checkpoints. The publisher keeps it."""

    revision: int = 0
    time: int | None = None


class Suspected(msgspec.Struct, tag="suspected"):
    """What samples of the input have shown of one experiment. There is no entry while that is nothing."""

    generation: int = 0
    findings: list[tuple[str, Suspicion]] = []
    """Each after a fingerprint of the settings that it is about."""


ControlRecord = (
    Reset | ShuffleLayout | Published | Clock | Discovered | Forgotten | Retention | Trimmed | Suspected
)


def suspected_name(experiment: str) -> Name:
    return ("suspected", experiment)


def layout_name(topic_id: str) -> Name:
    return ("shuffle", topic_id)


def pack_control_record(control_record: ControlRecord) -> bytes:
    return envelope.pack(FORMAT, control_record)


def unpack_control_record(data: bytes) -> ControlRecord:
    control_record: ControlRecord = envelope.unpack(data, FORMAT, ControlRecord)[0]  # type: ignore[arg-type]
    return control_record
