"""Split-sample CUPED within strata, computed from the units themselves.

It shares no code with the product.
"""

import numpy as np
import pandas as pd

from tests.support.reference import Expected

ORIGIN, DAY = 1_772_323_200, 86_400


def moment(day):
    return pd.Timestamp(ORIGIN + day * DAY, unit="s", tz="UTC").isoformat()


def phases_of(*days_and_weights):
    return [{"start": moment(day), "arms": weights} for day, weights in days_and_weights]


def within_strata(units, arm, control, value, covariates=(), denominator=None, *, center="all", fraction=0):
    """What to expect of each treated arm, given a DataFrame of units with a column `stratum`."""
    outcomes = [value, denominator] if denominator else [value]
    units = units.dropna(subset=outcomes)
    given = units[list(covariates)].astype(float)
    x = pd.concat([given.fillna(given.mean()), given.isna()], axis=1).to_numpy(float)
    y = units[outcomes].to_numpy(float)
    arms, strata = units[arm].to_numpy(), units["stratum"].to_numpy()
    expected = {}
    for name in set(arms) - {control}:
        treated, controls = arms == name, arms == control
        # Each is a mask of the units. A stratum counts if it has two units in both arms.
        masks = [strata == stratum for stratum in set(strata)]
        masks = [mask for mask in masks if min(treated[mask].sum(), controls[mask].sum()) >= 2]
        sizes = np.array([1 / (1 / treated[mask].sum() + 1 / controls[mask].sum()) for mask in masks])
        weights = sizes / sizes.sum()
        spread, centers = 0, []
        for weight, mask in zip(weights, masks, strict=True):
            whole = x[mask]
            around = whole if center == "all" else x[mask & (treated | controls)]
            centers.append(around.mean(axis=0))
            share = 1 / len(around) - 1 / len(whole) + (1 - fraction) / len(whole)
            offsets = whole - whole.mean(axis=0)
            spread = spread + weight**2 * share * offsets.T @ offsets / (len(whole) - 1)
        sides = [
            _adjusted(x, y, [mask & side for mask in masks], weights, centers) for side in (treated, controls)
        ]
        counts, means, errors, slopes = (np.array(part) for part in zip(*sides, strict=True))
        covariance = np.diag(errors) + slopes @ spread @ slopes.T
        of_effect, of_lift = np.array([1, -1]), np.array([1, -means[0] / means[1]]) / abs(means[1])
        expected[name] = Expected(
            *counts,
            means @ of_effect,
            np.sqrt(of_effect @ covariance @ of_effect),
            means @ of_effect / abs(means[1]),
            np.sqrt(of_lift @ covariance @ of_lift),
        )
    return expected


def _adjusted(x, y, parts, weights, centers):
    """One arm's units, adjusted metric, residual variance of that, and slopes."""
    xs, ys = ([values[rows] - values[rows].mean(axis=0) for rows in parts] for values in (x, y))
    slopes, _, rank, _ = np.linalg.lstsq(np.vstack(xs), np.vstack(ys), rcond=1e-10)
    means = sum(
        weight * (y[rows].mean(axis=0) - (x[rows].mean(axis=0) - center) @ slopes)
        for weight, rows, center in zip(weights, parts, centers, strict=True)
    )
    is_ratio = len(means) == 2
    count = sum(map(len, ys))
    gradient = np.array([1 / means[1], -means[0] / means[1] ** 2]) if is_ratio else np.ones(1)
    error = 0
    for weight, stratum_x, stratum_y in zip(weights, xs, ys, strict=True):
        residuals = (stratum_y - stratum_x @ slopes) @ gradient
        size = len(stratum_y)
        freedom = size - max(1, rank * size / count)
        error += weight**2 * np.sum(residuals**2) / freedom / size
    return count, means[0] / means[1] if is_ratio else means[0], error, slopes @ gradient
