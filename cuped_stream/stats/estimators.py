"""From each arm's moments to adjusted means and their covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, divide
from cuped_stream.stats.arms import ROUNDING, Arms
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.sandwich import regression_covariances, residual_freedom
from cuped_stream.stats.slopes import CONTROL, FITS, TREATED, Fit, residual_products

UNITS_PER_COVARIATE = 20
# A residual below this share of the outcome's variance is what rounding leaves of a perfect fit.
PERFECT_FIT = 1e-12
# The delta method says nothing about a ratio whose denominator is within this many errors of zero.
DENOMINATOR_ERRORS = 2


class Method(NamedTuple):
    """The choice of estimator, center, means and variance."""

    estimator: str = "split"
    center: str = "all"
    means: str = "centered"
    variance: str = "hybrid"


@dataclass(frozen=True)
class Covariance:
    """The covariance of the effect and the control mean, from which that of any other contrast follows."""

    effect: Floats
    cross: Floats
    control: Floats

    @classmethod
    def of_means(cls, treated: Floats, control: Floats, cross: Floats | float) -> "Covariance":
        return cls(treated + control - 2 * cross, cross - control, control)

    def __add__(self, other: "Covariance") -> "Covariance":
        return Covariance(self.effect + other.effect, self.cross + other.cross, self.control + other.control)

    def __mul__(self, weight: Floats) -> "Covariance":
        return Covariance(self.effect * weight, self.cross * weight, self.control * weight)

    def of_effect_less(self, multiple: Floats | float) -> Floats:
        """The variance of effect − multiple × control mean."""
        variance: Floats = np.maximum(self.effect - 2 * multiple * self.cross + multiple**2 * self.control, 0)
        return variance


@dataclass(frozen=True)
class Contrast:
    """Each treated arm against the control. The arrays broadcast to (experiments, treated arms)."""

    units: Floats
    control_units: Floats
    sequence_units: Floats
    """The units that the confidence sequence counts."""
    mean: Floats
    control_mean: Floats
    effect: Floats
    shown_means: tuple[Floats, Floats]
    """The two means as `Method.means` reports them; "uncentered" alone differs from the above."""
    covariance: Covariance
    guarded_covariance: Covariance
    """The same with the two arms' residual variances pooled."""
    residual: Floats
    multi_arm: Floats
    two_stage: Floats
    degrees_of_freedom: Floats
    has_units_for_covariates: Bools
    has_denominator: Bools
    has_variance: Bools


@dataclass(frozen=True)
class _Side:
    """One arm of each comparison, with a ratio already linearized."""

    units: Floats
    freedom: Floats
    mean: Floats
    raw_mean: Floats
    gradient: Floats
    slope: Floats
    unexplained: Floats
    """The covariance of the covariates with the residual: zero where the slope is the arm's own."""
    residual_variance: Floats
    has_denominator: Bools


class _Dependence(NamedTuple):
    """How an estimate moves with the covariates: through its slope, and through its residual."""

    slope: Floats
    unexplained: Floats


def estimate(cells: Cells, method: Method, sampling_fraction: Floats | float = 0.0) -> Contrast:
    """Compare arms 1, 2, ... with arm 0, for cells of shape (experiments, arms)."""
    arms = Arms.of(cells, with_covariates=method.estimator != "unadjusted")
    fit = FITS[method.estimator](arms)
    center_units, center = _center(arms, method)
    treated, control = (_side(arms, fit, method, center, side) for side in (TREATED, CONTROL))
    residual, pooled, freedom = _residual_terms(arms, fit, method, treated, control)

    spread = arms.covariate_covariance
    of_center = _through_center(spread, treated, control)
    multi_arm = of_center * (divide(1.0, center_units) - divide(1.0, arms.all_units))
    two_stage = of_center * divide(1 - sampling_fraction, arms.all_units)
    shared = multi_arm + two_stage
    mean, control_mean = treated.mean, control.mean
    if method.means == "control_fixed":
        shared += _from_fixing_control(spread, treated, control, center_units)
        mean, control_mean = mean + (control.raw_mean - control_mean), control.raw_mean
    shown_means = (mean, control_mean)
    if method.means == "uncentered":
        origin = arms.center + center
        shown_means = (
            mean - np.vecdot(treated.slope, origin),
            control_mean - np.vecdot(control.slope, origin),
        )

    enough = fit.units >= UNITS_PER_COVARIATE * fit.rank
    varies = treated.residual_variance + control.residual_variance > 0
    return Contrast(
        units=treated.units,
        control_units=control.units,
        sequence_units=treated.units + control.units,
        mean=mean,
        control_mean=control_mean,
        effect=treated.mean - control.mean,
        shown_means=shown_means,
        covariance=residual + shared,
        guarded_covariance=pooled + shared,
        residual=residual.effect,
        multi_arm=multi_arm.effect,
        two_stage=two_stage.effect,
        degrees_of_freedom=freedom,
        has_units_for_covariates=enough[TREATED] & enough[CONTROL] if fit.per_arm else enough,
        has_denominator=treated.has_denominator & control.has_denominator,
        has_variance=varies & ((residual + shared).effect > 0),
    )


