"""Whether the covariates differ between arms, which randomization should not allow."""

import numpy as np

from cuped_stream.common.arrays import Floats, divide
from cuped_stream.stats.arms import ROUNDING
from cuped_stream.stats.cells import Cells
from cuped_stream.stats.inference import Design
from cuped_stream.stats.sequences import anytime_p_value, mixture_scale
from cuped_stream.stats.strata import CONTROL, TREATED, Weights


def covariate_balance(cells: Cells, design: Design) -> tuple[Floats, Floats, Floats]:
    """For each treated arm: its means of the covariates and indicators, the control's, and anytime p-values.

    The cells' axes are experiment, stratum and arm. A p-value is NaN where there is nothing to test.
    """
    shape = cells.count.shape
    cells = cells.reshape(shape[0], -1).filled_across_arms().reshape(*shape)
    means = cells.mean[..., cells.outcomes :]
    squares = np.einsum("...ii->...i", cells.comoments[0])[..., cells.outcomes :]
    units = cells.count.astype(float)
    weights = Weights.of(units)
    # The variance of a difference between the means of n treated and m control units.
    n, m = units[TREATED][..., None], units[CONTROL][..., None]
    unpooled = divide(squares[TREATED], n * (n - 1)) + divide(squares[CONTROL], m * (m - 1))
    pooled = divide((squares[TREATED] + squares[CONTROL]) * (n + m), (n + m - 2) * n * m)
    variance = np.maximum(weights.variance(unpooled), weights.variance(pooled))
    treated, control = weights.mean(means[TREATED]), weights.mean(means[CONTROL])
    gap = weights.mean(means[TREATED] - means[CONTROL])
    rounding = (ROUNDING * np.maximum(np.abs(treated), np.abs(control))) ** 2
    scale = mixture_scale(weights.sequence_units, design.planned_units, design.alpha)
    # A covariate that is one constant in each arm is the plainest leak of all, so its variance has a floor.
    p_values = anytime_p_value(gap, np.maximum(variance, rounding), scale[..., None])
    treated_units, control_units = ((units[side] * weights.kept).sum(axis=1) for side in (TREATED, CONTROL))
    fewest = np.minimum(treated_units, control_units)
    is_tested = (fewest >= design.min_units)[..., None] & (variance + gap**2 > rounding)
    return treated, control, np.where(is_tested, p_values, np.nan)
