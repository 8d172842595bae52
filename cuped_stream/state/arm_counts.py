"""An experiment's arms and strata, as its counts show them."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cuped_stream.common.arrays import Floats
from cuped_stream.state.keys import Group, Stratum


@dataclass(frozen=True)
class ArmCounts:
    """An experiment's arms and strata, and the units in each."""

    names: dict[str, str]
    """From each arm's name in the data to the one that is shown, the control first."""
    units: dict[str, int]
    """By the name that is shown."""
    crowded_out: int
    """Units of arms that their own shard admitted, but that are over the limit once shards are merged."""
    strata: list[Stratum]
    """Those that have units, or else the first."""

    @property
    def control(self) -> str:
        """The name that is shown for the control."""
        return next(iter(self.names.values()))

    @cached_property
    def treated_arms(self) -> list[str]:
        """The names that are shown for the other arms."""
        return list(self.names.values())[1:]

    @cached_property
    def groups(self) -> list[Group]:
        """Each arm in each stratum, stratum by stratum."""
        return [Group(arm, stratum) for stratum in self.strata for arm in self.names]

    def table(self, by_group: Mapping[Group, int]) -> Floats:
        """Counts with a row for each stratum and a column for each arm."""
        counts = [by_group.get(group, 0) for group in self.groups]
        return np.array(counts, float).reshape(len(self.strata), -1)
