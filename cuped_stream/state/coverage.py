"""How much of the input a tally covers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec


class Suspicion(msgspec.Struct, frozen=True):
    """A sign that the config does not fit its input."""

    check: str
    """The module of suspicions/ that found it."""
    metrics: tuple[str, ...]
    field: str
    """The field that gave it away."""
    message: str
    """Sentences that name the metrics and show an example."""
    fix: str
    """Lines of TOML. Each key replaces the key of its name in its table, and comments say what else to do."""
    is_warning: bool = False
    """Whether it is too weak to raise `suspect_input`."""
    experiment: str | None = None
    """None for every experiment that has one of the metrics."""
    topic: str | None = None
    """That of the example."""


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
    suspicions: Mapping[str, Sequence[Suspicion]] = field(default_factory=dict, kw_only=True)
    """For each experiment, what samples of the input have shown."""
    unchecked: set[str] = field(default_factory=set, kw_only=True)
    """The experiments whose input has yet to be sampled. None of their arms ships."""
