"""The public accumulator."""

import numpy as np
from numpy.typing import ArrayLike

from cuped_stream.common.arrays import Floats
from cuped_stream.errors import InputError
from cuped_stream.limits import MAGNITUDE
from cuped_stream.stats.cells import Cells


class Moments:
    """The count, means and covariances of a value and its covariates. Immutable; `a + b` merges two."""

    def __init__(self, values: ArrayLike = (), covariates: ArrayLike | None = None) -> None:
        """Fold one value and one row of covariates for each unit. `Moments()` merges with anything.

        A covariate that is NaN, None or infinite is missing, and counts as that covariate's observed mean.
        """
        columns = _as_columns(values, covariates)
        if columns.shape[1]:
            self._cells = Cells.fold(columns, np.array([0]), outcomes=1)
        else:
            self._cells = Cells.empty((1,), 1, len(columns) - 1)

    @property
    def count(self) -> int:
        return int(self._cells.count[0])

    @property
    def missing(self) -> tuple[int, ...]:
        """For each covariate, the units that lack it."""
        return tuple(self.count - int(observed) for observed in self._cells.observed[0])

    @property
    def mean(self) -> Floats:
        """The mean of the value, then that of each covariate."""
        self._require(1)
        return self._cells.mean[0, : self._cells.covariates.stop].copy()

    @property
    def covariance(self) -> Floats:
        """The covariance matrix, in the order of `mean`, with divisor count − 1."""
        self._require(2)
        width = self._cells.covariates.stop
        return self._cells.comoments[0][0, :width, :width] / (self.count - 1)

    def __add__(self, other: "Moments") -> "Moments":
        if not isinstance(other, Moments):
            return NotImplemented
        if not (self.count and other.count):
            return self if self.count else other
        if len(self.missing) != len(other.missing):
            raise InputError(
                f"Cannot merge moments with {len(self.missing)} and {len(other.missing)} covariates. "
                "Fold the same covariates on both sides."
            )
        merged = Moments()
        merged._cells = self._cells + other._cells
        return merged

    def __repr__(self) -> str:
        return f"<Moments of {self.count} units and {len(self.missing)} covariates>"

    def _require(self, units: int) -> None:
        if self.count < units:
            raise InputError(f"This needs at least {units} unit(s), and there are {self.count}. Check count.")


def _as_columns(values: ArrayLike, covariates: ArrayLike | None) -> Floats:
    try:
        value = np.asarray(values, dtype=float)
        parts = [value] if covariates is None else [value, np.asarray(covariates, dtype=float)]
        columns = np.column_stack(parts).T.copy()
    except (TypeError, ValueError) as error:
        raise InputError(f"Moments takes n numbers and n rows of covariates: {error}") from None
    if value.ndim != 1 or not (np.abs(value) <= MAGNITUDE).all():
        raise InputError("Moments takes one finite value for each unit. Leave out the units without one.")
    columns[np.abs(columns) > MAGNITUDE] = np.nan
    return columns
