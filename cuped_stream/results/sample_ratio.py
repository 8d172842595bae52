"""The arms' sizes against their planned weights, within each stratum."""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from cuped_stream.common.arrays import Floats
from cuped_stream.plan import ExperimentPlan
from cuped_stream.records import SampleRatio
from cuped_stream.state.arm_counts import ArmCounts
from cuped_stream.state.keys import Stratum
from cuped_stream.state.tally import Count, Tally
from cuped_stream.stats.shares import sample_ratio_evidence


class Fit(NamedTuple):
    """One stratum's units against its plan, over the arms that have a weight in it."""

    log_evidence: float
    chi_square: float
    stratum: Stratum
    arms: list[str]
    units: Floats
    shares: Floats


def fits_of(experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally) -> list[Fit]:
    if experiment.planned_shares is None:
        return []
    fits = []
    units_by_stratum = arm_counts.table(tally.by_group(experiment.counts_id, Count.UNITS))
    tolerance = experiment.settings.sample_ratio_tolerance
    for stratum, units in zip(arm_counts.strata, units_by_stratum, strict=True):
        shares = experiment.planned_shares[stratum.phase]
        has_weight = shares > 0
        if has_weight.sum() > 1:
            arms = list(compress(arm_counts.units, has_weight))
            units, shares = units[has_weight], shares[has_weight]
            chi_square, log_evidence = sample_ratio_evidence(units, shares, tolerance)
            fits.append(Fit(float(log_evidence), float(chi_square), stratum, arms, units, shares))
    return fits


def sample_ratio_of(fits: list[Fit]) -> SampleRatio | None:
    """The anytime p-value is that of the worst stratum, with Bonferroni's correction."""
    if not fits:
        return None
    p_value = special.chdtrc(sum(len(fit.arms) - 1 for fit in fits), sum(fit.chi_square for fit in fits))
    log_evidence = max(fit.log_evidence for fit in fits) - np.log(len(fits))
    return SampleRatio(float(p_value), float(np.exp(-max(log_evidence, 0))))


def planned_shares(
    experiment: ExperimentPlan, arm_counts: ArmCounts, tally: Tally
) -> dict[str, float] | None:
    """With phases, each counts by the units that it has, so that the whole can be set beside the units."""
    if experiment.planned_shares is None:
        return None
    sizes = arm_counts.table(tally.by_group(experiment.counts_id, Count.UNITS)).sum(axis=1)
    shares = experiment.planned_shares[[stratum.phase for stratum in arm_counts.strata]]
    mixed = shares[0] if (shares == shares[0]).all() or not sizes.any() else sizes @ shares / sizes.sum()
    return dict(zip(arm_counts.units, mixed.tolist(), strict=True))
