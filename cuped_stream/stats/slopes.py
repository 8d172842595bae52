"""Each estimator's slopes: all that sets the six apart."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cuped_stream.common.arrays import Floats, divide
from cuped_stream.stats.arms import Arms

TREATED, CONTROL = np.s_[:, 1:], np.s_[:, :1]


@dataclass(frozen=True)
class Fit:
    """The slopes that an estimator adjusts with."""

    slopes: Floats
    """Axes: experiment, arm, covariate, outcome. The arm axis has one entry for each arm if `per_arm`.
    Otherwise both arms of a comparison share a slope, and it has one entry, or one for each comparison."""
    inverse: Floats
    """The inverse of the covariates' sums of products."""
    rank: Floats
    """How many covariates the fit kept."""
    units: Floats
    """The units that the slopes were fitted on."""
    per_arm: bool = False

    def of(self, side: tuple[slice, slice], values: Floats) -> Floats:
        """One side's part of values that have the fit's arm axis."""
        return values[side] if self.per_arm else values


def _per_arm(arms: Arms) -> Fit:
    inverse, rank = arms.invert(arms.xx, arms.units)
    return Fit(inverse @ arms.xy, inverse, rank, arms.units, per_arm=True)


def _from_all_units(arms: Arms) -> Fit:
    inverse, rank = arms.invert(arms.total_xx, arms.all_units)
    return Fit(inverse @ arms.total_xy, inverse, rank, arms.all_units)


def _within_arms(arms: Arms) -> Fit:
    inverse, rank = arms.invert(arms.xx.sum(axis=1, keepdims=True), arms.all_units)
    return Fit(inverse @ arms.xy.sum(axis=1, keepdims=True), inverse, rank, arms.all_units)


def _per_pair(arms: Arms) -> Fit:
    """One slope for each comparison, from the covariances of its two arms' means."""
    to_mean = divide(1.0, arms.units * (arms.units - 1))
    xx, xy = (sums * to_mean[..., None, None] for sums in (arms.xx, arms.xy))
    weight = to_mean * arms.units
    inverse, rank = arms.invert(xx[TREATED] + xx[CONTROL], weight[TREATED] + weight[CONTROL])
    slopes = inverse @ (xy[TREATED] + xy[CONTROL])
    return Fit(slopes, inverse, rank, arms.units[TREATED] + arms.units[CONTROL])


FITS: dict[str, Callable[[Arms], Fit]] = {
    "unadjusted": _per_arm,  # of arms with no covariates
    "full": _from_all_units,
    "pooled": _per_pair,
    "split": _per_arm,
    "ols": _within_arms,
    "lin": _per_arm,
}


def residual_products(arms: Arms, slopes: Floats, side: tuple[slice, slice]) -> Floats:
    """Each arm's centered sums of products of y − slopes'x."""
    explained = slopes.mT @ arms.xy[side]
    products: Floats = arms.yy[side] - explained - explained.mT + slopes.mT @ arms.xx[side] @ slopes
    return products
