"""Split-sample CUPED within strata. The axes are experiment, stratum and arm, with the control first."""

from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, divide
from cuped_stream.stats.arms import ROUNDING, Arms
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import (
    DENOMINATOR_ERRORS,
    PERFECT_FIT,
    UNITS_PER_COVARIATE,
    Contrast,
    Covariance,
    Method,
    estimate,
    linearized,
    quadratic,
)

TREATED, CONTROL = np.s_[:, :, 1:], np.s_[:, :, :1]


class Weights(NamedTuple):
    """What each stratum counts for in each comparison. It depends on the numbers of units alone."""

    kept: Bools
    """Whether both arms have enough units in the stratum."""
    shares: Floats
    sequence_units: Floats

    @classmethod
    def of(cls, units: Floats) -> "Weights":
        n, m = units[TREATED], units[CONTROL]
        is_used = units.any(axis=2, keepdims=True)
        # While all units are in one stratum, everything is as it would be without strata.
        is_alone = is_used.sum(axis=1, keepdims=True) <= 1
        kept = ((n >= 2) & (m >= 2)) | (is_alone & is_used)
        sizes = np.where(kept, divide(n * m, n + m), 0)
        shares = np.where(is_alone, kept, divide(sizes, sizes.sum(axis=1, keepdims=True)))
        return cls(kept, shares, np.where(is_alone, n + m, 4 * sizes).sum(axis=1))

    def mean(self, values: Floats) -> Floats:
        """The weighted mean over the strata, of values that may have further axes."""
        total: Floats = (values * self._shares_like(values)).sum(axis=1)
        return total

    def variance(self, terms: Floats) -> Floats:
        """The variance of that mean, from the variance within each stratum."""
        return self.mean(terms * self._shares_like(terms))

    def _shares_like(self, values: Floats) -> Floats:
        further_axes = tuple(range(self.shares.ndim, values.ndim))
        return np.expand_dims(self.shares, further_axes)


class _Side(NamedTuple):
    """One arm of each comparison. The first three have an entry for each stratum."""

    units: Floats
    freedom: Floats
    residual_variance: Floats
    mean: Floats
    slope: Floats
    has_units_for_covariates: Bools
    has_denominator: Bools


def estimate_in_strata(cells: Cells, method: Method, sampling_fraction: Floats | float = 0.0) -> Contrast:
    """Compare arms 1, 2, ... with arm 0. With several strata, the estimator is "split" or "unadjusted"."""
    if cells.count.shape[1] == 1:
        return estimate(cells[:, 0], method, sampling_fraction)
    strata = _Strata(cells, method)
    weights, treated, control = strata.weights, strata.side(TREATED), strata.side(CONTROL)
    n, m = treated.units, control.units
    of_treated, of_control = divide(treated.residual_variance, n), divide(control.residual_variance, m)
    residual = Covariance.of_means(weights.variance(of_treated), weights.variance(of_control), 0.0)
    pooled = divide(treated.residual_variance * (n - 1) + control.residual_variance * (m - 1), n + m - 2)
    guarded = Covariance.of_means(
        weights.variance(divide(pooled, n)), weights.variance(divide(pooled, m)), 0.0
    )

    def through_center(weight: Floats) -> Covariance:
        spread = weights.variance(strata.covariate_covariance * weight[..., None, None])
        effect, mean = treated.slope - control.slope, control.slope
        return Covariance(
            quadratic(effect, spread, effect), quadratic(effect, spread, mean), quadratic(mean, spread, mean)
        )

    multi_arm = through_center(divide(1.0, strata.center_units) - divide(1.0, strata.all_units))
    two_stage = through_center(divide(1 - np.asarray(sampling_fraction)[..., None], strata.all_units))
    shared = multi_arm + two_stage

    def welch_term(variances: Floats, freedom: Floats) -> Floats:
        shares_of_variance = divide(weights.shares**2 * variances, residual.effect[:, None])
        term: Floats = (shares_of_variance**2 / freedom).sum(axis=1)
        return term

    inverse_freedom = welch_term(of_treated, treated.freedom) + welch_term(of_control, control.freedom)
    return Contrast(
        units=n.sum(axis=1),
        control_units=m.sum(axis=1),
        sequence_units=weights.sequence_units,
        mean=treated.mean,
        control_mean=control.mean,
        effect=treated.mean - control.mean,
        shown_means=(treated.mean, control.mean),
        covariance=residual + shared,
        guarded_covariance=guarded + shared,
        residual=residual.effect,
        multi_arm=multi_arm.effect,
        two_stage=two_stage.effect,
        degrees_of_freedom=np.maximum(divide(1.0, inverse_freedom), 1),
        has_units_for_covariates=treated.has_units_for_covariates & control.has_units_for_covariates,
        has_denominator=treated.has_denominator & control.has_denominator,
        has_variance=residual.effect > 0,
    )


