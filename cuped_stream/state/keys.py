"""What tells a tally's cells apart. `state/key_format.py` packs these into text where they are stored."""

from typing import NamedTuple

import msgspec


class Stratum(NamedTuple):
    """Units that were randomized alike: a phase's index, and a value of the strata field or "" for none."""

    phase: int = 0
    value: str = ""


# Structs, because every batch makes and hashes thousands of these, and named tuples are slower at both.
class Group(msgspec.Struct, frozen=True, cache_hash=True, gc=False):
    """An arm's units in one stratum."""

    arm: str
    stratum: Stratum = Stratum()


class CellKey(msgspec.Struct, frozen=True, cache_hash=True, gc=False):
    """The units whose moments one cell holds."""

    accumulator: str
    segment: str | None
    """A value of the accumulator's segment field, if it has one."""
    group: Group
    bucket: int | None = None
    """A range of the metric's values, for the kinds of metric that keep a cell for each."""

    def in_bucket(self, bucket: int | None) -> "CellKey":
        return CellKey(self.accumulator, self.segment, self.group, bucket)
