"""A stream of facts, and the columns of a unit's row that are made of streams."""

from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cuped_stream.config.aggregate import Factor
from cuped_stream.config.filters import Where
from cuped_stream.reading.columns.times import EARLIEST, LATEST

Kind = Literal["arm", "name", "number", "outcome", "alias outcome", "alias event", "link", "back link"]
"""The first three are an exposure's arm, and its fields as names or numbers. An outcome is any other event.

The rest serve two ids. A link leads from a unit to an alias, and a back link the other way. An alias
outcome is an outcome with only an alias, and an alias event counts that once for all metrics.
"""

Content = Literal["numbers", "names", "hashes", "versions"]
"""What a stream's values are. Hashes only tell a field's values apart. `ledger/versions.py` has the last."""


@dataclass
class Stream:
    """The facts of one kind, such as the revenue of paid orders."""

    id: str
    kind: Kind
    path: str | None
    experiment: int | None = None
    events: frozenset[str] = frozenset()
    where: Where = field(default_factory=dict)
    content: Content = "numbers"
    times: Factor | None = None
    by_alias: int | None = None
    """The stream of the same outcomes, for events that have only an alias."""
    versions: tuple[int, ...] = ()
    """The streams that tell which of its events have been superseded."""
    first: int = LATEST
    end: int = EARLIEST
    """Facts outside [first, end) can never count, and the ledger does not keep them."""
    reserved: set[str] = field(default_factory=set)
    """Names that are admitted whatever the limit."""

    @property
    def holds_names(self) -> bool:
        return self.content == "names"


class Total(NamedTuple):
    """How one column of a unit's row is aggregated from a stream."""

    stream: int
    aggregate: str
    span: int | None
    """The length of the window or pre-period. None for a window that stays open."""
    before: bool
    """Whether it is of the pre-period."""
    default: float | None
    at_any_time: bool = False
    delay: int = 0
    earlier_steps: tuple[int, ...] = ()
    """The streams of a funnel's other steps. Only the events that end a pass through them count."""
    slack: int = 0
    log: bool = False


@dataclass
class Layout:
    """The columns of one experiment's units, each with the stream that it comes from."""

    arm: int
    totals: dict[str, Total] = field(default_factory=dict)
    numbers: dict[str, int] = field(default_factory=dict)
    names: dict[str, int | Total] = field(default_factory=dict)
    """A field of the exposure has its stream, and an attribute its total."""
    links: set[int] = field(default_factory=set)
    link_reach: int | None = None
    """How long before the day of its first exposure a unit's links count. None if all do."""
