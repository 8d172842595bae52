"""Experiments' moments, arranged for regression."""

from dataclasses import dataclass

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, divide
from cuped_stream.stats.cells import Cells, weighted_mean

# A spread this small beside the mean is rounding, as between 0.3 and 0.1 + 0.2.
ROUNDING = 1e-14
# A covariate drops out when those before it leave less than this share of its variance.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class Arms:
    """Experiments' moments, arranged for regression.

    Axes: experiment, arm (the control first), then r outcomes (y) and p covariates (x).
    """

    units: Floats
    y: Floats
    x: Floats
    """Each arm's covariate means, less `center`."""
    center: Floats
    """The covariate means over all arms, with an arm axis of length 1."""
    yy: Floats
    """With `xy` and `xx`, each arm's sums of products, centered on its own means."""
    xy: Floats
    xx: Floats
    higher: tuple[Floats, ...]
    """The third and fourth co-moments of (y, x), where they are kept."""

    @classmethod
    def of(cls, cells: Cells, *, with_covariates: bool = True) -> "Arms":
        cells = cells.filled_across_arms()
        units, outcomes = cells.count.astype(float), cells.outcomes
        spread = np.einsum("bkii->bki", cells.comoments[0])
        # Most indicators are zero everywhere; leaving them out halves the width of every fit.
        is_used = ((cells.mean != 0) | (spread != 0)).any(axis=(0, 1))
        is_used[:outcomes] = True
        if not with_covariates:
            is_used[outcomes:] = False
        kept = np.flatnonzero(is_used)
        second = _of_variables(cells.comoments[0], kept)
        higher = cells.comoments[1:] if with_covariates else ()
        x = cells.mean[..., kept[outcomes:]]
        center = weighted_mean(x, units[..., None])
        return cls(
            units=units,
            y=cells.mean[..., :outcomes],
            x=np.where(units[..., None] > 0, x - center, 0),
            center=center,
            yy=second[..., :outcomes, :outcomes],
            xy=second[..., outcomes:, :outcomes],
            xx=second[..., outcomes:, outcomes:],
            higher=tuple(_of_variables(tensor, kept) for tensor in higher),
        )

    @property
    def all_units(self) -> Floats:
        total: Floats = self.units.sum(axis=1, keepdims=True)
        return total

    @property
    def total_xx(self) -> Floats:
        return self._with_between(self.xx, self.x)

    @property
    def total_xy(self) -> Floats:
        return self._with_between(self.xy, self.y - weighted_mean(self.y, self.units[..., None]))

    @property
    def covariate_covariance(self) -> Floats:
        return divide(self.total_xx, self.all_units[..., None, None] - 1)

    def _with_between(self, within: Floats, offsets: Floats) -> Floats:
        """Sums of products over all units: those within the arms, plus those between the arms' means."""
        between = (self.units[..., None] * self.x)[..., :, None] * offsets[..., None, :]
        total: Floats = (within + between).sum(axis=1, keepdims=True)
        return total

    def invert(self, xx: Floats, weight: Floats) -> tuple[Floats, Floats]:
        """The inverse and the rank, with zeros for covariates that are constant or follow from earlier ones.

        It sweeps the correlation matrix, so no covariate's scale matters. `weight` is the units behind `xx`.
        """
        spread = np.einsum("...ii->...i", xx)
        varies = spread > weight[..., None] * (ROUNDING * self.center) ** 2
        scale = divide(1.0, np.sqrt(np.where(varies, spread, 0)))
        swept = xx * scale[..., :, None] * scale[..., None, :]
        kept = np.zeros(spread.shape, dtype=bool)
        for index in range(spread.shape[-1]):
            kept[..., index] = swept[..., index, index] > _COLLINEAR
            reciprocal = divide(1.0, swept[..., index, index] * kept[..., index])
            column = swept[..., index].copy()
            scaled = column * reciprocal[..., None]
            swept -= column[..., :, None] * scaled[..., None, :]
            swept[..., index, :] = swept[..., :, index] = scaled
            swept[..., index, index] = -reciprocal
        return -swept * scale[..., :, None] * scale[..., None, :], kept.sum(axis=-1).astype(float)


def _of_variables(tensor: Floats, variables: Ints) -> Floats:
    """The co-moments of just these variables, for every experiment and arm."""
    experiments, arms = np.arange(tensor.shape[0]), np.arange(tensor.shape[1])
    order = tensor.ndim - 2
    chosen: Floats = tensor[np.ix_(experiments, arms, *[variables] * order)]
    return chosen