class _Strata:
    """The moments of `Arms` with an axis for the stratum, and each stratum's center."""

    def __init__(self, cells: Cells, method: Method) -> None:
        shape = cells.count.shape
        # As arms of one experiment, so that a missing covariate stands at one value in all strata.
        self._flat = flat = Arms.of(
            cells.reshape(shape[0], -1), with_covariates=method.estimator != "unadjusted"
        )
        self._units, self._y, self._x, self._yy, self._xy, self._xx = (
            moments.reshape(shape + moments.shape[2:])
            for moments in (flat.units, flat.y, flat.x, flat.yy, flat.xy, flat.xx)
        )
        units, sums = self._units, self._units[..., None] * self._x
        self.weights = Weights.of(units)
        self.center_units = self.all_units = units.sum(axis=2, keepdims=True)
        self._center = divide(sums.sum(axis=2, keepdims=True), self.all_units[..., None])
        offsets = self._x - self._center
        between = (units[..., None] * offsets)[..., :, None] * offsets[..., None, :]
        total = (self._xx + between).sum(axis=2, keepdims=True)
        self.covariate_covariance = divide(total, self.all_units[..., None, None] - 1)
        if method.center == "pair":
            self.center_units = units[TREATED] + units[CONTROL]
            self._center = divide(sums[TREATED] + sums[CONTROL], self.center_units[..., None])

    def side(self, arm: tuple[slice, slice, slice]) -> _Side:
        """Fit one slope for each of these arms, over the strata that its comparison keeps."""
        weights = self.weights
        y, yy, xy, xx = self._y[arm], self._yy[arm], self._xy[arm], self._xx[arm]
        units = self._units[arm] * weights.kept
        total = units.sum(axis=1)
        kept = weights.kept[..., None, None]
        inverse, rank = self._flat.invert((xx * kept).sum(axis=1), total)
        slopes = (inverse @ (xy * kept).sum(axis=1))[:, None]
        adjusted = weights.mean(y - np.vecmat(self._x[arm] - self._center, slopes))
        mean, gradient = linearized(adjusted)
        # Each stratum pays for the slope in proportion to its units.
        coefficients = np.maximum(divide(rank, total)[:, None] * units, 1)
        freedom = np.maximum(units - coefficients, 1)

        explained = slopes.mT @ xy
        products = yy - explained - explained.mT + slopes.mT @ xx @ slopes
        residual = quadratic(gradient[:, None], products, gradient[:, None])
        rounding = PERFECT_FIT * np.einsum("...ii->...i", yy) + units[..., None] * (ROUNDING * y) ** 2
        residual = np.where(residual > np.vecdot(gradient[:, None] ** 2, rounding), residual, 0)
        denominator_variance = weights.variance(divide(products[..., -1, -1] / freedom, units))
        is_clear_of_zero = adjusted[..., -1] ** 2 > DENOMINATOR_ERRORS**2 * denominator_variance
        return _Side(
            units=units,
            freedom=freedom,
            residual_variance=residual / freedom,
            mean=mean,
            slope=np.matvec(slopes[:, 0], gradient),
            has_units_for_covariates=total >= UNITS_PER_COVARIATE * rank,
            has_denominator=(is_clear_of_zero & (weights.mean(y)[..., -1] != 0)) | (y.shape[-1] == 1),
        )
