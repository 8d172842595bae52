"""Every estimator's intervals cover the simulated truth, which is known in closed form."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from cuped_stream.stats.cells import Cells
from cuped_stream.stats.estimators import Method, estimate
from cuped_stream.stats.inference import Design, infer
from cuped_stream.stats.sequences import holm
from cuped_stream.stats.sketch import RELATIVE_ERROR, distinct_count, empty_sketch, placements
from tests.support.reference import one
from tests.support.shop import monitor_of

RUNS, SIZES = 3000, [500, 250, 250]
SLACK = 3.5 * np.sqrt(0.05 * 0.95 / RUNS)
METHODS = [
    *map(Method, ("unadjusted", "full", "pooled", "split", "ols", "lin")),
    Method(center="pair"),
    *(Method(name, means="control_fixed") for name in ("split", "full", "lin")),
    *(Method(name, variance=kind) for name in ("ols", "lin") for kind in ("hc0", "hc1")),
]


@cache
def simulated(is_ratio):
    """Means are 10 in the control and 13 in the first arm; denominators are 4 and 5."""
    random = np.random.default_rng(4)
    treated = np.tile(np.repeat([0, 1, 0], SIZES), RUNS)
    x, shared = random.normal(size=(2, len(treated)))
    value = 10 + 3 * treated + (3 + 2 * treated) * x + (2 + treated) * random.normal(size=len(x)) + shared
    denominator = 4 + treated + (1 - 0.7 * treated) * x + shared
    columns = np.array([value, denominator, x] if is_ratio else [value, x])
    starts = np.cumsum([0, *np.tile(SIZES, RUNS)[:-1]])
    return Cells.fold(columns, starts, 1 + is_ratio, order=4)[np.arange(RUNS * 3).reshape(RUNS, 3)]


@pytest.mark.parametrize("is_ratio", [False, True], ids=["mean", "ratio"])
@pytest.mark.parametrize("method", METHODS, ids="-".join)
def test_effect_and_lift_intervals_cover(method, is_ratio):
    control, treated = (10 / 4, 13 / 5) if is_ratio else (10, 13)
    found = infer(estimate(simulated(is_ratio), method), Design())
    for intervals, truth in ((found.effect, treated - control), (found.lift, treated / control - 1)):
        covered = (intervals.low <= truth) & (truth <= intervals.high)
        assert covered[:, 0].mean() == pytest.approx(0.95, abs=SLACK)
        assert ((intervals.anytime_low < intervals.low) & (intervals.high < intervals.anytime_high)).all()
    assert ((found.lift.low > 0) == (found.effect.low > 0)).all()
    assert ((found.lift.anytime_low > 0) == (found.effect.anytime_low > 0)).all()


def test_holm_matches_statsmodels():
    from statsmodels.stats.multitest import multipletests

    p_values = np.random.default_rng(0).beta(0.3, 2, 30)
    np.testing.assert_allclose(holm(p_values), multipletests(p_values, method="holm")[1])


def test_the_sample_ratio_tests_match_scipys_distributions():
    counts, shares = np.array([5200, 2400, 2400]), np.array([0.5, 0.25, 0.25])
    evidence = stats.dirichlet_multinomial.logpmf(counts, 1000 * shares, 10_000)
    evidence -= stats.multinomial.logpmf(counts, 10_000, shares)
    expected = [stats.chisquare(counts, 10_000 * shares).pvalue, np.exp(-evidence)]
    rows = pd.DataFrame({"arm": np.repeat(["a", "b", "c"], counts), "y": 1.0})
    experiment = {"control": "a", "arms": dict(zip("abc", shares.tolist(), strict=True))}
    config = {"input": {"arm": "arm"}, "metrics": {"y": {"value": "y"}}, "experiments": {"x": experiment}}
    found = one(monitor_of(config, rows).results(), "health")["sample_ratio"]
    assert (found["p_value"], found["anytime_p_value"]) == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("count", [100, 30_000, 1_000_000])
def test_the_sketch_counts_distinct_units_within_its_error(count):
    sketch, hashes = empty_sketch(), np.random.default_rng(count).integers(2**64, size=count, dtype=np.uint64)
    np.maximum.at(sketch, *placements(np.tile(hashes, 2)))
    assert RELATIVE_ERROR < 0.01
    assert distinct_count(sketch) == pytest.approx(count, rel=3 * RELATIVE_ERROR)
