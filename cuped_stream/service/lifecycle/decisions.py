"""What the lifecycle's rules give back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cuped_stream.service.coordination.changelog import Name
from cuped_stream.service.coordination.lifecycle_records import Discovered, Final, Retention


class Write(NamedTuple):
    """An entry for the shards topic."""

    name: Name
    record: Discovered | Final | Retention


class LogLine(NamedTuple):
    """A sentence for the publisher's log."""

    level: Literal["info", "warning"]
    text: str


class Wait(NamedTuple):
    """An experiment's wait to become final. The times are monotonic."""

    due_since: float
    numbers: Sequence[str]
    still_since: float
    """Since when its results have had these numbers."""


class Proposal(NamedTuple):
    """The cutoffs that were allowed at one monotonic time."""

    made_at: float
    cutoffs: Mapping[str, int]


@dataclass(frozen=True)
class Memory:
    """What one round leaves for the next. Losing it only restarts waits and repeats log lines."""

    over_limit: Sequence[str] = ()
    """The matching names for which there is no room."""
    waits: Mapping[str, Wait] = field(default_factory=dict)
    """By experiment."""
    proposal: Proposal | None = None
    dropped: frozenset[str] = frozenset()
    """The experiments whose events stay although the config has dropped some or all of them."""


@dataclass(frozen=True)
class Decisions:
    """The outcome of one rule, or of all."""

    memory: Memory
    writes: Sequence[Write] = ()
    log_lines: Sequence[LogLine] = ()

    @property
    def is_busy(self) -> bool:
        """Whether a decision has just been made, or is about to be.

        The rules then run again in the next round. Otherwise they rest until the shards' state changes.
        """
        return bool(self.writes or self.memory.waits or self.memory.proposal)
