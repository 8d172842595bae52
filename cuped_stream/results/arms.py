"""Which arms and strata an experiment has, and how many units each."""

from cuped_stream import limits
from cuped_stream.common.clock import instant_of, rfc3339
from cuped_stream.plan import ExperimentPlan
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.keys import Stratum
from cuped_stream.state.tally import Count, Tally


def count_arms(experiment: ExperimentPlan, tally: Tally) -> ArmCounts:
    """Where the config lists no arms, the largest in the data are taken, up to the limit."""
    seen = tally.by_arm(experiment.counts_id, Count.UNITS)
    names = experiment.listed_arms
    if names is None:
        largest = sorted(seen.keys() - {experiment.control}, key=lambda arm: (-seen[arm], arm))
        names = {experiment.control: experiment.settings.control}
        names |= {arm: arm for arm in sorted(largest[: limits.ARMS - 1])}
    units = {shown: seen[arm] for arm, shown in names.items()}
    strata = {group.stratum for group in tally.by_group(experiment.counts_id, Count.UNITS)}
    known = sorted(stratum for stratum in strata if 0 <= stratum.phase <= len(experiment.phase_changes))
    return ArmCounts(names, units, seen.total() - sum(units.values()), known or [Stratum()])


def stratum_title(experiment: ExperimentPlan, stratum: Stratum) -> str:
    """Such as " in phase 2 (from 2026-03-03T14:00:00Z)", to follow a noun. It is empty without strata."""
    settings, parts = experiment.settings, []
    if settings.phases:
        parts.append(
            f"in phase {stratum.phase + 1} (from {rfc3339(instant_of(settings.phases[stratum.phase].start))})"
        )
    if settings.strata:
        parts.append(f"where {settings.strata!r} is {repr(stratum.value) if stratum.value else 'null'}")
    return "".join(f" {part}" for part in parts)
