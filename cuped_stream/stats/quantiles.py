"""Comparing two arms' quantiles, when a unit may have many values. docs/statistics.md has the method.

Arrays have the axes (experiment, treated arm), then the grid's buckets where they need them.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from cuped_stream.common.arrays import Bools, Floats, Ints, divide
from cuped_stream.stats.histograms import edges_of
from cuped_stream.stats.inference import REASONS, Design, Intervals
from cuped_stream.stats.sequences import anytime_multiplier, anytime_p_value, mixture_scale
from cuped_stream.stats.strata import CONTROL, TREATED, Weights

# A share that equals the quantile must not fall short of it by rounding.
_SLACK = 1e-12
# The ways to split one allowance of error between two arms. Each rounds outward to its neighbour's share.
_ANGLES = np.linspace(0, np.pi / 2, 65)
_OF_ARM, _OF_CONTROL = np.cos(_ANGLES[:-1]), np.sin(_ANGLES[1:])


class Sums(NamedTuple):
    """By experiment, stratum, arm and bucket: the sums of 1, 2j − 1 and n over the bucket's values."""

    values: Floats
    ranks: Floats
    sizes: Floats


class _Bounds(NamedTuple):
    low: Floats
    high: Floats


class _Side:
    """One arm's share of values up to each edge.

    It is a ratio of c to n over its units, where c counts a unit's values up to the edge, and n all of them.
    """

    def __init__(self, sums: Sums, units: Floats, weights: Weights, arm: tuple[slice, slice, slice]) -> None:
        # The sums over units of c, c × c and c × n. At the last edge c is n.
        c, cc, cn = (np.cumsum(by_bucket[arm], axis=-1) * weights.kept[..., None] for by_bucket in sums)
        n, nn = c[..., -1:], cn[..., -1:]
        self.units = units[arm] * weights.kept
        count = self.units[..., None]
        self.values = n.sum(axis=1)
        values_per_unit = weights.mean(divide(n, count))
        self.share = divide(weights.mean(divide(c, count)), values_per_unit)
        share = self.share[:, None]
        squares = cc - 2 * share * cn + share**2 * nn - divide((c - share * n) ** 2, count)
        self.squares = divide(np.where(squares > _SLACK * cc, squares, 0), values_per_unit[:, None] ** 2)
        """Of c − share × n around its mean in each stratum, over the squared mean of n."""

    @property
    def share_from_zero(self) -> Floats:
        """Entry i is the share below bucket i, and the next is the share up to its upper edge."""
        return np.insert(self.share, 0, 0, axis=-1)

    def bucket_at(self, levels: Floats) -> Ints:
        """Where the share reaches each level, for levels along a last axis."""
        bucket_count = self.share.shape[-1]
        rows = zip(self.share.reshape(-1, bucket_count), levels.reshape(-1, levels.shape[-1]), strict=True)
        found = [shares.searchsorted(wanted - _SLACK) for shares, wanted in rows]
        buckets: Ints = np.minimum(found, bucket_count - 1)
        return buckets.reshape(levels.shape)

    def squares_at(self, buckets: Ints) -> Floats:
        return np.take_along_axis(self.squares, np.maximum(buckets, 0)[:, None], axis=-1)[..., 0]

    def squares_around(self, buckets: Ints) -> Floats:
        """With ties the share jumps across the quantile, so the noisier of a bucket's two edges counts."""
        return np.maximum(self.squares_at(buckets), self.squares_at(buckets - 1))


