"""The few values of a cell that are largest in magnitude. They merge, and show when one unit dominates.

Only a value that stands far out from its cell keeps a negative sign. No other can come to stand out, since
more units only raise the rest. So ordinary negative values add nothing to what is stored.
"""

import numpy as np

from cuped_stream.common.arrays import Bools, Floats, Ints, stable_order

KEPT = 6
MOST_OUTLIERS = KEPT // 2
# A heavy tail often has its largest value hold half the variance, but seldom this far from the next.
_LEAST_GAP = 8


def largest_of_runs(values: Floats, starts: Ints) -> Floats:
    """For each non-empty run, its largest magnitudes in falling order, padded with zeros."""
    sizes, magnitudes = np.diff(starts, append=len(values)), np.abs(values)
    # Cut a run in KEPT parts: the least of their maxima is a floor under the values that are wanted.
    cuts = starts[:, None] + sizes[:, None] * np.arange(KEPT) // KEPT
    floors = np.maximum.reduceat(magnitudes, cuts.ravel()).reshape(-1, KEPT).min(axis=1)
    floors[sizes < KEPT] = 0
    # Sort the few values above their floor by run, and within a run in falling order.
    above = np.flatnonzero(magnitudes > floors.repeat(sizes))
    above = above[np.argsort(-magnitudes[above])]
    runs = starts.searchsorted(above, "right") - 1
    order = stable_order(runs, len(starts))
    above, runs = above[order], runs[order]
    ranks = np.arange(len(runs)) - runs.searchsorted(np.arange(len(starts)))[runs]
    largest: Floats = floors[:, None].repeat(KEPT, axis=1)
    kept = ranks < KEPT
    largest[runs[kept], ranks[kept]] = magnitudes[above[kept]]
    return largest


def signed_largest_of_runs(values: Floats, starts: Ints) -> Floats:
    """As `largest_of_runs`, with the signs that are kept."""
    largest = largest_of_runs(values, starts)
    if not (_may_stand_out(largest).any() and values.min() < 0):
        return largest
    gains, losses = (largest_of_runs(np.maximum(sign * values, 0), starts) for sign in (1, -1))
    return largest_of_both(gains, -losses)


def largest_of_both(left: Floats, right: Floats) -> Floats:
    return largest_among(np.concatenate((left, right), axis=-1))


def largest_among(values: Floats) -> Floats:
    """Along the last axis, which has at least KEPT values. Of equal magnitudes, the positive goes first."""
    magnitudes = np.abs(values)
    if not (values < 0).any():
        return np.flip(np.sort(magnitudes, axis=-1), axis=-1)[..., :KEPT]
    largest = np.take_along_axis(values, np.lexsort((-values, -magnitudes))[..., :KEPT], axis=-1)
    return np.where(_may_stand_out(np.abs(largest)), largest, np.abs(largest))


def least_outlier(magnitudes: list[float]) -> float | None:
    """Of the largest magnitudes in falling order, the least that stands far out from the rest."""
    # Among a handful of buyers, any one may stand out.
    if len(magnitudes) < KEPT or not magnitudes[KEPT - 1]:
        return None
    for rank in reversed(range(MOST_OUTLIERS)):
        if magnitudes[rank] > _LEAST_GAP * magnitudes[rank + 1]:
            return magnitudes[rank]
    return None


def _may_stand_out(magnitudes: Floats) -> Bools:
    return magnitudes > _LEAST_GAP * magnitudes[..., MOST_OUTLIERS, None]
