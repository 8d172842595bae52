"""How much of the input a tally covers."""

from dataclasses import dataclass, field


@dataclass
class Coverage:
    """Empty means all of it, as for a file."""

    gaps: dict[str, str] = field(default_factory=dict)
    """For each piece that lacks rows, a sentence on why."""
    behind: set[str] = field(default_factory=set)
    """The pieces that have not caught up with the input."""
