"""Mergeable counts, means and centered co-moments."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, divide
from cuped_stream.stats import tensors


@dataclass(frozen=True)
class Cells:
    """An array of mergeable moments: each cell has a count, means and centered co-moments.

    The columns are the outcomes (value, denominator), the covariates, then their missing indicators.

    A missing covariate stands at its cell's observed mean, and moves when cells meet. Left at 0,
    the jump from 0 to a covariate near 1e9 would swallow the covariate's own variance.
    """

    outcomes: int
    count: Ints
    mean: Floats
    comoments: tuple[Floats, ...]
    """Sums of centered products: of order 2, or of orders 2, 3 and 4."""

    @classmethod
    def empty(cls, shape: tuple[int, ...], outcomes: int, covariates: int, order: int = 2) -> "Cells":
        width = outcomes + 2 * covariates
        comoments = tuple(np.zeros(shape + (width,) * rank) for rank in range(2, order + 1))
        return cls(outcomes, np.zeros(shape, np.int64), np.zeros((*shape, width)), comoments)

    @classmethod
    def fold(cls, columns: Floats, starts: Ints, outcomes: int, order: int = 2) -> "Cells":
        """One cell for each non-empty run of units that begins at one of `starts`.

        `columns`, which is overwritten, has a row for each outcome and covariate. NaN is a missing covariate.
        """
        count = np.diff(starts, append=columns.shape[1])
        cells = cls.empty(count.shape, outcomes, len(columns) - outcomes, order)
        missing = np.isnan(columns[outcomes:])
        # Only a covariate with gaps has an indicator to fold. The others' stay at zero.
        with_gaps = np.flatnonzero(missing.any(axis=1))
        if len(with_gaps):
            columns = np.concatenate((columns, missing[with_gaps]))
        folded = np.concatenate((np.arange(cells.indicators.start), cells.indicators.start + with_gaps))
        for index, column in zip(folded, columns, strict=True):
            has_gaps = len(with_gaps) and index - outcomes in with_gaps
            center = _center_observed if has_gaps else _center
            cells.mean[:, index] = center(column, starts, count)
        for target, sums in zip(cells.comoments, tensors.power_sums(columns, starts, order), strict=True):
            rank = target.ndim - 1
            places: Any = np.ix_(*[folded] * rank) if len(with_gaps) else [slice(len(folded))] * rank
            target[:, *places] = sums
        cells.count[:] = count
        return cells

    @classmethod
    def concatenate(cls, parts: Sequence["Cells"]) -> "Cells":
        count, mean, *comoments = map(np.concatenate, zip(*(part.arrays for part in parts), strict=True))
        return cls(parts[0].outcomes, count, mean, tuple(comoments))

    @property
    def arrays(self) -> tuple[Any, ...]:
        return (self.count, self.mean, *self.comoments)

    @property
    def covariate_count(self) -> int:
        return int(self.mean.shape[-1] - self.outcomes) // 2

    @property
    def order(self) -> int:
        return len(self.comoments) + 1

    @property
    def covariates(self) -> slice:
        return slice(self.outcomes, self.outcomes + self.covariate_count)

    @property
    def indicators(self) -> slice:
        return slice(self.outcomes + self.covariate_count, None)

    @property
    def observed(self) -> Floats:
        """For each covariate, the units that have it."""
        observed: Floats = np.rint(self.count[..., None] * (1 - self.mean[..., self.indicators]))
        return observed

    def blank(self, *shape: int) -> "Cells":
        return Cells.empty(shape, self.outcomes, self.covariate_count, self.order)

    def reshape(self, *shape: int) -> "Cells":
        count, mean, *comoments = (
            array.reshape(shape + array.shape[self.count.ndim :]) for array in self.arrays
        )
        return Cells(self.outcomes, count, mean, tuple(comoments))

    def __getitem__(self, index: Any) -> "Cells":
        count, mean, *comoments = (array[index] for array in self.arrays)
        return Cells(self.outcomes, count, mean, tuple(comoments))

    def __setitem__(self, index: Any, cells: "Cells") -> None:
        for target, source in zip(self.arrays, cells.arrays, strict=True):
            target[index] = source

    def __add__(self, other: "Cells") -> "Cells":
        """The update of Chan, Golub and LeVeque, taken to order four as in Pébay (2008).

        It only adds centered terms, so nothing large is subtracted and no variance goes negative.
        """
        left, right = self, other
        if self._has_missing or other._has_missing:
            left_means, right_means = left.mean[..., self.covariates], right.mean[..., self.covariates]
            right_share = divide(right.observed, left.observed + right.observed)
            fill = left_means + (right_means - left_means) * right_share
            left, right = self.filled_with(fill), other.filled_with(fill)
        count = left.count + right.count
        gap = right.mean - left.mean
        left_shift = -gap * divide(right.count, count)[..., None]
        if self.order == 2:
            scaled = gap * np.sqrt(left.count * divide(right.count, count))[..., None]
            second = scaled[..., :, None] * scaled[..., None, :]
            second += left.comoments[0]
            second += right.comoments[0]
            return Cells(self.outcomes, count, left.mean - left_shift, (second,))
        right_shift = gap * divide(left.count, count)[..., None]
        moved_left = tensors.recentered(left.comoments, left.count, left_shift)
        moved_right = tensors.recentered(right.comoments, right.count, right_shift)
        comoments = tuple(a + b for a, b in zip(moved_left, moved_right, strict=True))
        return Cells(self.outcomes, count, left.mean - left_shift, comoments)

    def add_at(self, index: Any, other: "Cells") -> None:
        """In place. While nothing is missing, the indicators are zeros that need not be touched."""
        target = self
        if not (self._has_missing or other._has_missing):
            target, other = self._without_indicators, other._without_indicators
        target[index] = target[index] + other

    def filled_across_arms(self) -> "Cells":
        """With each missing covariate at its observed mean over the last axis."""
        if not self._has_missing:
            return self
        return self.filled_with(weighted_mean(self.mean[..., self.covariates], self.observed))

    def filled_with(self, fill: Floats) -> "Cells":
        move = fill - self.mean[..., self.covariates]
        mean = self.mean.copy()
        mean[..., self.covariates] += move * mean[..., self.indicators]
        moved = (tensors.sheared(sums, move, self.covariates, self.indicators) for sums in self.comoments)
        return Cells(self.outcomes, self.count, mean, tuple(moved))

    @property
    def _without_indicators(self) -> "Cells":
        """A view, in which the covariates pass for outcomes."""
        kept = slice(self.indicators.start)
        comoments = []
        for rank, sums in enumerate(self.comoments, 2):
            kept_on_each_axis: tuple[Any, ...] = (..., *[kept] * rank)
            comoments.append(sums[kept_on_each_axis])
        return Cells(self.indicators.start, self.count, self.mean[..., kept], tuple(comoments))

    @property
    def _has_missing(self) -> bool:
        return bool(self.mean[..., self.indicators].any())


def weighted_mean(means: Floats, weights: Floats) -> Floats:
    """Over the axis before the last. Exact for a constant, since it works from the heaviest entry."""
    weights = np.broadcast_to(weights, means.shape)
    anchor = np.take_along_axis(means, weights.argmax(axis=-2, keepdims=True), axis=-2)
    offsets = ((means - anchor) * weights).sum(axis=-2, keepdims=True)
    return anchor + divide(offsets, weights.sum(axis=-2, keepdims=True))


def _center(column: Floats, starts: Ints, count: Ints) -> Floats:
    # Subtracting one of the run's own values first leaves a constant at exactly zero.
    anchor = column[starts]
    column -= np.repeat(anchor, count)
    offset = np.add.reduceat(column, starts) / count
    column -= np.repeat(offset, count)
    return anchor + offset


def _center_observed(column: Floats, starts: Ints, count: Ints) -> Floats:
    missing = np.isnan(column)
    anchor = np.nan_to_num(np.fmin.reduceat(column, starts))
    column -= np.repeat(anchor, count)
    column[missing] = 0
    offset = divide(np.add.reduceat(column, starts), np.add.reduceat(~missing, starts, dtype=np.int64))
    column -= np.repeat(offset, count)
    column[missing] = 0
    mean: Floats = anchor + offset
    return mean
