"""The accumulator's laws, on states that real folds built. NumPy on the whole data is the reference."""

from functools import reduce
from operator import add

import numpy as np
import pytest

from cuped_stream import CupedError, Moments
from cuped_stream.stats.cells import Cells

SEEDS = range(20)


def random_rows(random, width):
    count = random.choice([0, 1, 2, 7, 300])
    scales = 10.0 ** np.arange(-width, width, 2)
    rows = (random.standard_t(3, (count, width)) + random.normal(0, 5, width)) * scales
    rows[:, 1:][random.random((count, width - 1)) < random.choice([0, 0.3, 1])] = np.nan
    return rows


def moments_of(rows):
    return Moments(rows[:, 0], rows[:, 1:])


def assert_describes(moments, rows):
    seen = np.ma.masked_invalid(rows)
    filled = np.where(seen.mask, seen.mean(axis=0).filled(0), rows)
    spread = filled.std(axis=0) + 1e-9 * abs(filled).max(axis=0) + 1e-30
    assert (moments.count, moments.missing) == (len(rows), tuple(np.isnan(rows[:, 1:]).sum(axis=0)))
    np.testing.assert_allclose((moments.mean - filled.mean(axis=0)) / spread, 0, atol=1e-6)
    np.testing.assert_allclose(
        (moments.covariance - np.cov(filled.T)) / np.outer(spread, spread), 0, atol=1e-9
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_merging_is_associative_and_commutative_with_an_identity(seed):
    random = np.random.default_rng(seed)
    parts = [random_rows(random, 4), random_rows(random, 4), random.normal(size=(3, 4))]
    a, b, c = map(moments_of, parts)
    for merged in ((a + b) + c, a + (b + c), (c + b) + a, Moments() + a + c + Moments() + b):
        assert_describes(merged, np.vstack(parts))


@pytest.mark.parametrize("seed", SEEDS)
def test_any_split_and_order_gives_the_batch_result(seed):
    random = np.random.default_rng(seed)
    rows = np.vstack([random.normal(size=(5, 3)), *(random_rows(random, 3) for _ in range(4))])
    parts = np.split(random.permutation(rows), np.sort(random.integers(len(rows), size=12)))
    assert_describes(reduce(add, map(moments_of, parts)), rows)


@pytest.mark.parametrize("seed", range(5))
def test_third_and_fourth_comoments_merge_exactly(seed):
    random = np.random.default_rng(seed)
    rows = random.exponential(size=(200, 3)) + 50
    rows[random.random(200) < 0.2, 2] = np.nan
    parts = np.split(rows, [1, 30, 31, 120])
    cells = reduce(add, (Cells.fold(part.T.copy(), np.array([0]), 1, order=4) for part in parts))
    z = np.column_stack([np.where(np.isnan(rows), np.nanmean(rows, axis=0), rows), np.isnan(rows[:, 1:])])
    z -= z.mean(axis=0)
    np.testing.assert_allclose(cells.comoments[1][0], np.einsum("ni,nj,nk->ijk", z, z, z), atol=1e-8)
    np.testing.assert_allclose(cells.comoments[2][0], np.einsum("ni,nj,nk,nl->ijkl", z, z, z, z), atol=1e-8)


def test_merged_shards_of_a_constant_have_no_variance():
    merged = reduce(add, (Moments([1e9 + 0.1] * count) for count in (3, 7, 1, 11)))
    assert merged.covariance.tolist() == [[0]]


@pytest.mark.parametrize(
    "misuse",
    [
        lambda: Moments([1, np.nan]),
        lambda: Moments([1, 2], [[1]]),
        lambda: Moments([1], [[1]]) + Moments([1]),
        lambda: Moments([1]).covariance,
        lambda: Moments().mean,
    ],
)
def test_misuse_is_an_error_and_never_a_number(misuse):
    with pytest.raises(CupedError):
        misuse()
