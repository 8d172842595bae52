"""A/A runs of a quantile, which deal out whole units with all their values."""

import math
from collections.abc import Iterator

import numpy as np

from cuped_stream.common.arrays import Floats, Ints
from cuped_stream.kinds.trials import LOOKS, Outcomes, Trials, design_of, outcomes_of
from cuped_stream.stats.histograms import BUCKETS, ZERO_BUCKET, Histograms
from cuped_stream.stats.quantiles import QuantileContrast, Sums


def run_trials_of_quantile(level: float, histograms: Histograms, trials: Trials) -> Iterator[Outcomes]:
    random, assignment = np.random.default_rng(trials.seed), trials.assignment
    stratum_count, arm_count = assignment.shares.shape
    no_variance_removed = np.full((1, arm_count - 1), np.nan)
    for _ in range(trials.runs):
        sums = sums_by_look(histograms, assignment.draw(random), (stratum_count, arm_count))
        with np.errstate(all="ignore"):
            contrast = QuantileContrast(*sums, level, design_of(trials.experiment))
        yield outcomes_of(contrast, trials.experiment.settings.alpha, no_variance_removed)


def sums_by_look(
    histograms: Histograms, places: Ints, strata_and_arms: tuple[int, int]
) -> tuple[Ints, Sums, Floats]:
    """The buckets in use, and the sums and the units that have arrived by each look.

    `places` has each unit's place, as `Assignment.draw` gives it.
    """
    is_used = np.bincount(histograms.bucket, minlength=BUCKETS) > 0
    is_used[ZERO_BUCKET] = True
    buckets = np.flatnonzero(is_used)
    column_of_bucket = np.cumsum(is_used) - 1
    shape = (len(LOOKS), *strata_and_arms)
    cell_of_entry = places.repeat(histograms.entries) * len(buckets) + column_of_bucket[histograms.bucket]

    def running_sum(weights: Floats | float) -> Floats:
        arrivals = np.bincount(cell_of_entry, histograms.values * weights, math.prod(shape) * len(buckets))
        return arrivals.reshape(*shape, len(buckets)).cumsum(axis=0)

    ranks, unit_sizes = histograms.ranks()
    sums = Sums(running_sum(1.0), running_sum(ranks), running_sum(unit_sizes))
    units = np.bincount(places, histograms.entries > 0, math.prod(shape)).reshape(shape)
    return buckets, sums, units.cumsum(axis=0, dtype=float)