class QuantileContrast:
    """Each treated arm's quantile against the control's. `buckets` are ascending, and `units` have values."""

    def __init__(self, buckets: Ints, sums: Sums, units: Floats, quantile: float, design: Design) -> None:
        self._lower, self._upper = edges_of(buckets)
        self._level = quantile
        self._weights = Weights.of(units)
        self._arm = arm = _Side(sums, units, self._weights, TREATED)
        self._control = control = _Side(sums, units, self._weights, CONTROL)
        self.units, self.control_units = arm.units.sum(axis=1), control.units.sum(axis=1)
        self._scale = mixture_scale(self._weights.sequence_units, design.planned_units, design.alpha)

        levels = np.full((*self.units.shape, 1), quantile)
        arm_bucket, control_bucket = arm.bucket_at(levels), control.bucket_at(levels)
        self.quantile = self._interpolated(arm, arm_bucket)
        self.control_quantile = self._interpolated(control, control_bucket)
        separate, pooled = self._variances(
            arm.squares_around(arm_bucket), control.squares_around(control_bucket)
        )
        self._errors = np.sqrt(np.maximum(separate, pooled))
        """The standard errors of the arm's share and of the control's, along a first axis."""

        self._gap, variance, self._guarded = self._gap_at_pooled_edge()
        self.p_value = _two_sided_p_value(self._gap, variance)
        self.guarded_p_value = _two_sided_p_value(self._gap, self._guarded)
        self.anytime_p_value = anytime_p_value(self._gap, self._guarded, self._scale)
        self.effect, self.lift = self._intervals(design.alpha)
        self.reason = self._reason(design.min_units)

    def harm_p_value(self, margin: float, direction: int) -> Floats:
        """The anytime p-value that the arm is worse by more than `margin`. 1 is where higher is better."""
        if not margin:
            return np.where(self._gap * direction < 0, self.anytime_p_value, 1.0)
        # The nearest pair of quantiles within the margin, over every bucket that the control's may lie in.
        # For each, a shift is how far off an arm's share would have to be.
        before, reached = self._control.share_from_zero[..., :-1], self._control.share
        control_shift = np.maximum(np.maximum(before - self._level, self._level - reached), 0)
        shares = self._arm.share_from_zero
        if direction < 0:
            worst = self._upper + margin * np.abs(self._upper)
            arm_shift = self._level - shares[..., self._lower.searchsorted(worst, "right")]
        else:
            worst = self._lower - margin * np.abs(self._lower)
            arm_shift = shares[..., self._upper.searchsorted(worst)] - self._level
        shifts = np.stack([np.maximum(arm_shift, 0), control_shift])
        squared_scores = (shifts / np.maximum(self._errors[..., None], _SLACK)) ** 2
        distance = np.sqrt(squared_scores.sum(axis=0).min(axis=-1))
        return anytime_p_value(distance, np.ones(1), self._scale)

    def _reason(self, min_units: Floats | float) -> Ints:
        """Why there is no estimate, as an index into `REASONS`. It is 0 where there is one."""
        too_few_units, no_variance = REASONS.index("too_few_units"), REASONS.index("no_variance")
        is_small = np.minimum(self.units, self.control_units) < min_units
        is_constant = (self._guarded == 0) & (self.quantile == self.control_quantile)
        is_unbounded = np.isnan(self.effect.anytime_low)
        return np.select([is_small, is_constant, is_unbounded], [too_few_units, no_variance, too_few_units])

    def _interpolated(self, side: _Side, buckets: Ints) -> Floats:
        """The quantile, as if the values were spread evenly in its bucket."""
        shares = side.share_from_zero
        before = np.take_along_axis(shares, buckets, axis=-1)
        reached = np.take_along_axis(shares, buckets + 1, axis=-1)
        part = np.clip(divide(self._level - before, reached - before), 0, 1)
        quantile: Floats = (self._lower[buckets] + part * (self._upper - self._lower)[buckets])[..., 0]
        return quantile

    def _variances(self, arm_squares: Floats, control_squares: Floats) -> tuple[Floats, Floats]:
        """Of the two shares, along a first axis: from each arm's own squares, and from both together."""
        units = np.stack([self._arm.units, self._control.units])
        squares = np.stack([arm_squares, control_squares])

        def of_shares(variance_of_units: Floats) -> Floats:
            return np.stack([self._weights.variance(term) for term in divide(variance_of_units, units)])

        separate = divide(squares, units - 1)
        pooled = divide(squares.sum(axis=0), units.sum(axis=0) - 2)
        return of_shares(separate), of_shares(pooled)

    def _gap_at_pooled_edge(self) -> tuple[Floats, Floats, Floats]:
        """How much more of the arm's values lies above that edge, with its plain and guarded variance."""
        arm, control = self._arm, self._control
        shares = divide(arm.share * arm.values + control.share * control.values, arm.values + control.values)
        # With ties the share jumps, so the nearest edge may be the one before the quantile's bucket. No arms
        # differ where the share is 0 or 1, as at the last edge, where timeouts may pile up.
        divides = (shares > _SLACK) & (shares < 1 - _SLACK)
        edge = np.where(divides, np.abs(shares - self._level), np.inf).argmin(axis=-1)[..., None]
        gap = np.take_along_axis(control.share - arm.share, edge, axis=-1)[..., 0]
        separate, pooled = self._variances(arm.squares_at(edge), control.squares_at(edge))
        variance, pooled_variance = separate.sum(axis=0), pooled.sum(axis=0)

        # If the edge parts the arms altogether, neither varies. All their units together still do.
        share = np.take_along_axis(shares, edge, axis=-1)
        spread = (share * (1 - share))[:, None, :, 0]
        if_parted = sum(self._weights.variance(divide(spread, side.units)) for side in (arm, control))
        is_parted = (pooled_variance == 0) & (np.abs(gap) > _SLACK)
        variance = np.where(is_parted, if_parted, variance)

        # Where distributions cross, the edge may say the opposite of the quantiles. It then shows nothing.
        agrees = gap * (self.quantile - self.control_quantile) > 0
        return gap * agrees, variance, np.maximum(variance, pooled_variance)

    def _intervals(self, alpha: Floats | float) -> tuple[Intervals, Intervals]:
        """Of the effect and of the lift."""
        multiplier = np.broadcast_to(-special.ndtri(np.asarray(alpha) / 2), self.units.shape)
        fixed_effect, fixed_lift = self._bounds(multiplier)
        anytime_effect, anytime_lift = self._bounds(anytime_multiplier(self._scale, alpha))

        def intervals(estimate: Floats, fixed: _Bounds, anytime: _Bounds) -> Intervals:
            std_error = (fixed.high - fixed.low) / (2 * multiplier)
            return Intervals(np.where(np.isfinite(fixed.low), estimate, np.nan), std_error, *fixed, *anytime)

        effect = self.quantile - self.control_quantile
        lift = divide(effect, np.abs(self.control_quantile))
        return intervals(effect, fixed_effect, anytime_effect), intervals(lift, fixed_lift, anytime_lift)

    def _bounds(self, multiplier: Floats) -> tuple[_Bounds, _Bounds]:
        """Of the effect and of the lift, over all pairs of quantiles within so many errors of the data."""
        arm_reach, control_reach = self._errors * multiplier
        arm = self._quantiles_within(self._arm, arm_reach[..., None] * _OF_ARM)
        control = self._quantiles_within(self._control, control_reach[..., None] * _OF_CONTROL)
        # The extremes lie at the four corners of each pair of ranges.
        arm_corners = np.concatenate([arm.low, arm.high, arm.low, arm.high], -1)
        control_corners = np.concatenate([control.high, control.low, control.low, control.high], -1)
        effects = arm_corners - control_corners
        lifts = divide(effects, np.abs(control_corners))

        is_bounded = np.maximum(arm_reach, control_reach) < min(self._level, 1 - self._level)
        control_excludes_zero = control.low.min(axis=-1) * control.high.max(axis=-1) > 0
        # An interval never rules out what the verdict's test does not.
        must_hold_zero = np.abs(self._gap) <= multiplier * np.sqrt(self._guarded)
        return (
            _span(effects, must_hold_zero, exists=is_bounded),
            _span(lifts, must_hold_zero, exists=is_bounded & control_excludes_zero),
        )

    def _quantiles_within(self, side: _Side, reach: Floats) -> _Bounds:
        """The range of the quantile, if the share may be off by `reach`."""
        low = self._lower[side.bucket_at(self._level - reach)]
        high = self._upper[side.bucket_at(self._level + reach)]
        return _Bounds(low, high)


def _two_sided_p_value(gap: Floats, variance: Floats) -> Floats:
    p_value: Floats = 2 * special.ndtr(-np.abs(divide(gap, np.sqrt(variance))))
    return p_value


def _span(values: Floats, must_hold_zero: Bools, *, exists: Bools) -> _Bounds:
    """The least and the greatest along the last axis, or NaN where no interval exists."""
    low = np.where(must_hold_zero, values.min(axis=-1, initial=0), values.min(axis=-1))
    high = np.where(must_hold_zero, values.max(axis=-1, initial=0), values.max(axis=-1))
    return _Bounds(np.where(exists, low, np.nan), np.where(exists, high, np.nan))
