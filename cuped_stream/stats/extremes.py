"""The few largest magnitudes among a cell's values. They merge, and show when one unit dominates."""

import numpy as np

from cuped_stream.common.arrays import Floats, Ints, stable_order

KEPT = 6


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


def largest_of_both(left: Floats, right: Floats) -> Floats:
    rising = np.sort(np.concatenate((left, right), axis=-1), axis=-1)
    return np.flip(rising, axis=-1)[..., :KEPT]
