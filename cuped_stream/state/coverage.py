"""How much of the input a tally covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass
class Coverage:
    """What a tally lacks of its input.

    Empty means all of it, as for a file.
    """

    gaps: dict[str, str] = field(default_factory=dict)
    """For each accumulator that lacks rows, a sentence on why."""
    warnings: Mapping[str, Sequence[str]] = field(default_factory=dict, kw_only=True)
    """For each experiment, sentences on lesser losses."""
    behind: set[str] = field(default_factory=set)
    """The accumulators that have not caught up with the input."""
    ended: set[str] | None = None
    """The experiments whose `end` had passed when the input was last measured. None if it is not a stream."""
