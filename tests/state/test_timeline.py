"""The quick way of counting a timeline against a plain one, which counts every second with a Counter."""

from collections import Counter

import numpy as np
import pytest

from cuped_stream.common.clock import DAY, SECOND
from cuped_stream.state.keys import Group
from cuped_stream.state.timeline import WIDTHS, Timeline

ORIGIN = 20_000 * DAY
GROUPS = (Group("a"), Group("b"))


def plainly_counted(times, columns, width):
    entries = Counter(zip((times // width * width).tolist(), columns.tolist(), strict=True))
    starts = sorted({start for start, _ in entries})
    counts = [[entries[start, column] for column in range(len(GROUPS))] for start in starts]
    return Timeline(width, np.array(starts), GROUPS, np.array(counts))._bounded()


def awkward_times(random):
    """A few bursts of any length, and perhaps strays from years before."""
    bursts = [
        random.integers(10 ** random.integers(6, 14))
        + random.integers(10 ** random.integers(5, 14), size=10 ** random.integers(4))
        for _ in range(random.integers(1, 4))
    ]
    strays = -random.integers(3000 * DAY, size=random.choice([0, 0, 3, 300]))
    return ORIGIN + np.concatenate([*bursts, strays])


def assert_counted_alike(times, width, random):
    columns = random.integers(len(GROUPS), size=len(times))
    found, expected = Timeline.of(times, columns, GROUPS, width), plainly_counted(times, columns, width)
    assert (found.width, found.starts.tolist()) == (expected.width, expected.starts.tolist())
    assert found.counts.tolist() == expected.counts.tolist()
    return found


@pytest.mark.parametrize("seed", range(5))
def test_bursts_and_strays(seed):
    random = np.random.default_rng(seed)
    for _ in range(60):
        assert_counted_alike(awkward_times(random), random.choice(WIDTHS[:8]), random)


def test_many_strays_that_are_a_small_share_do_not_blur_a_busy_minute():
    random = np.random.default_rng(0)
    busy, strays = random.integers(60 * SECOND, size=100_000), -random.integers(3000 * DAY, size=400)
    assert assert_counted_alike(ORIGIN + np.append(busy, strays), SECOND, random).width == SECOND
