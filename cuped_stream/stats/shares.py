"""Anytime-valid tests of how units are shared among arms. Each p-value is the inverse of an e-value."""

from typing import NamedTuple

import numpy as np
from scipy import special

from cuped_stream.common.arrays import Floats, divide

_PRIOR_UNITS = 1000
# The evidence is divided among all the cuts that a timeline may ever offer, as it grows and coarsens.
_CUTS = 4096
_LOG_ODDS = np.outer([-1, 1], np.geomspace(0.02, 6, 9)).ravel()


def sample_ratio_evidence(counts: Floats, shares: Floats, tolerance: float) -> tuple[Floats, Floats]:
    """The chi-square statistic, and the logarithm of the e-value of Lindon and Malek (2022).

    Every share is above 0. With a tolerance, the counts are held against the shares within it that fit best.
    """
    prior = _PRIOR_UNITS * shares
    if tolerance:
        shares = _nearest_shares(counts, shares, tolerance)
    expected = counts.sum(axis=-1)[..., None] * shares
    chi_square = divide((counts - expected) ** 2, expected).sum(axis=-1)
    return chi_square, _log_mixture(counts, prior) - np.vecdot(counts, np.log(shares))


def _nearest_shares(counts: Floats, planned: Floats, tolerance: float) -> Floats:
    """The likeliest shares are the observed ones, scaled and then clipped so that they add up to 1."""
    observed = (counts + 1e-9) / (counts + 1e-9).sum(axis=-1, keepdims=True)
    # Bisection, on the logarithm of the scale.
    low, high = np.full((*counts.shape[:-1], 1), -1.0), np.full((*counts.shape[:-1], 1), 60.0)
    for _ in range(60):
        middle = (low + high) / 2
        shares = np.clip(np.exp(middle) * observed, planned * (1 - tolerance), planned * (1 + tolerance))
        is_short = shares.sum(axis=-1, keepdims=True) < 1
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return divide(shares, shares.sum(axis=-1, keepdims=True))


class Change(NamedTuple):
    """The likeliest place at which shares changed."""

    p_value: float
    cut: int
    """The number of buckets before it."""


def likeliest_change(counts: Floats) -> Change:
    """From counts by bucket of time and by arm: two sets of shares, against the one that fits best."""
    total = counts.sum(axis=0)
    if len(counts) < 2 or np.count_nonzero(total) < 2:
        return Change(1.0, 0)
    total, before = total[total > 0], counts[:-1, total > 0].cumsum(axis=0)
    prior = np.full(len(total), 0.5)
    evidence = (
        _log_mixture(before, prior)
        + _log_mixture(total - before, prior)
        - total @ np.log(total / total.sum())
    )
    cut = int(evidence.argmax())
    return Change(float(np.exp(-max(evidence[cut] - np.log(_CUTS), 0))), cut + 1)


def loss_p_values(lost: Floats, units: Floats) -> Floats:
    """Whether each treated arm loses units as the control does. The axes are stratum and arm, control first.

    If it does, a lost unit of the two is the arm's with the arm's share of their units in that stratum.
    This is exact for rare losses in a small arm, where a normal approximation would raise false alarms.
    """
    share = divide(units[:, 1:], units[:, 1:] + units[:, :1])[..., None]
    both = (lost[:, 1:] + lost[:, :1])[..., None]
    evidence = (lost[:, 1:, None] * _LOG_ODDS - both * np.log1p(share * np.expm1(_LOG_ODDS))).sum(axis=0)
    p_values: Floats = np.exp(-np.maximum(np.logaddexp.reduce(evidence, axis=-1) - np.log(len(_LOG_ODDS)), 0))
    return p_values


def _log_mixture(counts: Floats, prior: Floats) -> Floats:
    """The log likelihood of the counts, averaged over shares from a Dirichlet distribution."""
    of_arms = (special.gammaln(prior + counts) - special.gammaln(prior)).sum(axis=-1)
    total: Floats = (
        of_arms
        + special.gammaln(prior.sum(axis=-1))
        - special.gammaln(prior.sum(axis=-1) + counts.sum(axis=-1))
    )
    return total
