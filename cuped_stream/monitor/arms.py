"""Which arms an experiment has, and how many units each."""

from typing import NamedTuple

from cuped_stream import limits
from cuped_stream.monitor.tally import Count, Tally
from cuped_stream.plan import ExperimentPlan


class Lineup(NamedTuple):
    names: dict[str, str]
    """From each arm's name in the data to the one that is shown, the control first."""
    units: dict[str, int]
    """By the name that is shown."""
    crowded_out: int
    """Units of arms that their own shard admitted, but that are over the limit once shards are merged."""


def lineup_of(experiment: ExperimentPlan, tally: Tally) -> Lineup:
    seen = tally.counted(experiment.census, Count.UNITS)
    names = experiment.listed_arms
    if names is None:
        largest = sorted(seen.keys() - {experiment.control}, key=lambda arm: (-seen[arm], arm))
        names = {experiment.control: experiment.settings.control}
        names |= {arm: arm for arm in sorted(largest[: limits.ARMS - 1])}
    units = {shown: seen[arm] for arm, shown in names.items()}
    return Lineup(names, units, seen.total() - sum(units.values()))
