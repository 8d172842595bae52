"""Each unit's values, counted on the geometric grid that quantiles are read from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, ranges, run_starts
from cuped_stream.stats.cells import Cells

# Stored state depends on these. A bucket is 1.94% wide, and magnitudes under 2^-200 share the lowest.
_IN_AN_OCTAVE, _LOWEST_OCTAVE = 36, -200
BUCKETS = 1 << 15
ZERO_BUCKET = BUCKETS // 2
"""It holds 0. The positive values lie above it, and their mirror images below."""


def buckets_of(values: Floats) -> Ints:
    steps = np.ceil(np.log2(np.maximum(np.abs(values), 2.0**_LOWEST_OCTAVE)) * _IN_AN_OCTAVE)
    steps = (steps + (1 - _LOWEST_OCTAVE * _IN_AN_OCTAVE)) * np.sign(values)
    buckets: Ints = (steps + ZERO_BUCKET).astype(np.int16)
    return buckets


def edges_of(buckets: Ints) -> tuple[Floats, Floats]:
    """The lower and the upper edge of each."""
    steps = buckets.astype(float) - ZERO_BUCKET
    outer = np.sign(steps) * np.exp2((np.abs(steps) - 1) / _IN_AN_OCTAVE + _LOWEST_OCTAVE)
    inner = outer * 2 ** (-1 / _IN_AN_OCTAVE)
    return np.minimum(inner, outer), np.maximum(inner, outer)


class Histograms(NamedTuple):
    """An entry for each bucket in which a unit has values, by unit and then by bucket."""

    entries: Ints
    """How many each unit has."""
    bucket: Ints
    values: Ints
    """How many of the unit's values lie in the bucket."""

    @classmethod
    def of(cls, unit_count: int, unit: Ints, values: Floats) -> "Histograms":
        keys = np.sort(unit.astype(np.int64) * BUCKETS + buckets_of(values))
        starts = run_starts(keys)
        unit, bucket = np.divmod(keys[starts], BUCKETS)
        return cls(
            np.bincount(unit, minlength=unit_count).astype(np.int32),
            bucket.astype(np.int16),
            np.diff(starts, append=len(keys)).astype(np.int32),
        )

    @classmethod
    def of_single(cls, values: Floats) -> "Histograms":
        """One value a unit, or none where it is NaN."""
        usable = ~np.isnan(values)
        buckets = buckets_of(values[usable])
        return cls(usable.astype(np.int32), buckets, np.ones(len(buckets), np.int32))

    @classmethod
    def empty(cls, unit_count: int) -> "Histograms":
        return cls.of_single(np.full(unit_count, np.nan))

    @classmethod
    def concatenate(cls, parts: Sequence["Histograms"]) -> "Histograms":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    @property
    def unit_count(self) -> int:
        return len(self.entries)

    def take(self, units: Ints) -> "Histograms":
        rows = ranges((np.cumsum(self.entries) - self.entries)[units], self.entries[units])
        return Histograms(self.entries[units], self.bucket[rows], self.values[rows])

    def padded(self, unit_count: int) -> "Histograms":
        return self._replace(entries=np.pad(self.entries, (0, unit_count - self.unit_count)))

    def replaced(self, units: Ints, new: "Histograms") -> "Histograms":
        """With the histograms of these units replaced by the new ones."""
        sources = np.arange(self.unit_count)
        sources[units] = self.unit_count + np.arange(len(units))
        return Histograms.concatenate([self, new]).take(sources)

    def fits_together(self) -> bool:
        return (
            [(array.dtype.str, array.ndim) for array in self] == [("<i4", 1), ("<i2", 1), ("<i4", 1)]
            and all(array.min(initial=0) >= 0 for array in self)
            and self.entries.sum() == len(self.bucket) == len(self.values)
        )

    def ranks(self) -> tuple[Floats, Floats]:
        """For each entry, the mean of 2j − 1 over its unit's j-th smallest values, and the unit's n."""
        totals = np.concatenate(([0.0], np.cumsum(self.values, dtype=float)))
        ends = np.cumsum(self.entries)
        before = totals[ends - self.entries]
        below = totals[:-1] - before.repeat(self.entries)
        return 2 * below + self.values, (totals[ends] - before).repeat(self.entries)

    def fold(self, groups: Ints) -> tuple[Ints, Ints, Cells]:
        """The groups and buckets that have values, and there the moments of 2j − 1 and n over the values.

        Running sums over the buckets then give Σc, Σc² and Σcn for the c of a unit's n values up to any edge.
        """
        lowest = int(self.bucket.min(initial=BUCKETS - 1))
        span = int(self.bucket.max(initial=lowest)) - lowest + 1
        codes = (groups.astype(np.int64) * span).repeat(self.entries) + (self.bucket - lowest)
        # Counting every possible code is quicker than sorting, unless few of them occur.
        if span * int(groups.max(initial=0)) > 8 * len(codes):
            used, places = np.unique(codes, return_inverse=True)
        else:
            is_used = np.bincount(codes) > 0
            used = np.flatnonzero(is_used)
            places = (np.cumsum(is_used) - 1)[codes]
        cells, weights = Cells.empty(used.shape, 2, 0), self.values.astype(float)
        cells.count[:] = np.bincount(places, weights)
        if self.entries.max(initial=0) <= 1 and self.values.max(initial=0) <= 1:
            cells.mean[:] = 1  # with one value a unit, j and n are always 1
        else:
            _fill_moments(cells, places, weights, self.ranks())
        return used // span, used % span + lowest, cells


def _fill_moments(cells: Cells, places: Ints, weights: Floats, columns: tuple[Floats, Floats]) -> None:
    for index, column in enumerate(columns):
        cells.mean[:, index] = np.bincount(places, weights * column) / cells.count
        column -= cells.mean[places, index]
    for row, other in ((0, 0), (0, 1), (1, 1)):
        # Within an entry of w values, 2j − 1 runs through w odd numbers in a row.
        within = (weights**2 - 1) / 3 if other == 0 else 0
        sums = np.bincount(places, weights * (columns[row] * columns[other] + within))
        cells.comoments[0][:, row, other] = cells.comoments[0][:, other, row] = sums
