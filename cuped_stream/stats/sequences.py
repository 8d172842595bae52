"""Tests that stay valid however often they are looked at."""

import numpy as np

from cuped_stream.common.arrays import Floats, divide


def mixture_scale(units: Floats, planned_units: Floats | float, alpha: Floats | float) -> Floats:
    """The r of the normal mixture (Waudby-Smith et al., 2024), tightest near `planned_units`."""
    scale: Floats = np.maximum(units, 1) * (-2 * np.log(alpha) + np.log1p(-2 * np.log(alpha))) / planned_units
    return scale


def anytime_multiplier(scale: Floats, level: Floats | float) -> Floats:
    """The confidence sequence's half-width, in standard errors."""
    multiplier: Floats = np.sqrt((scale + 1) / scale * (np.log1p(scale) - 2 * np.log(level)))
    return multiplier


def anytime_p_value(estimate: Floats, variance: Floats, scale: Floats) -> Floats:
    exponent = np.log1p(scale) / 2 - scale / (scale + 1) * divide(estimate**2, variance) / 2
    return np.exp(np.minimum(exponent, 0))


def holm(p_values: Floats) -> Floats:
    """Holm's adjusted p-values along the last axis."""
    order = np.argsort(p_values, axis=-1)
    stepped = np.take_along_axis(p_values, order, axis=-1) * np.arange(p_values.shape[-1], 0, -1)
    rising = np.minimum(np.maximum.accumulate(stepped, axis=-1), 1)
    adjusted = np.empty_like(p_values)
    np.put_along_axis(adjusted, order, rising, axis=-1)
    return adjusted
