"""From a contrast to intervals and p-values, for the effect and for the lift."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from cuped_stream.common.arrays import Bools, Floats, Ints, divide
from cuped_stream.stats.estimators import Contrast, Covariance
from cuped_stream.stats.sequences import anytime_multiplier, anytime_p_value, mixture_scale

REASONS = (None, "too_few_units", "too_few_units_for_covariates", "zero_denominator", "no_variance")
_NEAR_OVERFLOW = 1e300


class Design(NamedTuple):
    """The settings that inference needs.

    Each is one number, or a column with one for each experiment.
    """

    alpha: Floats | float = 0.05
    planned_units: Floats | float = 20_000
    min_units: Floats | float = 100
    takes_one_look: Floats | float = 0


class Intervals(NamedTuple):
    """Estimates with their errors and both kinds of interval.

    NaN marks what does not exist.
    """

    estimate: Floats
    std_error: Floats
    low: Floats
    high: Floats
    anytime_low: Floats
    anytime_high: Floats


@dataclass(frozen=True)
class Inference:
    """The intervals and p-values of a contrast."""

    contrast: Contrast
    design: Design
    scale: Floats
    reason: Ints
    """An index into REASONS. The other fields mean something only where it is 0."""
    effect: Intervals
    lift: Intervals
    p_value: Floats
    anytime_p_value: Floats

    def harm_p_value(self, worst_lift: Floats | float, direction: Floats | float) -> Floats:
        """The anytime p-value that the lift is past `worst_lift`. `direction` is 1 where higher is better."""
        multiple = worst_lift * np.sign(self.contrast.control_mean)
        excess = self.contrast.effect - multiple * self.contrast.control_mean
        p_value = anytime_p_value(excess, guarded_variance(self.contrast, multiple), self.scale)
        return np.where(excess * direction < 0, p_value, 1.0)

    def one_look(self) -> tuple[Floats, Floats, Floats]:
        """The fixed-horizon p-value on the guarded variance, and the ends of the lift's interval."""
        contrast = self.contrast
        errors = np.abs(divide(contrast.effect, np.sqrt(guarded_variance(contrast))))
        bounds = _guarded_fieller(contrast, _fixed_multiplier(contrast, self.design))
        return 2 * special.stdtr(contrast.degrees_of_freedom, -errors), *bounds


def infer(contrast: Contrast, design: Design) -> Inference:
    effect, std_error = contrast.effect, np.sqrt(contrast.covariance.of_effect_less(0))
    scale = mixture_scale(contrast.sequence_units, design.planned_units, design.alpha)
    fixed = _fixed_multiplier(contrast, design)
    anytime = anytime_multiplier(scale, design.alpha)
    guarded = guarded_variance(contrast)
    reach, anytime_reach = fixed * std_error, anytime * np.sqrt(guarded)
    is_finite = np.abs(effect) + std_error + reach + anytime_reach < _NEAR_OVERFLOW
    return Inference(
        contrast=contrast,
        design=design,
        scale=scale,
        reason=_reason(contrast, design, is_finite),
        effect=Intervals(
            effect, std_error, effect - reach, effect + reach, effect - anytime_reach, effect + anytime_reach
        ),
        lift=_lift(contrast, fixed, anytime),
        p_value=2 * special.stdtr(contrast.degrees_of_freedom, -np.abs(divide(effect, std_error))),
        anytime_p_value=anytime_p_value(effect, guarded, scale),
    )


def guarded_variance(contrast: Contrast, multiple: Floats | float = 0.0) -> Floats:
    """The larger of the unpooled and the pooled variance of effect − multiple × control mean.

    A small arm that has not met a big spender looks both worse and surer; pooling stops that alarm.
    """
    unpooled, pooled = contrast.covariance, contrast.guarded_covariance
    return np.maximum(unpooled.of_effect_less(multiple), pooled.of_effect_less(multiple))


def _fixed_multiplier(contrast: Contrast, design: Design) -> Floats:
    return -np.asarray(special.stdtrit(contrast.degrees_of_freedom, design.alpha / 2), float)


def _reason(contrast: Contrast, design: Design, is_finite: Bools) -> Ints:
    """The index into REASONS of the first fault that holds. They are listed in the same order."""
    faults = (
        np.minimum(contrast.units, contrast.control_units) < design.min_units,
        ~contrast.has_units_for_covariates,
        ~contrast.has_denominator,
        ~(contrast.has_variance & is_finite),
    )
    return np.select(faults, list(range(1, len(REASONS))), 0)


def _lift(contrast: Contrast, fixed: Floats, anytime: Floats) -> Intervals:
    size = np.abs(contrast.control_mean)
    low, high = _fieller(contrast, contrast.covariance, fixed)
    variance = contrast.covariance.of_effect_less(divide(contrast.effect, contrast.control_mean))
    estimate = np.where(np.isnan(low), np.nan, divide(contrast.effect, size))
    return Intervals(
        estimate, divide(np.sqrt(variance), size), low, high, *_guarded_fieller(contrast, anytime)
    )


def _guarded_fieller(contrast: Contrast, multiplier: Floats) -> tuple[Floats, Floats]:
    """A lift passes the test on the larger variance if it passes on either, so the intervals unite."""
    low, high = _fieller(contrast, contrast.covariance, multiplier)
    pooled_low, pooled_high = _fieller(contrast, contrast.guarded_covariance, multiplier)
    return np.minimum(low, pooled_low), np.maximum(high, pooled_high)


def _fieller(contrast: Contrast, covariance: Covariance, multiplier: Floats) -> tuple[Floats, Floats]:
    """The lifts L for which effect − L × |control mean| is within `multiplier` errors of zero."""
    mean = contrast.control_mean
    lift = divide(contrast.effect, np.abs(mean))
    relative = divide(multiplier, np.abs(mean)) ** 2
    of_effect, of_control = covariance.effect * relative, covariance.control * relative
    cross = covariance.cross * relative * np.sign(mean)
    curvature = np.where((of_control < 1) & (mean != 0), 1 - of_control, np.nan)
    # Expanded by hand: in b² − ac the two large terms would cancel.
    discriminant = of_effect * curvature - 2 * lift * cross + lift**2 * of_control + cross**2
    reach = np.sqrt(np.maximum(discriminant, 0))
    return (lift - cross - reach) / curvature, (lift - cross + reach) / curvature
