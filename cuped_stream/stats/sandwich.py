"""The regressions' own covariances of the adjusted means: HC0, HC1 and the classical one."""

import numpy as np

from cuped_stream.common.arrays import Floats, divide
from cuped_stream.stats.arms import Arms
from cuped_stream.stats.slopes import CONTROL, TREATED, Fit, residual_products

_ALL_ARMS = np.s_[:, :]


def residual_freedom(arms: Arms, fit: Fit) -> Floats:
    coefficients = (arms.units > 0).sum(axis=1, keepdims=True) + fit.rank.sum(axis=1, keepdims=True)
    freedom: Floats = np.maximum(arms.all_units - coefficients, 1)
    return freedom


def regression_covariances(arms: Arms, fit: Fit, variance: str) -> tuple[Floats, Floats]:
    """Over the outcomes: each arm's covariance with itself, and each treated arm's with the control.

    A unit's residual e enters arm k's mean with weight [it is in k]/n_k + lever_k'x, where x is centered
    on the unit's own arm. The sums of e², e²x and e²xx' are therefore all that is needed.
    """
    sums_of = _classical_sums if variance == "classical" else _sandwich_sums
    plain, linear, quadratic = sums_of(arms, fit)
    if not fit.per_arm:
        quadratic = quadratic.sum(axis=1, keepdims=True)
    lever = -np.einsum("...ij,...j->...i", fit.inverse, arms.x)
    share = divide(1.0, arms.units)[..., None, None]
    linear = linear * share[..., None]

    def through_slopes(left: tuple[slice, slice], right: tuple[slice, slice]) -> Floats:
        terms: Floats = (
            np.einsum("...rsi,...i->...rs", linear[left], lever[right])
            + np.einsum("...rsi,...i->...rs", linear[right], lever[left])
            + np.einsum("...rsij,...i,...j->...rs", quadratic, lever[left], lever[right])
        )
        return terms

    within = plain * share**2 + through_slopes(_ALL_ARMS, _ALL_ARMS)
    between = np.zeros_like(within[TREATED]) if fit.per_arm else through_slopes(TREATED, CONTROL)
    if variance == "hc1":
        inflation = (arms.all_units / residual_freedom(arms, fit))[..., None, None]
        return within * inflation, between * inflation
    return within, between


def _sandwich_sums(arms: Arms, fit: Fit) -> tuple[Floats, Floats, Floats]:
    """Each arm's sums of e², e²x and e²xx', from its co-moments."""
    outcomes = arms.y.shape[-1]
    identity = np.broadcast_to(np.eye(outcomes), (*fit.slopes.shape[:2], outcomes, outcomes))
    to_residual = np.concatenate((identity, -fit.slopes), axis=-2)
    third, fourth = arms.higher
    return (
        residual_products(arms, fit.slopes, _ALL_ARMS),
        np.einsum("...mr,...ns,...mni->...rsi", to_residual, to_residual, third[..., outcomes:]),
        np.einsum(
            "...mr,...ns,...mnij->...rsij", to_residual, to_residual, fourth[..., outcomes:, outcomes:]
        ),
    )


def _classical_sums(arms: Arms, fit: Fit) -> tuple[Floats, Floats, Floats]:
    """The same sums if every unit had one residual variance."""
    residual = residual_products(arms, fit.slopes, _ALL_ARMS).sum(axis=1, keepdims=True)
    common = residual / residual_freedom(arms, fit)[..., None, None]
    plain = common * arms.units[..., None, None]
    linear = np.zeros((*plain.shape, arms.x.shape[-1]))
    return plain, linear, common[..., None, None] * arms.xx[:, :, None, None]
