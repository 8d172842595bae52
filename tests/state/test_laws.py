"""The state behind the always-on checks merges as if its rows had been folded together.

NumPy is the reference.
"""

from functools import reduce
from operator import add

import numpy as np
import pytest

from cuped_stream.common.clock import DAY, HOUR
from cuped_stream.state.timeline import MOST_BUCKETS, Timeline
from cuped_stream.state.watermark import Watermark
from cuped_stream.stats.extremes import KEPT, largest_of_both, largest_of_runs

ORIGIN = 20_000 * DAY


def parts_of(count, random):
    return np.array_split(random.permutation(count), random.integers(1, 9))


@pytest.mark.parametrize("seed", range(10))
def test_timelines(seed):
    random = np.random.default_rng(seed)
    times, groups = ORIGIN + random.integers(10 ** (6 + seed), size=5000), random.integers(3, size=5000)
    whole = Timeline.of(times, groups, ("a", "b", "c"))
    merged = reduce(
        add, (Timeline.of(times[rows], groups[rows], ("a", "b", "c")) for rows in parts_of(5000, random))
    )
    assert (merged.width, merged.starts.tolist(), merged.counts.tolist()) == (
        whole.width,
        whole.starts.tolist(),
        whole.counts.tolist(),
    )
    assert len(whole.starts) <= MOST_BUCKETS
    assert whole.counts[:, 1].tolist() == [
        ((groups == 1) & (times >= start) & (times < start + whole.width)).sum() for start in whole.starts
    ]


@pytest.mark.parametrize(("count", "ignored"), [(40, 5), (3000, 30), (50_000, 100), (1_000_000, 200)])
def test_clocks(count, ignored):
    random = np.random.default_rng(count)
    times = ORIGIN + random.integers(100 * DAY, size=count)
    merged = Watermark.sum(Watermark().after(times[rows]) for rows in parts_of(count, random))
    assert merged.time == Watermark().after(times).time == np.sort(times)[-ignored - 1] // HOUR * HOUR


@pytest.mark.parametrize("seed", range(10))
def test_largest_values(seed):
    random = np.random.default_rng(seed)
    sizes = random.integers(1, 4 * 3 ** (seed % 5), 30)
    values, starts = random.normal(size=sizes.sum()).round(seed % 3), np.cumsum(sizes) - sizes
    found = largest_of_runs(values, starts)
    for run, largest in zip(np.split(values, starts[1:]), found, strict=True):
        assert largest.tolist() == [*sorted(abs(run), reverse=True), *[0] * KEPT][:KEPT]
    assert reduce(largest_of_both, found).tolist() == sorted(abs(values), reverse=True)[:KEPT]