def _center(arms: Arms, method: Method) -> tuple[Floats, Floats]:
    """The units whose covariate mean is the center, and that mean less the mean over all arms."""
    if method.center == "all":
        return arms.all_units, np.zeros_like(arms.center)
    sums = arms.units[..., None] * arms.x
    units = arms.units[TREATED] + arms.units[CONTROL]
    return units, divide(sums[TREATED] + sums[CONTROL], units[..., None])


def _side(arms: Arms, fit: Fit, method: Method, center: Floats, side: tuple[slice, slice]) -> _Side:
    units, raw, slopes = arms.units[side], arms.y[side], fit.of(side, fit.slopes)
    adjusted = raw - np.einsum("...ir,...i->...r", slopes, arms.x[side] - center)
    coefficients = np.maximum(fit.rank[side], 1) if method.estimator == "split" else 1
    freedom = np.maximum(units - coefficients, 1)
    products = residual_products(arms, slopes, side)
    mean, gradient = linearized(adjusted)
    raw_mean, _ = linearized(raw)

    residual = quadratic(gradient, products, gradient)
    rounding = (
        PERFECT_FIT * np.einsum("...ii->...i", arms.yy[side]) + units[..., None] * (ROUNDING * raw) ** 2
    )
    residual = np.where(residual > np.vecdot(gradient**2, rounding), residual, 0)

    unexplained = np.zeros_like(slopes) if fit.per_arm else arms.xy[side] - arms.xx[side] @ slopes
    denominator_variance = divide(products[..., -1, -1] / freedom, units)
    is_clear_of_zero = adjusted[..., -1] ** 2 > DENOMINATOR_ERRORS**2 * denominator_variance
    is_mean = raw.shape[-1] == 1
    return _Side(
        units=units,
        freedom=freedom,
        mean=mean,
        raw_mean=raw_mean,
        gradient=gradient,
        slope=np.matvec(slopes, gradient),
        unexplained=np.matvec(unexplained, gradient) / freedom[..., None],
        residual_variance=residual / freedom,
        has_denominator=is_mean | (is_clear_of_zero & (raw[..., -1] != 0)),
    )


def linearized(means: Floats) -> tuple[Floats, Floats]:
    """The metric, and its gradient in the outcomes' means."""
    if means.shape[-1] == 1:
        return means[..., 0], np.ones_like(means)
    reciprocal = divide(1.0, means[..., 1])
    ratio = divide(means[..., 0], means[..., 1])
    return ratio, np.stack((reciprocal, -ratio * reciprocal), axis=-1)


def _residual_terms(
    arms: Arms, fit: Fit, method: Method, treated: _Side, control: _Side
) -> tuple[Covariance, Covariance, Floats]:
    """The covariance that the residuals cause, the same with their variances pooled, and its freedom."""
    cross: Floats | float = 0.0
    if method.variance == "hybrid":
        of_treated = divide(treated.residual_variance, treated.units)
        of_control = divide(control.residual_variance, control.units)
    else:
        within, between = regression_covariances(arms, fit, method.variance)
        of_treated = np.maximum(quadratic(treated.gradient, within[TREATED], treated.gradient), 0)
        of_control = np.maximum(quadratic(control.gradient, within[CONTROL], control.gradient), 0)
        cross = quadratic(treated.gradient, between, control.gradient)

    n, m = treated.units, control.units
    pooled = divide(of_treated * n * (n - 1) + of_control * m * (m - 1), n + m - 2)
    # Welch and Satterthwaite's degrees of freedom.
    share = divide(of_treated, of_treated + of_control)
    freedom = 1 / (share**2 / treated.freedom + (1 - share) ** 2 / control.freedom)
    return (
        Covariance.of_means(of_treated, of_control, cross),
        Covariance.of_means(divide(pooled, n), divide(pooled, m), cross),
        residual_freedom(arms, fit) if method.variance == "classical" else freedom,
    )


def _through_center(spread: Floats, treated: _Side, control: _Side) -> Covariance:
    """What the center's own randomness adds, per unit of its weight w."""
    effect = _Dependence(treated.slope - control.slope, treated.unexplained - control.unexplained)
    mean = _Dependence(control.slope, control.unexplained)

    def between(left: _Dependence, right: _Dependence) -> Floats:
        term: Floats = (
            quadratic(left.slope, spread, right.slope)
            + np.vecdot(left.slope, right.unexplained)
            + np.vecdot(left.unexplained, right.slope)
        )
        return term

    return Covariance(between(effect, effect), between(effect, mean), between(mean, mean))


def _from_fixing_control(spread: Floats, treated: _Side, control: _Side, center_units: Floats) -> Covariance:
    """What adding the control's adjustment back to both means adds. The effect does not change."""
    of_center = divide(1.0, center_units)
    weight = divide(1.0, control.units) - of_center
    with_control = np.vecdot(control.slope, control.unexplained) * weight
    with_treated = -np.vecdot(control.slope, treated.unexplained) * of_center
    of_adjustment = quadratic(control.slope, spread, control.slope) * weight
    return Covariance(
        effect=np.zeros_like(of_adjustment),
        cross=with_treated - with_control,
        control=of_adjustment + 2 * with_control,
    )


def quadratic(left: Floats, matrix: Floats, right: Floats) -> Floats:
    value: Floats = np.vecdot(left, np.matvec(matrix, right))
    return value
