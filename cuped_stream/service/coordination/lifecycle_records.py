"""The entries of the shards topic that say which experiments there are, and what has been let go of."""

from dataclasses import dataclass

import msgspec

from cuped_stream.ledger.disk_format import LedgerPosition
from cuped_stream.service.coordination.changelog import Name
from cuped_stream.state import envelope
from cuped_stream.state.tally import Tally
from cuped_stream.state.tally_format import StoredTally, restore_tally, store_tally

FINAL_FORMAT = envelope.Format(b"NOTE", "final state", version=1)


class Discovered(msgspec.Struct, tag="discovered", frozen=True):
    """An experiment that the publisher has found in the data."""

    found_at: int
    controls: frozenset[str]
    """The likely controls that are among its arms."""
    end: int | None = None


class Forgotten(msgspec.Struct, tag="forgotten"):
    """Units that must never count."""

    units: bytes
    """Their hashes, as little-endian words."""


class Hold(msgspec.Struct, array_like=True, frozen=True):
    """An experiment's claim on the facts of one stream."""

    experiment: str
    stream: str
    start: int | None
    reach: int
    """How far it looks back from an exposure."""
    earliest: int
    hidden_since: tuple[int, int | None] | None = None
    """The wall clock and the event clock when the config stopped making the claim."""


class Retention(msgspec.Struct, tag="retention"):
    """What the ledgers may let go of. It is stored before any of them does."""

    scope: str = ""
    """The id of the scope that all shards agreed on. A ledger with another one does not act on it."""
    cutoffs: dict[str, int] = {}
    """For each stream, the time before which its facts may be gone. It never falls."""
    holds: list[Hold] = []


class Trimmed(msgspec.Struct, tag="trimmed"):
    """Stands for the deleted head of a shuffle partition. A ledger that is rebuilt starts from here."""

    position: LedgerPosition
    carried: list[bytes]
    """The head's facts that are still needed, as shuffle records."""
    cutoffs: dict[str, int]


class FinalSummary(msgspec.Struct, tag="final"):
    """All that is stored of a final experiment but its tally."""

    since: int
    accumulators: frozenset[str]
    gaps: dict[str, str]
    warnings: list[str]
    offsets: dict[str, int]
    """By `partition_key`: the rows from there on came too late."""
    discovered: Discovered | None = None
    """As it stood then, whatever becomes of its own entry."""


@dataclass(frozen=True)
class Final:
    """The state of an experiment that no longer changes."""

    summary: FinalSummary
    tally: Tally


class _StoredFinal(msgspec.Struct):
    summary: FinalSummary
    tally: StoredTally


def pack_final(final: Final) -> bytes:
    arrays: envelope.Arrays = []
    return envelope.pack(FINAL_FORMAT, _StoredFinal(final.summary, store_tally(final.tally, arrays)), arrays)


def unpack_final(data: bytes) -> Final:
    header, arrays = envelope.unpack(data, FINAL_FORMAT, _StoredFinal)
    return Final(header.summary, restore_tally(header.tally, arrays))


def partition_key(topic_id: str, partition: int) -> str:
    return f"{topic_id}/{partition}"


def retention_name(shuffle_id: str) -> Name:
    return ("retention", shuffle_id)
